"""The rows of the table: what is timed, on which servers, and against what target."""

import json
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .dataset import KIB, MIB, Dataset
from .servers import NGINX, RCLONE, Launcher, Server
from .workloads import (
    CacheMemory,
    ConcurrentMisses,
    GetBesideStuckClients,
    Hits,
    LargeGet,
    LaterPage,
    RoundTripMemory,
    SmallGet,
    SmallPut,
    Workload,
)

ROUND_TRIP_MEBIBYTES = 5 * 1024
FORM_MEBIBYTES = 1024
CACHE_MEBIBYTES = 64

SMALL_GET = SmallGet(Dataset("bench-get-4k", 1000, 4 * KIB), connections=32)
LARGE_GET = LargeGet(Dataset("bench-get-16m", 8, 16 * MIB), connections=4)
SMALL_PUT = SmallPut(Dataset("bench-put-4k", 1, 0), size=4 * KIB, connections=32)
FAST = 'durability = "fast"'
UNWATCHED = "bucketgate, both off"
TEN_CACHES = Dataset("bench-cache-memory", 10 * CACHE_MEBIBYTES * 8, MIB // 8)
NONE_HUNG = "bucketgate, none hung"
NO_POLICY = "bucketgate, no policy"
# Another account owns the bucket, so nothing but the policy lets the benchmark's account in.
UNDER_POLICY = f"""
[[accounts]]
name = "publisher"
id = "999999999999"
access_key = "AKIAPUBLISHER0000000"
secret_key = "{secrets.token_hex(20)}"

[buckets.{SMALL_GET.dataset.bucket}]
backend = "files"
owner = "publisher"
policy = {json.dumps(str(Path(__file__).resolve().with_name("policy.json")), ensure_ascii=False)}
"""


@dataclass(frozen=True)
class Ratio:
    """bucketgate must do at least this many times as well as the server named."""

    least: float
    against: str


@dataclass(frozen=True)
class Ceiling:
    """bucketgate's own figure must stay under this."""

    limit: float


@dataclass(frozen=True)
class Row:
    name: str
    title: str
    workload: Workload
    # The first is the one that the targets judge.
    servers: Callable[[Launcher], list[Server]]
    targets: list[Ratio | Ceiling]
    # For work of a fixed size that is too long to repeat.
    once: bool = False


def _before_origin(
    dataset: Dataset, *, cache: bool, nginx: bool = True
) -> Callable[[Launcher], list[Server]]:
    def servers(start: Launcher) -> list[Server]:
        origin = start.origin(counting=cache)
        gateway = start.gateway_before(origin, dataset.bucket, CACHE_MEBIBYTES if cache else None)
        return [gateway, start.nginx_before(origin, cache)] if nginx else [gateway]

    return servers


def all_rows(round_trip_mebibytes: int = ROUND_TRIP_MEBIBYTES) -> list[Row]:
    form_mebibytes = min(round_trip_mebibytes, FORM_MEBIBYTES)
    return [
        Row(
            "get-4k",
            "Signed GET, 4 KiB, 1,000 keys, 32 connections",
            SMALL_GET,
            lambda start: [start.gateway(), start.nginx(), *start.peers()],
            [Ratio(0.4, NGINX)],
        ),
        Row(
            "get-16m",
            "Signed GET, 16 MiB, 8 keys, 4 connections",
            LARGE_GET,
            lambda start: [start.gateway(), start.nginx(), *start.peers()],
            [Ratio(0.8, NGINX)],
        ),
        Row(
            "put-4k",
            'Signed PUT, 4 KiB, new keys, 32 connections, `durability = "fast"`',
            SMALL_PUT,
            lambda start: [
                start.gateway(FAST),
                start.nginx("dav_methods PUT; create_full_put_path on;"),
                *start.peers(),
            ],
            [Ratio(0.6, NGINX)],
        ),
        Row(
            "list",
            "A later page of 1,000 keys in a directory of 100,000 files",
            LaterPage(Dataset("bench-list-100k", 100_000, 0), page_size=1000),
            lambda start: [start.gateway(), *start.peers()],
            [Ratio(20, RCLONE)],
        ),
        Row(
            "memory",
            f"Peak resident memory over a PUT and a GET of {round_trip_mebibytes:,} MiB",
            RoundTripMemory(Dataset("bench-memory", 1, 0), round_trip_mebibytes),
            lambda start: [start.gateway()],
            [Ceiling(64)],
            once=True,
        ),
        Row(
            "policy",
            "Signed GET, 4 KiB, under a bucket policy of 20 statements with conditions",
            SMALL_GET,
            lambda start: [start.gateway(UNDER_POLICY), start.gateway(name=NO_POLICY)],
            [Ratio(0.95, NO_POLICY)],
        ),
        Row(
            "form-memory",
            f"Peak resident memory over a form upload and a GET of {form_mebibytes:,} MiB",
            RoundTripMemory(Dataset("bench-memory", 1, 0), form_mebibytes, form=True),
            lambda start: [start.gateway()],
            [Ceiling(64)],
            once=True,
        ),
        Row(
            "watched-get",
            "Signed GET, 4 KiB, with access logs and notifications on",
            SMALL_GET,
            lambda start: [start.watched_gateway(SMALL_GET.dataset.bucket), start.gateway(name=UNWATCHED)],
            [Ratio(0.9, UNWATCHED)],
        ),
        Row(
            "watched-put",
            "Signed PUT, 4 KiB, with access logs and notifications on",
            SMALL_PUT,
            lambda start: [
                start.watched_gateway(SMALL_PUT.dataset.bucket, FAST),
                start.gateway(FAST, UNWATCHED),
            ],
            [Ratio(0.9, UNWATCHED)],
        ),
        Row(
            "hit-4k",
            "Anonymous cache hit, 4 KiB, 1,000 keys, 32 connections",
            Hits(SMALL_GET),
            _before_origin(SMALL_GET.dataset, cache=True),
            [Ratio(0.7, NGINX)],
        ),
        Row(
            "hit-16m",
            "Anonymous cache hit, 16 MiB, 8 keys, 4 connections",
            Hits(LARGE_GET),
            _before_origin(LARGE_GET.dataset, cache=True),
            [Ratio(0.9, NGINX)],
        ),
        Row(
            "proxy-4k",
            "Anonymous GET from an origin, uncached, 4 KiB, 1,000 keys, 32 connections",
            SMALL_GET,
            _before_origin(SMALL_GET.dataset, cache=False),
            [Ratio(0.7, NGINX)],
        ),
        Row(
            "hung",
            "Signed GET, 4 KiB, while 200 clients wait on another backend that is hung",
            GetBesideStuckClients(SMALL_GET.dataset, SMALL_GET.connections),
            lambda start: [start.gateway_with_hung_backend(clients=200), start.gateway(name=NONE_HUNG)],
            [Ratio(0.9, NONE_HUNG)],
        ),
        Row(
            "cache-memory",
            f"Peak resident memory, a cache of {CACHE_MEBIBYTES} MiB and ten times that in 128 KiB objects",
            CacheMemory(TEN_CACHES, connections=32),
            _before_origin(TEN_CACHES, cache=True, nginx=False),
            [Ceiling(CACHE_MEBIBYTES + 64)],
            once=True,
        ),
        Row(
            "collapse",
            "Origin requests for 100 concurrent misses of one 4 KiB object",
            ConcurrentMisses(SMALL_GET.dataset, clients=100),
            _before_origin(SMALL_GET.dataset, cache=True, nginx=False),
            [Ceiling(2)],
            once=True,
        ),
    ]
