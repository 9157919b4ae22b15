"""A FUSE filesystem that is an NFS client, by way of libnfs, so the tests need no NFS in the kernel.

Files go over NFSv3. Locks go over NFSv4, since libnfs has no client for the older lock protocol.

Arguments: the export, the mount point, the seconds that attributes are cached, and the mtimes' tick in
nanoseconds. Each line of input replaces the fault to inject, and is answered with the last one's count.
"""

import ctypes
import ctypes.util
import errno
import fcntl
import json
import os
import struct
import sys
import threading
import time
import uuid
from ctypes import byref, c_uint64, c_void_p

import mfusepy

libnfs = ctypes.CDLL(ctypes.util.find_library("nfs"))
libnfs.nfs_init_context.restype = c_void_p
# A directory entry begins with the next entry, its own name and its inode.
libnfs.nfs_readdir.restype = ctypes.POINTER(c_uint64 * 3)
STAT = "dev ino mode nlink uid gid rdev size blksize blocks atime mtime ctime a_ns m_ns c_ns used"
# Version 6 reorders the arguments of reads and writes, which a call through ctypes would not notice.
assert not hasattr(libnfs, "nfs_preadv"), "this client needs libnfs 4 or 5"


class Session:
    """What the server sees as one client. Each attribute is the libnfs function of that name."""

    def __init__(self, export, version):
        self.context, self.busy = c_void_p(libnfs.nfs_init_context()), threading.Lock()
        libnfs.nfs_set_version(self.context, version)
        libnfs.nfs_set_dircache(self.context, 0)
        libnfs.nfs_umask(self.context, 0)
        libnfs.nfs4_set_client_name(self.context, uuid.uuid4().hex.encode())
        self.mount("127.0.0.1", export)

    def __getattr__(self, name):
        def call(*arguments):
            encoded = [os.fsencode(each) if isinstance(each, str) else each for each in arguments]
            with self.busy:
                result = getattr(libnfs, f"nfs_{name}")(self.context, *encoded)
            if result < 0:
                raise OSError(-result, name)
            return result

        return call

    def handle(self, function, *arguments):
        handle = c_void_p()
        getattr(self, function)(*arguments, byref(handle))
        return handle


class Client:
    use_ns = True

    def __init__(self, export, tick):
        self.export, self.tick, self.nfs = export, tick, Session(export, 3)
        self.fault, self.count, self.deferred, self.locks = None, 0, {}, {}
        self.mkdir, self.rmdir, self.unlink = self.nfs.mkdir2, self.nfs.rmdir, self.nfs.unlink
        self.rename, self.chmod = self.nfs.rename, self.nfs.chmod

    def take_faults(self):
        for line in sys.stdin:
            count, self.fault, self.count = self.count, json.loads(line), 0
            print(count, flush=True)

    def injected(self, call, offset):
        """The errno with which this call is to fail, or None."""
        fault = self.fault
        if fault and fault["call"] == call and offset >= fault["offset"] and self.count < fault["times"]:
            self.count += 1
            return fault["errno"]

    def getattr(self, path, fh=None):
        raw = (c_uint64 * 17)()
        self.nfs.fstat64(c_void_p(fh), raw) if fh else self.nfs.lstat64(path, raw)
        stat = dict(zip(STAT.split(), raw, strict=True))
        for kind in "amc":
            nanoseconds = stat[f"{kind}time"] * 10**9 + stat[f"{kind}_ns"]
            stat[f"{kind}time"] = nanoseconds - nanoseconds % self.tick
        return {f"st_{name}": value for name, value in stat.items()}

    def readdir(self, path, fh):
        directory, entries = self.nfs.handle("opendir", path), []
        while entry := libnfs.nfs_readdir(self.nfs.context, directory):
            _, name, inode = entry.contents
            entries.append((os.fsdecode(ctypes.string_at(name)), {"st_ino": inode}, 0))
        libnfs.nfs_closedir(self.nfs.context, directory)
        return entries

    def link(self, new, old):
        self.nfs.link(old, new)

    def chown(self, path, uid, gid):
        now = self.getattr(path)
        self.nfs.chown(path, now["st_uid"] if uid < 0 else uid, now["st_gid"] if gid < 0 else gid)

    def utimens(self, path, times):
        self.nfs.utimes(path, struct.pack("4l", *(n for ns in times for n in divmod(ns // 1000, 10**6))))

    def truncate(self, path, length, fh=None):
        self.nfs.truncate(path, c_uint64(length))

    def open(self, path, flags):
        return self.nfs.handle("open", path, flags & (os.O_ACCMODE | os.O_TRUNC)).value

    def create(self, path, mode, flags):
        return self.nfs.handle("create", path, flags & (os.O_ACCMODE | os.O_EXCL), mode & 0o7777).value

    def read(self, path, size, offset, fh):
        if error := self.injected("read", offset):
            raise OSError(error, "injected")
        buffer = ctypes.create_string_buffer(size)
        length = self.nfs.pread(c_void_p(fh), c_uint64(offset), c_uint64(size), buffer)
        return buffer.raw[:length]

    def write(self, path, data, offset, fh):
        # As under the kernel's write-behind, the bytes are lost and only the next fsync or close says so.
        if error := self.injected("write", offset):
            self.deferred[fh] = error
            return len(data)
        return self.nfs.pwrite(c_void_p(fh), c_uint64(offset), c_uint64(len(data)), data)

    def flush(self, path, fh):
        if error := self.deferred.pop(fh, None):
            raise OSError(error, "injected")

    def fsync(self, path, datasync, fh):
        self.flush(path, fh)
        self.nfs.fsync(c_void_p(fh))

    def lock(self, path, fh, command, lock):
        """Takes a lock on the server until the file is closed. libnfs has one lock owner per session."""
        wanted = lock.contents
        while command != fcntl.F_GETLK and wanted.l_type != fcntl.F_UNLCK:
            session = Session(self.export, 4)
            held = session, session.handle("open", path, os.O_RDWR), wanted.l_start, wanted.l_len
            try:
                set_lock(wanted.l_type, *held)
                return self.locks.setdefault(fh, []).append(held)
            except OSError:
                libnfs.nfs_destroy_context(session.context)
                if command == fcntl.F_SETLK:
                    raise OSError(errno.EAGAIN, "locked") from None
                time.sleep(0.01)

    def release(self, path, fh):
        for held in self.locks.pop(fh, []):
            set_lock(fcntl.F_UNLCK, *held)
            libnfs.nfs_destroy_context(held[0].context)
        self.nfs.close(c_void_p(fh))


def set_lock(kind, session, handle, start, length):
    session.fcntl(handle, 0, struct.pack("iiIQQ", kind, os.SEEK_SET, 0, start, length))


if __name__ == "__main__":
    export, mount_point, cached, tick = sys.argv[1:]
    client = Client(export, int(tick))
    threading.Thread(target=client.take_faults, daemon=True).start()
    timeouts = {"attr_timeout": cached, "entry_timeout": cached, "negative_timeout": 0}
    mfusepy.FUSE(
        client, mount_point, foreground=True, use_ino=True, big_writes=True, nonempty=True, **timeouts
    )
