"""What a bucket reports of itself: inventories, storage analysis, request metrics and its journal."""

import hashlib
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from urllib.parse import unquote

import pytest
from harness import ALICE, BOB, keys, read, s3_error, wait_until
from harness.access import Bucket, Site, allow, command, deny, document
from harness.fronting import AS_ORIGIN, in_front_of
from harness.multipart import Upload
from harness.running import admin, metric
from harness.tables import ask

ODD_KEYS = ['=1+1,"x"', "a b+c%41", "line\nbreak", "ü/李"]
TAG = {"Key": "team", "Value": "red"}
VERSIONED = {"VersioningConfiguration": {"Status": "Enabled"}}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("reports")) as running:
        yield running


@pytest.fixture(scope="module")
def s3(site):
    return site.client()


@pytest.fixture
def bucket(site, s3):
    """Its inventories go when the test ends, since `report` writes those of every bucket."""
    name = site.new_bucket()
    yield name
    for each in s3.list_bucket_inventory_configurations(Bucket=name).get("InventoryConfigurationList", []):
        s3.delete_bucket_inventory_configuration(Bucket=name, Id=each["Id"])


@pytest.fixture
def target(site):
    return site.new_bucket()


def inventory(target, format="CSV", destination=None, **changes):
    where = {"Bucket": f"arn:aws:s3:::{target}", "Format": format, "Prefix": "lists"} | (destination or {})
    return {
        "Id": "all",
        "IsEnabled": True,
        "IncludedObjectVersions": "Current",
        "Schedule": {"Frequency": "Daily"},
        "Destination": {"S3BucketDestination": where},
    } | changes


def take_stock(s3, bucket, *arguments, **changes):
    wanted = inventory(*arguments, **changes)
    s3.put_bucket_inventory_configuration(Bucket=bucket, Id=wanted["Id"], InventoryConfiguration=wanted)


def report(site):
    done = site.run("report")
    assert done.returncode == 0, done.stderr


def delivered(site, s3, target):
    """The latest manifest in a bucket, checked as a reader would, and the paths of its files."""
    # The gateway's own round, just after its start, may have written one for midnight too.
    key = max(key for key in keys(s3, target) if key.endswith("/manifest.json"))
    text = read(s3, target, key)
    assert (
        read(s3, target, key.replace(".json", ".checksum")).decode().strip() == hashlib.md5(text).hexdigest()
    )
    manifest = json.loads(text)
    for file in manifest["files"]:
        data = read(s3, target, file["key"])
        assert (file["size"], file["MD5checksum"]) == (len(data), hashlib.md5(data).hexdigest())
    return manifest | {"key": key}, [str(site.root / target / file["key"]) for file in manifest["files"]]


def test_duckdb_reads_a_csv_inventory_by_its_manifest(site, s3, bucket, target):
    for key in ODD_KEYS:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode(), StorageClass="STANDARD_IA")
    (site.root / bucket / "by-hand").write_bytes(b"put there by another program")
    take_stock(s3, bucket, target, OptionalFields=["ETag", "StorageClass", "Size", "LastModifiedDate"])
    report(site)
    manifest, files = delivered(site, s3, target)
    stamp = datetime.strptime(manifest["key"], f"lists/{bucket}/all/%Y-%m-%dT%H-%MZ/manifest.json")
    assert abs(stamp.replace(tzinfo=UTC).timestamp() - int(manifest["creationTimestamp"]) / 1000) < 99
    assert {
        "sourceBucket": bucket,
        "destinationBucket": f"arn:aws:s3:::{target}",
        "version": "2016-11-30",
        "fileFormat": "CSV",
        "fileSchema": "Bucket, Key, Size, LastModifiedDate, ETag, StorageClass",
    }.items() <= manifest.items()
    rows = ask(
        "SELECT Bucket, Key, Size, epoch_ms(LastModifiedDate), ETag, StorageClass"
        " FROM read_csv(?, header = false, names = ?)",
        files,
        manifest["fileSchema"].split(", "),
    )
    assert [(name, unquote(key), *rest) for name, key, *rest in rows] == [
        (
            bucket,
            it["Key"],
            it["Size"],
            round(it["LastModified"].timestamp() * 1000),
            it["ETag"][1:-1],
            it["StorageClass"],
        )
        for it in s3.list_objects_v2(Bucket=bucket)["Contents"]
    ]
    assert len(rows) == 5 and not any(key.startswith("=") for _, key, *_ in rows)


def test_duckdb_reads_a_parquet_inventory_of_every_version(site, s3, bucket, target):
    s3.put_bucket_versioning(Bucket=bucket, **VERSIONED)
    s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled"})
    until = datetime(2100, 1, 1, tzinfo=UTC)
    lock = {
        "ObjectLockMode": "GOVERNANCE",
        "ObjectLockRetainUntilDate": until,
        "ObjectLockLegalHoldStatus": "ON",
    }
    old = s3.put_object(Bucket=bucket, Key="in/a b", Body=b"old", ServerSideEncryption="AES256", **lock)
    marker = s3.delete_object(Bucket=bucket, Key="in/a b")
    parts = Upload(s3, bucket, "in/parts").add(1, b"parts").complete()
    s3.put_object(Bucket=bucket, Key="out", Body=b"")
    fields = ["Size", "IsMultipartUploaded", "EncryptionStatus", "ObjectOwner", *lock]
    take_stock(
        s3,
        bucket,
        target,
        "Parquet",
        IncludedObjectVersions="All",
        Filter={"Prefix": "in/"},
        OptionalFields=fields,
    )
    report(site)
    manifest, files = delivered(site, s3, target)
    assert manifest["fileFormat"] == "Parquet" and manifest["fileSchema"].startswith("message s3.inventory {")
    columns = "key, version_id, is_latest, is_delete_marker, size, is_multipart_uploaded, encryption_status"
    assert ask(f"SELECT {columns} FROM read_parquet(?)", files) == [
        ("in/a b", marker["VersionId"], True, True, None, None, None),
        ("in/a b", old["VersionId"], False, False, 3, False, "SSE-S3"),
        ("in/parts", parts["VersionId"], True, False, 5, True, "NOT-SSE"),
    ]
    columns = (
        "object_lock_mode, epoch(object_lock_retain_until_date), object_lock_legal_hold_status, object_owner"
    )
    assert ask(f"SELECT {columns} FROM read_parquet(?) WHERE size = 3", files) == [
        ("GOVERNANCE", until.timestamp(), "ON", ALICE.canonical_id)
    ]


def test_an_inventory_has_every_page_of_a_listing(site, s3, bucket, target):
    for number in range(2100):
        (site.root / bucket / f"{number:04}").touch()
    take_stock(s3, bucket, target, "Parquet")
    report(site)
    _, files = delivered(site, s3, target)
    assert ask("SELECT key FROM read_parquet(?)", files) == [(f"{number:04}",) for number in range(2100)]


def test_an_inventory_can_be_empty_encrypted_or_off(site, s3, bucket, target):
    take_stock(s3, bucket, target, destination={"Encryption": {"SSES3": {}}})
    take_stock(s3, bucket, target, Id="off", IsEnabled=False)
    report(site)
    manifest, files = delivered(site, s3, target)
    assert files == [] and keys(s3, target, Prefix=f"lists/{bucket}/off/") == []
    assert s3.head_object(Bucket=target, Key=manifest["key"])["ServerSideEncryption"] == "AES256"


def test_a_report_goes_only_where_the_buckets_owner_may_write(site, s3, bucket):
    bobs, bob = site.bucket(BOB), site.client(BOB)
    s3.put_object(Bucket=bucket, Key="k", Body=b"")

    def is_refused():
        done = site.run("report")
        return done.returncode != 0 and bucket in done.stderr and keys(bob, bobs.name) == []

    take_stock(s3, bucket, bobs.name)
    assert is_refused()
    take_stock(s3, bucket, bobs.name, destination={"AccountId": ALICE.id})
    from_there = {"ArnLike": {"aws:SourceArn": f"arn:aws:s3:::{bucket}"}}
    bob.put_bucket_policy(
        Bucket=bobs.name,
        Policy=document(allow("PutObject", f"arn:aws:s3:::{bobs.name}/lists/*", to="alice", when=from_there)),
    )
    assert is_refused()
    take_stock(s3, bucket, bobs.name, destination={"AccountId": BOB.id})
    report(site)
    assert len(delivered(site, bob, bobs.name)[1]) == 1


def test_an_upstreams_bucket_has_the_fields_that_its_listing_has(launch):
    origin = launch(**AS_ORIGIN)
    front = launch(**in_front_of(origin.url))
    s3, bucket, target = front.client(), front.new_bucket(), front.new_bucket()
    s3.put_object(Bucket=bucket, Key="k", Body=b"123")
    take_stock(s3, bucket, target, "Parquet", OptionalFields=["Size", "EncryptionStatus"])
    assert command("report", "--config", front.config).returncode == 0
    _, files = delivered(origin, s3, target)
    assert ask("FROM read_parquet(?)", files) == [(bucket, "k", 3, None)]


def test_the_gateway_writes_one_inventory_a_day_by_itself(launch):
    gateway = launch(tables='[lifecycle]\ninterval = "1s"\n')
    s3, bucket, target = gateway.client(), gateway.new_bucket(), gateway.new_bucket()
    s3.put_object(Bucket=bucket, Key="k", Body=b"")

    def written(name):
        listed = s3.list_objects_v2(Bucket=target, Prefix=f"lists/{bucket}/{name}/").get("Contents", [])
        return listed if any(each["Key"].endswith("T00-00Z/manifest.checksum") for each in listed) else None

    take_stock(s3, bucket, target)
    first = wait_until(lambda: written("all"), "the inventory is written")
    take_stock(s3, bucket, target, Id="later")
    wait_until(lambda: written("later"), "another round has passed")
    assert all(each in written("all") for each in first)


def test_an_invalid_configuration_leaves_the_old_one(s3, bucket, target):
    take_stock(s3, bucket, target)
    for status, code, name, wanted in [
        (400, "InvalidArgument", "all", inventory(target, Id="other")),
        (400, "InvalidArgument", "a/b", inventory(target, Id="a/b")),
        (400, "InvalidArgument", "all", inventory(target, destination={"Bucket": target})),
        (400, "MalformedXML", "all", inventory(target, "XML")),
        (400, "MalformedXML", "all", inventory(target, Schedule={"Frequency": "Hourly"})),
        (400, "MalformedXML", "all", inventory(target, IncludedObjectVersions="Some")),
        (501, "NotImplemented", "all", inventory(target, "ORC")),
        (501, "NotImplemented", "all", inventory(target, OptionalFields=["ObjectAccessControlList"])),
    ]:
        with s3_error(status, code):
            s3.put_bucket_inventory_configuration(Bucket=bucket, Id=name, InventoryConfiguration=wanted)
    assert s3.list_bucket_inventory_configurations(Bucket=bucket)["InventoryConfigurationList"] == [
        inventory(target)
    ]
    for operation in s3.get_bucket_inventory_configuration, s3.delete_bucket_inventory_configuration:
        with s3_error(404, "NoSuchConfiguration"):
            operation(Bucket=bucket, Id="other")


def test_analytics_sums_what_its_filter_covers_by_class_and_age(launch):
    gateway = launch(tables='[lifecycle]\ninterval = "1s"\n')
    s3, bucket, target = gateway.client(), gateway.new_bucket(), gateway.new_bucket()
    s3.put_object(Bucket=bucket, Key="in/new", Body=bytes(1 << 20), Tagging="team=red")
    s3.put_object(Bucket=bucket, Key="in/cool", Body=bytes(1 << 19), StorageClass="STANDARD_IA")
    s3.put_object(Bucket=bucket, Key="out", Body=b"left out", Tagging="team=red")
    old = gateway.root / bucket / "in/old"
    old.write_bytes(bytes(1 << 18))
    os.utime(old, (time.time() - 100 * 86400,) * 2)
    destination = {"S3BucketDestination": {"Bucket": f"arn:aws:s3:::{target}", "Format": "CSV"}}
    export = {"DataExport": {"OutputSchemaVersion": "V_1", "Destination": destination}}
    for name, covered, analysis in [
        ("ages", {"Prefix": "in/"}, export),
        ("red", {"And": {"Prefix": "in/", "Tags": [TAG]}}, {}),
    ]:
        wanted = {"Id": name, "Filter": covered, "StorageClassAnalysis": analysis}
        s3.put_bucket_analytics_configuration(Bucket=bucket, Id=name, AnalyticsConfiguration=wanted)

    assert wait_until(lambda: metric(gateway, "analytics_bytes", filter="red"), "it is analysed") == 1 << 20
    assert metric(gateway, "analytics_bytes", bucket=bucket, filter="ages", age="090-119") == 1 << 18
    file = gateway.root / target / keys(s3, target, Prefix=f"{bucket}/ages/")[0]
    assert ask(
        "SELECT StorageClass, ObjectAge, ObjectCount, Storage_MB FROM read_csv(?) ORDER BY ALL", str(file)
    ) == [
        ("STANDARD", "000-014", 1, 1),
        ("STANDARD", "090-119", 1, 0.25),
        ("STANDARD", "ALL", 2, 1.25),
        ("STANDARD_IA", "000-014", 1, 0.5),
        ("STANDARD_IA", "ALL", 1, 0.5),
    ]
    s3.delete_bucket_analytics_configuration(Bucket=bucket, Id="red")
    wait_until(lambda: b'filter="red"' not in admin(gateway, "/metrics").body, "its series go")


def measure(s3, bucket, name, **more):
    s3.put_bucket_metrics_configuration(Bucket=bucket, Id=name, MetricsConfiguration={"Id": name} | more)


def test_a_metrics_configuration_counts_the_requests_that_its_filter_covers(site, s3, bucket):
    s3.put_object(Bucket=bucket, Key="red", Body=b"123", Tagging="team=red")
    measure(s3, bucket, "docs", Filter={"Prefix": "docs/"})
    measure(s3, bucket, "red", Filter={"Tag": TAG})
    measure(s3, bucket, "whole")
    box = Bucket(site, bucket)
    box.must(ALICE, "PUT /docs/a", "12345")
    for call in "GET /docs/a", "GET /docs/a", "GET /docs/none", "GET /red", "GET ?list-type=2":
        box.ask(ALICE, call)

    def count(name, series="requests", **labels):
        return metric(site, f"bucket_{series}_total", bucket=bucket, filter=name, **labels)

    wait_until(lambda: count("whole", operation="GetObject") == 4, "the reads are counted")
    wait_until(lambda: count("whole", operation="ListObjectsV2") == 1, "the listing is counted")
    assert (count("docs"), count("docs", status=404), count("docs", operation="PutObject")) == (4, 1, 1)
    assert (count("docs", "received_bytes"), count("docs", "sent_bytes", status=200)) == (5, 10)
    assert (count("red"), count("red", "sent_bytes")) == (1, 3)
    s3.delete_bucket_metrics_configuration(Bucket=bucket, Id="docs")
    assert (count("docs"), count("red")) == (0, 1)


def test_configurations_are_listed_a_hundred_at_a_time(s3, bucket):
    names = [f"{number:03}" for number in range(101)]
    for name in names:
        measure(s3, bucket, name)
    first = s3.list_bucket_metrics_configurations(Bucket=bucket)
    last = s3.list_bucket_metrics_configurations(
        Bucket=bucket, ContinuationToken=first["NextContinuationToken"]
    )
    pages = [
        (page["IsTruncated"], [each["Id"] for each in page["MetricsConfigurationList"]])
        for page in (first, last)
    ]
    assert pages == [(True, names[:100]), (False, names[100:])]


def keep_journal(s3, bucket, target):
    where = {
        "TableBucketArn": f"arn:aws:s3tables:us-east-1:{ALICE.id}:bucket/{target}",
        "TableName": "changes",
    }
    s3.create_bucket_metadata_table_configuration(
        Bucket=bucket, MetadataTableConfiguration={"S3TablesDestination": where}
    )


def journal(gateway, target, columns, until):
    """The table's rows in their order, once it has one for the key `until`."""

    def rows():
        files = [str(path) for path in (gateway.root / target).glob("aws_s3_metadata/changes/data/*.parquet")]
        found = (
            ask(f"SELECT key, {columns} FROM read_parquet(?) ORDER BY sequence_number", files)
            if files
            else []
        )
        return found if until in (key for key, *_ in found) else None

    return wait_until(rows, f"the journal has {until}", 20)


def test_duckdb_reads_the_journal_of_a_buckets_changes(site, s3, bucket, target):
    s3.put_bucket_versioning(Bucket=bucket, **VERSIONED)
    s3.put_object(Bucket=bucket, Key="before", Body=b"")
    keep_journal(s3, bucket, target)
    put = s3.put_object(Bucket=bucket, Key="k", Body=b"12345", Metadata={"by": "ada"}, Tagging="team=red")
    s3.put_object_tagging(Bucket=bucket, Key="k", Tagging={"TagSet": [TAG | {"Value": "blue"}]})
    read(s3, bucket, "k")
    marker = s3.delete_object(Bucket=bucket, Key="k")["VersionId"]
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "k", "VersionId": put["VersionId"]}]})
    last = Upload(s3, bucket, "ü\n").add(1, b"123").complete()["VersionId"]

    columns = "record_type, version_id, is_delete_marker, size, is_multipart, object_tags ->> 'team'"
    assert journal(site, target, columns, "ü\n") == [
        ("k", "CREATE", put["VersionId"], False, 5, False, "red"),
        ("k", "UPDATE_METADATA", put["VersionId"], False, 5, False, "blue"),
        ("k", "DELETE", marker, True, None, None, None),
        ("k", "DELETE", put["VersionId"], None, None, None, None),
        ("ü\n", "CREATE", last, False, 3, True, None),
    ]
    columns = (
        "bucket, e_tag, user_metadata ->> 'by', requester, source_ip_address, request_id,"
        " epoch(record_timestamp)"
    )
    request = put["ResponseMetadata"]["RequestId"]
    assert journal(site, target, columns, "k")[0] == (
        *("k", bucket, put["ETag"][1:-1], "ada", ALICE.id, "127.0.0.1", request),
        pytest.approx(time.time(), abs=60),
    )


def test_a_table_needs_a_bucket_that_its_owner_may_write_and_is_set_once(site, s3, bucket, target):
    with s3_error(403, "AccessDenied"):
        keep_journal(s3, bucket, site.new_bucket(BOB))
    with s3_error(404, "NoSuchBucket"):
        keep_journal(s3, bucket, "no-such-bucket")
    with s3_error(404, "MetadataTableConfigurationNotFound"):
        s3.get_bucket_metadata_table_configuration(Bucket=bucket)
    keep_journal(s3, bucket, target)
    with s3_error(409, "InvalidBucketState"):
        keep_journal(s3, bucket, bucket)


def test_a_journal_in_its_own_bucket_leaves_itself_out(site, s3, bucket):
    keep_journal(s3, bucket, bucket)
    for key in "first", "second":
        s3.put_object(Bucket=bucket, Key=key, Body=b"")
        rows = journal(site, bucket, "record_type", key)
    assert rows == [("first", "CREATE"), ("second", "CREATE")]


def test_rows_outlast_a_closed_table_and_a_crash_and_come_once(launch):
    gateway = launch()
    s3, source, table = gateway.client(), *(Bucket(gateway, gateway.new_bucket()) for _ in range(2))
    keep_journal(s3, source.name, table.name)
    table.govern(deny("PutObject", "/*", to="*"))
    names = [f"{number:02}" for number in range(40)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(source.fill, names))
    state = s3.get_bucket_metadata_table_configuration(Bucket=source.name)[
        "GetBucketMetadataTableConfigurationResult"
    ]
    assert (state["Status"], state["Error"]["ErrorCode"]) == ("FAILED", "AccessDenied")
    gateway.kill()
    gateway.start()
    table.must(ALICE, "DELETE ?policy")
    source.fill("last")
    assert sorted(key for key, _ in journal(gateway, table.name, "size", "last")) == [*names, "last"]
