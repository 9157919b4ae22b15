"""The rows on what a gateway holds: at rest, under a crowd, and over a long time."""

import secrets
import select
import socket
import struct
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from http import HTTPStatus
from http.client import HTTPResponse
from statistics import median

from .client import Client, parse_xml
from .dataset import KIB, MIB, Dataset, content
from .failure import BenchmarkError
from .process import descriptors, peak_resident_mebibytes, resident_mebibytes
from .request import UNSIGNED_PAYLOAD, Request
from .sample import Gauge, Meter, Sample, Unit, Usage, p99
from .servers import Launcher, Rig, Server, begin, begin_get
from .uploads import complete_upload
from .workloads import SmallGet

START_TIME = Unit("ms", higher_is_better=False, work="start")
FINAL_RESIDENT = Unit("MiB", higher_is_better=False, work="request")

REST_SECONDS = 1
# Slow, yet above the least rate that the gateway accepts.
DRIP = bytes(256)
DRIP_SECONDS = 0.5
CONNECTIONS_AT_ONCE = 100
RESET_ON_CLOSE = struct.pack("ii", 1, 0)

SOAK_CLIENTS = 8
SOAK_READINGS = 40
SOAK_SIZES = [4 * KIB] * 6 + [64 * KIB, MIB]


@dataclass(frozen=True)
class Idle:
    """The time from starting a new gateway to its first answer, and the memory of one that has rested."""

    dataset: Dataset
    unit = START_TIME

    def warm_up(self, server: Server, rig: Rig) -> None:
        self._ask(server)
        time.sleep(REST_SECONDS)

    def measure(self, server: Server, rig: Rig) -> Sample:
        with ExitStack() as stack:
            start = time.perf_counter()
            self._ask(Launcher(rig, stack).gateway())
            seconds = time.perf_counter() - start
        resident = {Gauge.RESIDENT: resident_mebibytes(server.known_pid)}
        return Sample(seconds * 1000, 1, Usage(seconds, 0, None), gauges=resident)

    def _ask(self, server: Server) -> None:
        with Client(server.endpoint) as client:
            client.expect(Request("GET", self.dataset.path(0)), self.dataset.body(0))


@dataclass(frozen=True)
class GetInCrowd(SmallGet):
    """Each run has a new crowd, of which none may be dropped. An idle connection has made one request."""

    idle: int
    senders: int

    def warm_up(self, server: Server, rig: Rig) -> None:
        SmallGet(self.dataset, self.connections).warm_up(server, rig)

    def measure(self, server: Server, rig: Rig) -> Sample:
        with ExitStack() as stack:
            idle = list(self._idle_connections(server, stack))
            senders = [_hold(self._begin_put(server, number), stack) for number in range(self.senders)]
            with _dripping(senders):
                time.sleep(2 * DRIP_SECONDS)
                sample = super().measure(server, rig)
                if dropped := _readable([*idle, *senders]):
                    raise BenchmarkError(f"{dropped} of the crowd were answered or dropped")
        return replace(sample, gauges={Gauge.RESIDENT: peak_resident_mebibytes(server.known_pid)})

    def _idle_connections(self, server: Server, stack: ExitStack) -> Iterator[socket.socket]:
        path, body = self.dataset.path(0), self.dataset.body(0)
        for first in range(0, self.idle, CONNECTIONS_AT_ONCE):
            count = min(CONNECTIONS_AT_ONCE, self.idle - first)
            for connection in [_hold(begin_get(server.endpoint, path), stack) for _ in range(count)]:
                with HTTPResponse(connection) as response:
                    response.begin()
                    if response.status != HTTPStatus.OK or response.read() != body:
                        raise BenchmarkError(f"one of the crowd got {response.status}, or the wrong bytes")
                yield connection

    def _begin_put(self, server: Server, number: int) -> socket.socket:
        put = Request("PUT", f"/{self.dataset.bucket}/never-finished-{number}.bin")
        return begin(server.endpoint, server.endpoint.streaming_head(put, 16 * MIB))


def _hold(connection: socket.socket, stack: ExitStack) -> socket.socket:
    # Closed in the usual way, a few crowds would leave every local port in TIME_WAIT.
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET_ON_CLOSE)
    return stack.enter_context(connection)


def _readable(connections: Sequence[socket.socket]) -> int:
    poll = select.poll()
    for connection in connections:
        poll.register(connection, select.POLLIN)
    return len(poll.poll(0))


@contextmanager
def _dripping(senders: Sequence[socket.socket]) -> Iterator[None]:
    stop = threading.Event()

    def drip() -> None:
        while not stop.wait(DRIP_SECONDS):
            for sender in senders:
                sender.sendall(DRIP)

    with ThreadPoolExecutor(1) as pool:
        dripper = pool.submit(drip)
        try:
            yield
        finally:
            stop.set()
        dripper.result()


@dataclass(frozen=True)
class Soak:
    """Mixed requests at a fixed rate. Growth is from the median of the second quarter to that of the last."""

    dataset: Dataset
    seconds: int
    requests_per_second: int
    unit = FINAL_RESIDENT

    def warm_up(self, server: Server, rig: Rig) -> None:
        pass

    def measure(self, server: Server, rig: Rig) -> Sample:
        memory: list[float] = []
        open_files: list[float] = []
        meter, stop = Meter(server.pid), threading.Event()
        with ThreadPoolExecutor(SOAK_CLIENTS) as pool:
            clients = [pool.submit(self._client, server, stop) for _ in range(SOAK_CLIENTS)]
            try:
                for _ in range(SOAK_READINGS):
                    if wait(clients, self.seconds / SOAK_READINGS, FIRST_EXCEPTION).done:
                        break
                    memory.append(resident_mebibytes(server.known_pid))
                    open_files.append(descriptors(server.known_pid))
            finally:
                stop.set()
        times = [seconds for client in clients for seconds in client.result()]
        usage = meter.read()

        growth = {Gauge.MEMORY_GROWTH: _growth(memory), Gauge.DESCRIPTOR_GROWTH: _growth(open_files)}
        remark = (
            f"{len(times) / usage.seconds:.0f} requests/s. At each tenth of the run, "
            f"MiB resident: {_tenths(memory, '.1f')}; descriptors: {_tenths(open_files, '.0f')}."
        )
        return Sample(memory[-1], len(times), usage, p99(times), growth, remark)

    def _client(self, server: Server, stop: threading.Event) -> list[float]:
        """Makes visits until it is stopped, and finishes the last so that it leaves nothing behind."""
        times: list[float] = []
        due = time.monotonic()
        while not stop.is_set():
            with Client(server.endpoint) as client:
                start = time.perf_counter()
                for _ in self._visit(client):
                    times.append(time.perf_counter() - start)
                    due += SOAK_CLIENTS / self.requests_per_second
                    stop.wait(due - time.monotonic())
                    start = time.perf_counter()
        return times

    def _visit(self, client: Client) -> Iterator[None]:
        """One connection's work, on keys never used before. Yields after each request."""
        bucket, folder = f"/{self.dataset.bucket}", f"{secrets.token_hex(8)}/"
        plain, copy, joined = (f"{bucket}/{folder}{name}" for name in ("plain", "copy", "joined"))
        body = content(folder, secrets.choice(SOAK_SIZES))

        client.fetch(Request("PUT", plain, body=body))
        yield
        client.fetch(Request("HEAD", plain))
        yield
        client.fetch(Request("PUT", copy, headers={"x-amz-copy-source": plain}))
        yield

        created = parse_xml(client.fetch(Request("POST", joined, {"uploads": ""})))
        upload = {"uploadId": created.findtext("{*}UploadId", "")}
        yield
        part = Request("PUT", joined, upload | {"partNumber": "1"})
        etag = client.upload(part, [body], len(body), UNSIGNED_PAYLOAD)
        yield
        complete_upload(client, joined, upload, [etag])
        yield

        listing = parse_xml(client.fetch(Request("GET", bucket, {"list-type": "2", "prefix": folder})))
        if listing.findtext("{*}KeyCount") != "3":
            raise BenchmarkError(f"the listing of {folder} does not hold its three keys")
        yield
        for path in plain, copy, joined:
            client.expect(Request("GET", path), body)
            yield
            client.expect(Request("GET", path, headers={"range": "bytes=100-199"}), body[100:200])
            yield
            client.fetch(Request("DELETE", path))
            yield
        if client.exists(plain):
            raise BenchmarkError(f"{plain} outlived its deletion")
        yield


def _growth(readings: Sequence[float]) -> float:
    quarter = len(readings) // 4
    return median(readings[-quarter:]) - median(readings[quarter : 2 * quarter])


def _tenths(readings: Sequence[float], form: str) -> str:
    step = len(readings) // 10
    return ", ".join(format(reading, form) for reading in readings[step - 1 :: step])
