"""Rounds of `kill -9` under mixed writes. BUCKETGATE_KILL_ROUNDS sets how many, for each metadata mode."""

import os
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import temporary_files
from harness.commands import scan
from harness.multipart import SMALLEST_PART
from harness.store import (
    Store,
    Version,
    completion,
    is_renamed_null,
    labels,
    md5,
    multipart_etag,
    tagging,
    unnamed,
)

ROUNDS = int(os.environ.get("BUCKETGATE_KILL_ROUNDS", 5))
WRITERS = 4
MOST_VERSIONS = 4


class Writer:
    """Changes keys that are its alone, and knows what they must hold.

    All writers share the directories of the bucket `plain`. Each has a bucket with versions to itself, so
    that it knows whether versioning is suspended.
    """

    def __init__(self, gateway, number):
        self.gateway, self.random, self.bucket = gateway, random.Random(number), f"versioned-{number}"
        self.plain = [f"/plain/{directory}k{number}" for directory in ("", "a/", "b/c/")]
        self.versioned = [f"/{self.bucket}/{key}" for key in ("k", "d/k")]
        self.acknowledged = {target: [] for target in self.plain + self.versioned}
        self.unanswered = None  # A key, and its versions if the change that is under way takes effect.
        self.upload = None  # An address, and the ETags of its acknowledged parts.
        self.done, self.cut, self.doing = Counter(), Counter(), None
        self.enabled = True
        with Store(gateway) as store:
            store.call("PUT", f"/{self.bucket}")
            store.set_versioning(self.bucket, "Enabled")

    def write_until_killed(self, progress, killed):
        actions = [self.put] * 4 + [self.put_large, self.copy, self.multipart, self.tag, self.delete] * 2
        try:
            with Store(self.gateway) as self.store:
                while True:
                    target = self.random.choice(list(self.acknowledged))
                    choices = actions
                    if len(self.acknowledged[target]) >= MOST_VERSIONS:
                        choices = [self.remove_version]
                    elif target in self.versioned:
                        choices = actions + [self.remove_version, self.switch_versioning] * 2
                    action = self.random.choice(choices)
                    self.doing = action.__name__
                    action(target)
                    self.done[self.doing] += 1
                    progress.release()
        except ConnectionError:
            assert killed.is_set(), f"a connection was lost in {self.doing}, before the kill"
            self.cut[self.doing] += 1

    def change(self, target, versions, *request):
        self.unanswered = target, versions
        answer = self.store.call(*request)
        given = answer.headers.get("x-amz-version-id")
        self.acknowledged[target] = [
            each._replace(id=given) if each.id == "new" else each for each in versions
        ]
        self.unanswered = None
        return answer

    def add(self, target, content, *request):
        """Makes a new version, which displaces the null one if it is null itself."""
        new = Version("new" if self.enabled and target in self.versioned else "null", *content)
        older = [each for each in self.acknowledged[target] if each.id != new.id]
        answer = self.change(target, [new, *older], *request)
        assert new.etag is None or (answer.text("ETag") or answer.headers["etag"]) == f'"{new.etag}"'

    def put(self, target, sizes=(0, 20_000)):
        data = self.random.randbytes(self.random.randrange(*sizes))
        self.add(target, (md5(data), md5(data), "first"), "PUT", target, labels(data), data)

    def put_large(self, target):
        self.put(target, (600_000, 1_500_000))

    def copy(self, target):
        held = [(key, each[0]) for key, each in self.acknowledged.items() if each and key != target]
        # A source that is not in parts leaves no doubt about the ETag of its copy.
        if sources := [(key, each) for key, each in held if each.etag and "-" not in each.etag]:
            key, source = self.random.choice(sources)
            self.add(target, source[1:], "PUT", target, {"x-amz-copy-source": key})

    def multipart(self, target):
        parts = [SMALLEST_PART] * (self.random.random() < 0.1) + [self.random.randbytes(100_000)]
        data = b"".join(parts)
        address, etags = self.upload = self.store.begin(target, data), []
        for number, part in enumerate(parts, 1):
            self.store.call("PUT", f"{address}&partNumber={number}", None, part)
            etags.append(md5(part))
        self.add(
            target, (md5(data), multipart_etag(parts), "first"), "POST", address, None, completion(parts)
        )
        self.upload = None

    def tag(self, target):
        versions, tag = self.acknowledged[target], str(self.random.getrandbits(32))
        if objects := [each for each in versions if each.etag]:
            chosen = self.random.choice(objects)
            after = [each._replace(tag=tag) if each is chosen else each for each in versions]
            self.change(target, after, "PUT", f"{target}?tagging&versionId={chosen.id}", None, tagging(tag))

    def delete(self, target):
        if target in self.versioned:
            self.add(target, (), "DELETE", target)
        else:
            self.change(target, [], "DELETE", target)

    def remove_version(self, target):
        if versions := self.acknowledged[target]:
            doomed = self.random.choice(versions)
            after = [each for each in versions if each is not doomed]
            self.change(target, after, "DELETE", f"{target}?versionId={doomed.id}")

    def switch_versioning(self, _):
        enabled, self.enabled = not self.enabled, None
        self.store.set_versioning(self.bucket, "Enabled" if enabled else "Suspended")
        self.enabled = enabled

    def check(self, store, plain, uploads):
        """Each key holds what was acknowledged, or else what the one unanswered change would make of it."""
        found = {f"/plain/{key}": versions for key, versions in plain.items()}
        found |= {f"/{self.bucket}/{key}": versions for key, versions in store.contents(self.bucket).items()}
        took_effect = False
        for target, before in self.acknowledged.items():
            versions = found.get(target, [])
            if self.unanswered and self.unanswered[0] == target and versions != before:
                after = self.unanswered[1]
                if after and after[0].id == "null":
                    versions = self.clear_second_null(store, target, versions, [*before, after[0]])
                assert unnamed(versions, before) in (before, after), (target, self.doing)
                took_effect = versions != before
            else:
                assert versions == before, (target, self.doing)
            self.acknowledged[target] = versions
        own = store.uploads(self.bucket)
        if self.upload and not took_effect:
            address, etags = self.upload
            assert (uploads | own)[address][: len(etags)] == etags
        for address in own:
            store.call("DELETE", address)
        enabled = store.call("GET", f"/{self.bucket}?versioning").text("Status") == "Enabled"
        assert self.enabled in (enabled, None)
        self.enabled, self.unanswered, self.upload = enabled, None, None

    def clear_second_null(self, store, target, versions, written):
        """A crash while one null version displaces another can leave both. That loses nothing."""
        for extra in filter(is_renamed_null, versions):
            assert extra._replace(id="null") in written, (target, extra)
            store.call("DELETE", f"{target}?versionId={extra.id}")
            self.cut["(left two null versions)"] += 1
        return [each for each in versions if not is_renamed_null(each)]


def check(gateway, writers):
    with Store(gateway) as store:
        plain, uploads = store.contents("plain"), store.uploads("plain")
        assert {f"/plain/{key}" for key in plain} <= {key for writer in writers for key in writer.plain}
        for writer in writers:
            writer.check(store, plain, uploads)
        for address in uploads:
            store.call("DELETE", address)


def kill_under_load(gateway, writers, chance):
    progress, killed = threading.Semaphore(0), threading.Event()
    with ThreadPoolExecutor(len(writers)) as pool:
        running = [pool.submit(writer.write_until_killed, progress, killed) for writer in writers]
        try:
            for _ in range(chance.randrange(4, 40)):
                if not progress.acquire(timeout=60):
                    break
            # So that the kill does not always follow an answer.
            time.sleep(chance.random() / 100)
            assert gateway.process.poll() is None, gateway.log.read_text()
        finally:
            killed.set()
            gateway.kill()
        for each in running:
            each.result()


@pytest.mark.parametrize("metadata", ["xattr", "sidecar"])
def test_kills_lose_no_acknowledged_write_and_scan_clears_what_they_leave(launch, metadata):
    backend = {"metadata": metadata, "durability": "sync"}
    gateway = launch(backend=backend, tables="[log]\nrequests = false")
    assert gateway.call("PUT", "/plain").status == 200
    writers, chance = [Writer(gateway, number) for number in range(WRITERS)], random.Random(0)
    for _ in range(ROUNDS):
        kill_under_load(gateway, writers, chance)
        check(gateway.start(), writers)
    print(f"{ROUNDS} kills left {len(temporary_files(gateway.root))} temporary files")
    print("acknowledged:", dict(sum((writer.done for writer in writers), Counter())))
    print("cut off:", dict(sum((writer.cut for writer in writers), Counter())))

    scan(gateway.root)
    assert temporary_files(gateway.root) == []
    check(gateway, writers)
    with Store(gateway) as store:
        for bucket in "plain", *(writer.bucket for writer in writers):
            store.remove_bucket(bucket)
    assert [path.name for path in gateway.root.iterdir()] == [".bucketgate"]
