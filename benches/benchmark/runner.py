"""Runs one row: starts its servers, warms them up, and interleaves their timed runs."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from .failure import FAILURES
from .rows import Row
from .sample import Sample
from .servers import GATEWAY, Launcher, Rig


@dataclass
class Outcome:
    """One server's runs in one row. A failure voids them all."""

    server: str
    samples: list[Sample] = field(default_factory=list)
    failure: str | None = None


def run_row(row: Row, rig: Rig) -> list[Outcome]:
    with ExitStack() as stack:
        launch = Outcome(GATEWAY)
        with _recording_failure(row, launch):
            servers = row.servers(Launcher(rig, stack))
        if launch.failure:
            return [launch]

        entrants = [(server, Outcome(server.name)) for server in servers]
        for server, outcome in entrants:
            _progress(row, outcome, "warming up")
            with _recording_failure(row, outcome):
                if server in rig.peers:
                    row.workload.dataset.seed(server.endpoint)
                row.workload.warm_up(server, rig)

        for round_number in range(1 if row.once else rig.rounds):
            # Reversed rather than rotated, so that the first two always run side by side.
            for server, outcome in reversed(entrants) if round_number % 2 else entrants:
                if outcome.failure:
                    continue
                with _recording_failure(row, outcome):
                    sample = row.workload.measure(server, rig)
                    outcome.samples.append(sample)
                    _progress(row, outcome, f"{sample.value:,.1f} {row.workload.unit.symbol}")
        return [outcome for _, outcome in entrants]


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
