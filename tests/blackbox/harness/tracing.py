"""strace on a gateway that is already running, so that calls are counted from the start of one request."""

import re
import subprocess
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from .checks import wait_until
from .gateway import require


class Call(NamedTuple):
    thread: int
    name: str
    text: str

    @property
    def injected(self):
        return self.text.endswith("(INJECTED)")

    @property
    def succeeded(self):
        return ") = -1 " not in self.text

    @property
    def paths(self):
        """What its descriptors are open on."""
        return re.findall(r"\d<([^>]*)>", self.text)


def threads(gateway):
    """The names of a gateway's threads, by id."""
    names = {}
    for task in Path(f"/proc/{gateway.process.pid}/task").iterdir():
        try:
            names[int(task.name)] = (task / "comm").read_text().strip()
        except (FileNotFoundError, ProcessLookupError):
            continue
    return names


@contextmanager
def attached(gateway, calls, *, inject=None, thread=None):
    """Traces one thread, or all. Yields a function that gives the calls so far, in order of their ends."""
    output, messages = gateway.directory / "trace", gateway.directory / "strace.log"
    command = [require("strace"), "-y", "-s", "64", "-o", output, "-e", f"trace={calls}"]
    command += ["-e", "status=successful,failed", "-e", "signal=none"]
    command += ["-e", f"inject={inject}"] if inject else []
    command += ["-p", str(thread)] if thread else ["-f", "-p", str(gateway.process.pid)]

    def is_attached():
        assert tracer.poll() is None, f"these tests need the right to use ptrace: {messages.read_text()}"
        return " attached" in messages.read_text()

    def so_far():
        lines = re.findall(r"^(?:(\d+) +)?(\w+)(\(.*)\n", output.read_text(), re.MULTILINE)
        return [Call(int(who or thread), name, text) for who, name, text in lines]

    with messages.open("w") as stderr, subprocess.Popen(command, stderr=stderr) as tracer:
        try:
            wait_until(is_attached, "strace has attached", timeout=60)
            yield so_far
        finally:
            tracer.terminate()
