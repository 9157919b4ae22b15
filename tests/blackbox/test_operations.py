"""Every operation that boto3 has: each is called and has its effect, or is named as not built.

A test says which operations it `covers`, and fails unless each of those succeeded in it.
"""

import hashlib
import json
import re
from datetime import UTC, datetime, timedelta

import botocore.session
import libtorrent
import pytest
from botocore import xform_name
from harness import ALICE, BOB, keys, read, s3_error, wait_until
from harness.access import Bucket, Key, Site, allow, document, iam
from harness.gateway import CHECKOUT
from harness.multipart import SMALLEST_PART, Upload
from harness.running import metric
from harness.tables import ask, records
from harness.transforms import Webhook, shout

MODEL = botocore.session.get_session().get_service_model("s3")
# Those that Amazon has added to the API of late.
NOT_BUILT = {
    "CreateBucketMetadataConfiguration",
    "DeleteBucketMetadataConfiguration",
    "DeleteObjectAnnotation",
    "GetBucketAbac",
    "GetBucketDefaultStorageClass",
    "GetBucketMetadataConfiguration",
    "GetObjectAnnotation",
    "GetPart",
    "ListObjectAnnotations",
    "PutBucketAbac",
    "PutBucketDefaultStorageClass",
    "PutObjectAnnotation",
    "RenameObject",
    "UpdateBucketMetadataAnnotationTableConfiguration",
    "UpdateBucketMetadataInventoryTableConfiguration",
    "UpdateBucketMetadataJournalTableConfiguration",
    "UpdateObjectEncryption",
}
COVERED = {}
TOPIC = f"arn:aws:sns:us-east-1:{ALICE.id}:events"
TAGS = {"TagSet": [{"Key": "team", "Value": "red"}]}
ENABLED = {"Status": "Enabled"}


def covers(names):
    def note(test):
        COVERED[test.__name__] = set(names.split())
        return test

    return note


def of(verbs, noun):
    return " ".join(verb + noun for verb in verbs.split())


def named(kind):
    return f"{of('Put Get Delete', f'Bucket{kind}Configuration')} ListBucket{kind}Configurations"


@pytest.fixture(scope="module")
def webhook():
    with Webhook() as running:
        yield running


@pytest.fixture(scope="module")
def site(tmp_path_factory, webhook):
    tables = f"""
        {webhook.table("loud", "example-bucket")}
        [targets.events]
        type = "webhook"
        url = "{webhook.url}"
        arn = "{TOPIC}"
        secret = "known/to+both"
        [torrent]
        enabled = true
        [access_log]
        interval = "100ms"
    """
    settings = {"website_domains": ["sites.test"]}
    with Site(tmp_path_factory.mktemp("operations"), settings=settings, tables=tables) as running:
        webhook.attach(running)
        yield running


@pytest.fixture(scope="module")
def client(site):
    return site.client(signature=None, s3={"disable_s3_express_session_auth": True}, inject_host_prefix=False)


@pytest.fixture
def s3(client, request):
    succeeded = set()

    def note(http_response, model, **_):
        if http_response.status_code < 300:
            succeeded.add(model.name)

    client.meta.events.register("after-call.s3", note)
    yield client
    client.meta.events.unregister("after-call.s3", note)
    assert COVERED[request.node.name] - succeeded == set()


class At(Bucket):
    """A bucket on which boto3's operations are methods: `at.get_object(Key="k")`."""

    def __init__(self, site, s3):
        super().__init__(site, site.new_bucket())
        self.s3, self.arn, self.path = s3, f"arn:aws:s3:::{self.name}", site.root / self.name

    def __getattr__(self, operation):
        return lambda **fields: getattr(self.s3, operation)(Bucket=self.name, **fields)


@pytest.fixture
def at(site, s3):
    """A bucket that holds `k`."""
    return At(site, s3).fill("k")


@pytest.fixture
def other(site, s3):
    return At(site, s3)


def test_every_operation_is_covered_or_named_as_not_built():
    covered = set().union(*COVERED.values())
    assert sorted(covered) == sorted(set(MODEL.operation_names) - NOT_BUILT)


def test_the_compatibility_page_lists_the_operation_table_and_what_is_not_built():
    source = (CHECKOUT / "src/model/operation.rs").read_text()
    table = re.findall(r"^\s*(\w+)\s", re.search(r"^operations! \{$(.*?)^\}", source, re.M | re.S)[1], re.M)
    page = (CHECKOUT / "docs/compatibility.md").read_text()
    sections = dict(re.findall(r"^## ([^\n]*)\n(.*?)(?=^## |\Z)", page, re.M | re.S))
    first_cells = " ".join(re.findall(r"^\|([^|]*)\|", sections["Operations"], re.M))
    assert sorted(re.findall(r"`(\w+)`", first_cells)) == sorted(table)
    assert set(re.findall(r"`(\w+)`", sections["Not built"])) & set(MODEL.operation_names) == NOT_BUILT


def test_an_operation_that_is_not_built_says_so_and_passes_for_no_other(site):
    s3, box = site.client(parameter_validation=False), site.bucket().fill("k")
    given = {"Bucket": box.name, "Key": "k", "AnnotationName": "a", "UploadId": "u", "PartNumber": 1}
    for name in sorted(NOT_BUILT):
        taken = MODEL.operation_model(name).input_shape.members
        with s3_error(501, "NotImplemented"):
            getattr(s3, xform_name(name))(**{field: given[field] for field in given if field in taken})
    assert box.must(ALICE, "GET /k").body == b"k"


@covers("CreateBucket HeadBucket GetBucketLocation ListBuckets DeleteBucket")
def test_a_bucket_is_a_directory(site, s3):
    s3.create_bucket(Bucket="made", CreateBucketConfiguration={"LocationConstraint": "eu-west-1"})
    assert (site.root / "made").is_dir()
    assert s3.head_bucket(Bucket="made")["BucketRegion"] == "eu-west-1"
    assert s3.get_bucket_location(Bucket="made")["LocationConstraint"] == "eu-west-1"
    assert [bucket["Name"] for bucket in s3.list_buckets(Prefix="made")["Buckets"]] == ["made"]
    s3.delete_bucket(Bucket="made")
    assert not (site.root / "made").exists()


@covers(
    f"{of('Put Get Head Copy Delete', 'Object')} GetObjectAttributes ListObjects ListObjectsV2 DeleteObjects"
)
def test_an_object_is_a_file(at):
    at.put_object(Key="a/b", Body=b"data", Metadata={"by": "ada"})
    at.copy_object(Key="copy", CopySource=f"{at.name}/a/b")
    assert (at.path / "a/b").read_bytes() == at.get_object(Key="copy")["Body"].read() == b"data"
    assert at.head_object(Key="copy")["Metadata"] == {"by": "ada"}
    assert at.get_object_attributes(Key="copy", ObjectAttributes=["ObjectSize"])["ObjectSize"] == 4
    for listing in at.list_objects(), at.list_objects_v2():
        assert [each["Key"] for each in listing["Contents"]] == ["a/b", "copy", "k"]
    at.delete_object(Key="k")
    at.delete_objects(Delete={"Objects": [{"Key": "copy"}]})
    assert keys(at.s3, at.name) == ["a/b"] and not (at.path / "k").exists()


@covers(
    of("Create Complete Abort", "MultipartUpload")
    + " UploadPart UploadPartCopy ListParts ListMultipartUploads"
)
def test_parts_become_one_object_or_are_thrown_away(s3, at):
    kept, dropped = Upload(s3, at.name, "kept").add(1, SMALLEST_PART), Upload(s3, at.name, "dropped")
    s3.upload_part_copy(**kept.address, PartNumber=2, CopySource=f"{at.name}/k")
    assert [each["Key"] for each in at.list_multipart_uploads()["Uploads"]] == ["dropped", "kept"]
    kept.complete([{"PartNumber": part["PartNumber"], "ETag": part["ETag"]} for part in kept.listed()])
    s3.abort_multipart_upload(**dropped.address)
    assert read(s3, at.name, "kept") == SMALLEST_PART + b"k"
    assert "Uploads" not in at.list_multipart_uploads()


@covers(f"{of('Put Get', 'BucketAcl')} {of('Put Get', 'ObjectAcl')}")
def test_an_acl_lets_another_account_in(at):
    assert not at.may(BOB, "GET") and not at.may(BOB, "GET /k")
    at.put_bucket_acl(GrantRead=f"id={BOB.canonical_id}")
    at.put_object_acl(Key="k", GrantRead=f"id={BOB.canonical_id}")
    assert at.may(BOB, "GET") and at.may(BOB, "GET /k")
    for acl in at.get_bucket_acl(), at.get_object_acl(Key="k"):
        assert [grant["Grantee"]["ID"] for grant in acl["Grants"]] == [BOB.canonical_id]


@covers(f"{of('Put Get Delete', 'BucketPolicy')} GetBucketPolicyStatus")
def test_a_policy_decides_while_it_stands(at):
    policy = document(allow("GetObject", f"{at.arn}/*", to="*"))
    at.put_bucket_policy(Policy=policy)
    assert at.may(None, "GET /k") and at.get_bucket_policy_status()["PolicyStatus"]["IsPublic"]
    assert json.loads(at.get_bucket_policy()["Policy"]) == json.loads(policy)
    at.delete_bucket_policy()
    assert not at.may(None, "GET /k")


@covers(of("Put Get Delete", "PublicAccessBlock"))
def test_a_public_access_block_overrides_an_acl(at):
    at.put_object_acl(Key="k", ACL="public-read")
    at.put_public_access_block(PublicAccessBlockConfiguration={"IgnorePublicAcls": True})
    assert at.get_public_access_block()["PublicAccessBlockConfiguration"]["IgnorePublicAcls"]
    assert not at.may(None, "GET /k")
    at.delete_public_access_block()
    assert at.may(None, "GET /k")


@covers(of("Put Get Delete", "BucketOwnershipControls"))
def test_ownership_controls_turn_acls_off(at):
    at.put_object_acl(Key="k", ACL="public-read")
    controls = {"Rules": [{"ObjectOwnership": "BucketOwnerEnforced"}]}
    at.put_bucket_ownership_controls(OwnershipControls=controls)
    assert at.get_bucket_ownership_controls()["OwnershipControls"] == controls
    assert not at.may(None, "GET /k")
    at.delete_bucket_ownership_controls()
    assert at.may(None, "GET /k")


@covers(of("Put Get", "BucketRequestPayment"))
def test_a_requester_must_offer_to_pay(at):
    at.govern(allow(to="bob"))
    at.put_bucket_request_payment(RequestPaymentConfiguration={"Payer": "Requester"})
    assert at.get_bucket_request_payment()["Payer"] == "Requester"
    assert not at.may(BOB, "GET /k") and at.may(BOB, "GET /k", request_payer="requester")


@covers(f"{of('Put Get Delete', 'BucketTagging')} {of('Put Get Delete', 'ObjectTagging')}")
def test_tags_are_kept_and_a_policy_sees_an_objects(at):
    at.govern(allow("GetObject", "/*", to="bob", when={"StringEquals": {"s3:ExistingObjectTag/team": "red"}}))
    at.put_bucket_tagging(Tagging=TAGS)
    at.put_object_tagging(Key="k", Tagging=TAGS)
    assert at.get_bucket_tagging()["TagSet"] == at.get_object_tagging(Key="k")["TagSet"] == TAGS["TagSet"]
    assert at.may(BOB, "GET /k")
    at.delete_bucket_tagging()
    at.delete_object_tagging(Key="k")
    assert not at.may(BOB, "GET /k")
    with s3_error(404, "NoSuchTagSet"):
        at.get_bucket_tagging()


@covers(f"{of('Put Get', 'BucketVersioning')} ListObjectVersions")
def test_versioning_keeps_what_is_replaced(at):
    at.put_bucket_versioning(VersioningConfiguration=ENABLED)
    assert at.get_bucket_versioning()["Status"] == "Enabled"
    new = at.put_object(Key="k", Body=b"new")["VersionId"]
    assert [each["VersionId"] for each in at.list_object_versions()["Versions"]] == [new, "null"]
    assert at.get_object(Key="k", VersionId="null")["Body"].read() == b"k"


@covers(" ".join(of("Put Get", f"Object{what}") for what in ("LockConfiguration", "Retention", "LegalHold")))
def test_a_lock_stops_a_delete(at):
    at.put_bucket_versioning(VersioningConfiguration=ENABLED)
    lock = {"ObjectLockEnabled": "Enabled"}
    at.put_object_lock_configuration(ObjectLockConfiguration=lock)
    assert at.get_object_lock_configuration()["ObjectLockConfiguration"] == lock
    held, retained, free = (at.put_object(Key="k")["VersionId"] for _ in range(3))
    retention = {"Mode": "COMPLIANCE", "RetainUntilDate": datetime(2100, 1, 1, tzinfo=UTC)}
    at.put_object_retention(Key="k", VersionId=retained, Retention=retention)
    at.put_object_legal_hold(Key="k", VersionId=held, LegalHold={"Status": "ON"})
    assert at.get_object_retention(Key="k", VersionId=retained)["Retention"] == retention
    assert at.get_object_legal_hold(Key="k", VersionId=held)["LegalHold"] == {"Status": "ON"}
    assert [at.may(ALICE, f"DELETE /k?versionId={each}") for each in (held, retained, free)] == [
        False,
        False,
        True,
    ]


@covers(of("Put Get Delete", "BucketCors"))
def test_cors_rules_answer_a_preflight(at):
    rules = [{"AllowedOrigins": ["https://a.test"], "AllowedMethods": ["GET"]}]
    asked = {"origin": "https://a.test", "access-control-request-method": "GET"}
    at.put_bucket_cors(CORSConfiguration={"CORSRules": rules})
    assert at.get_bucket_cors()["CORSRules"] == rules
    assert (
        at.ask(None, "OPTIONS /k", headers=asked).headers["access-control-allow-origin"] == "https://a.test"
    )
    at.delete_bucket_cors()
    assert at.ask(None, "OPTIONS /k", headers=asked).status == 403


@covers(of("Put Get Delete", "BucketWebsite"))
def test_a_website_serves_its_index(at):
    host = {"host": f"{at.name}.sites.test"}
    at.put_object_acl(Key="k", ACL="public-read")
    at.put_bucket_website(WebsiteConfiguration={"IndexDocument": {"Suffix": "k"}})
    assert at.get_bucket_website()["IndexDocument"] == {"Suffix": "k"}
    assert at.ask(None, "GET ^/", headers=host).body == b"k"
    at.delete_bucket_website()
    assert at.ask(None, "GET ^/", headers=host).status == 404


def planned(at, days):
    """What a sweep would do in the bucket so many days from now."""
    then = f"{datetime.now(UTC) + timedelta(days):%Y-%m-%dT%H:%M:%SZ}"
    done = at.gateway.run(f"lifecycle dry-run --bucket {at.name} --at {then}")
    assert done.returncode == 0, done.stderr
    return [line for line in done.stdout.splitlines() if at.name in line]


@covers(f"{of('Put Get', 'BucketLifecycleConfiguration')} {of('Put Get Delete', 'BucketLifecycle')}")
def test_lifecycle_rules_date_an_objects_end(at):
    old = {"ID": "old", "Prefix": "k", "Expiration": {"Days": 9}} | ENABLED
    at.put_bucket_lifecycle(LifecycleConfiguration={"Rules": [old]})
    assert at.get_bucket_lifecycle()["Rules"] == [old]
    assert 'rule-id="old"' in at.head_object(Key="k")["Expiration"]
    new = {"ID": "new", "Filter": {"Prefix": "k"}, "Expiration": {"Days": 1}} | ENABLED
    at.put_bucket_lifecycle_configuration(LifecycleConfiguration={"Rules": [new]})
    assert at.get_bucket_lifecycle_configuration()["Rules"] == [new]
    assert len(planned(at, 3)) == 1
    at.delete_bucket_lifecycle()
    assert "Expiration" not in at.head_object(Key="k")


@covers(f"{of('Put Get', 'BucketNotificationConfiguration')} {of('Put Get', 'BucketNotification')}")
def test_a_notification_reaches_its_target(at, webhook):
    webhook.work = lambda job: None
    rule = {"Id": "new", "TopicArn": TOPIC, "Events": ["s3:ObjectCreated:*"]}
    at.put_bucket_notification_configuration(NotificationConfiguration={"TopicConfigurations": [rule]})
    assert at.get_bucket_notification_configuration()["TopicConfigurations"] == [rule]
    at.fill("announced")
    wait_until(lambda: any(b'"announced"' in job.body for job in webhook.jobs), "the event arrives")
    old = {"Id": "old", "Topic": TOPIC, "Events": ["s3:ObjectRemoved:*"]}
    at.put_bucket_notification(NotificationConfiguration={"TopicConfiguration": old})
    assert old.items() <= at.get_bucket_notification()["TopicConfiguration"].items()
    at.delete_object(Key="k")
    wait_until(lambda: any(b"ObjectRemoved:Delete" in job.body for job in webhook.jobs), "the event arrives")


@covers(of("Put Get", "BucketLogging"))
def test_logging_delivers_a_line_for_a_request(s3, at, other):
    other.govern(allow("PutObject", "/*", to={"Service": "logging.s3.amazonaws.com"}))
    wanted = {"TargetBucket": other.name, "TargetPrefix": "logs/"}
    at.put_bucket_logging(BucketLoggingStatus={"LoggingEnabled": wanted})
    assert wanted.items() <= at.get_bucket_logging()["LoggingEnabled"].items()
    request = at.must(ALICE, "GET /k").headers["x-amz-request-id"].encode()
    wait_until(
        lambda: any(request in read(s3, other.name, key) for key in keys(s3, other.name)), "it is logged"
    )


@covers("GetObjectTorrent")
def test_a_torrent_has_the_objects_hashes(at):
    at.put_object_acl(Key="k", ACL="public-read")
    torrent = libtorrent.bdecode(at.get_object_torrent(Key="k")["Body"].read())
    assert torrent[b"info"][b"pieces"] == hashlib.sha1(b"k").digest()


@covers(of("Put Get Delete", "BucketEncryption"))
def test_default_encryption_keeps_the_clear_text_off_the_disk(s3, at):
    default = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}
    at.put_bucket_encryption(ServerSideEncryptionConfiguration={"Rules": [default]})
    assert (
        default.items() <= at.get_bucket_encryption()["ServerSideEncryptionConfiguration"]["Rules"][0].items()
    )
    at.fill("sealed-text")
    at.delete_bucket_encryption()
    at.fill("clear-text")
    assert b"sealed-text" not in (at.path / "sealed-text").read_bytes()
    assert read(s3, at.name, "sealed-text") == b"sealed-text"
    assert (at.path / "clear-text").read_bytes() == b"clear-text"


@covers(of("Put Get Delete", "BucketReplication"))
def test_replication_copies_new_objects(s3, at, other):
    for each in at, other:
        each.put_bucket_versioning(VersioningConfiguration=ENABLED)
    rule = {"ID": "all", "Prefix": "", "Destination": {"Bucket": other.arn}} | ENABLED
    wanted = {"Role": iam("alice/any", "role"), "Rules": [rule]}
    at.put_bucket_replication(ReplicationConfiguration=wanted)
    assert at.get_bucket_replication()["ReplicationConfiguration"] == wanted
    at.fill("copied")
    assert wait_until(lambda: keys(s3, other.name), "the replica arrives") == ["copied"]
    assert read(s3, other.name, "copied") == b"copied"
    at.delete_bucket_replication()
    assert "ReplicationStatus" not in at.fill("later").head_object(Key="later")


@covers("RestoreObject")
def test_a_restore_opens_an_archived_object(s3, at):
    at.put_object(Key="k", Body=b"cold", StorageClass="GLACIER")
    with s3_error(403, "InvalidObjectState"):
        read(s3, at.name, "k")
    at.restore_object(Key="k", RestoreRequest={"Days": 1})
    assert read(s3, at.name, "k") == b"cold"


def set_named(at, kind, wanted):
    """Puts a configuration, and sees it come back alone and in the list."""
    name, field = xform_name(f"Bucket{kind}Configuration"), f"{kind}Configuration"
    getattr(at, f"put_{name}")(Id=wanted["Id"], **{field: wanted})
    assert getattr(at, f"get_{name}")(Id=wanted["Id"])[field] == wanted
    assert getattr(at, f"list_{name}s")()[f"{field}List"] == [wanted]


@covers(named("IntelligentTiering"))
def test_intelligent_tiering_archives_what_is_not_read(at):
    at.put_object(Key="idle", Body=b"idle", StorageClass="INTELLIGENT_TIERING")
    tierings = [{"Days": 90, "AccessTier": "ARCHIVE_ACCESS"}]
    set_named(at, "IntelligentTiering", {"Id": "cool", "Tierings": tierings} | ENABLED)
    assert planned(at, 89) == [] and ["idle" in line for line in planned(at, 92)] == [True]
    at.delete_bucket_intelligent_tiering_configuration(Id="cool")
    assert "has no lifecycle rules" in at.gateway.run(f"lifecycle dry-run --bucket {at.name}").stderr


def reported(site, target, pattern):
    """The files of that pattern that a round of reports writes."""
    for stale in target.path.rglob(pattern):
        stale.unlink()
    done = site.run("report")
    assert done.returncode == 0, done.stderr
    return [str(path) for path in target.path.rglob(pattern)]


@covers(named("Inventory"))
def test_an_inventory_lists_the_bucket(site, at, other):
    wanted = {
        "Id": "stock",
        "IsEnabled": True,
        "IncludedObjectVersions": "Current",
        "Filter": {"Prefix": "k"},
        "OptionalFields": ["Size", "ETag"],
        "Schedule": {"Frequency": "Weekly"},
        "Destination": {"S3BucketDestination": {"Bucket": other.arn, "Format": "Parquet"}},
    }
    set_named(at, "Inventory", wanted)
    assert ask("SELECT DISTINCT key, size FROM read_parquet(?)", reported(site, other, "*.parquet")) == [
        ("k", 1)
    ]
    at.delete_bucket_inventory_configuration(Id="stock")
    assert reported(site, other, "*.parquet") == []


@covers(named("Analytics"))
def test_analytics_exports_the_buckets_ages(site, at, other):
    destination = {"S3BucketDestination": {"Bucket": other.arn, "Format": "CSV"}}
    export = {"DataExport": {"OutputSchemaVersion": "V_1", "Destination": destination}}
    set_named(at, "Analytics", {"Id": "ages", "StorageClassAnalysis": export})
    rows = ask("SELECT ObjectAge, ObjectCount FROM read_csv(?)", reported(site, other, "*.csv"))
    assert rows == [("000-014", 1), ("ALL", 1)]
    at.delete_bucket_analytics_configuration(Id="ages")
    assert reported(site, other, "*.csv") == []


@covers(named("Metrics"))
def test_a_metrics_configuration_is_a_series(site, at):
    set_named(at, "Metrics", {"Id": "ks", "Filter": {"Prefix": "k"}})
    at.fill("other", "k")
    assert wait_until(lambda: metric(site, "bucket_requests_total", bucket=at.name), "it is counted") == 1
    at.delete_bucket_metrics_configuration(Id="ks")
    assert metric(site, "bucket_requests_total", bucket=at.name) == 0


@covers(of("Create Get Delete", "BucketMetadataTableConfiguration"))
def test_a_metadata_table_records_changes(at, other):
    where = {"TableBucketArn": other.arn, "TableName": "changes"}
    at.create_bucket_metadata_table_configuration(MetadataTableConfiguration={"S3TablesDestination": where})
    state = at.get_bucket_metadata_table_configuration()["GetBucketMetadataTableConfigurationResult"]
    assert state["Status"] == "ACTIVE"
    assert where.items() <= state["MetadataTableConfigurationResult"]["S3TablesDestinationResult"].items()
    at.delete_object(Key="k")
    [file] = wait_until(lambda: list(other.path.rglob("*.parquet")), "the table is written")
    assert ask("SELECT key, record_type FROM read_parquet(?)", str(file)) == [("k", "DELETE")]
    at.delete_bucket_metadata_table_configuration()
    with s3_error(404, "MetadataTableConfigurationNotFound"):
        at.get_bucket_metadata_table_configuration()


@covers(of("Put Get", "BucketAccelerateConfiguration"))
def test_acceleration_turns_the_cache_on_and_off(at):
    def fetched():
        answer = at.must(ALICE, "GET /k")
        return answer.body, answer.headers.get("cache-status", "").removeprefix("bucketgate; ")

    assert "Status" not in at.get_bucket_accelerate_configuration() and fetched() == (b"k", "")
    at.put_bucket_accelerate_configuration(AccelerateConfiguration=ENABLED)
    assert at.get_bucket_accelerate_configuration()["Status"] == "Enabled"
    assert [fetched(), fetched()] == [(b"k", "fwd=uri-miss"), (b"k", "hit")]
    at.put_bucket_accelerate_configuration(AccelerateConfiguration={"Status": "Suspended"})
    at.put_object(Key="k", Body=b"new")
    assert fetched() == (b"new", "")
    at.put_bucket_accelerate_configuration(AccelerateConfiguration=ENABLED)
    assert fetched() == (b"new", "fwd=uri-miss")


@covers("SelectObjectContent")
def test_select_filters_an_object(s3, at):
    at.put_object(Key="k", Body=b"a,b\n1,2\n3,4\n")
    assert records(s3, at.name, "k", "SELECT b FROM S3Object WHERE a = '3'") == [{"b": "4"}]


@covers("CreateSession ListDirectoryBuckets")
def test_a_session_opens_a_directory_bucket(site, s3):
    box = Bucket(site, "quick--use1-az4--x-s3")
    layout = {"Location": {"Type": "AvailabilityZone", "Name": "use1-az4"}, "Bucket": {"Type": "Directory"}}
    s3.create_bucket(Bucket=box.name, CreateBucketConfiguration=layout)
    assert [bucket["Name"] for bucket in s3.list_directory_buckets()["Buckets"]] == [box.name]
    given = s3.create_session(Bucket=box.name, SessionMode="ReadOnly")["Credentials"]
    key = Key(given["AccessKeyId"], given["SecretAccessKey"], given["SessionToken"])
    assert box.fill("k").may(key, "GET /k") and not box.may(key, "PUT /k")


@covers("WriteGetObjectResponse")
def test_a_webhook_answers_a_get(site, s3, webhook):
    webhook.s3, webhook.work = s3, shout
    site.example.fill("quiet")
    assert read(s3, "loud", "quiet") == b"QUIET"
    next(job for job in webhook.jobs if job.token).done.result(10)
