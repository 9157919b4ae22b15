"""The rows that upload large bodies. Python's threads send them, since wrk would copy each one twice."""

import hashlib
import os
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from xml.etree import ElementTree

from .client import Client, parse_xml
from .dataset import GIB, MIB, Dataset, content
from .failure import FAILURES, BenchmarkError
from .process import written_bytes
from .request import UNSIGNED_PAYLOAD, Request
from .sample import BYTE_RATE, Gauge, Meter, Sample, Unit, p99
from .servers import Rig, Server

SHARE_OF_UPLOAD = Unit("%", higher_is_better=False, work="GiB")
PART_SIZE = 16 * MIB
PARTS_AT_ONCE = 4
STAMP_SIZE = 8


@dataclass(frozen=True)
class LargePut:
    """Each stream replaces one object over and over, and checks every ETag against the body's MD5."""

    dataset: Dataset
    size: int
    streams: int
    unit = BYTE_RATE

    def warm_up(self, server: Server, rig: Rig) -> None:
        self.measure(server, replace(rig, seconds=0))

    def measure(self, server: Server, rig: Rig) -> Sample:
        body = content("large put", self.size)
        etag = f'"{hashlib.md5(body, usedforsecurity=False).hexdigest()}"'
        puts = [Request("PUT", self.dataset.path(stream)) for stream in range(self.streams)]
        meter, deadline = Meter(server.pid), time.monotonic() + rig.seconds

        def stream(put: Request) -> list[float]:
            times: list[float] = []
            with Client(server.endpoint) as client:
                while not times or time.monotonic() < deadline:
                    start = time.perf_counter()
                    if client.upload(put, [body], self.size, UNSIGNED_PAYLOAD) != etag:
                        raise BenchmarkError(f"PUT {put.path} gave the wrong ETag")
                    times.append(time.perf_counter() - start)
            return times

        with ThreadPoolExecutor(self.streams) as pool:
            times = [seconds for each in pool.map(stream, puts) for seconds in each]
        usage, sent = meter.read(), len(times) * self.size
        with Client(server.endpoint) as client:
            client.expect(Request("GET", puts[0].path), body)
        return Sample(sent / MIB / usage.seconds, sent / GIB, usage, p99(times))


@dataclass(frozen=True)
class Completion:
    """The time of CompleteMultipartUpload, as a share of the time that the parts took."""

    dataset: Dataset
    parts: int
    unit = SHARE_OF_UPLOAD

    def warm_up(self, server: Server, rig: Rig) -> None:
        os.sync()

    def measure(self, server: Server, rig: Rig) -> Sample:
        path, meter = f"/{self.dataset.bucket}/multipart.bin", Meter(server.pid)
        filler = content("part", PART_SIZE - STAMP_SIZE)
        with Client(server.endpoint) as client:
            created = parse_xml(client.fetch(Request("POST", path, {"uploads": ""})))
        upload = {"uploadId": created.findtext("{*}UploadId", "")}

        def send(number: int) -> str:
            with Client(server.endpoint) as client:
                put = Request("PUT", path, upload | {"partNumber": str(number)})
                return client.upload(put, [number.to_bytes(STAMP_SIZE), filler], PART_SIZE, UNSIGNED_PAYLOAD)

        try:
            start = time.perf_counter()
            with ThreadPoolExecutor(PARTS_AT_ONCE) as pool:
                etags = list(pool.map(send, range(1, self.parts + 1)))
            uploading = time.perf_counter() - start

            with Client(server.endpoint) as client:
                before, start = written_bytes(server.known_pid), time.perf_counter()
                complete_upload(client, path, upload, etags)
                completing = time.perf_counter() - start
                written, usage = written_bytes(server.known_pid) - before, meter.read()
                self._check_joins(client, path, filler)
        finally:
            for query in upload, {}:
                with suppress(*FAILURES), Client(server.endpoint) as client:
                    client.fetch(Request("DELETE", path, query))
        return Sample(
            100 * completing / uploading,
            self.parts * PART_SIZE / GIB,
            usage,
            gauges={Gauge.WRITTEN: written / MIB},
            remark=f"the parts took {uploading:.1f} s, and completing {completing * 1000:,.0f} ms.",
        )

    def _check_joins(self, client: Client, path: str, filler: bytes) -> None:
        """Reads the end of each part, with the number that begins the next."""
        for number in range(1, self.parts + 1):
            end = number * PART_SIZE
            following = (number + 1).to_bytes(STAMP_SIZE) if number < self.parts else b""
            span = {"range": f"bytes={end - STAMP_SIZE}-{end + STAMP_SIZE - 1}"}
            client.expect(Request("GET", path, headers=span), filler[-STAMP_SIZE:] + following)


def complete_upload(client: Client, path: str, upload: Mapping[str, str], etags: Iterable[str]) -> None:
    document = ElementTree.Element("CompleteMultipartUpload")
    for number, etag in enumerate(etags, start=1):
        part = ElementTree.SubElement(document, "Part")
        ElementTree.SubElement(part, "PartNumber").text = str(number)
        ElementTree.SubElement(part, "ETag").text = etag
    answer = client.fetch(Request("POST", path, upload, ElementTree.tostring(document)))
    # A completion can fail after its status of 200 has been sent.
    if parse_xml(answer.lstrip()).find("{*}ETag") is None:
        raise BenchmarkError(f"the completion failed: {answer[:300]!r}")
