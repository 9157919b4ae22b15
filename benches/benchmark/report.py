"""Turns outcomes into a Markdown table, with notes under it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from statistics import median

from .rows import Ceiling, Ratio, Row
from .runner import Outcome
from .sample import Sample, Unit

COLUMNS = ["Work", "Server", "Median", "Range", "Ratio", "Target", "p99", "Server CPU", "CPU cost"]
FULL_CORE = 0.9


def render(results: Sequence[tuple[Row, list[Outcome]]]) -> str:
    table = [COLUMNS, ["---"] * len(COLUMNS)]
    notes: list[str] = []
    for row, outcomes in results:
        table += [_cells(row, outcomes[0], outcome) for outcome in outcomes]
        notes += _notes(row, outcomes)
    lines = [f"| {' | '.join(cells)} |" for cells in table]
    return "\n".join([*lines, "", *(f"- {note}" for note in notes)]).rstrip()


def _cells(row: Row, subject: Outcome, outcome: Outcome) -> list[str]:
    cells = [row.title if outcome is subject else "", outcome.server]
    if outcome.failure:
        return [*cells, "**failed**"] + [""] * (len(COLUMNS) - len(cells) - 1)

    unit, samples = row.workload.unit, outcome.samples
    values = [sample.value for sample in samples]
    cells.append(f"{_number(median(values))} {unit.symbol}")
    cells.append(f"{_number(min(values))} to {_number(max(values))}" if len(values) > 1 else "")
    if outcome is subject:
        cells += ["", _ceilings(row, median(values))]
    elif subject.failure:
        cells += ["", ""]
    else:
        ratio = _advantage(unit, subject.samples, samples)
        cells += [_number(ratio), _ratios(row, outcome.server, ratio)]
    return [*cells, _p99(samples), *_server_cpu(unit, samples)]


def _advantage(unit: Unit, ours: Sequence[Sample], theirs: Sequence[Sample]) -> float:
    """Taken within each round, so that a drift in the machine's speed cancels."""
    rounds = zip(ours, theirs, strict=True) if unit.higher_is_better else zip(theirs, ours, strict=True)
    return median(above.value / below.value for above, below in rounds)


def _ceilings(row: Row, value: float) -> str:
    return "; ".join(
        _verdict(f"under {target.limit:g} {row.workload.unit.symbol}", value < target.limit)
        for target in row.targets
        if isinstance(target, Ceiling)
    )


def _ratios(row: Row, server: str, ratio: float) -> str:
    return "; ".join(
        _verdict(f"at least {target.least:g}", ratio >= target.least)
        for target in row.targets
        if isinstance(target, Ratio) and target.against == server
    )


def _verdict(target: str, met: bool) -> str:
    return f"{target}: {'met' if met else '**missed**'}"


def _p99(samples: Iterable[Sample]) -> str:
    times = [sample.p99_seconds for sample in samples if sample.p99_seconds is not None]
    return _duration(median(times)) if times else ""


def _server_cpu(unit: Unit, samples: Iterable[Sample]) -> list[str]:
    runs = [(cpu, sample) for sample in samples if (cpu := sample.usage.server_cpu_seconds) is not None]
    if not runs:
        return ["", ""]
    share = median(cpu / sample.usage.seconds for cpu, sample in runs)
    cost = median(cpu / sample.work for cpu, sample in runs)
    return [f"{share:.0%}", f"{_duration(cost)}/{unit.work}"]


def _notes(row: Row, outcomes: Sequence[Outcome]) -> Iterator[str]:
    for outcome in outcomes:
        if outcome.failure:
            yield f"{row.name}, {outcome.server}: {outcome.failure}"
        elif row.workload.unit.higher_is_better:
            load = median(sample.usage.load_cpu_seconds / sample.usage.seconds for sample in outcome.samples)
            if load >= FULL_CORE:
                yield f"{row.name}, {outcome.server}: a floor, as the load's core was {load:.0%} busy."
    present = {outcome.server for outcome in outcomes}
    for target in row.targets:
        if isinstance(target, Ratio) and target.against not in present:
            yield f"{row.name}: the target is {target.least:g} times {target.against}, which did not run."


def _duration(seconds: float) -> str:
    for scale, symbol in (1, "s"), (1e3, "ms"):
        if seconds * scale >= 1:
            return f"{_number(seconds * scale)} {symbol}"
    return f"{_number(seconds * 1e6)} µs"


def _number(value: float) -> str:
    """At least three significant digits, and never an exponent."""
    decimals = max(0, 2 - math.floor(math.log10(value))) if value > 0 else 0
    return f"{value:,.{decimals}f}"
