"""Configures, starts and stops the servers under test."""

import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path

from .client import Client
from .failure import BenchmarkError
from .request import Endpoint, KeyPair, Request

GATEWAY = "bucketgate"
NGINX = "nginx"
RCLONE = "rclone"

LOOPBACK = "127.0.0.1"
KEYS = KeyPair("AKIABENCHMARK0000000", secrets.token_hex(20))
PATIENCE_SECONDS = 20
POLL_SECONDS = 0.002
TMPFS = Path("/dev/shm")

GATEWAY_CONFIG = """\
listen = "{endpoint.address}"
state = "state"
threads = {threads}

[[accounts]]
name = "bench"
id = "111111111111"
access_key = "{endpoint.keys.access_key}"
secret_key = "{endpoint.keys.secret_key}"

{tables}
"""

FILES_BACKEND = """\
[backends.files]
type = "posix"
root = {root}
{settings}
"""

ORIGIN_BACKEND = """
[backends.origin]
type = "s3"
endpoint = "http://{address}"
region = "us-east-1"
access_key = "{keys.access_key}"
secret_key = "{keys.secret_key}"
timeout = "1h"

[buckets.{bucket}]
backend = "origin"
"""

CACHE = """\
cache = true

[cache]
memory = "{mebibytes}MiB"
dir = "cache"
disk = "1GiB"
ttl = "1h"
"""

ENCRYPTION = """
[encryption]
keys_file = "keys.toml"
"""

ARN = "arn:aws:sns:us-east-1:111111111111:bench"
WATCHED = """
[buckets.bench-logs]
policy = "delivery.json"

[access_log]
interval = "1s"

[targets.nats]
type = "nats"
arn = "{arn}"
url = "nats://{address}"
subject = "bench"
"""
WATCH = {
    "logging": "<BucketLoggingStatus><LoggingEnabled><TargetBucket>bench-logs</TargetBucket>"
    "</LoggingEnabled></BucketLoggingStatus>",
    "notification": f"<NotificationConfiguration><TopicConfiguration><Topic>{ARN}</Topic>"
    "<Event>s3:ObjectCreated:*</Event></TopicConfiguration></NotificationConfiguration>",
}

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
    {http}
    server {{
        listen {endpoint.address};
        root {root};
        {settings}
    }}
}}
"""

NGINX_UPSTREAM = "upstream origin {{ server {address}; keepalive 64; keepalive_requests 1000000000; }}"
NGINX_PROXY = 'proxy_http_version 1.1; proxy_set_header Connection ""; location / {proxy_pass http://origin;}'
NGINX_CACHE = "proxy_cache_path cache keys_zone=edge:8m; proxy_cache edge; proxy_cache_valid 200 1h;"


class Peers(Enum):
    """A class of other S3 servers, which a row can ask for and a target can name by its best."""

    ALL = "the best S3 peer"
    FILE_BACKED = "the best file-backed peer"
    SYNCING = "the best peer that syncs"


RCLONE_CLASSES = frozenset({Peers.ALL, Peers.FILE_BACKED})


@dataclass(frozen=True)
class Origin:
    """An nginx on the load's core that serves the files to the servers under test."""

    address: str
    process_group: int
    log: Path

    def requests(self) -> int:
        """How many it has answered, if it was started to count them."""
        return self.log.read_bytes().count(b"\n")


@dataclass(frozen=True)
class Server:
    name: str
    endpoint: Endpoint
    pid: int | None
    origin: Origin | None = None
    # Clients that wait on a backend that never answers.
    stuck: Sequence[socket.socket] = ()
    classes: frozenset[Peers] = frozenset()

    @property
    def known_pid(self) -> int:
        if self.pid is None:
            raise BenchmarkError("this row needs the server's pid")
        return self.pid


@dataclass(frozen=True)
class Rig:
    """What every row has in common."""

    binary: Path
    directory: Path
    core: int
    load_core: int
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

    def gateway(self, settings: str = "", name: str = GATEWAY, root: Path | None = None) -> Server:
        """`settings` is TOML that continues the backend's table, and may open further tables."""
        tables = FILES_BACKEND.format(root=_quoted(root or self._rig.root), settings=settings)
        return self._gateway(name, self._home(), tables)

    def gateway_on_tmpfs(self, bucket: str, both_cores: bool = False) -> Server:
        """Serves one empty bucket. With both cores, it shares the second with the load."""
        cores = [self._rig.core, self._rig.load_core] if both_cores else []
        return self._gateway(GATEWAY, self._home(), self._empty_backend(TMPFS, bucket), cores)

    def encrypting_gateway(self, bucket: str) -> Server:
        """Serves one empty bucket, and has a master key."""
        home = self._home()
        (home / "keys.toml").touch(mode=0o600)
        (home / "keys.toml").write_text(f'default = ["{secrets.token_hex(32)}"]\n')
        return self._gateway(GATEWAY, home, self._empty_backend(self._rig.directory, bucket) + ENCRYPTION)

    def slow_mount(self) -> Path:
        """The files again, read-only, on a filesystem that answers each call late."""
        mount_point = self._home()
        script = Path(__file__).with_name("slow_mount.py")
        process = subprocess.Popen(
            [sys.executable, "-I", script, self._rig.root, mount_point], process_group=0
        )
        self._stack.callback(_stop, process)
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not mount_point.is_mount():
            if process.poll() is not None or time.monotonic() > deadline:
                raise BenchmarkError("the slow filesystem could not be mounted")
            time.sleep(POLL_SECONDS)
        return mount_point

    def nginx(self, settings: str = "", name: str = NGINX) -> Server:
        """`settings` goes into the server block."""
        return self._nginx(name, self._home(), self._rig.core, settings=settings)

    def origin(self, counting: bool) -> Origin:
        home = self._home()
        log = "access_log requests;" if counting else ""
        server = self._nginx("the origin", home, self._rig.load_core, settings=log)
        return Origin(server.endpoint.address, server.known_pid, home / "requests")

    def gateway_before(self, origin: Origin, bucket: str, cache_mebibytes: int | None) -> Server:
        """Serves the origin's bucket to anonymous clients, through a cache with that much memory."""
        home = self._home()
        public = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject"}
        policy = {"Version": "2012-10-17", "Statement": [public | {"Resource": f"arn:aws:s3:::{bucket}/*"}]}
        (home / "public.json").write_text(json.dumps(policy))
        tables = ORIGIN_BACKEND.format(address=origin.address, keys=KEYS, bucket=bucket)
        tables += 'policy = "public.json"\n'
        tables += CACHE.format(mebibytes=cache_mebibytes) if cache_mebibytes else ""
        server = self._gateway(GATEWAY, home, tables)
        return replace(server, endpoint=replace(server.endpoint, keys=None), origin=origin)

    def nginx_before(self, origin: Origin, cache: bool) -> Server:
        http = NGINX_UPSTREAM.format(address=origin.address) + (NGINX_CACHE if cache else "")
        server = self._nginx(NGINX, self._home(), self._rig.core, settings=NGINX_PROXY, http=http)
        return replace(server, origin=origin)

    def gateway_with_hung_backend(self, clients: int) -> Server:
        """Serves the files, while that many clients wait on a second backend."""
        silent = self._stack.enter_context(socket.create_server((LOOPBACK, 0), backlog=2 * clients))
        address = f"{LOOPBACK}:{silent.getsockname()[1]}"
        server = self.gateway(ORIGIN_BACKEND.format(address=address, keys=KEYS, bucket="bench-hung"))
        paths = [f"/bench-hung/{number}" for number in range(clients)]
        stuck = [self._stack.enter_context(begin_get(server.endpoint, path)) for path in paths]
        # One connection shows that the requests do reach the backend.
        silent.settimeout(PATIENCE_SECONDS)
        self._stack.enter_context(silent.accept()[0])
        # Closed before the gateway stops, so that the waiting requests fail and it can drain.
        self._stack.callback(silent.close)
        return replace(server, stuck=stuck)

    def watched_gateway(self, bucket: str, settings: str = "") -> Server:
        """Logs the bucket's requests to another bucket, and sends its events to NATS on the load's core."""
        home, nats, logs = self._home(), _free_endpoint(None), self._rig.root / "bench-logs"
        command = ["nats-server", "--addr", LOOPBACK, "--port", nats.address.rpartition(":")[2]]
        self._start("NATS", nats, self._home(), [self._rig.load_core], command)
        allow = {"Effect": "Allow", "Principal": {"Service": "logging.s3.amazonaws.com"}}
        allow |= {"Action": "s3:PutObject", "Resource": "arn:aws:s3:::bench-logs/*"}
        (home / "delivery.json").write_text(json.dumps({"Statement": [allow]}))
        logs.mkdir(exist_ok=True)
        self._stack.callback(shutil.rmtree, logs)
        tables = FILES_BACKEND.format(root=_quoted(self._rig.root), settings=settings)
        server = self._gateway(GATEWAY, home, tables + WATCHED.format(arn=ARN, address=nats.address))
        with Client(server.endpoint) as client:
            for name, document in WATCH.items():
                client.fetch(Request("PUT", f"/{bucket}", {name: ""}, body=document.encode()))
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not any(logs.iterdir()):
            if time.monotonic() > deadline:
                raise BenchmarkError("no access log was delivered")
            time.sleep(POLL_SECONDS)
        return server

    def peers(self, wanted: Peers = Peers.ALL) -> list[Server]:
        """The other S3 servers of that class that the command line asked for."""
        rclone = [self._rclone()] if self._rig.rclone and wanted in RCLONE_CLASSES else []
        return [*rclone, *(peer for peer in self._rig.peers if wanted in peer.classes)]

    def _gateway(self, name: str, home: Path, tables: str, cores: Collection[int] = ()) -> Server:
        cores = cores or [self._rig.core]
        endpoint, config = _free_endpoint(KEYS), home / "bucketgate.toml"
        config.write_text(GATEWAY_CONFIG.format(endpoint=endpoint, threads=len(cores), tables=tables))
        command: list[str | Path] = [self._rig.binary, "serve", "--config", config]
        return self._start(name, endpoint, home, cores, command)

    def _nginx(self, name: str, home: Path, core: int, settings: str, http: str = "") -> Server:
        endpoint, config = _free_endpoint(None), home / "nginx.conf"
        # Started by root, nginx would hand its worker to a user who cannot reach the files.
        user = "user root;" if os.geteuid() == 0 else ""
        root = _quoted(self._rig.root)
        config.write_text(
            NGINX_CONFIG.format(user=user, endpoint=endpoint, root=root, settings=settings, http=http)
        )
        return self._start(name, endpoint, home, [core], ["nginx", "-p", home, "-c", config])

    def _rclone(self) -> Server:
        home, endpoint = self._home(), _free_endpoint(KEYS)
        command: list[str | Path] = ["rclone", "serve", "s3", self._rig.root, "--addr", endpoint.address]
        command += ["--auth-key", f"{KEYS.access_key},{KEYS.secret_key}", "--config", "", "--cache-dir", home]
        return replace(self._start(RCLONE, endpoint, home, [self._rig.core], command), classes=RCLONE_CLASSES)

    def _empty_backend(self, parent: Path, bucket: str) -> str:
        root = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="bench-root-", dir=parent)))
        (root / bucket).mkdir()
        return FILES_BACKEND.format(root=_quoted(root), settings="")

    def _home(self) -> Path:
        # Beside the files, so that nginx publishes an upload by rename rather than by copy.
        home = tempfile.TemporaryDirectory(prefix="server-", dir=self._rig.directory)
        return Path(self._stack.enter_context(home))

    def _start(
        self, name: str, endpoint: Endpoint, home: Path, cores: Collection[int], command: Sequence[str | Path]
    ) -> Server:
        log = home / "log"
        with log.open("wb") as output:
            process = subprocess.Popen(
                ["taskset", "-c", ",".join(map(str, cores)), *command],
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


def begin_get(endpoint: Endpoint, path: str) -> socket.socket:
    """A new connection on which a GET has been sent."""
    return begin(endpoint, endpoint.head(Request("GET", path)))


def begin(endpoint: Endpoint, head: bytes) -> socket.socket:
    host, _, port = endpoint.address.rpartition(":")
    connection = socket.create_connection((host, int(port)), timeout=PATIENCE_SECONDS)
    connection.sendall(head)
    return connection


def _quoted(path: Path) -> str:
    """In the way that TOML and nginx share."""
    return json.dumps(str(path), ensure_ascii=False)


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
