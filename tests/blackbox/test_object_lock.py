"""Retention and legal holds, on a directory and passed through to a second gateway."""

from datetime import UTC, datetime, timedelta

import pytest
from harness import BOB, assert_error, s3_error, wait_until
from harness.access import allow, document
from harness.fronting import AS_ORIGIN, in_front_of
from harness.multipart import Upload

BUCKET = "example-bucket"
BYPASS = {"BypassGovernanceRetention": True}
NOW = datetime.now(UTC).replace(microsecond=0)


@pytest.fixture(params=["posix", "s3"])
def gateway(request, launch):
    return launch(**in_front_of(launch(**AS_ORIGIN).url)) if request.param == "s3" else launch()


@pytest.fixture
def s3(gateway):
    """Alice, who has made BUCKET with object lock."""
    client = gateway.client()
    client.create_bucket(Bucket=BUCKET, ObjectLockEnabledForBucket=True)
    return client


def put(s3, mode=None, until=NOW + timedelta(2), **options):
    """Writes a version, and gives its address."""
    options |= {"ObjectLockMode": mode, "ObjectLockRetainUntilDate": until} if mode else {}
    key = {"Bucket": BUCKET, "Key": "k"}
    return key | {"VersionId": s3.put_object(**key, Body=b"kept", **options)["VersionId"]}


def retention(mode, days):
    return {"Mode": mode, "RetainUntilDate": NOW + timedelta(days)}


def configuration(**default):
    return {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": default}}


def assert_locked(s3, version, **options):
    with s3_error(403, "AccessDenied"):
        s3.delete_object(**version, **options)
    batch = {"Objects": [{"Key": "k", "VersionId": version["VersionId"]}]}
    [error] = s3.delete_objects(Bucket=BUCKET, Delete=batch, **options)["Errors"]
    assert error["Code"] == "AccessDenied" and s3.get_object(**version)["Body"].read() == b"kept"


def assert_removes(s3, version, **options):
    s3.delete_object(**version, **options)
    with s3_error(404, "NoSuchVersion"):
        s3.get_object(**version)


def test_compliance_can_be_extended_or_covered_and_nothing_else(s3):
    version = put(s3, "COMPLIANCE")
    assert_locked(s3, version, **BYPASS)
    assert s3.delete_object(Bucket=BUCKET, Key="k")["DeleteMarker"]
    s3.put_object_retention(**version, Retention=retention("COMPLIANCE", 3))
    for weaker in retention("COMPLIANCE", 2), retention("GOVERNANCE", 4), {}:
        with s3_error(403, "AccessDenied"):
            s3.put_object_retention(**version, Retention=weaker, **BYPASS)
    assert s3.get_object_retention(**version)["Retention"] == retention("COMPLIANCE", 3)
    assert_locked(s3, version, **BYPASS)


def test_governance_yields_only_to_a_bypass_that_is_asked_for_and_allowed(gateway, s3):
    version, shorter = put(s3, "GOVERNANCE"), retention("GOVERNANCE", 1)
    assert_locked(s3, version)
    actions = "DeleteObjectVersion PutObjectRetention"
    s3.put_bucket_policy(Bucket=BUCKET, Policy=document(allow(actions, "/*", to="bob")))
    bob = gateway.client(BOB)
    bob.delete_object(**put(s3))
    with s3_error(403, "AccessDenied"):
        bob.delete_object(**version, **BYPASS)
    for client, options in (s3, {}), (bob, BYPASS):
        with s3_error(403, "AccessDenied"):
            client.put_object_retention(**version, Retention=shorter, **options)
    s3.put_object_retention(**version, Retention=shorter, **BYPASS)
    assert s3.get_object_retention(**version)["Retention"] == shorter
    assert_removes(s3, version, **BYPASS)


def test_a_legal_hold_binds_until_it_is_lifted(s3):
    version = put(s3, ObjectLockLegalHoldStatus="ON")
    assert s3.head_object(**version)["ObjectLockLegalHoldStatus"] == "ON"
    s3.put_object_tagging(**version, Tagging={"TagSet": [{"Key": "a", "Value": "b"}]})
    copy = version | {"VersionId": s3.copy_object(Bucket=BUCKET, Key="k", CopySource=version)["VersionId"]}
    assert_locked(s3, version, **BYPASS)
    s3.put_object_legal_hold(**version, LegalHold={"Status": "OFF"})
    assert s3.get_object_legal_hold(**version)["LegalHold"] == {"Status": "OFF"}
    assert_removes(s3, version)
    assert_removes(s3, copy)


def test_the_default_covers_every_new_version_and_outlives_an_invalid_one(s3):
    earlier, key = put(s3), {"Bucket": BUCKET, "Key": "k"}
    default = configuration(Mode="GOVERNANCE", Days=5)
    s3.put_object_lock_configuration(Bucket=BUCKET, ObjectLockConfiguration=default)
    for code, wrong in [
        ("MalformedXML", configuration(Mode="GOVERNANCE", Days=1, Years=1)),
        ("MalformedXML", configuration(Mode="governance", Days=1)),
        ("InvalidRetentionPeriod", configuration(Mode="GOVERNANCE", Days=0)),
    ]:
        with s3_error(400, code):
            s3.put_object_lock_configuration(Bucket=BUCKET, ObjectLockConfiguration=wrong)
    assert s3.get_object_lock_configuration(Bucket=BUCKET)["ObjectLockConfiguration"] == default
    for made in (
        put(s3),
        s3.copy_object(**key, CopySource=earlier),
        Upload(s3, BUCKET).add(1, b"kept").complete(),
    ):
        head = s3.head_object(**key, VersionId=made["VersionId"])
        assert head["ObjectLockMode"] == "GOVERNANCE" and (head["ObjectLockRetainUntilDate"] - NOW).days == 5
        assert_locked(s3, key | {"VersionId": made["VersionId"]})
    assert s3.get_object_retention(**put(s3, "COMPLIANCE"))["Retention"] == retention("COMPLIANCE", 2)
    assert_removes(s3, earlier)


def test_locks_need_a_bucket_that_has_them_and_keeps_its_versions(gateway, s3):
    with s3_error(409, "InvalidBucketState"):
        s3.put_bucket_versioning(Bucket=BUCKET, VersioningConfiguration={"Status": "Suspended"})
    with s3_error(400, "InvalidArgument"):
        put(s3, "GOVERNANCE", NOW - timedelta(1))
    plain, lock = gateway.new_bucket(), {"ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled"}}
    with s3_error(400, "InvalidRequest"):
        s3.put_object(Bucket=plain, Key="k", ObjectLockLegalHoldStatus="ON")
    with s3_error(409, "InvalidBucketState"):
        s3.put_object_lock_configuration(Bucket=plain, **lock)
    with s3_error(404, "ObjectLockConfigurationNotFoundError"):
        s3.get_object_lock_configuration(Bucket=plain)
    s3.put_bucket_versioning(Bucket=plain, VersioningConfiguration={"Status": "Enabled"})
    s3.put_object_lock_configuration(Bucket=plain, **lock)
    s3.put_object(Bucket=plain, Key="k", ObjectLockLegalHoldStatus="ON")


@pytest.mark.parametrize("gateway", ["posix"], indirect=True)
def test_retention_ends_at_its_date(s3):
    until = datetime.now(UTC) + timedelta(seconds=2)
    version = put(s3, "COMPLIANCE", until)
    wait_until(lambda: datetime.now(UTC) > until, "the date has passed")
    assert_removes(s3, version)


def test_a_write_older_than_the_lock_cannot_replace_a_locked_version(launch):
    gateway = launch()
    s3 = gateway.client()
    s3.create_bucket(Bucket=BUCKET)
    target = s3.generate_presigned_url("put_object", {"Bucket": BUCKET, "Key": "k"}).removeprefix(gateway.url)
    request = bytes(gateway.request("PUT", target, {"expect": "100-continue"}, b"late"))
    with gateway.connect() as slow:
        slow.send(request[:-4])
        assert slow.receive().status == 100
        slow.send(request[-4:-1])
        s3.put_bucket_versioning(Bucket=BUCKET, VersioningConfiguration={"Status": "Enabled"})
        default = configuration(Mode="COMPLIANCE", Days=1)
        s3.put_object_lock_configuration(Bucket=BUCKET, ObjectLockConfiguration=default)
        version = put(s3)
        slow.send(request[-1:])
        assert slow.receive().status == 200
    assert_locked(s3, version)


def test_an_upload_older_than_the_default_gets_it_on_completion(s3):
    upload, default = Upload(s3, BUCKET).add(1, b"kept"), configuration(Mode="COMPLIANCE", Days=1)
    s3.put_object_lock_configuration(Bucket=BUCKET, ObjectLockConfiguration=default)
    version = {"Bucket": BUCKET, "Key": "k", "VersionId": upload.complete()["VersionId"]}
    assert s3.head_object(**version).get("ObjectLockMode") == "COMPLIANCE"
    assert_locked(s3, version)


def test_an_upload_does_not_keep_the_default_under_which_it_began(launch):
    s3 = launch().client()
    s3.create_bucket(Bucket=BUCKET, ObjectLockEnabledForBucket=True)
    weak, strong = configuration(Mode="GOVERNANCE", Days=1), configuration(Mode="COMPLIANCE", Days=9)
    s3.put_object_lock_configuration(Bucket=BUCKET, ObjectLockConfiguration=weak)
    upload = Upload(s3, BUCKET).add(1, b"kept")
    s3.put_object_lock_configuration(Bucket=BUCKET, ObjectLockConfiguration=strong)
    upload.complete()
    head = s3.head_object(Bucket=BUCKET, Key="k")
    assert head["ObjectLockMode"] == "COMPLIANCE" and head["ObjectLockRetainUntilDate"] >= NOW + timedelta(9)


def test_a_copy_onto_itself_under_another_name_for_the_bucket_lifts_no_lock(launch):
    own = 'backend = "disk"\nowner = "alice"\nsource = "shared"\n'
    gateway = launch(start=False, tables=f"[buckets.{BUCKET}]\n{own}[buckets.alias]\n{own}")
    (gateway.root / "shared").mkdir()
    s3 = gateway.start().client()
    s3.put_bucket_versioning(Bucket=BUCKET, VersioningConfiguration={"Status": "Enabled"})
    s3.put_object_lock_configuration(Bucket=BUCKET, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled"})
    version = put(s3, "COMPLIANCE")
    s3.copy_object(Bucket="alias", Key="k", CopySource="alias/k", MetadataDirective="REPLACE")
    assert_locked(s3, version)


def test_creating_an_unlocked_bucket_again_does_not_promise_a_lock(gateway, s3):
    with s3_error(409, "BucketAlreadyOwnedByYou"):
        s3.create_bucket(Bucket=gateway.new_bucket(), ObjectLockEnabledForBucket=True)


def test_a_misplaced_default_retention_leaves_the_old_one(gateway, s3):
    default = configuration(Mode="GOVERNANCE", Days=5)
    s3.put_object_lock_configuration(Bucket=BUCKET, ObjectLockConfiguration=default)
    body = (
        b"<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled>"
        b"<DefaultRetention><Mode>COMPLIANCE</Mode><Days>9</Days></DefaultRetention></ObjectLockConfiguration>"
    )
    assert_error(gateway.call("PUT", f"/{BUCKET}?object-lock", body=body), 400, "MalformedXML")
    assert s3.get_object_lock_configuration(Bucket=BUCKET)["ObjectLockConfiguration"] == default
