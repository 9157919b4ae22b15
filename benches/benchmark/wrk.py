"""Runs wrk over prepared requests, and refuses a run that held an error."""

import json
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .failure import BenchmarkError
from .request import Request
from .sample import Meter, Usage
from .servers import Server

SCRIPT = Path(__file__).with_name("replay.lua")
TIMEOUT_SECONDS = 30
LONGEST_HEAD = 2048


@dataclass(frozen=True)
class Load:
    connections: int
    answer_size: int
    # Without inspection, only wrk's own count of errors and the total of bytes are checked.
    inspect: bool = True
    # Without repeats, the run ends early if the requests run out.
    repeat: bool = True


@dataclass(frozen=True)
class Totals:
    answers: int
    received_bytes: int
    seconds: float
    p99_seconds: float
    usage: Usage


def replay(server: Server, requests: Sequence[Request], load: Load, seconds: int) -> Totals:
    """The requests must all have the same body, which wrk then holds only once."""
    with tempfile.NamedTemporaryFile(prefix="requests-") as prepared:
        for record in [requests[0].body, *map(server.endpoint.head, requests)]:
            prepared.write(b"%d\n%b" % (len(record), record))
        prepared.flush()

        command = ["wrk", "-t1", f"-c{load.connections}", f"-d{seconds}s", f"--timeout={TIMEOUT_SECONDS}s"]
        command += ["-s", str(SCRIPT), f"http://{server.endpoint.address}", "--", prepared.name]
        command += ["repeat" if load.repeat else "once", str(load.answer_size) if load.inspect else "any"]
        meter = Meter(server.pid)
        last_line = _run(command, seconds + TIMEOUT_SECONDS)
        usage = meter.read()

    report = json.loads(last_line)
    answers, received = report["answers"], report["bytes"]
    if report["wrong"]:
        first = report["first_wrong"]
        raise BenchmarkError(f"{report['wrong']} of {answers} answers were wrong, the first {first}")
    if report["refused"]:
        raise BenchmarkError(f"{report['refused']} of {answers} answers had a status of 400 or more")
    if report["socket_errors"]:
        raise BenchmarkError(f"{report['socket_errors']} socket errors or timeouts")
    if not answers:
        raise BenchmarkError(f"no answer in {seconds} s")
    # Each connection may be part of the way through one more answer when the run ends.
    most = (answers + load.connections) * (load.answer_size + LONGEST_HEAD)
    if not answers * load.answer_size <= received <= most:
        raise BenchmarkError(f"{received} bytes do not fit {answers} bodies of {load.answer_size} bytes")
    return Totals(answers, received, report["microseconds"] / 1e6, report["p99"] / 1e6, usage)


def _run(command: list[str], timeout: int) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False)
    except subprocess.TimeoutExpired:
        raise BenchmarkError(f"wrk did not end in {timeout} s") from None
    if done.returncode or done.stderr:
        raise BenchmarkError(f"wrk failed: {done.stderr or done.stdout}")
    return done.stdout.splitlines()[-1]
