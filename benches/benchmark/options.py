"""The command line."""

import argparse
import ipaddress
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from .request import Endpoint, KeyPair
from .rows import ROUND_TRIP_MEBIBYTES, Row, all_rows
from .servers import GATEWAY, LOOPBACK, NGINX, RCLONE, Server

PEER_FORM = "NAME=URL,ACCESS_KEY,SECRET_KEY[,PID]"
# A run replays one set of signatures, and S3 takes them for 15 minutes.
LONGEST_RUN_SECONDS = 600


@dataclass(frozen=True)
class Options:
    rows: list[Row]
    seconds: int
    rounds: int
    directory: Path | None
    prepare: bool
    rclone: bool
    peers: list[Server]
    binary: Path
    server_core: int
    load_core: int


def parse() -> Options:
    parser = _parser()
    given = parser.parse_args()

    rows = all_rows(given.memory_mib)
    if given.only is not None:
        wanted = set(given.only.split(","))
        if unknown := wanted - {row.name for row in rows}:
            parser.error(f"no row is named {min(unknown)!r}; there are {', '.join(row.name for row in rows)}")
        rows = [row for row in rows if row.name in wanted]
    names = [GATEWAY, NGINX, *([RCLONE] if given.rclone else []), *(peer.name for peer in given.peer)]
    if len(set(names)) < len(names):
        parser.error("each server needs a name of its own")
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
        peers=given.peer,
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
    add("--only", metavar="ROW,...", help="run only these rows")
    add("--seconds", type=_up_to(LONGEST_RUN_SECONDS), default=3, help="length of a run (%(default)s)")
    add("--rounds", type=_up_to(100), default=5, help="timed runs for each server in a row (%(default)s)")
    add(
        "--memory-mib",
        type=_up_to(ROUND_TRIP_MEBIBYTES),
        default=ROUND_TRIP_MEBIBYTES,
        metavar="MIB",
        help="size of the memory row's object, and a cap on form-memory's; needs as much disk (%(default)s)",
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
    return Server(name, Endpoint(_loopback_address(url), KeyPair(access_key, secret_key)), pid)


def _loopback_address(url: str) -> str:
    try:
        parts = urlsplit(url)
        host = ipaddress.IPv4Address(LOOPBACK if parts.hostname == "localhost" else parts.hostname)
        if parts.scheme == "http" and host.is_loopback and parts.port and parts.path in ("", "/"):
            return f"{host}:{parts.port}"
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a loopback URL such as http://{LOOPBACK}:9000")
