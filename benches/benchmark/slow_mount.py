"""A read-only FUSE view of a directory that answers each call 1 ms late, as a server across a network would.

Arguments: the directory and the mount point. SIGTERM unmounts it.

It speaks the kernel's protocol (linux/fuse.h) itself. With libfuse 2 the kernel makes the lookups in a
directory one at a time, which NFS does not, and a thread for each delay would cost more than the delay.
"""

import errno
import os
import select
import signal
import socket
import stat
import struct
import subprocess
import sys
import time
from collections import deque
from contextlib import suppress
from enum import IntEnum

DELAY_SECONDS = 0.001
# Names are never cached. Attributes are, so that a stat costs its lookup and no second call.
ATTRIBUTE_SECONDS = 1
PROTOCOL = 7, 26
PARALLEL_DIROPS = 1 << 18
MOST_BYTES = 1 << 17

IN_HEADER = struct.Struct("=IIQQ16x")
OUT_HEADER = struct.Struct("=IiQ")
INIT_OUT = struct.Struct("=IIIIHHII36x")
ATTR = struct.Struct("=6Q9I4x")
ENTRY_OUT = struct.Struct("=Q8xQQ8x")
ATTR_OUT = struct.Struct("=Q8x")
OPEN_OUT = struct.Struct("=16x")
STATFS_OUT = struct.Struct("=40xIII28x")
READ_IN = struct.Struct("=8xQI")
DIRENT = struct.Struct("=QQII")


class Call(IntEnum):
    LOOKUP = 1
    FORGET = 2
    GETATTR = 3
    OPEN = 14
    READ = 15
    STATFS = 17
    RELEASE = 18
    GETXATTR = 22
    INIT = 26
    OPENDIR = 27
    READDIR = 28
    RELEASEDIR = 29
    INTERRUPT = 36
    BATCH_FORGET = 42


UNANSWERED = Call.FORGET, Call.BATCH_FORGET, Call.INTERRUPT


class View:
    """Gives each path a node number, for good. It takes no notice of files that come or go."""

    def __init__(self, root: bytes) -> None:
        self._nodes = {root: 1}
        self._paths = {1: root}
        self._entries: dict[bytes, list[bytes]] = {}

    def answer(self, call: int, node: int, argument: bytes) -> bytes:
        if call == Call.INIT:
            return INIT_OUT.pack(*PROTOCOL, MOST_BYTES, PARALLEL_DIROPS, 0, 0, MOST_BYTES, 1)
        path = self._paths[node]
        match call:
            case Call.LOOKUP:
                child = path + b"/" + argument.rstrip(b"\0")
                return ENTRY_OUT.pack(self._node(child), 0, ATTRIBUTE_SECONDS) + _attributes(child)
            case Call.GETATTR:
                return ATTR_OUT.pack(ATTRIBUTE_SECONDS) + _attributes(path)
            case Call.GETXATTR:
                # ENOSYS would stop the kernel from asking again.
                raise OSError(errno.ENODATA, "no such attribute")
            case Call.OPEN | Call.OPENDIR:
                return OPEN_OUT.pack()
            case Call.READ:
                offset, size = READ_IN.unpack_from(argument)
                with open(path, "rb") as file:
                    return os.pread(file.fileno(), size, offset)
            case Call.READDIR:
                return self._read_directory(path, *READ_IN.unpack_from(argument))
            case Call.RELEASE | Call.RELEASEDIR:
                return b""
            case Call.STATFS:
                return STATFS_OUT.pack(4096, 255, 4096)
        raise OSError(errno.ENOSYS, "not offered")

    def _node(self, path: bytes) -> int:
        node = self._nodes.setdefault(path, len(self._nodes) + 1)
        self._paths[node] = path
        return node

    def _read_directory(self, path: bytes, offset: int, size: int) -> bytes:
        if path not in self._entries:
            self._entries[path] = [_entry(*each) for each in enumerate(os.scandir(path), start=1)]
        answer = bytearray()
        for entry in self._entries[path][offset:]:
            if len(answer) + len(entry) > size:
                break
            answer += entry
        return bytes(answer)


def _entry(next_offset: int, entry: os.DirEntry[bytes]) -> bytes:
    kind = stat.S_IFMT(entry.stat(follow_symlinks=False).st_mode) >> 12
    padding = bytes(-len(entry.name) % 8)
    return DIRENT.pack(entry.inode(), next_offset, len(entry.name), kind) + entry.name + padding


def _attributes(path: bytes) -> bytes:
    it = os.lstat(path)
    times = [divmod(each, 10**9) for each in (it.st_atime_ns, it.st_mtime_ns, it.st_ctime_ns)]
    seconds, nanoseconds = zip(*times, strict=True)
    rest = it.st_mode, it.st_nlink, it.st_uid, it.st_gid, 0, it.st_blksize
    return ATTR.pack(it.st_ino, it.st_size, it.st_blocks, *seconds, *nanoseconds, *rest)


def _mount(mount_point: str) -> int:
    """The FUSE device, which fusermount opens so that this needs no privilege."""
    ours, theirs = socket.socketpair()
    with ours, theirs:
        environment = os.environ | {"_FUSE_COMMFD": str(theirs.fileno())}
        command = ["fusermount", "-o", "ro", "--", mount_point]
        subprocess.run(command, env=environment, pass_fds=[theirs.fileno()], check=True)
        return socket.recv_fds(ours, 1, 1)[1][0]


def _serve(device: int, view: View) -> None:
    waiting: deque[tuple[float, bytes]] = deque()
    while True:
        while waiting and waiting[0][0] <= time.monotonic():
            # The kernel has forgotten a call whose caller was killed.
            with suppress(FileNotFoundError):
                os.write(device, waiting.popleft()[1])
        patience = max(0, waiting[0][0] - time.monotonic()) if waiting else None
        if not select.select([device], [], [], patience)[0]:
            continue

        message, due = os.read(device, 2 * MOST_BYTES), time.monotonic() + DELAY_SECONDS
        _, call, unique, node = IN_HEADER.unpack_from(message)
        if call in UNANSWERED:
            continue
        try:
            status, body = 0, view.answer(call, node, message[IN_HEADER.size :])
        except OSError as error:
            status, body = -(error.errno or errno.EIO), b""
        waiting.append((due, OUT_HEADER.pack(OUT_HEADER.size + len(body), status, unique) + body))


def main(root: str, mount_point: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    device = _mount(mount_point)
    try:
        _serve(device, View(os.fsencode(root)))
    finally:
        os.close(device)
        subprocess.run(["fusermount", "-u", "-z", "--", mount_point], check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
