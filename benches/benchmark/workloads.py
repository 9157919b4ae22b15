"""The kinds of work that a row can time. Each raises rather than time a wrong answer."""

import hashlib
import os
import secrets
import select
import shutil
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from http.client import HTTPResponse
from typing import Protocol

from .client import Client
from .dataset import GIB, MIB, Dataset, content
from .failure import FAILURES, BenchmarkError
from .process import peak_resident_mebibytes
from .request import Request
from .sample import BYTE_RATE, REQUEST_RATE, RESIDENT, Meter, Sample, Unit
from .servers import Origin, Rig, Server, begin_get
from .wrk import Load, Totals, replay

ORIGIN_REQUESTS = Unit("requests", higher_is_better=False, work="miss")

ENCRYPTION = "x-amz-server-side-encryption"
WARM_UP_SECONDS = 1
# A server that uses up the keys prepared for a run ends that run early.
NEW_KEYS_PER_SECOND = 10_000
MOST_NEW_KEYS = 200_000
# Time for a server to read what it was sent, or for the origin to log what it answered.
SETTLE_SECONDS = 0.5


class Workload(Protocol):
    @property
    def dataset(self) -> Dataset:
        """The files that must exist first."""

    @property
    def unit(self) -> Unit: ...

    def warm_up(self, server: Server, rig: Rig) -> None: ...

    def measure(self, server: Server, rig: Rig) -> Sample: ...


@dataclass(frozen=True)
class SmallGet:
    dataset: Dataset
    connections: int
    unit = REQUEST_RATE

    def warm_up(self, server: Server, rig: Rig) -> None:
        _read_all(server, self.dataset)
        self.measure(server, replace(rig, seconds=WARM_UP_SECONDS))

    def measure(self, server: Server, rig: Rig) -> Sample:
        load = Load(self.connections, self.dataset.size)
        return _request_rate(replay(server, _gets(self.dataset), load, rig.seconds))


@dataclass(frozen=True)
class LargeGet:
    dataset: Dataset
    connections: int
    unit = BYTE_RATE

    def warm_up(self, server: Server, rig: Rig) -> None:
        _read_all(server, self.dataset)

    def measure(self, server: Server, rig: Rig) -> Sample:
        load = Load(self.connections, self.dataset.size, inspect=False)
        totals = replay(server, _gets(self.dataset), load, rig.seconds)
        received = totals.received_bytes
        return Sample(received / MIB / totals.seconds, received / GIB, totals.usage, totals.p99_seconds)


class EncryptedGet(LargeGet):
    """Uploads the files with SSE-S3 first, so it needs a gateway with a root of its own."""

    def warm_up(self, server: Server, rig: Rig) -> None:
        encrypted = {ENCRYPTION: "AES256"}
        with Client(server.endpoint) as client:
            for index in range(self.dataset.count):
                path = self.dataset.path(index)
                client.fetch(Request("PUT", path, body=self.dataset.body(index), headers=encrypted))
                with client.open(Request("HEAD", path)) as response:
                    if response.getheader(ENCRYPTION) != encrypted[ENCRYPTION]:
                        raise BenchmarkError(f"{path} was not stored encrypted")
        os.sync()
        super().warm_up(server, rig)


@dataclass(frozen=True)
class SmallPut:
    """Writes new keys. On ext4 a rename over an old file starts its write-back, which would time the disk."""

    dataset: Dataset
    size: int
    connections: int
    unit = REQUEST_RATE

    def warm_up(self, server: Server, rig: Rig) -> None:
        self.measure(server, replace(rig, seconds=WARM_UP_SECONDS))

    def measure(self, server: Server, rig: Rig) -> Sample:
        folder, body = f"{self.dataset.bucket}/{secrets.token_hex(4)}", secrets.token_bytes(self.size)
        count = min(NEW_KEYS_PER_SECOND * rig.seconds, MOST_NEW_KEYS)
        puts = [Request("PUT", f"/{folder}/{index:07}.bin", body=body) for index in range(count)]
        # No run pays for writing back what the one before it left.
        os.sync()
        try:
            # rclone can answer 500 when several requests race to make one folder.
            with Client(server.endpoint) as client:
                client.fetch(Request("PUT", f"/{folder}/first.bin", body=body))
            totals = replay(server, puts, Load(self.connections, answer_size=0, repeat=False), rig.seconds)
            with Client(server.endpoint) as client:
                client.expect(Request("GET", puts[0].path), body)
        finally:
            shutil.rmtree(rig.root / folder, ignore_errors=True)
        return _request_rate(totals)


@dataclass(frozen=True)
class RoundTripMemory:
    """The server's peak resident memory, from its start to the end of one upload and one GET."""

    dataset: Dataset
    mebibytes: int
    # Upload through a POST form instead of a PUT.
    form: bool = False
    unit = RESIDENT

    def warm_up(self, server: Server, rig: Rig) -> None:
        pass

    def measure(self, server: Server, rig: Rig) -> Sample:
        bucket, key = self.dataset.bucket, "round-trip.bin"
        path, size = f"/{bucket}/{key}", self.mebibytes * MIB
        sent, received = hashlib.sha256(), hashlib.sha256()
        for block in self._blocks():
            sent.update(block)

        meter = Meter(server.pid)
        try:
            with Client(server.endpoint) as client:
                if self.form:
                    client.upload_form(bucket, key, self._blocks(), size)
                else:
                    client.upload(Request("PUT", path), self._blocks(), size, sent.hexdigest())
                response = client.open(Request("GET", path))
                # One read more than was sent, so that surplus bytes spoil the digest.
                for _ in range(self.mebibytes + 1):
                    received.update(response.read(MIB))
            usage, peak = meter.read(), peak_resident_mebibytes(server.known_pid)
        finally:
            with suppress(*FAILURES), Client(server.endpoint) as client:
                client.fetch(Request("DELETE", path))
        if received.digest() != sent.digest():
            raise BenchmarkError("the download differs from the upload")
        return Sample(peak, 2 * size / GIB, usage)

    def _blocks(self) -> Iterator[bytes]:
        """Each carries its number, so that one repeated or out of place shows."""
        filler = content("round trip", MIB - 8)
        return (number.to_bytes(8) + filler for number in range(self.mebibytes))


@dataclass(frozen=True)
class Hits:
    """GETs of which none may reach the origin once the cache is warm."""

    gets: Workload

    @property
    def dataset(self) -> Dataset:
        return self.gets.dataset

    @property
    def unit(self) -> Unit:
        return self.gets.unit

    def warm_up(self, server: Server, rig: Rig) -> None:
        self.gets.warm_up(server, rig)
        time.sleep(SETTLE_SECONDS)

    def measure(self, server: Server, rig: Rig) -> Sample:
        before = _origin(server).requests()
        sample = self.gets.measure(server, rig)
        if misses := _origin(server).requests() - before:
            raise BenchmarkError(f"{misses} requests reached the origin")
        return sample


class GetBesideStuckClients(SmallGet):
    def measure(self, server: Server, rig: Rig) -> Sample:
        sample = super().measure(server, rig)
        if answered := select.select(server.stuck, [], [], 0)[0]:
            raise BenchmarkError(f"{len(answered)} clients of the hung backend did not stay stuck")
        return sample


@dataclass(frozen=True)
class CacheMemory:
    """The server's peak resident memory after one client has read every file, and then many at once."""

    dataset: Dataset
    connections: int
    unit = RESIDENT

    def warm_up(self, server: Server, rig: Rig) -> None:
        _read_all(server, self.dataset)

    def measure(self, server: Server, rig: Rig) -> Sample:
        totals = replay(server, _gets(self.dataset), Load(self.connections, self.dataset.size), rig.seconds)
        return Sample(peak_resident_mebibytes(server.known_pid), totals.received_bytes / GIB, totals.usage)


@dataclass(frozen=True)
class ConcurrentMisses:
    """The origin's requests for one cold key. It is paused until all the clients have asked."""

    dataset: Dataset
    clients: int
    unit = ORIGIN_REQUESTS

    def warm_up(self, server: Server, rig: Rig) -> None:
        pass

    def measure(self, server: Server, rig: Rig) -> Sample:
        origin, path, meter = _origin(server), self.dataset.path(0), Meter(server.pid)
        before = origin.requests()
        with ExitStack() as stack:
            os.killpg(origin.process_group, signal.SIGSTOP)
            try:
                waiting = [stack.enter_context(begin_get(server.endpoint, path)) for _ in range(self.clients)]
                time.sleep(SETTLE_SECONDS)
            finally:
                os.killpg(origin.process_group, signal.SIGCONT)
            for connection in waiting:
                with HTTPResponse(connection) as response:
                    response.begin()
                    if response.read() != self.dataset.body(0):
                        raise BenchmarkError(f"GET {path} answered {response.status} with the wrong bytes")
        time.sleep(SETTLE_SECONDS)
        return Sample(origin.requests() - before, self.clients, meter.read())


def _origin(server: Server) -> Origin:
    if server.origin is None:
        raise BenchmarkError("this row needs a server in front of an origin")
    return server.origin


def _gets(dataset: Dataset) -> list[Request]:
    return [Request("GET", dataset.path(index)) for index in range(dataset.count)]


def _request_rate(totals: Totals) -> Sample:
    return Sample(totals.answers / totals.seconds, totals.answers, totals.usage, totals.p99_seconds)


def _read_all(server: Server, dataset: Dataset) -> None:
    with Client(server.endpoint) as client:
        for index in range(dataset.count):
            client.expect(Request("GET", dataset.path(index)), dataset.body(index))
