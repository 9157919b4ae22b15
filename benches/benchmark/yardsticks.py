"""Programs that do a row's work without a server, on the server's core, to set the pace."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from .dataset import GIB, MIB, Dataset
from .failure import BenchmarkError
from .sample import Meter, Sample, Usage
from .servers import Rig

TIMEOUT_SECONDS = 900


class Yardstick(Protocol):
    @property
    def name(self) -> str: ...

    def measure(self, rig: Rig) -> Sample:
        """In the unit of the row's workload."""


@dataclass(frozen=True)
class OpensslSpeed:
    name: str
    options: tuple[str, ...]

    def measure(self, rig: Rig) -> Sample:
        command = ["openssl", "speed", "-mr", "-elapsed", "-bytes", "16384", "-seconds", str(rig.seconds)]
        output, usage = run_pinned(rig, *command, *self.options)
        # The result is a line of the form +F:NUMBER:ALGORITHM:BYTES_PER_SECOND.
        rates = [float(line.rpartition(":")[2]) for line in output.splitlines() if line.startswith("+F:")]
        if len(rates) != 1:
            raise BenchmarkError(f"openssl speed printed {output!r}")
        return Sample(rates[0] / MIB, rates[0] * rig.seconds / GIB, usage)


@dataclass(frozen=True)
class DirectoryTool:
    """The milliseconds that a command takes over the dataset's directory, with its output thrown away."""

    name: str
    dataset: Dataset
    program: str
    options: tuple[str, ...]

    def measure(self, rig: Rig) -> Sample:
        folder = self.dataset.folder(rig.root)
        _, usage = run_pinned(rig, self.program, *self.options, directory=folder, output=subprocess.DEVNULL)
        return Sample(usage.seconds * 1000, 1, usage)


def run_python(rig: Rig, script: str, *arguments: str) -> tuple[str, Usage]:
    return run_pinned(rig, sys.executable, "-I", "-c", script, *arguments)


def run_pinned(
    rig: Rig, *command: str, directory: Path | None = None, output: int = subprocess.PIPE
) -> tuple[str, Usage]:
    """What the command printed, and its usage, in which it counts as the server."""
    meter = Meter(None)
    try:
        done = subprocess.run(
            ["taskset", "-c", str(rig.core), *command],
            cwd=directory,
            stdout=output,
            stderr=subprocess.PIPE,
            text=True,
            timeout=TIMEOUT_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise BenchmarkError(f"{command[0]} did not end in {TIMEOUT_SECONDS} s") from None
    usage = meter.read()
    if done.returncode:
        raise BenchmarkError(f"{command[0]} failed: {done.stderr[-300:]}")
    return done.stdout or "", Usage(usage.seconds, 0, usage.load_cpu_seconds)
