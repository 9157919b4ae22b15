"""The POSIX backend on full, read-only, hung and limited disks, and the system calls that it makes."""

import os
import re
import signal
import time
from pathlib import Path

import pytest
from disks import Mounts, strace
from harness import assert_error, keys, read, require, s3_error, sign_v4, temporary_files, wait_until

MIB = 1 << 20
RENAMES = "?rename,?renameat,renameat2"
each_metadata_mode = pytest.mark.parametrize("metadata", ["auto", "sidecar"])


@pytest.fixture
def mounts():
    with Mounts() as namespace:
        yield namespace


def fill(directory, names, body=b""):
    for name in names:
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_bytes(body)


def traced(gateway, action):
    """The lines that strace writes for a gateway while `action` runs. It writes one as each call ends."""
    trace = gateway.directory / "trace"
    start = trace.stat().st_size
    action()
    return trace.read_bytes()[start:].decode()


def test_everything_works_on_a_filesystem_without_xattrs(launch, mounts):
    gateway = launch(start=False)
    root = mounts.mount("-t", "ramfs", "none", gateway.root)
    with pytest.raises(OSError, match="not supported"):
        os.setxattr(root, "user.probe", b"1")
    s3, bucket = gateway.start(wrapper=mounts.wrapper).client(), gateway.new_bucket()
    kept = {"Metadata": {"colour": "red"}, "ContentType": "text/x-note"}
    where = {"Bucket": bucket, "Key": "d/parts"}
    upload = where | {"UploadId": s3.create_multipart_upload(**where, **kept)["UploadId"]}
    parts = [{"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"1")["ETag"]}]
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    s3.copy_object(Bucket=bucket, Key="d/copy", CopySource=where)
    for key in "d", "folder/", "plain":
        s3.put_object(Bucket=bucket, Key=key, **kept)

    gateway.stop()
    gateway.start(wrapper=mounts.wrapper)
    assert keys(s3, bucket) == ["d", "d/copy", "d/parts", "folder/", "plain"]
    for key in keys(s3, bucket):
        assert kept.items() <= s3.head_object(Bucket=bucket, Key=key).items()
        s3.delete_object(Bucket=bucket, Key=key)
    assert not (root / bucket / "d").exists()
    s3.delete_bucket(Bucket=bucket)


@each_metadata_mode
@pytest.mark.parametrize("read_only", [False, True], ids=["undeclared", "declared"])
def test_a_read_only_mount_is_served_and_refuses_writes(launch, mounts, metadata, read_only):
    gateway = launch(start=False, backend={"metadata": metadata, "read_only": read_only})
    fill(gateway.root, ["archive/d/k"], b"kept")
    mounts.mount("--bind", "-o", "ro", gateway.root, gateway.root)
    s3 = gateway.start(wrapper=mounts.wrapper).client()
    assert (keys(s3, "archive"), read(s3, "archive", "d/k")) == (["d/k"], b"kept")
    for call in "PUT /archive/new", "DELETE /archive/d/k", "POST /archive/k?uploads", "PUT /new-bucket":
        assert_error(gateway.call(*call.split()), 403, "AccessDenied")


@each_metadata_mode
@pytest.mark.parametrize("write", ["put", "put-new", "copy", "part", "complete"])
def test_a_full_disk_answers_507_and_leaves_the_old_object_and_no_litter(launch, mounts, metadata, write):
    gateway = launch(start=False, backend={"metadata": metadata})
    root = mounts.mount("-t", "tmpfs", "-o", "size=9m", "none", gateway.root)
    s3, bucket = gateway.start(wrapper=mounts.wrapper).client(), gateway.new_bucket()
    where = {"Bucket": bucket, "Key": "k"}
    etag = s3.put_object(**where, Body=b"old")["ETag"]
    s3.put_object(Bucket=bucket, Key="source", Body=bytes(2 * MIB))
    upload = where | {"UploadId": s3.create_multipart_upload(**where)["UploadId"]}
    parts = [
        {"PartNumber": number, "ETag": s3.upload_part(**upload, PartNumber=number, Body=bytes(size))["ETag"]}
        for number, size in [(1, 5 * MIB), (2, MIB + MIB // 2)]
    ]
    writes = {
        "put": lambda: s3.put_object(**where, Body=bytes(MIB)),
        "put-new": lambda: s3.put_object(Bucket=bucket, Key="new/k", Body=bytes(MIB)),
        "copy": lambda: s3.copy_object(**where, CopySource=f"{bucket}/source"),
        "part": lambda: s3.upload_part(**upload, PartNumber=3, Body=bytes(MIB)),
        "complete": lambda: s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}),
    }
    free = os.statvfs(root).f_bfree

    with s3_error(507, "InsufficientCapacity"):
        writes[write]()
    wait_until(lambda: os.statvfs(root).f_bfree >= free, "the space is given back")
    assert (temporary_files(root), (root / bucket / "new").exists()) == ([], False)
    assert (s3.head_object(**where)["ETag"], read(s3, bucket, "k")) == (etag, b"old")
    assert [part["ETag"] for part in s3.list_parts(**upload)["Parts"]] == [part["ETag"] for part in parts]


@each_metadata_mode
def test_a_delete_frees_a_disk_that_has_no_block_left(launch, mounts, metadata):
    gateway = launch(start=False, backend={"metadata": metadata})
    root = mounts.mount("-t", "tmpfs", "-o", "size=1m", "none", gateway.root)
    s3, bucket = gateway.start(wrapper=mounts.wrapper).client(), gateway.new_bucket()
    with pytest.raises(OSError, match="No space"):
        (root / bucket / "hog").write_bytes(bytes(2 * MIB))
    assert_error(gateway.call("PUT", f"/{bucket}/k", body=b"1"), 507, "InsufficientCapacity")
    s3.delete_object(Bucket=bucket, Key="hog")
    s3.put_object(Bucket=bucket, Key="k", Body=b"1")
    assert keys(s3, bucket) == ["k"]


def test_a_write_lands_in_a_filesystem_mounted_inside_a_bucket(launch, mounts):
    gateway = launch(start=False)
    (gateway.root / "share/volume").mkdir(parents=True)
    volume = mounts.mount("-t", "ramfs", "none", gateway.root / "share/volume")
    s3 = gateway.start(wrapper=mounts.wrapper).client()
    s3.put_object(Bucket="share", Key="volume/d/k", Body=b"1", Metadata={"colour": "red"})
    assert (volume / "d/k").read_bytes() == b"1"
    assert s3.head_object(Bucket="share", Key="volume/d/k")["Metadata"] == {"colour": "red"}


def test_a_hung_mount_answers_503_and_stalls_nothing_else(launch, mounts, tmp_path):
    tables = f"""
        [backends.nas]
        type = "posix"
        root = "{tmp_path}"
        timeout = "2s"
    """
    gateway = launch(start=False, settings={"threads": 1, "default_backend": "disk"}, tables=tables)
    fill(gateway.root, ["local/k"], b"local")
    fill(tmp_path, ["remote/k"], b"remote")
    daemon = mounts.fuse(tmp_path)
    s3 = gateway.start(wrapper=mounts.wrapper).client()
    assert (read(s3, "local", "k"), read(s3, "remote", "k")) == (b"local", b"remote")

    daemon.send_signal(signal.SIGSTOP)
    try:
        stuck = [mounts.enter_context(gateway.connect()) for _ in range(100)]
        for connection in stuck:
            connection.send(sign_v4(gateway.request("GET", "/remote/k")))
        started = time.monotonic()
        s3.put_object(Bucket="local", Key="new", Body=b"1")
        assert keys(s3, "local") == ["k", "new"]
        assert time.monotonic() - started < 1.5
        assert {connection.receive().status for connection in stuck} == {503}
    finally:
        daemon.send_signal(signal.SIGCONT)
    wait_until(lambda: gateway.call("GET", "/remote/k").body == b"remote", "the mount is served again")


def test_an_unreadable_entry_is_refused_and_does_not_fail_a_listing(launch):
    gateway = launch(start=False)
    fill(gateway.root / "share", ["a", "closed/k", "private", "z"])
    for name in "closed", "private":
        (gateway.root / "share" / name).chmod(0)
    # Modes bind root only once it has given up its capabilities.
    wrapper = [require("setpriv"), "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
    s3 = gateway.start(wrapper=wrapper).client()
    assert [key for key in keys(s3, "share") if key != "private"] == ["a", "z"]
    with s3_error(403, "AccessDenied"):
        read(s3, "share", "private")


@each_metadata_mode
@pytest.mark.parametrize("durability", [None, "sync", "fast"])
def test_the_file_is_synced_before_it_is_published_and_the_directory_after(launch, metadata, durability):
    gateway = launch(start=False, backend={"metadata": metadata, "durability": durability})
    fill(gateway.root, ["share/d/name"])
    gateway.start(wrapper=strace(gateway.directory / "trace", f"fsync,fdatasync,linkat,{RENAMES}"))
    trace = traced(gateway, lambda: gateway.client().put_object(Bucket="share", Key="d/name", Body=b"1"))
    published = re.search(r'(rename|link).*["/]name"', trace)
    assert published, trace
    if durability == "fast":
        assert "sync(" not in trace
    else:
        assert re.search(r"sync\(\d+<.*/(#\d+|\.bucketgate-tmp-)", trace[: published.start()]), trace
        assert re.search(r"fsync\(\d+<.*/share/d>", trace[published.end() :]), trace


@each_metadata_mode
@pytest.mark.parametrize("calls", [RENAMES, "fsync,fdatasync"], ids=["rename", "sync"])
@pytest.mark.parametrize("nth", [1, 2, 3])
def test_a_crash_never_pairs_bytes_with_another_writes_record(launch, metadata, calls, nth):
    gateway = launch(backend={"metadata": metadata, "durability": "sync"})
    s3, bucket = gateway.client(), gateway.new_bucket()
    old_etag = s3.put_object(Bucket=bucket, Key="k", Body=b"old", Metadata={"is": "old"})["ETag"]
    gateway.stop()
    gateway.start(wrapper=strace(os.devnull, calls, inject=f"signal=KILL:when={nth}"))
    answer = gateway.call("PUT", f"/{bucket}/k", {"x-amz-meta-is": "new"}, b"new")
    assert answer is None or nth > 1, "the gateway did not crash"
    gateway.kill()

    found = gateway.start().client().get_object(Bucket=bucket, Key="k")
    body = found["Body"].read()
    assert body in ([b"new"] if answer else [b"old", b"new"])
    assert (found["Metadata"], found["ETag"] == old_etag) == ({"is": body.decode()}, body == b"old")
    assert keys(gateway.client(), bucket) == ["k"]


@each_metadata_mode
def test_a_later_page_of_a_huge_directory_examines_only_its_own_files(launch, metadata):
    gateway = launch(start=False, backend={"metadata": metadata})
    names = [f"file{n:05}" for n in range(20_000)]
    fill(gateway.root / "flat", names)
    s3 = gateway.start(wrapper=strace(gateway.directory / "trace", "%file,%stat,%fstat,getdents64")).client()

    def page(start):
        found = s3.list_objects_v2(Bucket="flat", StartAfter=names[start - 1], MaxKeys=1000)["Contents"]
        assert [entry["Key"] for entry in found] == names[start : start + 1000]

    # What was read just after the directory changed is rightly read again.
    wait_until(lambda: "getdents" not in traced(gateway, lambda: page(1)), "the directory is not rescanned")
    trace = traced(gateway, lambda: page(12_000))
    examined = set(re.findall(r"file\d{5}", trace))
    assert set(names[12_000:13_000]) <= examined <= set(names[11_999:13_001])
    assert "getdents" not in trace


@pytest.mark.parametrize(
    "bounds", [{"Prefix": "m"}, {"StartAfter": "b", "MaxKeys": 1}], ids=["prefix", "marker"]
)
def test_a_listing_skips_subtrees_outside_its_page(launch, bounds):
    gateway = launch(start=False)
    fill(gateway.root / "tree", ["a-skipped/d/k", "m/1", "m/2", "m/3", "z-skipped/d/k"])
    s3 = gateway.start(wrapper=strace(gateway.directory / "trace", "getdents64")).client()
    trace = traced(gateway, lambda: s3.list_objects_v2(Bucket="tree", **bounds))
    assert "/tree/m>" in trace and "skipped" not in trace


def test_a_foreign_file_is_never_read_just_to_hash_it(launch):
    gateway = launch()
    fill(gateway.root, ["share/large"], bytes(16 * MIB))
    s3 = gateway.client()

    def bytes_read():
        return int(Path(f"/proc/{gateway.process.pid}/io").read_text().split()[1])

    before = bytes_read()
    assert keys(s3, "share") == ["large"]
    assert s3.head_object(Bucket="share", Key="large")["ContentLength"] == len(read(s3, "share", "large"))
    assert bytes_read() - before < 17 * MIB
