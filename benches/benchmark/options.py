"""The command line."""

import argparse
import ipaddress
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import urlsplit

from .request import Endpoint, KeyPair
from .rows import LARGEST_MEBIBYTES, SOAK_SECONDS, Row, all_rows
from .servers import GATEWAY, LOOPBACK, NGINX, RCLONE, Peers, Server

PEER_FORM = "NAME=URL,ACCESS_KEY,SECRET_KEY[,PID]"
# A run replays one set of signatures, and S3 takes them for 15 minutes.
LONGEST_RUN_SECONDS = 600
LONGEST_SOAK_SECONDS = 24 * 3600


@dataclass(frozen=True)
class Options:
    rows: list[Row]
    seconds: int
    rounds: int
    directory: Path | None
    prepare: bool
    rclone: bool
    peers: list[Server]
    # Of the form PEER:ROW.
    left_out: list[str]
    binary: Path
    server_core: int
    load_core: int


def parse() -> Options:
    parser = _parser()
    given = parser.parse_args()

    rows = all_rows(given.memory_mib, given.soak_seconds)
    if given.only is not None:
        wanted = set(given.only.split(","))
        if unknown := wanted - {row.name for row in rows}:
            parser.error(f"no row is named {min(unknown)!r}; there are {', '.join(row.name for row in rows)}")
        rows = [row for row in rows if row.name in wanted]
    else:
        rows = [row for row in rows if row.by_default]
    names = [GATEWAY, NGINX, *([RCLONE] if given.rclone else []), *(peer.name for peer in given.peer)]
    if len(set(names)) < len(names):
        parser.error("each server needs a name of its own")
    peers = {peer.name: peer for peer in given.peer}
    for wanted_class, members in (Peers.FILE_BACKED, given.file_backed), (Peers.SYNCING, given.syncing):
        for name in members:
            if name not in peers:
                parser.error(f"no --peer is named {name!r}")
            peers[name] = replace(peers[name], classes=peers[name].classes | {wanted_class})
    if unknown := set(given.leave_out) - {f"{name}:{row.name}" for name in peers for row in all_rows()}:
        parser.error(f"--leave-out {min(unknown)} does not name a --peer and a row")
    if given.prepare and not given.dir:
        parser.error("--prepare needs --dir")
    binary = Path(os.environ.get("BUCKETGATE_BIN", "")).absolute()
    if not given.prepare and not binary.is_file():
        parser.error("BUCKETGATE_BIN does not name a file")
    server_core, *other_cores = sorted(os.sched_getaffinity(0))
    if not other_cores:
        parser.error("two cores are needed, one for the servers and one for the load")

    return Options(
        rows=rows,
        seconds=given.seconds,
        rounds=given.rounds,
        directory=given.dir,
        prepare=given.prepare,
        rclone=given.rclone,
        peers=list(peers.values()),
        left_out=given.leave_out,
        binary=binary,
        server_core=server_core,
        # Threads of one physical core are often numbered side by side, so take the farthest.
        load_core=other_cores[-1],
    )


def _parser() -> argparse.ArgumentParser:
    rows = "\n".join(f"  {row.name:<14}{row.title}" for row in all_rows())
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description=f"{sys.modules[str(__package__)].__doc__}\nRows\n{rows}",
        epilog="Set BUCKETGATE_BIN to measure that binary instead of building a release.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--only", metavar="ROW,...", help="run only these rows (default: all but soak)")
    add("--seconds", type=_up_to(LONGEST_RUN_SECONDS), default=1, help="length of a run (%(default)s)")
    add("--rounds", type=_up_to(100), default=5, help="timed runs for each server in a row (%(default)s)")
    add(
        "--memory-mib",
        type=_up_to(LARGEST_MEBIBYTES),
        default=LARGEST_MEBIBYTES,
        metavar="MIB",
        help="size of the object in memory and complete, and a cap on form-memory's (%(default)s)",
    )
    add(
        "--soak-seconds",
        type=_up_to(LONGEST_SOAK_SECONDS),
        default=SOAK_SECONDS,
        metavar="SECONDS",
        help="length of the soak row (%(default)s)",
    )
    add("--dir", type=Path, help="keep the files in DIR/root and reuse them (default: a temporary directory)")
    add("--prepare", action="store_true", help="write the files and stop")
    add("--rclone", action="store_true", help="also start and measure `rclone serve s3` on the same files")
    add(
        "--peer",
        type=_peer,
        action="append",
        default=[],
        metavar=PEER_FORM,
        help="also measure this running S3 server, and with PID its CPU; may be repeated",
    )
    for option, meaning in (
        ("--file-backed", "serves DIR/root"),
        ("--syncing", "syncs writes to bench-put-sync"),
    ):
        add(option, action="append", default=[], metavar="NAME", help=f"that peer {meaning}; may be repeated")
    add(
        "--leave-out",
        action="append",
        default=[],
        metavar="NAME:ROW",
        help="keep that peer out of that row, such as a slow one out of list-later; may be repeated",
    )
    return parser


def _up_to(most: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not text.isdecimal() or not 1 <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"expected a whole number from 1 to {most}")
        return int(text)

    return number


def _peer(text: str) -> Server:
    name, _, rest = text.partition("=")
    match rest.split(","):
        case [url, access_key, secret_key] if name:
            pid = None
        case [url, access_key, secret_key, number] if name and number.isdecimal():
            pid = int(number)
            if not Path(f"/proc/{pid}").exists():
                raise argparse.ArgumentTypeError(f"there is no process {pid}")
        case _:
            raise argparse.ArgumentTypeError(f"expected {PEER_FORM}")
    return Server(
        name,
        Endpoint(_loopback_address(url), KeyPair(access_key, secret_key)),
        pid,
        classes=frozenset({Peers.ALL}),
    )


def _loopback_address(url: str) -> str:
    try:
        parts = urlsplit(url)
        host = ipaddress.IPv4Address(LOOPBACK if parts.hostname == "localhost" else parts.hostname)
        if parts.scheme == "http" and host.is_loopback and parts.port and parts.path in ("", "/"):
            return f"{host}:{parts.port}"
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a loopback URL such as http://{LOOPBACK}:9000")
