"""Lifecycle rules: what the dry run says of a date, and what the sweep does when a day lasts a second."""

import re
import time
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

import pytest
from disks import snapshot
from harness import keys, s3_error, wait_until
from harness.access import command
from harness.fronting import AS_ORIGIN, in_front_of
from harness.multipart import Upload
from harness.origin import table
from harness.storage import MANAGED
from harness.tracing import attached

TAG = {"Key": "kind", "Value": "scratch"}
DAY = {"Expiration": {"Days": 1}}
UPLOADS = {"AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}}
FAST = '[lifecycle]\nday = "1s"\ninterval = "1s"\n'


def rule(name, where=None, **actions):
    """By default it covers the keys that start with its name."""
    return {"ID": name, "Status": "Enabled", "Filter": {"Prefix": name} if where is None else where} | actions


def govern(s3, bucket, *rules):
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})


def versions(s3, bucket):
    page = s3.list_object_versions(Bucket=bucket)
    return [[each["Key"] for each in page.get(kind, [])] for kind in ("Versions", "DeleteMarkers")]


def test_an_invalid_configuration_leaves_the_old_one(s3, bucket):
    good = [
        rule("a", **DAY),
        rule("b", {"And": {"Prefix": "b", "Tags": [TAG], "ObjectSizeLessThan": 9}}, **DAY),
    ]
    govern(s3, bucket, *good)
    for code, *rules in [
        ("InvalidArgument", rule("a", **DAY), rule("a", **DAY)),
        ("InvalidArgument", rule("a" * 256, **DAY)),
        ("InvalidArgument", rule("a", Expiration={"Days": 0})),
        ("InvalidArgument", rule("a", Expiration={"Date": "2030-01-01T12:00:00Z"})),
        ("MalformedXML", rule("a", Status="enabled", **DAY)),
        ("MalformedXML", rule("a", {"Prefix": "a", "Tag": TAG}, **DAY)),
        ("MalformedXML",),
        ("InvalidRequest", rule("a")),
        ("InvalidRequest", rule("a", {"Tag": TAG}, **UPLOADS)),
    ]:
        with s3_error(400, code):
            govern(s3, bucket, *rules)
        assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == good
    s3.delete_bucket_lifecycle(Bucket=bucket)
    with s3_error(404, "NoSuchLifecycleConfiguration"):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)


def test_an_answer_names_the_earliest_expiry_rounded_up_to_midnight(s3, bucket):
    govern(s3, bucket, rule("lo", Expiration={"Days": 9}), rule("logs", Expiration={"Days": 3}))
    key = {"Bucket": bucket, "Key": "logs/a"}
    for answer in s3.put_object(**key), s3.get_object(**key), (head := s3.head_object(**key)):
        date, name = re.fullmatch(r'expiry-date="(.*)", rule-id="(.*)"', answer["Expiration"]).groups()
        midnight = head["LastModified"].replace(hour=0, minute=0, second=0) + timedelta(4)
        assert (parsedate_to_datetime(date), name) == (midnight, "logs")
    assert "Expiration" not in s3.put_object(Bucket=bucket, Key="other")


def test_the_sweep_removes_what_an_enabled_rule_covers(launch):
    gateway = launch(tables=FAST)
    s3, bucket = gateway.client(), gateway.new_bucket()
    kept = {"disabled": 0, "future": 0, "other": 0, "size-3": 3, "size-5": 5, "young": 0}
    for key, size in (kept | {"age/a": 0, "past": 0, "size-4": 4}).items():
        s3.put_object(Bucket=bucket, Key=key, Body=bytes(size), Tagging="kind=other")
    s3.put_object(Bucket=bucket, Key="tagged", Tagging="kind=scratch")
    for key in "other", "upload":
        Upload(s3, bucket, key).add(1, b"part")
    govern(
        s3,
        bucket,
        rule("age/", **DAY),
        rule("young", Expiration={"Days": 3600}),
        rule("disabled", Status="Disabled", **DAY),
        rule("past", Expiration={"Date": "2020-01-01T00:00:00Z"}),
        rule("future", Expiration={"Date": "2200-01-01T00:00:00Z"}),
        rule("size", {"And": {"ObjectSizeGreaterThan": 3, "ObjectSizeLessThan": 5}}, **DAY),
        rule("tag", {"Tag": TAG}, **DAY),
        rule("upload", **UPLOADS),
    )
    # A sweep does uploads last, and these are younger than every object.
    wait_until(lambda: len(s3.list_multipart_uploads(Bucket=bucket)["Uploads"]) < 2, "an upload is aborted")
    assert [each["Key"] for each in s3.list_multipart_uploads(Bucket=bucket)["Uploads"]] == ["other"]
    assert keys(s3, bucket) == list(kept)


def test_the_sweep_removes_old_versions_and_lone_markers_but_nothing_locked(launch):
    s3, bucket = launch(tables=FAST).client(), "locked"
    s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    retained = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": datetime.now(UTC) + timedelta(1)}
    s3.put_object(Bucket=bucket, Key="old/held", ObjectLockLegalHoldStatus="ON")
    s3.put_object(Bucket=bucket, Key="old/retained", **retained)
    recent = [s3.put_object(Bucket=bucket, Key="recent")["VersionId"] for _ in range(4)]
    for key in "current", "old/plain", "old/plain", "old/wholly":
        s3.put_object(Bucket=bucket, Key=key)
    for key in "old/held", "old/retained", "old/wholly":
        s3.delete_object(Bucket=bucket, Key=key)
    markers = {"ExpiredObjectDeleteMarker": True}
    govern(
        s3,
        bucket,
        rule("current", **DAY),
        rule("old/", NoncurrentVersionExpiration={"NoncurrentDays": 1}, Expiration=markers),
        rule("recent", NoncurrentVersionExpiration={"NoncurrentDays": 1, "NewerNoncurrentVersions": 2}),
    )
    wait_until(lambda: "old/wholly" not in versions(s3, bucket)[1], "the lone marker has gone")
    left = ["current", "old/held", "old/plain", "old/retained", *["recent"] * 3]
    assert versions(s3, bucket) == [left, ["current", "old/held", "old/retained"]]
    listed = s3.list_object_versions(Bucket=bucket, Prefix="recent")["Versions"]
    assert [each["VersionId"] for each in listed] == recent[:0:-1]


@pytest.mark.parametrize("backend", ["posix", "s3"])
def test_the_sweep_spares_what_became_current_after_it_was_listed(launch, backend):
    store = launch(**AS_ORIGIN) if backend == "s3" else launch(tables=FAST)
    gateway = launch(**in_front_of(store.url, FAST)) if backend == "s3" else store
    s3, bucket = gateway.client(), gateway.new_bucket()
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    for key in [*(f"a{number:02}" for number in range(30)), "z"] * 2 + ["undeleted"]:
        s3.put_object(Bucket=bucket, Key=key)
    marker = s3.delete_object(Bucket=bucket, Key="undeleted")["VersionId"]
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Suspended"})
    s3.delete_object(Bucket=bucket, Key="rewritten")
    # All become due, and the keys in front then hold the sweep up.
    time.sleep(2)
    markers = {"ExpiredObjectDeleteMarker": True}
    with attached(store, "unlinkat", inject="unlinkat:delay_enter=60ms"):
        govern(
            s3, bucket, rule("all", {}, NoncurrentVersionExpiration={"NoncurrentDays": 1}, Expiration=markers)
        )
        wait_until(lambda: versions(s3, bucket)[0].count("a00") == 1, "the sweep has begun")
        s3.delete_object(Bucket=bucket, Key="undeleted", VersionId=marker)
        s3.put_object(Bucket=bucket, Key="rewritten")
    wait_until(lambda: versions(s3, bucket)[0].count("z") == 1, "the sweep has ended")
    assert keys(s3, bucket)[-3:] == ["rewritten", "undeleted", "z"]


@pytest.mark.parametrize("rate", [1, 1000], ids=["paged", "whole"])
def test_a_dry_run_says_what_is_due_at_a_time_and_changes_nothing(launch, rate):
    gateway = launch(tables=f"[lifecycle]\nrate = {rate}\n")
    s3, bucket = gateway.client(), gateway.new_bucket()
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    old, _, _ = (s3.put_object(Bucket=bucket, Key="a\nb")["VersionId"] for _ in range(3))
    upload, noncurrent = Upload(s3, bucket), {"NoncurrentDays": 5, "NewerNoncurrentVersions": 1}
    govern(
        s3,
        bucket,
        rule("all", {}, Expiration={"Days": 10}, NoncurrentVersionExpiration=noncurrent, **UPLOADS),
    )
    gateway.stop()
    before = snapshot(gateway.directory)
    steps = [
        f"expire\t{bucket}\ta%0Ab\t-\tall",
        f"remove_version\t{bucket}\ta%0Ab\t{old}\tall",
        f"abort_upload\t{bucket}\tk\t{upload.id}\tall",
    ]
    for days, due in (0, []), (3, steps[2:]), (7, steps[1:]), (12, steps):
        at = (datetime.now(UTC) + timedelta(days)).isoformat()
        done = command("lifecycle", "dry-run", "--config", gateway.config, "--bucket", bucket, "--at", at)
        assert (done.returncode, done.stdout.splitlines()) == (0, due), done.stderr
    assert snapshot(gateway.directory) == before


def test_newer_versions_are_kept_when_a_page_ends_on_the_null_version(launch):
    gateway = launch(tables=FAST + "rate = 4\n")
    s3, bucket = gateway.client(), gateway.new_bucket()
    s3.put_object(Bucket=bucket, Key="k")
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    kept = [s3.put_object(Bucket=bucket, Key="k")["VersionId"] for _ in range(3)][::-1]
    s3.put_object(Bucket=bucket, Key="last")
    time.sleep(2)  # Every version is old enough by the first sweep, so only the count protects any.
    noncurrent = {"NoncurrentDays": 1, "NewerNoncurrentVersions": 2}
    govern(s3, bucket, rule("k", NoncurrentVersionExpiration=noncurrent), rule("last", **DAY))
    wait_until(lambda: "last" in versions(s3, bucket)[1], "the sweep has passed k")
    listed = s3.list_object_versions(Bucket=bucket, Prefix="k")["Versions"]
    assert [each["VersionId"] for each in listed] == kept


def test_a_transition_leaves_a_file_that_someone_wrote_over_an_encrypted_object(launch):
    gateway = launch(tables=FAST + table("storage_classes.STANDARD_IA", backend="disk", source="cool"))
    s3, bucket, theirs = gateway.client(), gateway.new_bucket(), b"theirs" * 1000
    for key in "edited", "intact":
        s3.put_object(Bucket=bucket, Key=key, Body=b"ours", **MANAGED)
    (gateway.root / bucket / "edited").write_bytes(theirs)
    step = {"Date": "2020-01-01T00:00:00Z", "StorageClass": "STANDARD_IA"}
    govern(s3, bucket, rule("all", {}, Transitions=[step]))
    # A sweep goes through the keys in order.
    wait_until(lambda: not (gateway.root / bucket / "intact").stat().st_size, "the later key is moved")
    assert (gateway.root / bucket / "edited").read_bytes() == theirs
