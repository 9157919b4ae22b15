"""Writes the files, runs the rows and prints the table."""

import os
import resource
import signal
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from . import machine, options, report
from .runner import run_row
from .servers import Rig


def main() -> int:
    given = options.parse()
    # Leave through the stacks, so that the servers stop and the temporary files go.
    for stop in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(stop, lambda number, _: sys.exit(128 + number))

    with ExitStack() as stack:
        directory = given.directory or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bench-")))
        rig = Rig(
            given.binary,
            directory.absolute(),
            given.server_core,
            given.load_core,
            given.rclone,
            given.peers,
            given.rounds,
            given.seconds,
        )
        print(f"Writing the files in {rig.root}", file=sys.stderr)
        for row in given.rows:
            for dataset in row.datasets:
                dataset.write(rig.root)
        if given.prepare:
            return 0
        os.sync()

        # For the crowd's connections.
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        # wrk inherits this.
        os.sched_setaffinity(0, {given.load_core})
        conditions = machine.describe(rig)
        results = []
        for row in given.rows:
            peers = [peer for peer in rig.peers if f"{peer.name}:{row.name}" not in given.left_out]
            results.append((row, run_row(row, replace(rig, peers=peers))))
        print(f"{conditions}\n\n{report.render(results, rig.rounds)}")
    return int(any(outcome.failure for _, outcomes in results for outcome in outcomes))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except OSError as error:
        sys.exit(f"error: {error}")
