"""An origin that can be made to fail, and a gateway in front of it.

The origin relays to another gateway, which checks the signatures and keeps the objects. A fault is a function
of one `Exchange`; it answers in the relay's place, and returns true to keep the connection open.
"""

import random
import re
import socket
import ssl
import subprocess
import threading
from contextlib import suppress
from itertools import count

from .access import Bucket
from .accounts import ALICE, BOB
from .gateway import _assignments, require
from .signing import sign_v4
from .wire import Connection, Request, Response

MIB = 1 << 20
PATIENCE = 30


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def certificate(directory, name):
    """Makes a root and a certificate for `name` (`DNS:host`). Returns the root's file and a TLS context."""
    directory.mkdir()
    new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    leaf = f"-CA root.pem -CAkey root.key -addext subjectAltName={name} -addext basicConstraints=CA:FALSE"
    for stem, options in ("root", ""), ("leaf", leaf):
        words = f"{new} -subj /CN={stem} -keyout {stem}.key -out {stem}.pem {options}"
        subprocess.run([require("openssl"), *words.split()], cwd=directory, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(directory / "leaf.pem", directory / "leaf.key")
    return str(directory / "root.pem"), context


def _head(response):
    lines = [f"HTTP/1.1 {response.status} Scripted", *(f"{k}: {v}" for k, v in response.headers.items())]
    return "\r\n".join([*lines, "", ""]).encode("latin-1")


class Exchange(Request):
    """A request that reached the origin. `whole` is whether all of its body did."""

    whole = False
    fetched = 0

    def relay(self):
        """The store's answer. `fetched` becomes the number of object bytes in it."""
        headers = self.headers | {"transfer-encoding": None, "expect": None, "content-length": len(self.body)}
        with Connection(self.store.port) as connection:
            response = connection.exchange(Request(self.method, self.target, headers, self.body))
        if response.headers.pop("transfer-encoding", None):
            response.headers["content-length"] = len(response.body)
        self.fetched = len(response.body) if response.status < 300 and "etag" in response.headers else 0
        return response

    def reply(self, response):
        self.send(_head(response) + (b"" if self.method == "HEAD" else response.body))
        return response.headers.get("connection") != "close"


def healthy(exchange):
    return exchange.reply(exchange.relay())


def answer(status, body=b"", **headers):
    response = Response(status, {"content-length": len(body)} | headers, body)
    return lambda exchange: exchange.reply(response)


def error(status, code, message="", **headers):
    document = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>"
    return answer(status, f'<?xml version="1.0" encoding="UTF-8"?>\n \n{document}'.encode(), **headers)


def raw(data):
    """Sends these bytes and closes."""
    return lambda exchange: exchange.send(data)


def with_headers(headers):
    def fault(exchange):
        response = exchange.relay()
        return exchange.reply(Response(response.status, response.headers | headers, response.body))

    return fault


def cut(at, then=lambda: None):
    """Calls `then` and closes, in each answer that holds the object's byte at that offset, just before it."""

    def fault(exchange):
        response = exchange.relay()
        if (before := _before(response, at)) is None:
            return exchange.reply(response)
        exchange.send(before)
        then()

    return fault


def _before(response, at):
    """What precedes the object's byte at that offset, or None if the answer does not hold that byte."""
    start = int(re.search(r"\d+", response.headers.get("content-range", "0"))[0])
    holds = response.status < 300 and start <= at < start + len(response.body)
    return _head(response) + response.body[: at - start] if holds else None


class Hold:
    """Takes the store's answer and stalls until released: before its head, or before the byte at `at`."""

    def __init__(self, at=None):
        self.at, self.held, self._released = at, [], threading.Event()

    def release(self):
        self._released.set()

    def __call__(self, exchange):
        response = exchange.relay()
        before = b"" if self.at is None else _before(response, self.at)
        if before is None:
            return exchange.reply(response)
        exchange.send(before)
        self.held.append(exchange)
        self._released.wait(PATIENCE)
        exchange.send((_head(response) + response.body)[len(before) :])
        return True


class Origin:
    """Listens on loopback for a `with` block. `bucket` is a new bucket of bob's in the store."""

    def __init__(self, store, tls=None):
        self.store, self.tls, self.port = store, tls, 0
        self.bucket = Bucket(store, store.new_bucket(BOB))
        self.seen, self._open, self._lock = [], set(), threading.Lock()
        self.script(healthy)

    def __enter__(self):
        self._bind()
        self.url = f"http{'s' if self.tls else ''}://127.0.0.1:{self.port}"
        self._listen()
        return self

    def __exit__(self, *_):
        self._close()

    def put(self, key, body, **headers):
        """Writes straight to the store. `cache_control=...` is the header Cache-Control."""
        self.bucket.must(BOB, f"PUT /{key}", body, {k.replace("_", "-"): v for k, v in headers.items()})
        return body

    def ask(self, call, *arguments, **options):
        return self.bucket.ask(BOB, call, *arguments, **options)

    def keys(self):
        return self.ask("GET ?list-type=2").texts("Key")

    def script(self, fault, times=1 << 30, on=""):
        """Replaces the script: `fault` answers the next requests whose `METHOD target` matches `on`."""
        self._script = [fault, times, on]
        return fault

    def asked(self, key):
        """The requests so far for an object of that name."""
        return [each for each in self.seen if each.target.partition("?")[0].endswith(f"/{key}")]

    def fetched(self, key):
        return sum(each.fetched for each in self.asked(key))

    def drop_connections(self):
        for each in list(self._open):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def down(self):
        """Refuses connections until `up`, and keeps the port from other tests."""
        self._close()
        self._bind()

    def up(self):
        self._listen()

    def _bind(self):
        self._listener = socket.socket()
        self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._listener.bind(("127.0.0.1", self.port))
        self.port = self._listener.getsockname()[1]

    def _listen(self):
        self._listener.listen(512)
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def _close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self._listener.close()
        self.drop_connections()
        if isinstance(self._script[0], Hold):
            self._script[0].release()

    def _accept(self):
        with suppress(OSError):
            for number in count():
                peer = self._listener.accept()[0]
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if self.tls:
                    peer = self.tls.wrap_socket(peer, server_side=True, do_handshake_on_connect=False)
                self._open.add(peer)
                threading.Thread(target=self._serve, args=(peer, number), daemon=True).start()

    def _serve(self, peer, number):
        with suppress(OSError), peer, peer.makefile("rb") as reader:
            while line := reader.readline():
                exchange = Exchange(*line.decode().split()[:2], {})
                exchange.store, exchange.send, exchange.connection = self.store, peer.sendall, number
                while line := reader.readline().strip():
                    name, _, value = line.decode().partition(":")
                    exchange.headers[name.lower()] = value.strip()
                self.seen.append(exchange)
                _read_body(exchange, reader)
                if not (exchange.whole and self._next_fault(exchange)(exchange)):
                    break
        self._open.discard(peer)

    def _next_fault(self, exchange):
        with self._lock:
            fault, times, on = script = self._script
            if not (times and re.match(on, f"{exchange.method} {exchange.target}")):
                return healthy
            script[1] -= 1
            return fault


def _read_body(exchange, reader):
    if "expect" in exchange.headers:
        exchange.send(b"HTTP/1.1 100 Continue\r\n\r\n")
    if "transfer-encoding" not in exchange.headers:
        length = int(exchange.headers.get("content-length", 0))
        exchange.body = reader.read(length)
        exchange.whole = len(exchange.body) == length
        return
    while size := int(reader.readline() or b"0", 16):
        exchange.body += reader.read(size + 2)[:-2]
    exchange.whole = reader.readline() == b"\r\n"


def table(name, **values):
    return f"\n[{name}]\n{_assignments(values)}"


class Front(Bucket):
    """A gateway, not yet started, that serves the origin's bucket as alice's `edge`, with bob's key.

    `backend` adds keys to the backend `origin`. With `cache`, the keys of that table, the bucket is cached.
    """

    def __init__(self, launch, origin, *, cache=None, source="", tables="", **backend):
        own = {"type": "s3", "endpoint": origin.url, "region": "us-east-1"}
        key = {"access_key": BOB.access_key, "secret_key": BOB.secret_key}
        tables += table("backends.origin", **own | ({} if "credentials" in backend else key) | backend)
        mapping = {"backend": "origin", "source": origin.bucket.name + source, "owner": "alice"}
        if not backend.get("discover"):
            tables += table("buckets.edge", **mapping, cache=cache is not None)
        tables += "" if cache is None else table("cache", **cache)
        super().__init__(launch(start=False, settings={"default_backend": "disk"}, tables=tables), "edge")

    def start(self, **options):
        self.gateway.start(**options)
        return self

    def get(self, key="k", who=ALICE, **headers):
        return self.ask(who, f"GET /{key}", "", {k.replace("_", "-"): v for k, v in headers.items()})

    def begin(self, key="k"):
        """A connection on which a GET has been sent."""
        connection = self.gateway.connect()
        connection.send(sign_v4(self.gateway.request("GET", f"/{self.name}/{key}")))
        return connection

    def metric(self, name, **labels):
        """The sum of the samples of `bucketgate_<name>` that carry those labels."""
        with Connection(self.gateway.admin_port) as connection:
            page = connection.exchange(Request("GET", "/metrics", {"host": "localhost"})).body.decode()
        wanted = [f'{label}="{value}"' for label, value in labels.items()]
        samples = re.findall(rf"^bucketgate_{name}(\{{.*\}})? (\S+)$", page, re.M)
        return sum(float(value) for found, value in samples if all(pair in found for pair in wanted))


def assert_gateway_error(response, *statuses):
    assert response.status in (statuses or (502, 503, 504)), response
    assert response.text("Code") and response.text("RequestId") == response.headers["x-amz-request-id"]


def assert_not_whole(response, data):
    """The answer is an error, or a true beginning of `data` that is visibly short."""
    if response.status >= 300:
        return assert_gateway_error(response)
    assert len(response.body) < int(response.headers["content-length"]) == len(data)
    assert data.startswith(response.body)
