"""Versions and delete markers: as a client sees them, as files, through a crash, and under MFA delete."""

import base64
import hmac
import os
import time
from contextlib import nullcontext

import pytest
from disks import strace
from harness import assert_error, keys, read, s3_error
from harness.fronting import AS_ORIGIN, in_front_of
from harness.multipart import Upload
from harness.tracing import attached

each_metadata_mode = pytest.mark.parametrize("metadata", ["auto", "sidecar"])
SERIAL, SECRET = "arn:aws:iam::111111111111:mfa/root-device", b"12345678901234567890"


def set_versioning(s3, bucket, status="Enabled"):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})
    return bucket


def put(s3, bucket, body, key="k", **options):
    return s3.put_object(Bucket=bucket, Key=key, Body=body, **options).get("VersionId")


def history(s3, bucket, key="k"):
    """The id and bytes of each version but the markers, newest first."""
    ids = [
        each["VersionId"] for each in s3.list_object_versions(Bucket=bucket, Prefix=key).get("Versions", [])
    ]
    return [(each, read(s3, bucket, key, VersionId=each)) for each in ids]


@pytest.fixture(params=["posix", "s3"])
def either(request, launch):
    """A client and a new bucket, on a directory or on a second gateway."""
    made = launch(**in_front_of(launch(**AS_ORIGIN).url)) if request.param == "s3" else launch()
    return made.client(), made.new_bucket()


def test_a_bucket_has_no_state_until_a_valid_one_is_set(either):
    s3, bucket = either
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    assert put(s3, bucket, b"plain") is None
    for status in "Enabled", "Suspended":
        set_versioning(s3, bucket, status)
        with s3_error(400, "MalformedXML"):
            set_versioning(s3, bucket, "Disabled")
        assert s3.get_bucket_versioning(Bucket=bucket)["Status"] == status
        assert history(s3, bucket) == [("null", b"plain")]


def test_every_operation_takes_and_gives_version_ids(either):
    s3, bucket = either
    key = {"Bucket": set_versioning(s3, bucket), "Key": "k"}
    first, second = put(s3, bucket, b"first", Metadata={"n": "1"}), put(s3, bucket, b"second")
    old, tags = key | {"VersionId": first}, [{"Key": "a", "Value": "b"}]
    assert s3.put_object_tagging(**old, Tagging={"TagSet": tags})["VersionId"] == first
    assert [s3.get_object_tagging(**each)["TagSet"] for each in (old, key)] == [tags, []]
    for call in s3.get_object, s3.head_object, s3.get_object_tagging, s3.delete_object_tagging:
        assert [call(**each).get("VersionId") for each in (old, key)] == [first, second], call
    assert s3.get_object_tagging(**old)["TagSet"] == []
    attributes = s3.get_object_attributes(**old, ObjectAttributes=["ObjectSize"])
    assert (attributes["VersionId"], attributes["ObjectSize"]) == (first, 5)
    assert read(s3, bucket, "k", VersionId=first, Range="bytes=1-2") == b"ir"

    copied = s3.copy_object(**key, CopySource=old)
    assert (copied["CopySourceVersionId"], s3.head_object(**key)["Metadata"]) == (first, {"n": "1"})
    upload = Upload(s3, bucket)
    part = s3.upload_part_copy(**upload.address, PartNumber=1, CopySource=key | {"VersionId": second})
    assert part["CopySourceVersionId"] == second
    joined = upload.complete([{"PartNumber": 1, "ETag": part["CopyPartResult"]["ETag"]}])["VersionId"]
    kept = [(joined, b"second"), (copied["VersionId"], b"first"), (second, b"second")]
    assert history(s3, bucket) == [*kept, (first, b"first")]

    [gone] = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "k", "VersionId": first}]})[
        "Deleted"
    ]
    assert gone == {"Key": "k", "VersionId": first} and history(s3, bucket) == kept
    with s3_error(404, "NoSuchVersion"):
        s3.get_object(**old)
    with s3_error(400, "InvalidArgument"):
        s3.get_object(**key, VersionId="../../k")


def test_a_marker_hides_a_key_until_it_is_removed(either):
    s3, bucket = either
    key, version = {"Bucket": set_versioning(s3, bucket), "Key": "k"}, put(s3, bucket, b"kept")
    [made] = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "k"}]})["Deleted"]
    marker = key | {"VersionId": made["DeleteMarkerVersionId"]}
    assert made["DeleteMarker"] and keys(s3, bucket) == []
    for call in s3.get_object, s3.head_object:
        for where, status in (key, 404), (marker, 405):
            with s3_error(status) as caught:
                call(**where)
            assert caught.value.response["ResponseMetadata"]["HTTPHeaders"]["x-amz-delete-marker"] == "true"
    with s3_error(404, "NoSuchKey"):
        s3.copy_object(Bucket=bucket, Key="copy", CopySource=key)
    with s3_error(400, "InvalidRequest"):
        s3.copy_object(Bucket=bucket, Key="copy", CopySource=marker)
    with s3_error(409, "BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)
    assert s3.delete_object(**marker)["DeleteMarker"] and read(s3, bucket, "k") == b"kept"
    s3.delete_object(**key, VersionId=version)
    s3.delete_bucket(Bucket=bucket)


def test_each_version_has_an_acl_of_its_own(s3, bob):
    s3.create_bucket(Bucket=(bucket := "version-acls"), ObjectOwnership="ObjectWriter")
    old = put(s3, set_versioning(s3, bucket), b"old")
    new = put(s3, bucket, b"new")
    s3.put_object_acl(Bucket=bucket, Key="k", VersionId=old, GrantRead='id="bob-canonical"')
    assert read(bob, bucket, "k", VersionId=old) == b"old"
    for which in {}, {"VersionId": new}:
        with s3_error(403, "AccessDenied"):
            read(bob, bucket, "k", **which)


@each_metadata_mode
def test_the_current_version_is_the_plain_file_and_old_ones_are_moved(launch, metadata):
    gateway = launch(backend={"metadata": metadata})
    s3, bucket = gateway.client(), gateway.new_bucket()
    path = gateway.root / set_versioning(s3, bucket) / "d/k"
    put(s3, bucket, b"one", "d/k")
    with path.open() as first:  # Held open, so that a copy cannot be given its inode number.
        second = put(s3, bucket, b"two", "d/k")
        assert path.read_bytes() == b"two" and os.fstat(first.fileno()).st_nlink == 1
        marker = s3.delete_object(Bucket=bucket, Key="d/k")["VersionId"]
        assert not path.parent.exists()
        for version in marker, second:
            s3.delete_object(Bucket=bucket, Key="d/k", VersionId=version)
        assert os.path.samestat(path.stat(), os.fstat(first.fileno())) and path.stat().st_nlink == 1


@each_metadata_mode
def test_a_file_replaced_from_outside_is_the_null_version(launch, metadata):
    gateway = launch(backend={"metadata": metadata})
    s3, bucket = gateway.client(), gateway.new_bucket()
    directory = gateway.root / set_versioning(s3, bucket)
    older = [(put(s3, bucket, b"old"), b"old")]
    put(s3, bucket, b"replaced")
    (directory / "draft").write_bytes(b"outside")
    (directory / "draft").replace(directory / "k")
    assert history(s3, bucket) == [("null", b"outside"), *older]
    newest = put(s3, bucket, b"new")
    assert history(s3, bucket) == [(newest, b"new"), ("null", b"outside"), *older]


@each_metadata_mode
@pytest.mark.parametrize("change", ["put", "put null", "delete", "remove current", "remove marker"])
def test_a_crash_at_any_step_loses_no_version(launch, metadata, change):
    gateway = launch(backend={"metadata": metadata})
    s3, crashes = gateway.client(), 0
    # strace counts each system call by itself, and kills on entry: so before every change of a name.
    for calls in "linkat", "?renameat,renameat2", "unlinkat":
        for nth in range(1, 30):
            bucket = set_versioning(s3, gateway.new_bucket())
            kept = [(put(s3, bucket, body), body) for body in (b"one", b"two")][::-1]
            target = f"/{bucket}/k"
            if change == "put null":
                set_versioning(s3, bucket, "Suspended")
            elif change == "remove current":
                target += "?versionId=" + put(s3, bucket, b"doomed")
            elif change == "remove marker":
                target += "?versionId=" + s3.delete_object(Bucket=bucket, Key="k")["VersionId"]
            gateway.kill()
            gateway.start(wrapper=strace(os.devnull, calls, inject=f"signal=KILL:when={nth}"))
            answer = (
                gateway.call("PUT", target, body=b"new")
                if "put" in change
                else gateway.call("DELETE", target)
            )
            gateway.kill()
            gateway.start()

            found, step = history(s3, bucket), (calls, nth)
            assert found[-2:] == kept and [body for _, body in found[:-2]] in ([], [b"new"], [b"doomed"]), (
                step
            )
            hidden = any(
                each["IsLatest"] for each in s3.list_object_versions(Bucket=bucket).get("DeleteMarkers", [])
            )
            assert keys(s3, bucket) == ([] if hidden else ["k"]), step
            assert hidden or read(s3, bucket, "k") == found[0][1], step
            # What the crash left must not harm the next change, nor bring a removed version back.
            s3.delete_object(Bucket=bucket, Key="k", VersionId=found[0][0])
            assert history(s3, bucket) == found[1:], step
            if answer:
                assert answer.status < 300 and len(found) == 2 + ("put" in change), step
                break
            crashes += 1
        assert answer, f"the change never got past {calls}"
    assert crashes >= 2


def mfa(steps=0, serial=SERIAL):
    """RFC 6238's code, that many steps from now."""
    digest = hmac.digest(SECRET, (int(time.time()) // 30 + steps).to_bytes(8), "sha1")
    number = int.from_bytes(digest[digest[-1] & 15 :][:4]) & 0x7FFFFFFF
    return {"MFA": f"{serial} {number % 10**6:06}"}


def test_mfa_delete_guards_versions_and_the_state_with_a_real_code(launch):
    gateway = launch(
        accounts={"alice": {"mfa_serial": SERIAL, "mfa_secret": base64.b32encode(SECRET).decode()}}
    )
    s3, bucket = gateway.client(), gateway.new_bucket()
    guarded = {"Bucket": bucket, "VersioningConfiguration": {"Status": "Enabled", "MFADelete": "Enabled"}}
    with s3_error(403, "AccessDenied"):
        s3.put_bucket_versioning(**guarded)
    s3.put_bucket_versioning(**guarded, **mfa())
    assert s3.get_bucket_versioning(Bucket=bucket)["MFADelete"] == "Enabled"
    version = {"Key": "k", "VersionId": put(s3, bucket, b"kept")}
    assert s3.delete_object(Bucket=bucket, Key="k")["DeleteMarker"]
    for wrong in {}, mfa(-10), mfa(serial=SERIAL + "2"):
        with s3_error(403, "AccessDenied"):
            s3.delete_object(Bucket=bucket, **version, **wrong)
    with s3_error(403, "AccessDenied"):
        set_versioning(s3, bucket, "Suspended")
    assert history(s3, bucket) == [(version["VersionId"], b"kept")]
    s3.delete_object(Bucket=bucket, **version, **mfa())
    assert history(s3, bucket) == []

    # Of DeleteObjects the reference says that without a valid code "the entire request will fail".
    version = {"Key": "k", "VersionId": put(s3, bucket, b"kept")}
    for objects, wrong in ([{"Key": "k"}, version], {}), ([{"Key": "k"}], mfa(-10)):
        with s3_error(403, "AccessDenied"):
            s3.delete_objects(Bucket=bucket, Delete={"Objects": objects}, **wrong)
    assert keys(s3, bucket) == ["k"]
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [version]}, **mfa())
    assert history(s3, bucket) == []


def test_a_marker_left_by_a_crashed_delete_never_surfaces(launch):
    gateway = launch()
    s3, bucket = gateway.client(), gateway.new_bucket()
    old, new = put(s3, set_versioning(s3, bucket), b"old"), put(s3, bucket, b"new")
    gateway.kill()
    gateway.start(wrapper=strace(os.devnull, "unlinkat", inject="signal=KILL:when=1"))
    assert gateway.call("DELETE", f"/{bucket}/k") is None
    gateway.kill()
    gateway.start()
    assert read(s3, bucket, "k") == b"new"
    s3.delete_object(Bucket=bucket, Key="k", VersionId=new)
    assert "DeleteMarkers" not in s3.list_object_versions(Bucket=bucket)
    assert s3.head_object(Bucket=bucket, Key="k")["VersionId"] == old


def test_a_symlinked_bucket_with_only_old_versions_is_not_empty(launch, tmp_path):
    gateway = launch()
    (gateway.root / "linked").symlink_to(tmp_path)
    s3 = gateway.client()
    version = put(s3, set_versioning(s3, "linked"), b"kept")
    s3.delete_object(Bucket="linked", Key="k")
    with s3_error(409, "BucketNotEmpty"):
        s3.delete_bucket(Bucket="linked")
    assert history(s3, "linked") == [(version, b"kept")]


def test_a_version_cannot_be_changed_through_a_symlink_to_its_directory(gateway, s3, bucket):
    version = put(s3, set_versioning(s3, bucket), b"kept", "real/k")
    (gateway.root / bucket / "l").symlink_to("real")
    for change in s3.delete_object, s3.put_object:
        with s3_error(403, "AccessDenied"):
            change(Bucket=bucket, Key="l/k")
        assert history(s3, bucket, "real/k") == [(version, b"kept")]


@pytest.mark.parametrize("method", ["PUT", "DELETE"])
def test_a_failure_where_links_are_refused_leaves_the_current_version(launch, method):
    gateway = launch()
    s3, bucket = gateway.client(), gateway.new_bucket()
    before = [(put(s3, set_versioning(s3, bucket), b"old"), b"old")]
    with attached(gateway, "linkat", inject="linkat:error=EPERM"):
        assert gateway.call(method, f"/{bucket}/k").status >= 400
    assert read(s3, bucket, "k") == b"old" and history(s3, bucket) == before


def test_a_null_version_that_a_crashed_put_linked_does_not_come_back(launch):
    gateway = launch()
    s3, bucket = gateway.client(), gateway.new_bucket()
    put(s3, bucket, b"old", ACL="public-read")
    set_versioning(s3, bucket)
    with attached(gateway, "?renameat,renameat2", inject="?renameat,renameat2:signal=KILL"):
        assert gateway.call("PUT", f"/{bucket}/k", body=b"new") is None
    gateway.kill()
    gateway.start()
    assert (gateway.root / bucket / "k").stat().st_nlink == 2
    s3.put_object_acl(Bucket=bucket, Key="k", ACL="private")
    assert history(s3, bucket) == [("null", b"old")]
    s3.delete_object(Bucket=bucket, Key="k", VersionId="null")
    assert history(s3, bucket) == []


@each_metadata_mode
@pytest.mark.parametrize("kind", ["ours", "foreign", "read-only"])
def test_an_older_null_version_keeps_the_id_that_it_was_given(launch, metadata, kind):
    gateway = launch(backend={"metadata": metadata})
    s3, bucket = gateway.client(), gateway.new_bucket()
    directory = gateway.root / bucket
    if kind == "foreign":
        (directory / "k").write_bytes(b"first")
    else:
        put(s3, bucket, b"first", Metadata={"a": "b"})
    first = s3.head_object(Bucket=bucket, Key="k")
    middle = (put(s3, set_versioning(s3, bucket), b"middle"), b"middle")
    put(s3, bucket, b"replaced")
    (directory / "draft").write_bytes(b"outside")
    (directory / "draft").replace(directory / "k")
    oldest = history(s3, bucket)[-1]
    assert oldest[0] != "null" and oldest[1] == b"first"
    for version, left in ("null", [middle, oldest]), (middle[0], [oldest]), ("null", [oldest]):
        refusal = attached(
            gateway, "fremovexattr,fsetxattr", inject="fremovexattr,fsetxattr:error=EACCES:when=1"
        )
        with refusal if kind == "read-only" else nullcontext():
            s3.delete_object(Bucket=bucket, Key="k", VersionId=version)
        assert history(s3, bucket) == left
    now = s3.head_object(Bucket=bucket, Key="k")
    assert (now["VersionId"], now["ETag"], now["Metadata"]) == (oldest[0], first["ETag"], first["Metadata"])


def test_a_malformed_version_id_is_the_clients_fault(either):
    s3, bucket = either
    put(s3, set_versioning(s3, bucket), b"data")
    with s3_error(400, "InvalidArgument"):
        s3.delete_object(Bucket=bucket, Key="k", VersionId="bad")
    with s3_error(400, "InvalidArgument"):
        s3.list_object_versions(Bucket=bucket, KeyMarker="k", VersionIdMarker="bad")


def test_the_acl_of_an_upstreams_null_version_is_not_changed_on_a_copy(launch):
    gateway = launch(**in_front_of(launch(**AS_ORIGIN).url))
    s3, bucket = gateway.client(), gateway.new_bucket()
    put(s3, bucket, b"data", ACL="public-read")
    set_versioning(s3, bucket)
    assert_error(gateway.call("PUT", f"/{bucket}/k?acl", {"x-amz-acl": "private"}), 501, "NotImplemented")
    assert history(s3, bucket) == [("null", b"data")]
