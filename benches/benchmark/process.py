"""CPU time and memory, as the kernel counts them."""

import os
from pathlib import Path


def cpu_seconds(pid: int) -> float:
    """User and system time of a process and its descendants, such as nginx's worker."""
    ticks: dict[int, int] = {}
    children: dict[int, list[int]] = {}
    for entry in Path("/proc").glob("[0-9]*"):
        try:
            # The command name, in brackets, may itself hold spaces and brackets. See proc_pid_stat(5).
            fields = (entry / "stat").read_bytes().rpartition(b")")[2].split()
        except OSError:
            continue
        ticks[int(entry.name)] = int(fields[11]) + int(fields[12])
        children.setdefault(int(fields[1]), []).append(int(entry.name))
    if pid not in ticks:
        raise ProcessLookupError(f"process {pid} is gone")

    def total(parent: int) -> int:
        return ticks[parent] + sum(total(child) for child in children.get(parent, []))

    return total(pid) / os.sysconf("SC_CLK_TCK")


def own_cpu_seconds() -> float:
    """Of this process, and of its children that have ended, such as wrk."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


def resident_mebibytes(pid: int) -> float:
    return _counter(pid, "status", "VmRSS") / 1024


def peak_resident_mebibytes(pid: int) -> float:
    return _counter(pid, "status", "VmHWM") / 1024


def written_bytes(pid: int) -> int:
    """What it has given a disk to write. A rename or a reflink adds next to nothing."""
    return _counter(pid, "io", "write_bytes")


def descriptors(pid: int) -> int:
    return len(os.listdir(f"/proc/{pid}/fd"))


def _counter(pid: int, file: str, name: str) -> int:
    for line in Path(f"/proc/{pid}/{file}").read_text().splitlines():
        if line.startswith(f"{name}:"):
            return int(line.split()[1])
    raise ProcessLookupError(f"process {pid} is gone")
