"""The files that the rows read, and how they reach a peer that does not see the directory."""

import hashlib
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from .client import Client
from .failure import BenchmarkError
from .request import Endpoint, Request

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30
PREFIX = "files/"
SEEDERS = 8


def content(seed: str, size: int) -> bytes:
    """Incompressible bytes that depend only on the seed."""
    return hashlib.shake_128(seed.encode()).digest(size)


@dataclass(frozen=True)
class Dataset:
    """A bucket with one directory of equal-sized files. The last is made last, so it vouches for all."""

    bucket: str
    count: int
    size: int

    def key(self, index: int) -> str:
        return f"{PREFIX}{index:07}.bin"

    def path(self, index: int) -> str:
        return f"/{self.bucket}/{self.key(index)}"

    def body(self, index: int) -> bytes:
        return content(self.path(index), self.size)

    def folder(self, root: Path) -> Path:
        return root / self.bucket / PREFIX

    def write(self, root: Path) -> None:
        bucket = root / self.bucket
        last = bucket / self.key(self.count - 1)
        if last.exists() and last.stat().st_size == self.size:
            return
        made = None
        for index in range(self.count):
            file = bucket / self.key(index)
            if file.parent != made:
                made = file.parent
                made.mkdir(parents=True, exist_ok=True)
            file.write_bytes(self.body(index))

    def seed(self, endpoint: Endpoint) -> None:
        try:
            self._seed(endpoint)
        except BenchmarkError:
            # SeaweedFS can answer 500 to the first writes that race after its start.
            self._seed(endpoint)

    def _seed(self, endpoint: Endpoint) -> None:
        last = self.count - 1
        with Client(endpoint) as client:
            if client.exists(self.path(last)):
                return
            if not client.exists(f"/{self.bucket}"):
                client.fetch(Request("PUT", f"/{self.bucket}"))
        with ThreadPoolExecutor(SEEDERS) as pool:
            shares = [pool.submit(self._put, endpoint, range(n, last, SEEDERS)) for n in range(SEEDERS)]
        for share in shares:
            share.result()
        self._put(endpoint, [last])

    def _put(self, endpoint: Endpoint, indexes: Iterable[int]) -> None:
        with Client(endpoint) as client:
            for index in indexes:
                client.fetch(Request("PUT", self.path(index), body=self.body(index)))


class Tree(Dataset):
    """The files lie two directories further down, a hundred to each."""

    def key(self, index: int) -> str:
        return f"{PREFIX}{index // 10_000:03}/{index // 100 % 100:02}/{index:07}.bin"
