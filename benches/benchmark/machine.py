"""Describes the machine and the tools, so that a table can be quoted with its conditions."""

import os
import platform
import re
import subprocess
from pathlib import Path

from .servers import Rig


def describe(rig: Rig) -> str:
    model = re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    filesystem = _output("df", "--output=fstype", str(rig.root)).split()[-1]
    tools = [_version("nginx", "-v"), _version("wrk", "-v"), _version("openssl", "version")]
    if rig.rclone:
        tools.append(_version("rclone", "version"))
    lines = [
        f"{model[1] if model else platform.machine()}, Linux {platform.release()}, files on {filesystem}.",
        f"Servers on core {rig.core}, load on core {rig.load_core}; {', '.join(tools)}.",
        f"Rounds: {rig.rounds} of {rig.seconds} s.",
    ]
    for peer in rig.peers:
        if peer.pid is None:
            lines.append(f"{peer.name} was given without a pid, so its cores are unknown.")
        elif os.sched_getaffinity(peer.pid) != {rig.core}:
            lines.append(f"**{peer.name} is not pinned to core {rig.core}, so its figures do not compare.**")
    return "\n".join(lines)


def _version(tool: str, argument: str) -> str:
    number = re.search(r"\d+(\.\d+)+", _output(tool, argument))
    return f"{tool} {number[0]}" if number else tool


def _output(*command: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=30, check=False)
    return done.stdout + done.stderr
