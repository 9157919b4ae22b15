"""The rows that list. Each checks every key, outside the time that it reports."""

import html
import os
import re
import statistics
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from .client import Client, parse_xml
from .dataset import PREFIX, Dataset
from .failure import BenchmarkError
from .process import peak_resident_mebibytes
from .request import Request
from .sample import Gauge, Meter, Sample, Unit, p99
from .servers import Rig, Server

PAGE_TIME = Unit("ms", higher_is_better=False, work="page")
LISTING_TIME = Unit("ms", higher_is_better=False, work="listing")

PAGE_SIZE = 1000
WHOLE_TREE = {"list-type": "2", "prefix": PREFIX, "max-keys": str(PAGE_SIZE)}
ONE_DIRECTORY = WHOLE_TREE | {"delimiter": "/"}
KEY = re.compile(rb"<Key>([^<]*)<")
TOKEN = re.compile(rb"<NextContinuationToken>([^<]+)<")


@dataclass(frozen=True)
class LaterPage:
    """One client pages through the second half of a directory, by ListObjectsV2's continuation tokens."""

    dataset: Dataset
    unit = PAGE_TIME

    def warm_up(self, server: Server, rig: Rig) -> None:
        with Client(server.endpoint) as client:
            next(self._pages(client))

    def measure(self, server: Server, rig: Rig) -> Sample:
        times: list[float] = []
        meter, deadline = Meter(server.pid), time.monotonic() + rig.seconds
        with Client(server.endpoint) as client:
            pages = self._pages(client)
            while not times or time.monotonic() < deadline:
                times.append(next(pages))
        return Sample(statistics.median(times) * 1000, len(times), meter.read(), p99(times))

    def _pages(self, client: Client) -> Iterator[float]:
        """The seconds that each page took. Starts over at the end."""
        middle = self.dataset.count // 2
        while True:
            position = {"start-after": self.dataset.key(middle - 1)}
            for first in range(middle, self.dataset.count, PAGE_SIZE):
                seconds, token = _page(client, self.dataset, first, position)
                position = {"continuation-token": token}
                yield seconds


@dataclass(frozen=True)
class FirstPage:
    """The first page of a directory that has just changed, so that no earlier reading of it can serve."""

    dataset: Dataset
    unit = PAGE_TIME

    def warm_up(self, server: Server, rig: Rig) -> None:
        self.measure(server, rig)

    def measure(self, server: Server, rig: Rig) -> Sample:
        os.utime(self.dataset.folder(rig.root))
        meter = Meter(server.pid)
        with Client(server.endpoint) as client:
            seconds, _ = _page(client, self.dataset, 0, {})
        return Sample(seconds * 1000, 1, meter.read())


@dataclass(frozen=True)
class FullListing:
    """Lists a whole tree. It checks the keys at the end, so a server gets no time to work ahead."""

    dataset: Dataset
    unit = LISTING_TIME

    def warm_up(self, server: Server, rig: Rig) -> None:
        self.measure(server, rig)

    def measure(self, server: Server, rig: Rig) -> Sample:
        pages: list[bytes] = []
        times: list[float] = []
        query, meter = WHOLE_TREE, Meter(server.pid)
        with Client(server.endpoint) as client:
            # A page more than there should be, so that surplus keys show and a cycle ends.
            for _ in range(self.dataset.count // PAGE_SIZE + 1):
                start = time.perf_counter()
                pages.append(client.fetch(Request("GET", f"/{self.dataset.bucket}", query)))
                times.append(time.perf_counter() - start)
                if not (token := TOKEN.search(pages[-1])):
                    break
                query = WHOLE_TREE | {"continuation-token": html.unescape(token[1].decode())}
        usage = meter.read()

        keys = [key.decode() for page in pages for key in KEY.findall(page)]
        if keys != [self.dataset.key(index) for index in range(self.dataset.count)]:
            raise BenchmarkError(f"the listing's {len(keys)} keys are not the tree's, in order")
        resident = {Gauge.RESIDENT: peak_resident_mebibytes(server.known_pid)}
        return Sample(usage.seconds * 1000, 1, usage, p99(times), resident)


def _page(client: Client, dataset: Dataset, first: int, position: Mapping[str, str]) -> tuple[float, str]:
    """The seconds that the page took, and the token for the next."""
    start = time.perf_counter()
    document = client.fetch(Request("GET", f"/{dataset.bucket}", ONE_DIRECTORY | dict(position)))
    seconds = time.perf_counter() - start

    page = parse_xml(document)
    keys = [key.text for key in page.iterfind("{*}Contents/{*}Key")]
    expected = [dataset.key(index) for index in range(first, min(first + PAGE_SIZE, dataset.count))]
    if keys != expected:
        raise BenchmarkError(f"the page from {expected[0]} held {len(keys)} keys from {keys[:1]}")
    return seconds, page.findtext("{*}NextContinuationToken", "")
