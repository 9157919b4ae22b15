"""Real filesystems that only one gateway sees, and ways to watch what a gateway does to a disk."""

import os
import subprocess
from contextlib import ExitStack
from pathlib import Path

from harness import require, wait_until


class Mounts(ExitStack):
    """A private mount namespace, which needs no root. `wrapper` runs a command inside it."""

    def __enter__(self):
        super().__enter__()
        user = [] if os.geteuid() == 0 else ["--user", "--map-root-user"]
        holder = self._spawn(
            [require("unshare"), "--mount", *user, "sh", "-c", "echo ready; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert holder.stdout.readline(), (
            "these tests mount filesystems, so they need root with CAP_SYS_ADMIN or unprivileged user "
            "namespaces (on Ubuntu: sysctl kernel.apparmor_restrict_unprivileged_userns=0)"
        )
        self.proc = Path(f"/proc/{holder.pid}")
        self.wrapper = [require("nsenter"), f"--target={holder.pid}", "--mount"]
        self.wrapper += ["--user", "--preserve-credentials"] if user else []
        return self

    def _spawn(self, command, **options):
        process = self.enter_context(subprocess.Popen(command, **options))
        self.callback(process.kill)
        return process

    def mount(self, *arguments):
        """Mounts on the last argument, and returns a path by which the test sees the same files."""
        subprocess.run([*self.wrapper, require("mount"), *arguments], check=True)
        return Path(f"{self.proc}/root{arguments[-1]}")

    def fuse(self, directory):
        """Covers a directory with a FUSE view of itself, without xattrs. Returns the process behind it."""
        uncached = "attr_timeout=0,entry_timeout=0,negative_timeout=0"
        options = ["-f", "--xattr-none", "--no-allow-other", "-o", uncached]
        daemon = self._spawn([*self.wrapper, require("bindfs"), *options, directory, directory])

        def mounted():
            assert daemon.poll() is None, "bindfs could not mount; these tests need access to /dev/fuse"
            return f" {directory} fuse" in (self.proc / "mounts").read_text()

        wait_until(mounted, "bindfs has mounted")
        return daemon


def strace(output, calls, inject=None):
    """A wrapper that records those system calls, or tampers with them. The gateway stays our own child."""
    tamper = ["-e", f"inject={calls}:{inject}"] if inject else []
    return [require("strace"), "-D", "-f", "-qq", "-y", "-o", output, "-e", f"trace={calls}", *tamper]


def snapshot(directory):
    """Differs after any write, rename or change of attributes below the directory."""
    stats = {path: path.lstat() for path in directory.rglob("*")}
    return {path: (stat.st_ino, stat.st_size, stat.st_ctime_ns) for path, stat in stats.items()}
