"""Ranges, and conditions on reads, copies, writes and deletes."""

import fcntl
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from harness import assert_error, keys, read, s3_error, sign_v4, temporary_files, wait_until
from harness.digests import etag
from harness.multipart import SMALLEST_PART, Upload
from harness.storage import MANAGED

parametrize = pytest.mark.parametrize
DATA = b"0123456789"
SAME, OTHER = etag(DATA), etag(b"other")
PAST = "Sat, 01 Jan 2000 00:00:00 GMT"

# MODIFIED stands for the object's own Last-Modified. Precedence is that of RFC 9110, section 13.2.2.
READS = [
    ({"if-match": SAME}, 200),
    ({"if-match": SAME.strip('"')}, 200),
    ({"if-match": f"{OTHER}, {SAME}"}, 200),
    ({"if-match": "*"}, 200),
    ({"if-match": OTHER}, 412),
    ({"if-none-match": OTHER}, 200),
    ({"if-none-match": SAME}, 304),
    ({"if-none-match": "*"}, 304),
    ({"if-modified-since": PAST}, 200),
    ({"if-modified-since": "MODIFIED"}, 304),
    ({"if-unmodified-since": "MODIFIED"}, 200),
    ({"if-unmodified-since": PAST}, 412),
    ({"if-match": SAME, "if-unmodified-since": PAST}, 200),
    ({"if-none-match": SAME, "if-modified-since": PAST}, 304),
    ({"if-match": OTHER, "if-none-match": SAME}, 412),
]


@pytest.fixture(autouse=True)
def path(gateway, bucket):
    """The path of the object `k`, which holds DATA."""
    assert gateway.call("PUT", f"/{bucket}/k", body=DATA).status == 200
    return f"/{bucket}/k"


def resolve(gateway, path, conditions, prefix=""):
    modified = gateway.call("HEAD", path).headers["last-modified"]
    return {prefix + name: value.replace("MODIFIED", modified) for name, value in conditions.items()}


@parametrize(
    "spec, first, last",
    [("0-0", 0, 0), ("2-4", 2, 4), ("5-15", 5, 9), ("7-", 7, 9), ("-3", 7, 9), ("-99", 0, 9), ("0-", 0, 9)],
)
def test_range_is_clipped_to_the_object(gateway, path, spec, first, last):
    for method, body in ("GET", DATA[first : last + 1]), ("HEAD", b""):
        got = gateway.call(method, path, {"range": f"bytes={spec}"})
        assert (got.status, got.body, got.headers["content-range"]) == (206, body, f"bytes {first}-{last}/10")
        assert int(got.headers["content-length"]) == last - first + 1


@parametrize("value", ["bytes=33-10", "bytes=a-b", "bytes=-", "lines=1-2", "bytes=0-1,3-4"])
def test_malformed_or_multiple_range_is_ignored(gateway, path, value):
    got = gateway.call("GET", path, {"range": value})
    assert (got.status, got.body) == (200, DATA)


@parametrize("data, spec", [(DATA, "10-"), (DATA, "10-20"), (DATA, "-0"), (b"", "0-0")])
def test_range_beyond_the_end_is_unsatisfiable(gateway, path, data, spec):
    gateway.call("PUT", path, body=data)
    assert_error(gateway.call("GET", path, {"range": f"bytes={spec}"}), 416, "InvalidRange")


def test_range_of_a_large_object_is_exact(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=SMALLEST_PART)
    assert read(s3, bucket, "k", Range="bytes=70001-4000000") == SMALLEST_PART[70001:4000001]


@parametrize("validator, status", [(SAME, 206), ("MODIFIED", 206), (OTHER, 200), (PAST, 200)])
def test_if_range_gives_the_whole_of_a_changed_object(gateway, path, validator, status):
    headers = resolve(gateway, path, {"range": "bytes=0-1", "if-range": validator})
    assert gateway.call("GET", path, headers).status == status


@parametrize(
    "conditions, status",
    [
        *READS,
        ({"if-unmodified-since": "not a date"}, 200),
        ({"if-none-match": OTHER, "if-modified-since": "MODIFIED"}, 200),
        ({"if-match": OTHER, "range": "bytes=99-"}, 412),
    ],
    ids=str,
)
def test_read_obeys_its_conditions(gateway, path, conditions, status):
    headers = resolve(gateway, path, conditions)
    assert [gateway.call(method, path, headers).status for method in ("GET", "HEAD")] == [status, status]


def test_not_modified_carries_the_validators(gateway, path):
    gateway.call("PUT", path, {"cache-control": "max-age=5"}, DATA)
    got = gateway.call("GET", path, {"if-none-match": SAME})
    assert (got.status, got.headers["etag"], got.headers["cache-control"]) == (304, SAME, "max-age=5")
    assert "last-modified" in got.headers


@parametrize("conditions, status", READS, ids=str)
@parametrize("as_part", [False, True])
def test_copy_fails_where_a_read_of_its_source_gives_no_body(
    gateway, s3, bucket, path, conditions, status, as_part
):
    headers = resolve(gateway, path, conditions, "x-amz-copy-source-") | {"x-amz-copy-source": path}
    query = f"?partNumber=1&uploadId={Upload(s3, bucket, 'copy').id}" if as_part else ""
    response = gateway.call("PUT", f"/{bucket}/copy{query}", headers)
    if status == 200:
        assert response.text("ETag") == SAME
    else:
        assert_error(response, 412, "PreconditionFailed")
        assert keys(s3, bucket) == ["k"]


@pytest.fixture(params=["put", "copy", "complete"])
def write(request, s3, bucket):
    """Stores `new` under a key, by each operation that takes conditions on its target."""

    def run(key, **conditions):
        if request.param == "put":
            s3.put_object(Bucket=bucket, Key=key, Body=b"new", **conditions)
        elif request.param == "copy":
            s3.put_object(Bucket=bucket, Key="source", Body=b"new")
            s3.copy_object(Bucket=bucket, Key=key, CopySource=f"{bucket}/source", **conditions)
        else:
            Upload(s3, bucket, key).add(1, b"new").complete(**conditions)

    return run


@parametrize("key, conditions", [("k", {"IfMatch": SAME}), ("d/fresh", {"IfNoneMatch": "*"})], ids=str)
def test_write_happens_when_its_condition_holds(s3, bucket, write, key, conditions):
    write(key, **conditions)
    assert read(s3, bucket, key) == b"new"


@parametrize(
    "key, conditions, status, code",
    [
        ("k", {"IfMatch": OTHER}, 412, "PreconditionFailed"),
        ("k", {"IfNoneMatch": "*"}, 412, "PreconditionFailed"),
        ("d/fresh", {"IfMatch": SAME}, 404, "NoSuchKey"),
    ],
    ids=str,
)
def test_write_changes_nothing_when_its_condition_fails(
    gateway, s3, bucket, write, key, conditions, status, code
):
    with s3_error(status, code):
        write(key, **conditions)
    assert read(s3, bucket, "k") == DATA
    assert "CommonPrefixes" not in s3.list_objects_v2(Bucket=bucket, Delimiter="/")
    assert temporary_files(gateway.root / bucket) == []


@parametrize("key, condition", [("fresh", {"if-none-match": "*"}), ("k", {"if-match": SAME})], ids=str)
def test_one_of_many_racing_conditional_writes_wins(gateway, s3, bucket, key, condition):
    bodies = [b"%02d" % number * 1000 for number in range(32)]
    with ExitStack() as stack:
        connections = [stack.enter_context(gateway.connect()) for _ in bodies]
        # Every write is under way before any can finish.
        for connection, body in zip(connections, bodies, strict=True):
            connection.send(bytes(sign_v4(gateway.request("PUT", f"/{bucket}/{key}", condition, body)))[:-1])
        for connection, body in zip(connections, bodies, strict=True):
            connection.send(body[-1:])
        statuses = [connection.receive().status for connection in connections]
    assert statuses.count(200) == 1 and set(statuses) <= {200, 409, 412}
    assert read(s3, bucket, key) == bodies[statuses.index(200)]


def test_reader_sees_one_whole_version_while_others_overwrite(gateway, path):
    def overwrite_and_read(number):
        assert gateway.call("PUT", path, body=bytes([number]) * (100_000 + number)).status == 200
        return gateway.call("GET", path)

    with ThreadPoolExecutor(8) as pool:
        for got in pool.map(overwrite_and_read, range(64)):
            assert (got.status, got.headers["etag"]) == (200, etag(got.body))
            assert got.body == got.body[:1] * (100_000 + got.body[0])


@parametrize(
    "name, value, status",
    [
        ("if-match", SAME, 204),
        ("if-match", "*", 204),
        ("if-match", OTHER, 412),
        ("x-amz-if-match-size", "10", 204),
        ("x-amz-if-match-size", "11", 412),
        ("x-amz-if-match-last-modified-time", "MODIFIED", 204),
        ("x-amz-if-match-last-modified-time", PAST, 412),
    ],
)
def test_delete_obeys_its_condition(gateway, s3, bucket, path, name, value, status):
    assert gateway.call("DELETE", path, resolve(gateway, path, {name: value})).status == status
    assert keys(s3, bucket) == ([] if status == 204 else ["k"])


def test_batch_delete_checks_each_etag_apart(s3, bucket):
    s3.put_object(Bucket=bucket, Key="changed", Body=b"other")
    batch = [{"Key": key, "ETag": SAME} for key in ("changed", "k")]
    got = s3.delete_objects(Bucket=bucket, Delete={"Objects": batch})
    assert [(error["Key"], error["Code"]) for error in got["Errors"]] == [("changed", "PreconditionFailed")]
    assert keys(s3, bucket) == ["changed"]


def test_a_copy_onto_itself_keeps_the_key_of_an_encrypted_twin_that_overtook_it(launch):
    gateway = launch()
    s3, bucket = gateway.client(), gateway.new_bucket()
    s3.put_object(Bucket=bucket, Key="k", Body=DATA)
    assert s3.put_object(Bucket=bucket, Key="twin", Body=DATA, **MANAGED)["ETag"] == SAME
    s3.delete_object(Bucket=bucket, Key="makes the lock file")
    lock = gateway.root / ".bucketgate/lock"
    waiter = re.compile(rf"-> .*:{lock.stat().st_ino} ")
    headers = {"x-amz-copy-source": f"{bucket}/k", "x-amz-metadata-directive": "REPLACE"}
    with gateway.connect() as connection:
        with lock.open("r+") as every_key:
            fcntl.lockf(every_key, fcntl.LOCK_EX)
            connection.send(sign_v4(gateway.request("PUT", f"/{bucket}/k", headers)))
            wait_until(lambda: waiter.search(Path("/proc/locks").read_text()), "the copy waits for its key")
            (gateway.root / bucket / "twin").replace(gateway.root / bucket / "k")
        assert_error(connection.receive(), 409, "OperationAborted")
    assert read(s3, bucket, "k") == DATA
