"""A real NFS server, and mounts of it."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .checks import wait_until
from .gateway import require

NOBODY = 65534
SETTINGS = """
NFS_CORE_PARAM {{
    Bind_Addr = 127.0.0.1; Mount_Path_Pseudo = true; Enable_NLM = false; Enable_RQUOTA = false;
}}
NFSv4 {{ Graceless = true; Only_Numeric_Owners = true; RecoveryRoot = "{top}/state"; }}
NFS_KRB5 {{ Active_krb5 = false; }}
EXPORT_DEFAULTS {{ Access_Type = RW; Protocols = 3, 4; SecType = sys; Attr_Expiration_Time = 0; }}
"""
EXPORT = """
EXPORT {{
    Export_Id = {number}; Path = "{top}/{squash}"; Pseudo = /{squash}; FSAL {{ Name = VFS; }}
    Squash = {squash}; Anonymous_Uid = {nobody}; Anonymous_Gid = {nobody};
}}
"""


def spawn(stack, command, **options):
    process = stack.enter_context(subprocess.Popen(command, **options))
    stack.callback(process.kill)
    return process


class NfsServer(ExitStack):
    """nfs-ganesha, with a loopback interface and a /run of its own, so it meets nothing of the machine's."""

    def __init__(self, top):
        super().__init__()
        self.top = top

    def __enter__(self):
        with ExitStack() as processes:
            self._start(processes, self.top)
            self.push(processes.pop_all())
        return self

    def _start(self, processes, top):
        assert os.geteuid() == 0, "nfs-ganesha opens files by handle, so these tests need root"
        config, log = top / "ganesha.conf", top / "ganesha.log"
        text = SETTINGS.format(top=top)
        for number, squash in enumerate(["no_root_squash", "root_squash"], 1):
            (top / squash).mkdir()
            text += EXPORT.format(number=number, top=top, squash=squash, nobody=NOBODY)
        config.write_text(text)
        log.touch()
        # Where 127.0.0.1 is the only address, getaddrinfo takes it that there is no IPv4.
        script = 'ip link set lo up; ip address add 127.0.0.2/8 dev lo; mount -t tmpfs none /run; exec "$@"'
        isolated = [require("unshare"), "--net", "--mount", "sh", "-ec", script, "-"]
        rpcbind = spawn(processes, [*isolated, require("rpcbind"), "-f"])
        proc = Path(f"/proc/{rpcbind.pid}")
        wait_until(lambda: (proc / "comm").read_text() == "rpcbind\n", "rpcbind runs")
        wait_until((proc / "root/run/rpcbind.sock").exists, "rpcbind listens")
        self.network = [require("nsenter"), f"--target={rpcbind.pid}", "--net"]
        options = ["-F", "-f", config, "-L", log, "-p", top / "pid"]
        ganesha = spawn(processes, [*self.network, "--mount", require("ganesha.nfsd"), *options])

        def serves():
            assert ganesha.poll() is None, f"nfs-ganesha exited:\n{log.read_text()}"
            return "NFS SERVER INITIALIZED" in log.read_text()

        wait_until(serves, "nfs-ganesha serves", timeout=30)

    def share(self, squash="no_root_squash"):
        """A new directory in an export, as the server's own disk has it."""
        path = Path(tempfile.mkdtemp(dir=self.top / squash))
        path.chmod(0o777)
        return path

    def mount(self, mounts, share, directory, *, cached=0, tick=1):
        """Mounts a share inside `mounts` as a client of its own, which caches attributes `cached` seconds."""
        client = [sys.executable, "-P", Path(__file__).with_name("nfs_client.py")]
        arguments = [f"/{share.relative_to(self.top)}", directory, str(cached), str(tick)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        return Mount(
            mounts, directory, spawn(mounts, [*self.network, *mounts.wrapper, *client, *arguments], **pipes)
        )


class Mount:
    def __init__(self, mounts, directory, client):
        self.mounts, self.directory, self.client = mounts, directory, client
        wait_until(self._is_mounted, "the export is mounted")

    def _is_mounted(self):
        assert self.client.poll() is None, "the NFS client could not mount"
        return f" {self.directory} fuse" in (self.mounts.proc / "mounts").read_text()

    def unmount(self):
        """Neither forced nor lazy, so it succeeds only once nothing holds the mount open."""
        command = [*self.mounts.wrapper, require("umount"), self.directory]
        wait_until(lambda: subprocess.run(command).returncode == 0, "the mount is idle")

    @contextmanager
    def failing(self, call, errno, *, offset=0, times=10**6):
        """Fails each "read", or loses each "write", from `offset` on in any file."""
        self._inject({"call": call, "errno": errno, "offset": offset, "times": times})
        try:
            yield
        finally:
            assert self._inject(None) > 0, "no call met the fault"

    def _inject(self, fault):
        print(json.dumps(fault), file=self.client.stdin)
        return int(self.client.stdout.readline())
