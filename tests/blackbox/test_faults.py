"""The system calls of a write: that its syncs come before its answer, and what happens when one fails.

A sample of the steps fail, each with one error. BUCKETGATE_FAULTS=steps tries every step with one error,
and BUCKETGATE_FAULTS=all with each.
"""

import os
import random
import re
import select
import shutil
import stat
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest
from harness import temporary_files, wait_until
from harness.commands import scan
from harness.store import Store, completion, labels, succeeded, tagging
from harness.tracing import attached, threads

FAULTS = os.environ.get("BUCKETGATE_FAULTS", "sample")
SAMPLE = 6
ANSWERS = {
    "ENOSPC": (507, "InsufficientCapacity"),
    "EIO": (500, "InternalError"),
    "EMFILE": (503, "SlowDown"),
    "EACCES": (403, "AccessDenied"),
}
WRITES = ["write", "writev", "pwrite64", "copy_file_range", "sendfile"]
NAMINGS = ["linkat", "renameat", "renameat2"]
CHANGES = [*WRITES, *NAMINGS, "fsync", "fdatasync", "mkdirat", "unlinkat", "fsetxattr", "utimensat"]
CALLS = "%file,%fstat,%fstatfs,fgetxattr,getdents64,read,pread64,preadv2,fcntl,?" + ",?".join(CHANGES)
OLD, NEW, LARGE = b"old", b"new bytes", random.Random(0).randbytes(1_200_000)
each_metadata_mode = pytest.mark.parametrize("metadata", ["xattr", "sidecar"])


# Each write prepares an empty bucket, and returns its request.


def put_new(store, bucket):
    store.put(f"/{bucket}/neighbour", OLD)
    return "PUT", f"/{bucket}/d/e/k", labels(NEW), NEW


def overwrite(store, bucket, data=NEW):
    store.put(f"/{bucket}/d/k", OLD)
    return "PUT", f"/{bucket}/d/k", labels(data), data


def overwrite_large(store, bucket):
    return overwrite(store, bucket, LARGE)


def copy(store, bucket):
    store.put(f"/{bucket}/d/k", OLD)
    store.put(f"/{bucket}/source", NEW)
    return "PUT", f"/{bucket}/d/k", {"x-amz-copy-source": f"/{bucket}/source"}


def tag(store, bucket):
    store.put(f"/{bucket}/d/k", OLD)
    return "PUT", f"/{bucket}/d/k?tagging", None, tagging("second")


def delete(store, bucket):
    store.put(f"/{bucket}/d/k", OLD)
    return "DELETE", f"/{bucket}/d/k"


def part(store, bucket):
    address = store.begin(f"/{bucket}/d/k", NEW) + "&partNumber=1"
    store.call("PUT", address, None, OLD)
    return "PUT", address, None, NEW


def complete(store, bucket):
    store.put(f"/{bucket}/d/k", OLD)
    address = store.begin(f"/{bucket}/d/k", NEW)
    store.call("PUT", f"{address}&partNumber=1", None, NEW)
    return "POST", address, None, completion([NEW])


def put_version(store, bucket):
    store.set_versioning(bucket, "Enabled")
    return overwrite(store, bucket)


def put_over_null(store, bucket):
    store.put(f"/{bucket}/d/k", OLD)
    store.set_versioning(bucket, "Enabled")
    return "PUT", f"/{bucket}/d/k", labels(NEW), NEW


def put_marker(store, bucket):
    store.set_versioning(bucket, "Enabled")
    return delete(store, bucket)


def remove_current(store, bucket):
    store.set_versioning(bucket, "Enabled")
    store.put(f"/{bucket}/d/k", OLD)
    return "DELETE", f"/{bucket}/d/k?versionId={store.put(f'/{bucket}/d/k', NEW)}"


def remove_noncurrent(store, bucket):
    store.set_versioning(bucket, "Enabled")
    version = store.put(f"/{bucket}/d/k", OLD)
    store.put(f"/{bucket}/d/k", NEW)
    return "DELETE", f"/{bucket}/d/k?versionId={version}"


def displace_null(store, bucket):
    """The null version that the write replaces is not the current one."""
    store.put(f"/{bucket}/d/k", OLD)
    store.set_versioning(bucket, "Enabled")
    store.put(f"/{bucket}/d/k", b"kept")
    store.set_versioning(bucket, "Suspended")
    return "PUT", f"/{bucket}/d/k", labels(NEW), NEW


def put_null_marker(store, bucket):
    store.set_versioning(bucket, "Suspended")
    return delete(store, bucket)


# The order of the syncs


@each_metadata_mode
@pytest.mark.parametrize(
    "write", [put_new, overwrite, overwrite_large, copy, part, complete, delete, put_version]
)
def test_the_file_and_then_its_directory_are_synced_before_the_answer(launch, metadata, write):
    gateway = launch(backend={"metadata": metadata, "durability": "sync"})
    bucket = gateway.new_bucket()

    def answered(calls):
        return next((calls[:at] for at, call in enumerate(calls) if '"HTTP/1.1 20' in call.text), None)

    with Store(gateway) as store:
        request = write(store, bucket)
        # Slow syncs let an answer that did not wait for them come first.
        with attached(gateway, f"{CALLS},sendto,sendmsg", inject="fsync,fdatasync:delay_enter=10ms") as trace:
            store.call(*request)
            calls = wait_until(lambda: answered(trace()), "the answer is in the trace")
    calls = [call for call in calls if call.name in CHANGES and call.succeeded and f"/{bucket}" in call.text]
    shown = "\n".join(call.name + call.text for call in calls)
    print(shown)

    def synced(path, among):
        return any(call.name in ("fsync", "fdatasync") and call.paths[0] == path for call in among)

    seen = set()
    for at, call in enumerate(calls):
        name = "".join(re.findall(r'"([^"]*)"', call.text)[-1:])
        if call.name in WRITES or (call.name == "fsetxattr" and '"user.bucketgate"' in call.text):
            file = call.paths[call.name == "copy_file_range"]
            named = next(later for later in range(at, len(calls)) if calls[later].name in NAMINGS)
            assert synced(file, calls[at:named]), f"{file} is not synced before it is named"
            seen.add("bytes")
        elif call.name in [*NAMINGS, "mkdirat"] or (call.name, name, write) == ("unlinkat", "k", delete):
            # A sidecar that outlives its file describes nothing.
            if call.name == "unlinkat" and call.paths[0].endswith("/.bucketgate-meta"):
                continue
            assert synced(call.paths[-1], calls[at:]), f"the directory of {name} is not synced"
            seen.add(name)
    assert seen >= {delete: {"k"}, part: {"bytes", "00001"}}.get(write, {"bytes", "k"})


# Failures


def with_displaced_null(old, new):
    """As after a crash: the new null version is in place, and the noncurrent one it displaces has an id."""
    before = old.get("d/k", [])
    if not any(null for null, *_ in before[1:]) or not new["d/k"][0][0]:
        return new
    return new | {"d/k": [new["d/k"][0], *((False, *rest) for _, *rest in before)]}


class Trial:
    """One write to a bucket of its own."""

    def __init__(self, gateway, write):
        self.gateway, self.bucket = gateway, gateway.new_bucket()
        self.directory = gateway.root / self.bucket
        with Store(gateway) as store:
            self.request = write(store, self.bucket)
        self.files_before, self.names_before = self.files(), set(self.directory.iterdir())

    def state(self):
        """The objects and the parts that a client sees, without the ids that differ between trials."""
        with Store(self.gateway) as store:
            contents, uploads = store.contents(self.bucket), store.uploads(self.bucket)
        objects = {key: [(each.id == "null", *each[1:]) for each in contents[key]] for key in contents}
        return objects, list(uploads.values())

    def files(self):
        return {(path.stat().st_ino, path) for path in self.directory.rglob("*") if path.is_file()}

    def is_on_disk(self, call):
        # A debug build asks for the flags of each descriptor that it closes.
        return str(self.gateway.root) in call.text and "F_GETFD" not in call.text

    def survey(self):
        """Makes the write, and returns its steps: a thread's name, a call, and which of its kind that is."""
        with Store(self.gateway) as store, attached(self.gateway, CALLS) as trace:
            store.call(*self.request)
        names, counts, steps = threads(self.gateway), Counter(), []
        for call in trace():
            counts[call.thread, call.name] += 1
            if self.is_on_disk(call):
                steps.append((names[call.thread], call.name, counts[call.thread, call.name]))
        return steps

    def fail(self, step, error):
        """The answer, the call that failed and those before it; or None if the fault missed the disk."""
        name, call, nth = step
        thread = max((id for id, each in threads(self.gateway).items() if each == name), default=None)
        if thread is None:
            return None

        def strayed():
            return any(each.injected and not self.is_on_disk(each) for each in trace())

        def settled():
            return select.select([store.connection.socket], [], [], 0.05)[0] or strayed()

        inject = f"{call}:error={error}:when={nth}"
        with (
            Store(self.gateway) as store,
            attached(self.gateway, CALLS, inject=inject, thread=thread) as trace,
        ):
            # A refusal can come before the whole body has gone.
            with suppress(ConnectionError):
                store.connection.send(store.request(*self.request))
            wait_until(settled, "the write is answered", timeout=60)
            answer = None if strayed() else store.connection.receive()
        # Threads wake each other by `write` too, a varying number of times, and that cannot really fail.
        if strayed():
            self.gateway.kill()
            self.gateway.start()
            return None
        calls = trace()
        return next(((answer, each, calls[:at]) for at, each in enumerate(calls) if each.injected), None)

    def open_for_writing(self):
        """A staged file has no name, so it shows only among the gateway's descriptors."""
        held = []
        for link in Path(f"/proc/{self.gateway.process.pid}/fd").iterdir():
            with suppress(FileNotFoundError):
                if link.lstat().st_mode & stat.S_IWUSR:
                    held.append(os.readlink(link))
        return [path for path in held if self.bucket in path]

    def publishes(self, call):
        """Whether a call is one from which on clients see the write."""
        if "?tagging" in self.request[1]:
            return call.succeeded and call.name in [*NAMINGS, "fsetxattr"]
        if call.name in NAMINGS:
            return call.succeeded and bool(re.search(r'/[de]>, "k"(, AT_\w+)?\)|"00001"', call.text))
        removal = re.search(r'/d>, "k"|/versions/[^/>]*>, "\d', call.text)
        return call.succeeded and call.name == "unlinkat" and bool(removal)

    def check(self, error, answer, failed, earlier, old, new):
        assert answer, "the connection was closed without an answer"
        state = self.state()
        published = any(map(self.publishes, earlier))
        if succeeded(answer):
            assert state == new, "the write was acknowledged, but not made"
            assert failed.name not in ("fsync", "fdatasync", "write", "writev"), "the failure was ignored"
        else:
            # Copying a descriptor can really fail in only one way.
            causes = {error, "EMFILE"} if "F_DUPFD" in failed.text else {error}
            assert (answer.status, answer.text("Code")) in map(ANSWERS.get, causes), answer
            assert str(self.gateway.root).encode() not in answer.body
            if published:
                # As in S3, a write that was refused late may have taken effect.
                objects = old[0], new[0], with_displaced_null(old[0], new[0])
                assert state[0] in objects and state[1] in (old[1], new[1]), "it is half made"
            else:
                assert state == old, "a refused write changed something"
        wait_until(lambda: not self.open_for_writing(), "the staged file is closed")
        if not published and not succeeded(answer):
            left = [path for _, path in self.files() - self.files_before]
            # A sidecar is replaced first, by one that describes both the old file and the new.
            left = [
                path for path in left if path.parent.name != ".bucketgate-meta" or not self.describes(path)
            ]
            left += {path for path in self.directory.glob("[!.]*") if path not in self.names_before}
            assert not left, (
                f"a refused write left {[str(path.relative_to(self.directory)) for path in left]}"
            )
        if temporary_files(self.directory):
            # The fault struck the removal itself.
            assert published, temporary_files(self.directory)
            scan(self.gateway.root, "--leftovers-only")
            assert temporary_files(self.directory) == []
        with Store(self.gateway) as store:
            if state == old:
                store.call(*self.request)
                assert self.state() == new, "the write could not be repeated"
            store.remove_bucket(self.bucket)

    def describes(self, sidecar):
        return (sidecar.parent.parent / sidecar.name).is_file()


def choose(steps, seed):
    if FAULTS == "all":
        return [(step, error) for step in steps for error in ANSWERS]
    chance = random.Random(seed)
    if FAULTS == "steps":
        return [(step, chance.choice(list(ANSWERS))) for step in steps]
    changes = [step for step in steps if step[1] in CHANGES]
    chosen = chance.sample(changes, min(len(changes), SAMPLE - 2)) + chance.sample(steps, 2)
    return list(zip(chosen, chance.sample(list(ANSWERS), len(ANSWERS)) * SAMPLE, strict=False))


DURABLE = [put_new, overwrite, overwrite_large, copy, tag, delete, part, complete]
DURABLE += [put_version, put_marker, remove_current, remove_noncurrent, displace_null, put_null_marker]
DURABLE += [put_over_null]
CASES = [(write, "xattr", "sync") for write in DURABLE]
CASES += [(write, "sidecar", "sync") for write in DURABLE if write not in (part, overwrite_large, copy)]
# Without syncs a small write takes another path, on the request's own thread.
CASES += [(overwrite, "auto", "fast")]


@pytest.mark.parametrize(("write", "metadata", "durability"), CASES)
def test_a_failure_at_any_step_gives_a_clean_error_and_loses_nothing(launch, write, metadata, durability):
    # strace counts calls by thread, so there is one of each kind.
    # With an admin port, the checks of the backend would be counted too.
    backend = {"metadata": metadata, "durability": durability, "threads": 1}
    gateway = launch(
        settings={"threads": 1, "admin_listen": None}, backend=backend, tables="[log]\nrequests = false"
    )
    model = Trial(gateway, write)
    old, steps, new = model.state(), model.survey(), model.state()
    assert old != new
    outcomes, faults = Counter(), []
    for step, error in choose(steps, f"{write.__name__} {metadata}"):
        for _ in range(5):
            trial = Trial(gateway, write)
            if result := trial.fail(step, error):
                break
        else:
            outcomes["missed"] += 1
            continue
        outcomes[result[0] and result[0].status] += 1
        try:
            trial.check(error, *result, old, new)
        except AssertionError as fault:
            faults.append(f"{error} at {step}, {result[1].text}: {fault}".replace(str(trial.directory), ""))
            shutil.rmtree(trial.directory, ignore_errors=True)
    print(f"{len(steps)} steps; answers: {dict(outcomes)}")
    assert not faults, "\n".join(faults)
    assert outcomes.keys() - {"missed"}, "no fault was injected"
