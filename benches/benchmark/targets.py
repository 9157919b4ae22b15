"""What a row asks of bucketgate."""

from dataclasses import dataclass

from .sample import Gauge
from .servers import Peers


@dataclass(frozen=True)
class Ratio:
    """It must do at least this many times as well as the contender named, or as each peer of the class."""

    least: float
    against: str | Peers


@dataclass(frozen=True)
class CpuRatio:
    """It must spend at most this many times the named contender's CPU on the same work."""

    most: float
    against: str


@dataclass(frozen=True)
class Ceiling:
    """The row's figure, or else the highest reading of that gauge, must stay under this."""

    limit: float
    gauge: Gauge | None = None


Target = Ratio | CpuRatio | Ceiling
