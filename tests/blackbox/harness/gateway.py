"""One bucketgate process, with its own directory, ports and configuration."""

import json
import os
import shutil
import socket
import subprocess
import uuid
from pathlib import Path

import boto3
from botocore import UNSIGNED
from botocore.config import Config

from .accounts import ALICE, BOB
from .checks import wait_until
from .signing import sign_v4
from .wire import Connection, Request

CHECKOUT = Path(__file__).resolve().parents[3]
_RESERVED = []


def binary():
    path = Path(os.environ.get("BUCKETGATE_BIN", CHECKOUT / "target/debug/bucketgate")).resolve()
    assert path.is_file(), f"{path} is missing: run `cargo build`, or set BUCKETGATE_BIN"
    return path


def require(program):
    """The path of an outside program. A missing one fails the test, so that no gap passes unseen."""
    path = shutil.which(program) or shutil.which(program, path="/usr/sbin")
    assert path, f"{program} is not installed"
    return path


def reserve(port=0):
    """A socket that refuses connections and keeps a port from other tests, yet lets a server listen there."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", port))
    return holder


def free_port():
    """The latest few stay reserved, or the kernel could give one out again before its server listens."""
    holder = reserve()
    _RESERVED.append(holder)
    if len(_RESERVED) > 64:
        _RESERVED.pop(0).close()
    return holder.getsockname()[1]


def _assignments(values):
    # JSON's strings, numbers, booleans and lists are also TOML.
    return "".join(f"{key} = {json.dumps(value)}\n" for key, value in values.items() if value is not None)


class Gateway:
    """Serves `root` as the posix backend `disk`, owned by alice.

    `settings` adds top-level keys, `backend` adds keys to the backend, `accounts` adds keys to an account
    by its name, and `tables` is TOML to append. A value of None drops a default key.
    """

    def __init__(self, directory, *, settings=None, backend=None, accounts=None, tables=""):
        self.directory = Path(directory)
        self.root = self.directory / "root"
        self.config = self.directory / "bucketgate.toml"
        self.log = self.directory / "stderr.log"
        self.port, self.admin_port = free_port(), free_port()
        self.host = f"127.0.0.1:{self.port}"
        self.url = f"http://{self.host}"
        self.admin_url = f"http://127.0.0.1:{self.admin_port}"
        self.process = None
        self.root.mkdir(parents=True, exist_ok=True)
        self.configure(settings=settings, backend=backend, accounts=accounts, tables=tables)

    def configure(self, *, settings=None, backend=None, accounts=None, tables=""):
        """Rewrites the configuration file."""
        top = {"listen": self.host, "admin_listen": f"127.0.0.1:{self.admin_port}", "state": "state"}
        text = _assignments(top | (settings or {}))
        for account in ALICE, BOB:
            extra = (accounts or {}).get(account.name, {})
            text += "\n[[accounts]]\n" + _assignments(account._asdict() | extra)
        disk = {"type": "posix", "root": str(self.root), "owner": "alice", "durability": "fast"}
        self.config.write_text(f"{text}\n[backends.disk]\n{_assignments(disk | (backend or {}))}\n{tables}")

    def start(self, args=None, *, wrapper=(), **popen):
        """Runs `wrapper... bucketgate args...`, by default `serve --config`, until it listens."""
        command = [*wrapper, binary(), *(args or ["serve", "--config", self.config])]
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=log, **popen)
        ports = [self.port] + ([self.admin_port] if not args and self._has_admin() else [])
        wait_until(lambda: all(map(self._listens, ports)), "the gateway listens")
        return self

    def _has_admin(self):
        return f'admin_listen = "127.0.0.1:{self.admin_port}"' in self.config.read_text()

    def _listens(self, port):
        assert self.process.poll() is None, f"the gateway exited:\n{self.log.read_text()}"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def stop(self):
        """Sends SIGTERM and returns the exit status."""
        self.process.terminate()
        try:
            return self.process.wait(timeout=10)
        finally:
            self.kill()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def restart(self):
        self.stop()
        self.start()

    def client(self, account=ALICE, signature="s3v4", *, region="us-east-1", url=None, **config):
        """A boto3 client that never retries. `signature="s3"` is SigV2; `account=None` is anonymous."""
        defaults = {
            "signature_version": signature if account else UNSIGNED,
            "retries": {"total_max_attempts": 1},
            "s3": {"addressing_style": "path"},
            "read_timeout": 20,
            "proxies": {},
        }
        return boto3.client(
            "s3",
            endpoint_url=url or self.url,
            region_name=region,
            aws_access_key_id=account and account.access_key,
            aws_secret_access_key=account and account.secret_key,
            config=Config(**defaults | config),
        )

    def new_bucket(self, account=ALICE):
        name = f"b-{uuid.uuid4().hex[:16]}"
        response = self.call("PUT", f"/{name}", account=account)
        assert response.status == 200, response
        return name

    def request(self, method, target, headers=None, body=b""):
        """An unsigned request to this gateway. `target` goes on the wire as it is written."""
        return Request(method, target, {"host": self.host} | (headers or {}), body)

    def connect(self):
        return Connection(self.port)

    def send(self, request):
        """Sends one request on a connection of its own."""
        with self.connect() as connection:
            return connection.exchange(request)

    def call(self, method, target, headers=None, body=b"", *, account=ALICE):
        """Builds, signs with SigV4 and sends. `account=None` is anonymous."""
        request = self.request(method, target, headers, body)
        return self.send(sign_v4(request, account) if account else request)
