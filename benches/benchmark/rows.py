"""The rows of the table: what is timed, on which servers, and against what target."""

import json
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .dataset import GIB, KIB, MIB, Dataset, Tree
from .endurance import GetInCrowd, Idle, Soak
from .listings import FirstPage, FullListing, LaterPage
from .queries import DuckDb, Orders, Select
from .sample import Gauge
from .servers import NGINX, Launcher, Peers, Server
from .targets import Ceiling, CpuRatio, Ratio, Target
from .uploads import PART_SIZE, Completion, LargePut
from .workloads import (
    CacheMemory,
    ConcurrentMisses,
    EncryptedGet,
    GetBesideStuckClients,
    Hits,
    LargeGet,
    RoundTripMemory,
    SmallGet,
    SmallPut,
    Workload,
)
from .yardsticks import DirectoryTool, OpensslSpeed, Yardstick

LARGEST_MEBIBYTES = 5 * 1024
FORM_MEBIBYTES = 1024
CACHE_MEBIBYTES = 64
SOAK_SECONDS = 20 * 60

SMALL_GET = SmallGet(Dataset("bench-get-4k", 1000, 4 * KIB), connections=32)
LARGE_GET = LargeGet(Dataset("bench-get-16m", 8, 16 * MIB), connections=4)
SMALL_PUT = SmallPut(Dataset("bench-put-4k", 1, 0), size=4 * KIB, connections=32)
SCRATCH = Dataset("bench-scratch", 1, 0)
WIDE = Dataset("bench-list-1m", 1_000_000, 0)
DEEP = Tree("bench-tree-1m", 1_000_000, 0)
ORDERS = Orders("bench-select", 1, GIB)

MD5 = OpensslSpeed("MD5, `openssl speed`", ("-evp", "md5"))
AES = OpensslSpeed("AES-256-GCM, `openssl speed`", ("-decrypt", "-evp", "aes-256-gcm"))
LS = DirectoryTool("`ls -f`", WIDE, "ls", ("-f",))
FIND = DirectoryTool("`find -printf '%s %T@\\n'`", DEEP, "find", (".", "-printf", r"%s %T@\n"))
DUCKDB = DuckDb(ORDERS)

FAST = 'durability = "fast"'
NARROW = "bucketgate, 10,000 files"
SERIAL = "bucketgate, `list_threads = 1`"
ALONE = "bucketgate, no crowd"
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
class Row:
    name: str
    title: str
    workload: Workload
    # The first is the one that the targets judge.
    servers: Callable[[Launcher], list[Server]]
    targets: list[Target]
    yardsticks: Sequence[Yardstick] = ()
    # Other work for the servers named.
    variants: Mapping[str, Workload] = field(default_factory=dict)
    # For work of a fixed size that is too long to repeat.
    once: bool = False
    by_default: bool = True

    @property
    def datasets(self) -> list[Dataset]:
        return [workload.dataset for workload in (self.workload, *self.variants.values())]


def _before_origin(
    dataset: Dataset, *, cache: bool, nginx: bool = True
) -> Callable[[Launcher], list[Server]]:
    def servers(start: Launcher) -> list[Server]:
        origin = start.origin(counting=cache)
        gateway = start.gateway_before(origin, dataset.bucket, CACHE_MEBIBYTES if cache else None)
        return [gateway, start.nginx_before(origin, cache)] if nginx else [gateway]

    return servers


def _on_slow_mount(start: Launcher) -> list[Server]:
    root = start.slow_mount()
    return [
        start.gateway("read_only = true", root=root),
        start.gateway("read_only = true\nlist_threads = 1", SERIAL, root),
    ]


def all_rows(largest_mebibytes: int = LARGEST_MEBIBYTES, soak_seconds: int = SOAK_SECONDS) -> list[Row]:
    # Listings come last, as a peer may keep what it listed and be slower for it afterwards.
    return [
        *_reads(),
        *_writes(largest_mebibytes),
        *_features(),
        *_origins(),
        *_resources(largest_mebibytes, soak_seconds),
        *_listings(),
    ]


def _reads() -> list[Row]:
    return [
        Row(
            "get-4k",
            "Signed GET, 4 KiB, 1,000 keys, 32 connections",
            SMALL_GET,
            lambda start: [start.gateway(), start.nginx(), *start.peers()],
            [Ratio(0.75, NGINX), Ratio(3, Peers.ALL)],
        ),
        Row(
            "get-16m",
            "Signed GET, 16 MiB, 8 keys, 4 connections",
            LARGE_GET,
            lambda start: [start.gateway(), start.nginx(), *start.peers()],
            [Ratio(0.95, NGINX), CpuRatio(1.25, NGINX)],
        ),
    ]


def _writes(largest_mebibytes: int) -> list[Row]:
    parts = max(1, largest_mebibytes * MIB // PART_SIZE)
    return [
        Row(
            "put-4k",
            'Signed PUT, 4 KiB, new keys, 32 connections, `durability = "fast"`',
            SMALL_PUT,
            lambda start: [
                start.gateway(FAST),
                start.nginx("dav_methods PUT; create_full_put_path on;"),
                *start.peers(),
            ],
            [Ratio(0.9, NGINX), Ratio(2, Peers.FILE_BACKED)],
        ),
        Row(
            "put-sync",
            "Signed PUT, 4 KiB, new keys, 32 connections, synced",
            SmallPut(Dataset("bench-put-sync", 1, 0), SMALL_PUT.size, SMALL_PUT.connections),
            lambda start: [start.gateway(), *start.peers(Peers.SYNCING)],
            [Ratio(1, Peers.SYNCING)],
        ),
        Row(
            "put-16m",
            "PUT, 16 MiB, unsigned payload, four at once, on tmpfs",
            LargePut(SCRATCH, 16 * MIB, streams=4),
            lambda start: [start.gateway_on_tmpfs(SCRATCH.bucket)],
            [Ratio(0.7, MD5.name)],
            [MD5],
        ),
        Row(
            "put-stream",
            "PUT, 16 MiB, unsigned payload, one at a time, on tmpfs, with two cores",
            LargePut(SCRATCH, 16 * MIB, streams=1),
            lambda start: [start.gateway_on_tmpfs(SCRATCH.bucket, both_cores=True)],
            [Ratio(0.9, MD5.name)],
            [MD5],
        ),
        Row(
            "complete",
            f"CompleteMultipartUpload of {parts} parts of 16 MiB, as a share of the time that they took",
            Completion(SCRATCH, parts),
            lambda start: [start.gateway()],
            # Less than one part, so no data was copied.
            [Ceiling(5), Ceiling(PART_SIZE / MIB, Gauge.WRITTEN)],
            once=True,
        ),
    ]


def _features() -> list[Row]:
    return [
        Row(
            "policy",
            "Signed GET, 4 KiB, under a bucket policy of 20 statements with conditions",
            SMALL_GET,
            lambda start: [start.gateway(UNDER_POLICY), start.gateway(name=NO_POLICY)],
            [Ratio(0.95, NO_POLICY)],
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
            "sse-get",
            "Signed GET, 16 MiB, encrypted with SSE-S3, 8 keys, 4 connections",
            EncryptedGet(LARGE_GET.dataset, LARGE_GET.connections),
            lambda start: [start.encrypting_gateway(LARGE_GET.dataset.bucket)],
            [Ratio(0.5, AES.name)],
            [AES],
        ),
        Row(
            "select",
            "SelectObjectContent, a filter and two aggregates over 1 GiB of CSV",
            Select(ORDERS),
            lambda start: [start.gateway()],
            [Ratio(0.5, DUCKDB.name), Ceiling(128, Gauge.RESIDENT)],
            [DUCKDB],
        ),
    ]


def _origins() -> list[Row]:
    return [
        Row(
            "hit-4k",
            "Anonymous cache hit, 4 KiB, 1,000 keys, 32 connections",
            Hits(SMALL_GET),
            _before_origin(SMALL_GET.dataset, cache=True),
            [Ratio(1, NGINX)],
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
            "collapse",
            "Origin requests for 100 concurrent misses of one 4 KiB object",
            ConcurrentMisses(SMALL_GET.dataset, clients=100),
            _before_origin(SMALL_GET.dataset, cache=True, nginx=False),
            [Ceiling(2)],
            once=True,
        ),
    ]


def _resources(largest_mebibytes: int, soak_seconds: int) -> list[Row]:
    form_mebibytes = min(largest_mebibytes, FORM_MEBIBYTES)
    return [
        Row(
            "idle",
            "From the start to the first answer, on a tree of 1,000,000 files; and memory at rest",
            Idle(DEEP),
            lambda start: [start.gateway()],
            [Ceiling(100), Ceiling(20, Gauge.RESIDENT)],
        ),
        Row(
            "memory",
            f"Peak resident memory over a PUT and a GET of {largest_mebibytes:,} MiB",
            RoundTripMemory(SCRATCH, largest_mebibytes),
            lambda start: [start.gateway()],
            [Ceiling(64)],
            once=True,
        ),
        Row(
            "form-memory",
            f"Peak resident memory over a form upload and a GET of {form_mebibytes:,} MiB",
            RoundTripMemory(SCRATCH, form_mebibytes, form=True),
            lambda start: [start.gateway()],
            [Ceiling(64)],
            once=True,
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
            "crowd",
            "Signed GET, 4 KiB, beside 10,000 idle connections and 1,000 slow uploads",
            GetInCrowd(SMALL_GET.dataset, SMALL_GET.connections, idle=10_000, senders=1000),
            lambda start: [start.gateway(), start.gateway(name=ALONE)],
            [Ceiling(256, Gauge.RESIDENT)],
            variants={ALONE: SMALL_GET},
        ),
        Row(
            "soak",
            f"Resident memory after {soak_seconds:,} s of mixed requests, 200 a second",
            Soak(SCRATCH, soak_seconds, requests_per_second=200),
            lambda start: [start.gateway()],
            [Ceiling(8, Gauge.MEMORY_GROWTH), Ceiling(16, Gauge.DESCRIPTOR_GROWTH)],
            once=True,
            by_default=False,
        ),
    ]


def _listings() -> list[Row]:
    return [
        Row(
            "list-first",
            "The first page of 1,000 keys in a directory of 1,000,000 files",
            FirstPage(WIDE),
            lambda start: [start.gateway()],
            [Ratio(1 / 1.5, LS.name)],
            [LS],
        ),
        Row(
            "list-tree",
            "A full listing of 1,000,000 keys in 10,000 directories",
            FullListing(DEEP),
            lambda start: [start.gateway()],
            [Ratio(1 / 2, FIND.name), Ceiling(256, Gauge.RESIDENT)],
            [FIND],
        ),
        Row(
            "list-slow",
            "A page of 1,000 keys, with 1 ms added to each filesystem call",
            FirstPage(Dataset("bench-list-1k", 1000, 0)),
            _on_slow_mount,
            [Ratio(10, SERIAL)],
        ),
        Row(
            "list-later",
            "A later page of 1,000 keys in a directory of 1,000,000 files",
            LaterPage(WIDE),
            lambda start: [start.gateway(), start.gateway(name=NARROW), *start.peers(Peers.FILE_BACKED)],
            [Ratio(1 / 1.5, NARROW), Ratio(50, Peers.FILE_BACKED)],
            variants={NARROW: LaterPage(Dataset("bench-list-10k", 10_000, 0))},
        ),
    ]
