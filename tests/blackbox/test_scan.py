"""`bucketgate scan`: real MD5s for the files that others wrote, and clearing away what dead writers left."""

import os
import random
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from disks import snapshot, strace
from harness import keys, read, sign_v4, temporary_files, wait_until
from harness.commands import run, scan
from harness.multipart import Upload
from harness.store import md5

RENAMES = "?rename,?renameat,renameat2"
each_metadata_mode = pytest.mark.parametrize("metadata", ["auto", "sidecar"])


def drop(gateway, key, data):
    """Writes a file as another program would have, an hour ago."""
    path = gateway.root / "share" / key
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    earlier = path.stat().st_mtime_ns - 3600 * 10**9
    os.utime(path, ns=(earlier, earlier))
    return path


def etag(gateway, key):
    return gateway.call("HEAD", f"/share/{key}").headers["etag"].strip('"')


def crash(gateway, *request, call=RENAMES):
    """Kills the gateway at a request's first such call, starts it again, and returns the new leftovers."""
    before = set(temporary_files(gateway.root))
    gateway.kill()
    gateway.start(wrapper=strace(os.devnull, call, inject="signal=KILL:when=1"))
    assert gateway.call(*request) is None
    gateway.kill()
    gateway.start()
    left = set(temporary_files(gateway.root)) - before
    assert left, "the crash left nothing"
    return left


@each_metadata_mode
def test_a_foreign_file_gets_its_md5_and_is_otherwise_untouched(launch, metadata):
    gateway = launch(backend={"metadata": metadata})
    files = {
        "a.txt": b"text",
        "d/e/large": random.Random(0).randbytes(3 << 20),
        "empty": b"",
        "ünï code": b"u",
    }
    paths = [drop(gateway, key, data) for key, data in files.items()]
    s3 = gateway.client()

    def facts():
        heads = [s3.head_object(Bucket="share", Key=key) for key in files]
        stats = [(each.st_ino, each.st_mtime_ns, each.st_mode, each.st_uid) for each in map(os.stat, paths)]
        return stats, [(head["ContentType"], head["LastModified"]) for head in heads]

    before = facts()
    assert etag(gateway, "a.txt").endswith("-1")
    assert scan(gateway.root).strip(), "there is no summary"
    wanted = {key: f'"{md5(data)}"' for key, data in files.items()}
    assert {each["Key"]: each["ETag"] for each in s3.list_objects_v2(Bucket="share")["Contents"]} == wanted
    assert {key: s3.head_object(Bucket="share", Key=key)["ETag"] for key in files} == wanted
    assert {key: read(s3, "share", key) for key in files} == files
    assert facts() == before


def test_an_edit_after_a_scan_drops_the_md5_until_the_next(launch):
    gateway = launch()
    drop(gateway, "k", b"one")
    scan(gateway.root)
    drop(gateway, "k", b"two")
    assert etag(gateway, "k").endswith("-1")
    scan(gateway.root)
    assert etag(gateway, "k") == md5(b"two")


@each_metadata_mode
def test_an_edited_object_keeps_its_metadata_and_does_not_regain_its_grants(launch, metadata):
    gateway = launch(backend={"metadata": metadata})
    s3, kept = gateway.client(), {"Metadata": {"colour": "red"}, "ContentType": "text/x-note"}
    s3.create_bucket(Bucket="share")
    s3.put_object(Bucket="share", Key="k", Body=b"public", ACL="public-read", **kept)
    assert gateway.call("GET", "/share/k", account=None).status == 200
    drop(gateway, "k", b"not for everyone")
    scan(gateway.root)
    assert etag(gateway, "k") == md5(b"not for everyone")
    assert kept.items() <= s3.head_object(Bucket="share", Key="k").items()
    assert gateway.call("GET", "/share/k", account=None).status == 403


@each_metadata_mode
def test_what_the_gateway_wrote_and_what_was_scanned_before_is_left_alone(launch, metadata):
    gateway = launch(backend={"metadata": metadata})
    drop(gateway, "foreign", b"1")
    scan(gateway.root)
    s3 = gateway.client()
    s3.put_bucket_versioning(Bucket="share", VersioningConfiguration={"Status": "Enabled"})
    for key in "k", "k", "folder/", "escaped//key":
        s3.put_object(Bucket="share", Key=key, Body=b"1")
    Upload(s3, "share", "parts").add(1, b"1").complete()
    pending = Upload(s3, "share", "pending").add(1, b"1")
    before = snapshot(gateway.root / "share")
    scan(gateway.root)
    assert snapshot(gateway.root / "share") == before
    pending.complete()


def from_versitygw(gateway, key, data, **xattrs):
    path = drop(gateway, key, data)
    for name, value in xattrs.items():
        os.setxattr(path, f"user.{name.replace('_', '-')}", value.encode())
    return path


@pytest.mark.parametrize("flags", [["--adopt"], ["--adopt=versitygw", "--sidecars"]], ids=" ".join)
def test_adopting_takes_headers_metadata_and_a_multipart_etag_and_leaves_the_xattrs(launch, flags):
    gateway, in_parts = launch(), f"{md5(b'parts')}-3"
    said = {"content_type": "text/x-note", "cache_control": "max-age=5", "metadata": '{"Colour": "red"}'}
    path = from_versitygw(gateway, "k.png", b"data", etag=f'"{in_parts}"', **said)
    before = {name: os.getxattr(path, name) for name in os.listxattr(path)}
    scan(gateway.root, *flags)
    got = gateway.call("GET", "/share/k.png")
    shown = [got.headers.get(name) for name in ("etag", "content-type", "cache-control", "x-amz-meta-colour")]
    assert (got.body, shown) == (b"data", [f'"{in_parts}"', "text/x-note", "max-age=5", "red"])
    assert {name: os.getxattr(path, name) for name in before} == before
    assert (path.parent / ".bucketgate-meta/k.png").exists() == ("--sidecars" in flags)


def test_adopting_takes_no_plain_md5_redirect_or_damaged_value_on_trust(launch):
    gateway = launch()
    said = {"content_type": "a/b\r\nx-extra: 1", "website_redirect_location": "/away", "metadata": "{cut"}
    said["x_amz_website_redirect_location"] = "/away"
    from_versitygw(gateway, "k.png", b"data", etag=f'"{md5(b"older data")}"', **said)
    scan(gateway.root, "--adopt")
    headers = gateway.call("HEAD", "/share/k.png").headers
    assert (headers["etag"], headers["content-type"]) == (f'"{md5(b"data")}"', "image/png")
    assert [name for name in headers if name.startswith(("x-extra", "x-amz-meta", "x-amz-website"))] == []


def test_another_gateways_xattrs_count_only_when_asked_for_and_never_over_a_record(launch):
    gateway = launch()
    from_versitygw(gateway, "k.png", b"data", content_type="text/x-note")
    for flags in [], ["--adopt"]:
        scan(gateway.root, *flags)
        assert gateway.call("HEAD", "/share/k.png").headers["content-type"] == "image/png"


def test_nothing_outside_the_buckets_or_under_a_hidden_name_is_touched(launch, tmp_path):
    gateway = launch()
    drop(gateway, "k", b"1")
    frozen = drop(gateway, ".snapshot/hourly/k", b"1").parent
    for directory in tmp_path, frozen:
        (directory / ".bucketgate-tmp-0123456789abcdef7fffffff").write_bytes(b"1")
    (tmp_path / "file").write_bytes(b"1")
    (gateway.root / "share/directory").symlink_to(tmp_path)
    (gateway.root / "share/file").symlink_to(tmp_path / "file")
    (gateway.root / "share/loop").symlink_to(".")
    os.mkfifo(gateway.root / "share/fifo")
    before = snapshot(tmp_path), snapshot(frozen)
    scan(gateway.root)
    assert (snapshot(tmp_path), snapshot(frozen)) == before
    assert etag(gateway, "k") == md5(b"1")


@each_metadata_mode
def test_what_crashed_writes_left_is_named_and_removed(launch, metadata):
    gateway = launch(backend={"metadata": metadata})
    drop(gateway, "d/k", b"old")
    s3 = gateway.client()
    pending, aborted = (Upload(s3, "share", key).add(1, b"part") for key in ("pending", "aborted"))
    left = crash(gateway, "PUT", "/share/d/k", None, b"new")
    left |= crash(gateway, "PUT", f"/share/pending?uploadId={pending.id}&partNumber=1", None, b"new")
    left |= crash(gateway, "DELETE", f"/share/aborted?uploadId={aborted.id}", call="unlinkat")
    assert {path.is_dir() for path in left} == {True, False}

    printed = scan(gateway.root)
    assert [printed.count(path.name) for path in left] == [1] * len(left)
    assert temporary_files(gateway.root) == []
    pending.s3 = s3 = gateway.client()
    pending.complete()
    assert {key: read(s3, "share", key) for key in keys(s3, "share")} == {"d/k": b"old", "pending": b"part"}


def test_a_dry_run_names_the_leftovers_and_changes_nothing(launch):
    gateway = launch()
    drop(gateway, "k", b"old")
    (leftover,) = crash(gateway, "PUT", "/share/k", None, b"new")
    before = snapshot(gateway.root / "share")
    assert leftover.name in scan(gateway.root, "--dry-run")
    assert snapshot(gateway.root / "share") == before


def test_leftovers_only_records_no_md5(launch):
    gateway = launch()
    drop(gateway, "k", b"old")
    crash(gateway, "PUT", "/share/k", None, b"new")
    scan(gateway.root, "--leftovers-only")
    assert temporary_files(gateway.root) == []
    assert etag(gateway, "k").endswith("-1")


@each_metadata_mode
def test_the_temporary_file_of_a_live_write_stays(launch, metadata):
    gateway = launch(start=False, backend={"metadata": metadata, "timeout": "5m"})
    drop(gateway, "k", b"old")
    gateway.start(wrapper=strace(os.devnull, RENAMES, inject="delay_enter=300s"))
    with open(f"/proc/{gateway.process.pid}/status") as status:
        tracer = next(int(line.split()[1]) for line in status if line.startswith("TracerPid:"))
    assert tracer
    with gateway.connect() as connection:
        try:
            connection.send(sign_v4(gateway.request("PUT", "/share/k", None, b"new")))
            wait_until(
                lambda: any(path.stat().st_size for path in temporary_files(gateway.root)), "it is held"
            )
            live = temporary_files(gateway.root)
            scan(gateway.root, "--leftovers-only")
            assert temporary_files(gateway.root) == live
        finally:
            # The write goes on once its tracer has gone.
            os.kill(tracer, signal.SIGKILL)
        assert connection.receive().status == 200
    assert (gateway.call("GET", "/share/k").body, etag(gateway, "k")) == (b"new", md5(b"new"))


@each_metadata_mode
def test_scans_disturb_no_write_that_runs_beside_them(launch, metadata):
    gateway = launch(backend={"metadata": metadata})
    drop(gateway, "d/k", b"foreign")
    chance = random.Random(0)
    with ThreadPoolExecutor(1) as pool:
        scans = pool.submit(lambda: [scan(gateway.root) for _ in range(15)])
        while not scans.done():
            drop(gateway, "d/new", chance.randbytes(50_000)).replace(gateway.root / "share/d/k")
            data = chance.randbytes(1000)
            assert gateway.call("PUT", "/share/d/k", {"x-amz-meta-md5": md5(data)}, data).status == 200
            got = gateway.call("GET", "/share/d/k")
            assert (got.body, got.headers["etag"]) == (data, f'"{md5(data)}"')
            assert got.headers["x-amz-meta-md5"] == md5(data)
        scans.result()


@pytest.mark.parametrize("name", ["missing", "file"])
def test_a_root_that_is_no_directory_is_an_error_that_names_it(tmp_path, name):
    (tmp_path / "file").touch()
    done = run("scan", tmp_path / name)
    assert done.returncode != 0 and str(tmp_path / name) in done.stderr
