"""Runs one row: starts its servers, warms them up, and interleaves their timed runs."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial

from .failure import FAILURES
from .rows import Row
from .sample import Sample
from .servers import GATEWAY, Launcher, Peers, Rig, Server

# A contender sits out the remaining rounds once its runs have taken this many times the length asked for.
ALLOWANCE = 2.5


@dataclass
class Outcome:
    """One contender's runs in one row. A failure voids them all."""

    server: str
    classes: frozenset[Peers] = frozenset()
    samples: list[Sample] = field(default_factory=list)
    seconds: float = 0
    failure: str | None = None

    def is_among(self, named: str | Peers) -> bool:
        return named == self.server or named in self.classes


def run_row(row: Row, rig: Rig) -> list[Outcome]:
    start, outcomes = time.monotonic(), _run(row, rig)
    print(f"{row.name}: took {time.monotonic() - start:.0f} s", file=sys.stderr)
    return outcomes


def _run(row: Row, rig: Rig) -> list[Outcome]:
    with ExitStack() as stack:
        launch = Outcome(GATEWAY)
        with _recording_failure(row, launch):
            servers = row.servers(Launcher(rig, stack))
        if launch.failure:
            return [launch]

        contenders = [_warmed_up(row, server, rig) for server in servers]
        contenders += [(partial(each.measure, rig), Outcome(each.name)) for each in row.yardsticks]
        for round_number in range(1 if row.once else rig.rounds):
            # Reversed rather than rotated, so that the first two always run side by side.
            for measure, outcome in reversed(contenders) if round_number % 2 else contenders:
                if outcome.failure or outcome.seconds > ALLOWANCE * rig.rounds * rig.seconds:
                    continue
                with _recording_failure(row, outcome):
                    start, sample = time.monotonic(), measure()
                    outcome.seconds += time.monotonic() - start
                    outcome.samples.append(sample)
                    _progress(row, outcome, f"{sample.value:,.1f} {row.workload.unit.symbol}")
        return [outcome for _, outcome in contenders]


def _warmed_up(row: Row, server: Server, rig: Rig) -> tuple[Callable[[], Sample], Outcome]:
    workload, outcome = row.variants.get(server.name, row.workload), Outcome(server.name, server.classes)
    _progress(row, outcome, "warming up")
    with _recording_failure(row, outcome):
        if server in rig.peers:
            workload.dataset.seed(server.endpoint)
        workload.warm_up(server, rig)
    return partial(workload.measure, server, rig), outcome


@contextmanager
def _recording_failure(row: Row, outcome: Outcome) -> Iterator[None]:
    try:
        yield
    except FAILURES as error:
        outcome.samples.clear()
        outcome.failure = " ".join(str(error).split()) or type(error).__name__
        _progress(row, outcome, f"failed: {outcome.failure}")


def _progress(row: Row, outcome: Outcome, message: str) -> None:
    print(f"{row.name}, {outcome.server}: {message}", file=sys.stderr)
