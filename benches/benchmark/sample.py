"""What one run measured."""

import time
from dataclasses import dataclass

from .process import cpu_seconds, own_cpu_seconds


@dataclass(frozen=True)
class Unit:
    """A row's figure, and the unit of work that its CPU cost is counted in."""

    symbol: str
    higher_is_better: bool
    work: str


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
