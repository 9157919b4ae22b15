"""One SQL query over a large CSV file, through SelectObjectContent and through DuckDB."""

import json
import random
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import escape

from .client import Client
from .dataset import GIB, MIB, PREFIX, Dataset
from .failure import BenchmarkError
from .process import peak_resident_mebibytes
from .request import Request
from .sample import BYTE_RATE, Gauge, Meter, Sample
from .servers import Rig, Server
from .yardsticks import run_python

QUERY = (
    "SELECT COUNT(*), SUM(CAST(s.quantity AS INT)) FROM S3Object s "
    "WHERE s.region = 'north' AND CAST(s.cents AS INT) > 50000"
)
SELECT = f"""\
<SelectObjectContentRequest xmlns="http://s3.amazonaws.com/doc/2006-03-01/">
<Expression>{escape(QUERY)}</Expression><ExpressionType>SQL</ExpressionType>
<InputSerialization><CSV><FileHeaderInfo>USE</FileHeaderInfo></CSV></InputSerialization>
<OutputSerialization><CSV/></OutputSerialization>
</SelectObjectContentRequest>"""
DUCKDB = """
import duckdb, json, sys, time
database = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})
database.execute("SET enable_progress_bar = false")
start = time.perf_counter()
database.read_csv(sys.argv[1], header=True).create_view("S3Object")
answer = database.execute(sys.argv[2]).fetchone()
print(json.dumps([time.perf_counter() - start, *answer]))
"""

ORDERS_IN_A_BLOCK = 20_000
# An event's total length, the length of its headers, and the CRC32 of those two.
PRELUDE = struct.Struct(">III")
CRC_SIZE = 4
STRING_HEADER = 7


class Order(NamedTuple):
    id: int
    placed: str
    region: str
    product: str
    quantity: int
    cents: int
    note: str


HEADER = f"{','.join(Order._fields)}\n".encode()


@cache
def _orders() -> list[Order]:
    draw = random.Random(0)
    return [
        Order(
            id=draw.randrange(10**9),
            placed=f"2024-{draw.randint(1, 12):02}-{draw.randint(1, 28):02}",
            region=draw.choice(["north", "south", "east", "west"]),
            product=f"SKU-{draw.randrange(10**5):05}",
            quantity=draw.randint(1, 20),
            cents=draw.randrange(100_000),
            note=draw.choice(["", "gift wrap", "leave at the front desk", '"fragile, keep upright"']),
        )
        for _ in range(ORDERS_IN_A_BLOCK)
    ]


@cache
def _block() -> bytes:
    return "".join(f"{','.join(map(str, order))}\n" for order in _orders()).encode()


class Orders(Dataset):
    """One CSV file that repeats a block of orders until it has at least `size` bytes."""

    def key(self, index: int) -> str:
        return f"{PREFIX}orders.csv"

    @property
    def blocks(self) -> int:
        return -(-self.size // len(_block()))

    @property
    def exact_size(self) -> int:
        return len(HEADER) + self.blocks * len(_block())

    def answer(self) -> list[int]:
        """What the query must give."""
        chosen = [order.quantity for order in _orders() if order.region == "north" and order.cents > 50_000]
        return [self.blocks * len(chosen), self.blocks * sum(chosen)]

    def file(self, root: Path) -> Path:
        return root / self.bucket / self.key(0)

    def write(self, root: Path) -> None:
        file = self.file(root)
        if file.exists() and file.stat().st_size == self.exact_size:
            return
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("wb") as output:
            output.writelines([HEADER, *[_block()] * self.blocks])


@dataclass(frozen=True)
class Select:
    dataset: Orders
    unit = BYTE_RATE

    def warm_up(self, server: Server, rig: Rig) -> None:
        self.measure(server, rig)

    def measure(self, server: Server, rig: Rig) -> Sample:
        request = Request("POST", self.dataset.path(0), {"select": "", "select-type": "2"}, SELECT.encode())
        size, meter = self.dataset.exact_size, Meter(server.pid)
        with Client(server.endpoint) as client:
            stream = client.fetch(request)
        usage = meter.read()

        expected, records = ",".join(map(str, self.dataset.answer())) + "\n", _records(stream)
        if records != expected.encode():
            raise BenchmarkError(f"the query gave {records[:100]!r}, not {expected!r}")
        resident = {Gauge.RESIDENT: peak_resident_mebibytes(server.known_pid)}
        return Sample(size / MIB / usage.seconds, size / GIB, usage, gauges=resident)


@dataclass(frozen=True)
class DuckDb:
    """Timed from the opening of the file, so without the start of Python and of DuckDB."""

    dataset: Orders
    name = "DuckDB, one thread"

    def measure(self, rig: Rig) -> Sample:
        output, usage = run_python(rig, DUCKDB, str(self.dataset.file(rig.root)), QUERY)
        seconds, *answer = json.loads(output)
        if answer != self.dataset.answer():
            raise BenchmarkError(f"the query gave {answer}, not {self.dataset.answer()}")
        return Sample(self.dataset.exact_size / MIB / seconds, self.dataset.exact_size / GIB, usage)


def _records(stream: bytes) -> bytes:
    records = b""
    for headers, payload in _events(stream):
        if headers.get(":message-type") != "event":
            raise BenchmarkError(f"the query failed: {headers}")
        if headers.get(":event-type") == "End":
            return records
        if headers.get(":event-type") == "Records":
            records += payload
    raise BenchmarkError("the answer has no End event")


def _events(stream: bytes) -> Iterator[tuple[dict[str, str], bytes]]:
    """Each message's headers and payload, in Amazon's event stream encoding."""
    while len(stream) >= PRELUDE.size + CRC_SIZE:
        length, headers_length, prelude_crc = PRELUDE.unpack_from(stream)
        message, crc = stream[: length - CRC_SIZE], int.from_bytes(stream[length - CRC_SIZE : length])
        if zlib.crc32(stream[: PRELUDE.size - CRC_SIZE]) != prelude_crc or zlib.crc32(message) != crc:
            raise BenchmarkError("an event has the wrong checksum")
        payload_start = PRELUDE.size + headers_length
        yield dict(_headers(message[PRELUDE.size : payload_start])), message[payload_start:]
        stream = stream[length:]


def _headers(block: bytes) -> Iterator[tuple[str, str]]:
    while block:
        name, rest = block[1 : 1 + block[0]], block[1 + block[0] :]
        if rest[:1] != bytes([STRING_HEADER]):
            raise BenchmarkError(f"the event's header {name!r} is not a string")
        end = 3 + int.from_bytes(rest[1:3])
        yield name.decode(), rest[3:end].decode()
        block = rest[end:]
