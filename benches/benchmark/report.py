"""Turns outcomes into a Markdown table, with notes under it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from statistics import median

from .rows import Row
from .runner import Outcome
from .sample import Gauge, Sample, Unit
from .servers import Peers
from .targets import Ceiling, CpuRatio, Ratio

COLUMNS = ["Work", "Server", "Median", "Range", "Ratio", "Target", "p99", "Server CPU", "CPU cost"]
FULL_CORE = 0.9


def render(results: Sequence[tuple[Row, list[Outcome]]], rounds: int) -> str:
    table = [COLUMNS, ["---"] * len(COLUMNS)]
    notes: list[str] = []
    for row, outcomes in results:
        table += [_cells(row, outcomes[0], outcome) for outcome in outcomes]
        notes += _notes(row, outcomes, rounds)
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
        cells += ["", "; ".join(_ceilings(row, samples))]
    elif subject.failure:
        cells += ["", ""]
    else:
        cells += [_number(_advantage(unit, subject, outcome)), "; ".join(_ratios(row, subject, outcome))]
    return [*cells, _p99(samples), *_server_cpu(unit, samples)]


def _rounds(subject: Outcome, other: Outcome) -> Iterator[tuple[Sample, Sample]]:
    """Ratios are taken within the rounds that both ran, so that a drift in the machine's speed cancels."""
    return zip(subject.samples, other.samples, strict=False)


def _advantage(unit: Unit, subject: Outcome, other: Outcome) -> float:
    ratio = median(ours.value / theirs.value for ours, theirs in _rounds(subject, other))
    return ratio if unit.higher_is_better else 1 / ratio


def _cpu_ratio(subject: Outcome, other: Outcome) -> float:
    costs = [(ours.cpu_cost, theirs.cpu_cost) for ours, theirs in _rounds(subject, other)]
    return median(ours / theirs if theirs else math.inf for ours, theirs in costs)


def _ceilings(row: Row, samples: Sequence[Sample]) -> Iterator[str]:
    for target in row.targets:
        match target:
            case Ceiling(limit, None):
                value = median(sample.value for sample in samples)
                yield _verdict(f"under {limit:g} {row.workload.unit.symbol}", value < limit)
            case Ceiling(limit, Gauge() as gauge):
                value = max(sample.gauges[gauge] for sample in samples)
                yield _verdict(f"under {limit:g} {gauge.value} ({round(value, 1):g})", value < limit)


def _ratios(row: Row, subject: Outcome, other: Outcome) -> Iterator[str]:
    for target in row.targets:
        match target:
            case Ratio(least, against) if other.is_among(against):
                yield _verdict(
                    f"at least {least:.3g}", _advantage(row.workload.unit, subject, other) >= least
                )
            case CpuRatio(most, against) if other.is_among(against):
                ratio = _cpu_ratio(subject, other)
                yield _verdict(f"at most {most:g} times its CPU cost ({ratio:.2f})", ratio <= most)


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
    cost = median(sample.cpu_cost for _, sample in runs)
    return [f"{share:.0%}", f"{_duration(cost)}/{unit.work}"]


def _notes(row: Row, outcomes: Sequence[Outcome], rounds: int) -> Iterator[str]:
    for outcome in outcomes:
        yield from (f"{row.name}, {outcome.server}: {note}" for note in _notes_on(row, outcome, rounds))
    for target in row.targets:
        if isinstance(target, Ratio) and not any(outcome.is_among(target.against) for outcome in outcomes):
            against = target.against.value if isinstance(target.against, Peers) else target.against
            yield f"{row.name}: the target is {target.least:.3g} times {against}, which did not run."


def _notes_on(row: Row, outcome: Outcome, rounds: int) -> Iterator[str]:
    if outcome.failure:
        yield outcome.failure
        return
    samples = outcome.samples
    load = median(sample.usage.load_cpu_seconds / sample.usage.seconds for sample in samples)
    if row.workload.unit.higher_is_better and load >= FULL_CORE:
        yield f"a floor, as the load's core was {load:.0%} busy."
    if not row.once and len(samples) < rounds:
        yield f"its runs are long, so it had {len(samples)} of the {rounds} rounds."
    if samples[-1].remark:
        yield samples[-1].remark


def _duration(seconds: float) -> str:
    for scale, symbol in (1, "s"), (1e3, "ms"):
        if seconds * scale >= 1:
            return f"{_number(seconds * scale)} {symbol}"
    return f"{_number(seconds * 1e6)} µs"


def _number(value: float) -> str:
    """At least three significant digits, and never an exponent."""
    decimals = max(0, 2 - math.floor(math.log10(value))) if value > 0 else 0
    return f"{value:,.{decimals}f}"
