"""Configures, starts and stops the servers under test."""

import json
import os
import secrets
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from .failure import BenchmarkError
from .request import Endpoint, KeyPair

GATEWAY = "bucketgate"
NGINX = "nginx"
RCLONE = "rclone"

LOOPBACK = "127.0.0.1"
KEYS = KeyPair("AKIABENCHMARK0000000", secrets.token_hex(20))
PATIENCE_SECONDS = 20
POLL_SECONDS = 0.01

GATEWAY_CONFIG = """\
listen = "{endpoint.address}"
state = "state"
threads = 1

[[accounts]]
name = "bench"
id = "111111111111"
access_key = "{endpoint.keys.access_key}"
secret_key = "{endpoint.keys.secret_key}"

[backends.files]
type = "posix"
root = {root}
{settings}
"""

NGINX_CONFIG = """\
{user}
daemon off;
worker_processes 1;
pid nginx.pid;
error_log stderr;
events {{ worker_connections 1024; }}
http {{
    access_log off;
    sendfile on;
    tcp_nopush on;
    keepalive_requests 1000000000;
    client_max_body_size 0;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    scgi_temp_path scgi;
    uwsgi_temp_path uwsgi;
    server {{
        listen {endpoint.address};
        root {root};
        {settings}
    }}
}}
"""


@dataclass(frozen=True)
class Server:
    name: str
    endpoint: Endpoint
    pid: int | None


@dataclass(frozen=True)
class Rig:
    """What every row has in common."""

    binary: Path
    directory: Path
    core: int
    rclone: bool
    peers: Sequence[Server]
    rounds: int
    seconds: int

    @property
    def root(self) -> Path:
        return self.directory / "root"


class Launcher:
    """Starts one row's servers, which last as long as the stack."""

    def __init__(self, rig: Rig, stack: ExitStack) -> None:
        self._rig = rig
        self._stack = stack

    def gateway(self, settings: str = "", name: str = GATEWAY) -> Server:
        """`settings` is TOML that continues the backend's table, and may open further tables."""
        home, endpoint = self._home(), _free_endpoint(KEYS)
        config = home / "bucketgate.toml"
        config.write_text(GATEWAY_CONFIG.format(endpoint=endpoint, root=self._root(), settings=settings))
        return self._start(name, endpoint, home, [self._rig.binary, "serve", "--config", config])

    def nginx(self, settings: str = "", name: str = NGINX) -> Server:
        """`settings` goes into the server block."""
        home, endpoint = self._home(), _free_endpoint(None)
        # Started by root, nginx would hand its worker to a user who cannot reach the files.
        user = "user root;" if os.geteuid() == 0 else ""
        config = home / "nginx.conf"
        config.write_text(
            NGINX_CONFIG.format(user=user, endpoint=endpoint, root=self._root(), settings=settings)
        )
        return self._start(name, endpoint, home, ["nginx", "-p", home, "-c", config])

    def peers(self) -> list[Server]:
        """The other S3 servers that the command line asked for."""
        return [*([self._rclone()] if self._rig.rclone else []), *self._rig.peers]

    def _rclone(self) -> Server:
        home, endpoint = self._home(), _free_endpoint(KEYS)
        command: list[str | Path] = ["rclone", "serve", "s3", self._rig.root, "--addr", endpoint.address]
        command += ["--auth-key", f"{KEYS.access_key},{KEYS.secret_key}", "--config", "", "--cache-dir", home]
        return self._start(RCLONE, endpoint, home, command)

    def _root(self) -> str:
        """Quoted in the way that TOML and nginx share."""
        return json.dumps(str(self._rig.root), ensure_ascii=False)

    def _home(self) -> Path:
        # Beside the files, so that nginx publishes an upload by rename rather than by copy.
        home = tempfile.TemporaryDirectory(prefix="server-", dir=self._rig.directory)
        return Path(self._stack.enter_context(home))

    def _start(self, name: str, endpoint: Endpoint, home: Path, command: Sequence[str | Path]) -> Server:
        log = home / "log"
        with log.open("wb") as output:
            process = subprocess.Popen(
                ["taskset", "-c", str(self._rig.core), *command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,
            )
        self._stack.callback(_stop, process)
        deadline = time.monotonic() + PATIENCE_SECONDS
        while process.poll() is None and time.monotonic() < deadline:
            if _listening(endpoint):
                return Server(name, endpoint, process.pid)
            time.sleep(POLL_SECONDS)
        raise BenchmarkError(f"{name} did not start: {log.read_text(errors='replace')[-600:]}")


def _free_endpoint(keys: KeyPair | None) -> Endpoint:
    with socket.create_server((LOOPBACK, 0)) as probe:
        return Endpoint(f"{LOOPBACK}:{probe.getsockname()[1]}", keys)


def _listening(endpoint: Endpoint) -> bool:
    host, _, port = endpoint.address.rpartition(":")
    with suppress(OSError), socket.create_connection((host, int(port)), timeout=1):
        return True
    return False


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(PATIENCE_SECONDS)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait(PATIENCE_SECONDS)
