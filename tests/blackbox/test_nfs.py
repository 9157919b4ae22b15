"""The POSIX backend on a real NFS export, and the owners and modes of the files that it makes."""

import errno
import os
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from stat import S_IMODE
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest
from botocore.exceptions import ClientError
from disks import Mounts
from harness import ALICE, BOB, assert_error, keys, read, temporary_files, wait_until
from harness.digests import etag
from harness.multipart import SMALLEST_PART, Upload
from harness.nfs import NOBODY, NfsServer

K = {"Bucket": "share", "Key": "k"}
SHARED = {"file_owner": 1001, "file_group": 2001, "file_mode": "0660", "dir_mode": "0770"}


@pytest.fixture(scope="module")
def nfs(tmp_path_factory):
    with NfsServer(tmp_path_factory.mktemp("nfs")) as server:
        yield server


@pytest.fixture
def mounts():
    with Mounts() as namespace:
        yield namespace


@pytest.fixture
def serve(launch, nfs, mounts):
    """Starts a gateway with a mount of its own, `mount`, of the server's directory `export`."""

    def start(export=None, *, backend=None, **mount_options):
        gateway = launch(start=False, backend=backend)
        gateway.export = export or nfs.share()
        (gateway.export / "share").mkdir(exist_ok=True)
        gateway.mount = nfs.mount(mounts, gateway.export, gateway.root, **mount_options)
        return gateway.start(wrapper=mounts.wrapper, umask=0o022)

    return start


def readiness(gateway):
    try:
        with urlopen(f"{gateway.admin_url}/readyz", timeout=10) as answer:
            return answer.status
    except HTTPError as error:
        return error.code


def assert_unavailable(gateway):
    for call in "GET /share/k", "GET /share", "PUT /share/new", "POST /share/k?uploads", "PUT /new-bucket":
        assert gateway.call(*call.split()).status == 503, call
    assert (readiness(gateway), list(gateway.root.rglob("*"))) == (503, [gateway.root / "share"])


def test_a_mount_that_is_gone_answers_503_takes_no_writes_and_is_served_on_its_return(serve, nfs, mounts):
    gateway = serve()
    s3 = gateway.client()
    s3.put_object(**K, Body=b"kept")
    assert (keys(s3, "share"), readiness(gateway)) == (["k"], 200)
    (gateway.root / "share").mkdir()  # in the bare mount point, which is what this process sees
    gateway.mount.unmount()
    assert_unavailable(gateway)

    nfs.mount(mounts, gateway.export, gateway.root)
    wait_until(lambda: readiness(gateway) == 200, "the gateway is ready")
    s3.put_object(Bucket="share", Key="new", Body=b"new")
    assert (read(s3, "share", "k"), (gateway.export / "share/new").read_bytes()) == (b"kept", b"new")


def test_require_mount_waits_for_a_mount_that_is_missing_at_start(launch, nfs, mounts):
    gateway, export = launch(start=False, backend={"require_mount": True}), nfs.share()
    (gateway.root / "share").mkdir()
    (export / "share").mkdir()
    assert_unavailable(gateway.start(wrapper=mounts.wrapper))
    nfs.mount(mounts, export, gateway.root)
    wait_until(lambda: readiness(gateway) == 200, "the gateway is ready")
    gateway.client().put_object(**K, Body=b"1", Metadata={"colour": "red"})
    assert gateway.client().head_object(**K)["Metadata"] == {"colour": "red"}
    assert (export / "share/k").read_bytes() == b"1"


def test_a_squashed_root_writes_as_nobody_and_is_refused_where_nobody_is(serve, nfs):
    export = nfs.share("root_squash")
    (export / "share").mkdir()
    (export / "share/k").touch(0o600)
    gateway = serve(export)
    s3, bucket = gateway.client(), gateway.new_bucket()
    Upload(s3, bucket, "d/k", Metadata={"colour": "red"}).add(1, b"1").complete()
    assert s3.head_object(Bucket=bucket, Key="d/k")["Metadata"] == {"colour": "red"}
    assert (export / bucket / "d/k").stat().st_uid == NOBODY
    for call in "GET /share/k", "PUT /share/new", "DELETE /share/k":
        assert_error(gateway.call(*call.split()), 403, "AccessDenied")


def test_an_owner_that_the_server_refuses_fails_the_write_and_leaves_nothing(serve, nfs):
    gateway = serve(nfs.share("root_squash"), backend={"file_owner": 1001})
    (gateway.export / "share").chmod(0o777)
    assert gateway.call("PUT", "/share/k", body=b"1").status in (403, 500)
    assert (keys(gateway.client(), "share"), temporary_files(gateway.export)) == ([], [])


@pytest.mark.parametrize("durability", ["sync", "fast"])
@pytest.mark.parametrize("error, statuses", [("EDQUOT", [507]), ("EIO", [500, 503])], ids=["quota", "io"])
def test_an_error_that_shows_only_at_fsync_or_close_fails_the_write(serve, durability, error, statuses):
    gateway = serve(backend={"durability": durability})
    s3, body = gateway.client(), SMALLEST_PART[: 1 << 19]
    s3.put_object(**K, Body=b"old")
    s3.put_object(Bucket="share", Key="source", Body=body)
    upload = Upload(s3, "share").add(1, SMALLEST_PART).add(2, b"tail")
    # From offset 0, the record is lost as well as the bytes.
    for offset, write in [
        (0, lambda: s3.put_object(**K, Body=b"new")),
        (0, lambda: s3.put_object_tagging(**K, Tagging={"TagSet": [{"Key": "a", "Value": "1"}]})),
        (4096, lambda: s3.put_object(**K, Body=body)),
        (4096, lambda: s3.copy_object(**K, CopySource="share/source")),
        (4096, lambda: upload.add(3, body)),
        (4096, upload.complete),
    ]:
        with (
            gateway.mount.failing("write", getattr(errno, error), offset=offset),
            pytest.raises(ClientError) as caught,
        ):
            write()
        assert caught.value.response["ResponseMetadata"]["HTTPStatusCode"] in statuses
        assert (read(s3, "share", "k"), s3.head_object(**K)["ETag"]) == (b"old", etag(b"old"))
    assert (len(upload.listed()), temporary_files(gateway.export)) == (2, [])


@pytest.mark.parametrize("times", [1, 10**6], ids=["once", "always"])
def test_estale_while_reading_a_part_is_retried_or_retryable_and_never_a_short_object(serve, times):
    first = serve()
    second = serve(first.export)
    upload = Upload(first.client(), "share").add(1, SMALLEST_PART).add(2, b"tail")
    upload.s3 = second.client()
    try:
        with second.mount.failing("read", errno.ESTALE, offset=1 << 20, times=times):
            upload.complete()
    except ClientError as error:
        assert error.response["Error"]["Code"] in ("InternalError", "ServiceUnavailable", "SlowDown")
        assert keys(first.client(), "share") == []
        upload.complete()
    assert read(first.client(), "share", "k") == SMALLEST_PART + b"tail"


def test_estale_during_a_download_never_passes_a_short_body_off_as_whole(serve):
    gateway = serve()
    gateway.client().put_object(**K, Body=SMALLEST_PART)
    with gateway.mount.failing("read", errno.ESTALE, offset=2 << 20):
        answer = gateway.call("GET", "/share/k")
    cut_off = int(answer.headers["content-length"]) > len(answer.body) and SMALLEST_PART.startswith(
        answer.body
    )
    assert cut_off or answer.status in (500, 503)
    assert gateway.call("GET", "/share/k").body == SMALLEST_PART


def test_writes_within_one_tick_of_a_coarse_clock_are_told_apart(serve):
    first = serve(tick=2 * 10**9)
    writer, reader = first.client(), serve(first.export, tick=2 * 10**9).client()
    for number in range(10):
        body = b"%d" % number
        writer.put_object(**K, Body=body, Metadata={"number": str(number)})
        writer.put_object(Bucket="share", Key=f"k{number}")
        found = reader.get_object(**K)
        assert (found["Body"].read(), found["ETag"]) == (body, etag(body))
        assert (found["Metadata"], len(keys(reader, "share"))) == ({"number": str(number)}, number + 2)


def test_a_write_through_one_gateway_is_read_through_another_that_caches_attributes(serve):
    first = serve(cached=1)
    writer, reader = first.client(), serve(first.export, cached=1).client()
    for body in b"old", b"newer":
        writer.put_object(**K, Body=body)
        time.sleep(1.1)
        assert (read(reader, "share", "k"), reader.head_object(**K)["ETag"]) == (body, etag(body))


@pytest.mark.parametrize(
    "condition", [{"if-none-match": "*"}, {"if-match": etag(b"old")}], ids=["new", "old"]
)
def test_one_conditional_write_wins_between_two_gateways_on_one_export(serve, condition):
    first = serve()
    gateways = [first, serve(first.export)]
    for key in "abc":
        if "if-match" in condition:
            assert first.call("PUT", f"/share/{key}", body=b"old").status == 200
        with ThreadPoolExecutor(8) as pool:
            puts = [
                pool.submit(gateways[n % 2].call, "PUT", f"/share/{key}", condition, b"%d" % n)
                for n in range(8)
            ]
        statuses = [put.result().status for put in puts]
        assert statuses.count(200) == 1 and set(statuses) <= {200, 409, 412}, statuses
        winner = b"%d" % statuses.index(200)
        for answer in (each.call("GET", f"/share/{key}") for each in gateways):
            assert (answer.body, answer.headers["etag"]) == (winner, etag(winner))


def ownership(path):
    stat = path.stat()
    return stat.st_uid, stat.st_gid, oct(S_IMODE(stat.st_mode))


@pytest.fixture(params=["local", "nfs"])
def shared(request, launch, serve):
    """A client of a backend with the SHARED options, and its bucket's directory."""
    gateway = serve(backend=SHARED) if request.param == "nfs" else launch(backend=SHARED)
    directory = getattr(gateway, "export", gateway.root) / "share"
    directory.mkdir(exist_ok=True)
    return gateway.client(), directory


def test_every_kind_of_write_gives_the_configured_owner_group_and_modes(shared):
    s3, directory = shared
    s3.put_object(Bucket="share", Key="d/e/put", Body=b"1")
    s3.put_object(Bucket="share", Key="folder/")
    s3.copy_object(Bucket="share", Key="copy", CopySource="share/d/e/put")
    Upload(s3, "share", "parts").add(1, b"1").complete()
    s3.create_bucket(Bucket="made")
    assert {ownership(directory / name) for name in ("d/e/put", "copy", "parts")} == {(1001, 2001, "0o660")}
    assert {ownership(directory / name) for name in ("d", "d/e", "folder", "../made")} == {
        (1001, 2001, "0o770")
    }


def test_a_setgid_directory_passes_on_its_group_in_place_of_the_configured_one(shared):
    s3, directory = shared
    (directory / "team").mkdir()
    os.chown(directory / "team", 0, 3001)
    (directory / "team").chmod(0o2775)
    s3.put_object(Bucket="share", Key="team/d/put", Body=b"1")
    Upload(s3, "share", "team/parts").add(1, b"1").complete()
    assert ownership(directory / "team/d") == (1001, 3001, "0o2770")
    assert {ownership(directory / "team" / name) for name in ("d/put", "parts")} == {(1001, 3001, "0o660")}


def test_a_default_acl_decides_in_place_of_the_configured_modes(launch):
    gateway = launch(backend={"file_mode": "0600", "dir_mode": "0700"})
    s3, team = gateway.client(), gateway.root / "share/team"
    team.mkdir(parents=True)
    # The kernel's form of user::rwx, user:1234:rwx, group::r-x, mask::rwx, other::r-x.
    entries = [(1, 7, -1), (2, 7, 1234), (4, 5, -1), (16, 7, -1), (32, 5, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    os.setxattr(team, "system.posix_acl_default", acl)
    (team / "file").touch()
    (team / "directory").mkdir()
    s3.put_object(Bucket="share", Key="team/d/put", Body=b"1")
    Upload(s3, "share", "team/parts").add(1, b"1").complete()
    for ours, theirs in ("d", "directory"), ("d/put", "file"), ("parts", "file"):
        assert ownership(team / ours) == ownership(team / theirs), ours
        assert len({os.getxattr(team / name, "system.posix_acl_access") for name in (ours, theirs)}) == 1, (
            ours
        )


def test_an_identity_overrides_the_backend_key_by_key(launch):
    user = ALICE._replace(access_key="AKIAUSER000000000000")
    table = f"""
        [[users]]
        name = "scanner"
        account = "alice"
        access_key = "{user.access_key}"
        secret_key = "{user.secret_key}"
        file_owner = "nobody"
        dir_mode = "0750"
    """
    gateway = launch(
        backend=SHARED, accounts={"bob": {"file_group": "root", "file_mode": "0640"}}, tables=table
    )
    bucket = gateway.new_bucket()
    gateway.client().put_bucket_acl(Bucket=bucket, ACL="public-read-write")
    for name, account, file, directory in [
        ("alice", ALICE, (1001, 2001, "0o660"), (1001, 2001, "0o770")),
        ("bob", BOB, (1001, 0, "0o640"), (1001, 0, "0o770")),
        ("user", user, (NOBODY, 2001, "0o660"), (NOBODY, 2001, "0o750")),
    ]:
        gateway.client(account).put_object(Bucket=bucket, Key=f"{name}/k")
        made = gateway.root / bucket / name
        assert (ownership(made / "k"), ownership(made)) == (file, directory), name
