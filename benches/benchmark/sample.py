"""What one run measured."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum

from .process import cpu_seconds, own_cpu_seconds


@dataclass(frozen=True)
class Unit:
    """A row's figure, and the unit of work that its CPU cost is counted in."""

    symbol: str
    higher_is_better: bool
    work: str


REQUEST_RATE = Unit("requests/s", higher_is_better=True, work="request")
BYTE_RATE = Unit("MiB/s", higher_is_better=True, work="GiB")
RESIDENT = Unit("MiB", higher_is_better=False, work="GiB")


class Gauge(Enum):
    """A further figure that a row is judged by. The value is its unit."""

    RESIDENT = "MiB resident"
    WRITTEN = "MiB written"
    MEMORY_GROWTH = "MiB of growth"
    DESCRIPTOR_GROWTH = "more descriptors"


@dataclass(frozen=True)
class Usage:
    seconds: float
    load_cpu_seconds: float
    server_cpu_seconds: float | None


@dataclass(frozen=True)
class Sample:
    value: float
    work: float
    usage: Usage
    p99_seconds: float | None = None
    gauges: Mapping[Gauge, float] = field(default_factory=dict)
    # Shown under the table.
    remark: str = ""

    @property
    def cpu_cost(self) -> float:
        """The server's seconds for a unit of work, or 0 if they are unknown."""
        return (self.usage.server_cpu_seconds or 0) / self.work


def p99(times: Sequence[float]) -> float:
    return sorted(times)[math.ceil(len(times) * 0.99) - 1]


class Meter:
    """Counts time and CPU from the moment that it is made."""

    def __init__(self, server_pid: int | None) -> None:
        self._pid = server_pid
        self._server = cpu_seconds(server_pid) if server_pid else 0.0
        self._load = own_cpu_seconds()
        self._start = time.monotonic()

    def read(self) -> Usage:
        return Usage(
            seconds=time.monotonic() - self._start,
            load_cpu_seconds=own_cpu_seconds() - self._load,
            server_cpu_seconds=cpu_seconds(self._pid) - self._server if self._pid else None,
        )
