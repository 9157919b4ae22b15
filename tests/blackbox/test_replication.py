"""Replication: what arrives, with whose rights, and that an outage or a kill only delays it."""

import shutil
from datetime import UTC, datetime, timedelta

import pytest
from harness import BOB, Gateway, keys, read, s3_error
from harness.access import Bucket, allow, deny, document
from harness.multipart import SMALLEST_PART, Upload
from harness.origin import Hold, Origin, error, healthy, noise, table
from harness.running import eventually, metric
from harness.storage import (
    DISABLED,
    ENABLED,
    KEYS_FILE,
    MANAGED,
    contents,
    damage,
    far_backend,
    kms,
    versioned,
    write_keys,
)

DATA = noise(200_000, 1)
TAG = {"Key": "kind", "Value": "kept"}
SWEEPING = table("lifecycle", day="1s", interval="200ms")


def rule(target, prefix="", *, to=None, **more):
    """`to` adds to the Destination."""
    return {
        "Status": "Enabled",
        "Priority": 1,
        "Filter": {"Prefix": prefix},
        "DeleteMarkerReplication": ENABLED,
        "Destination": {"Bucket": f"arn:aws:s3:::{target}"} | (to or {}),
    } | more


class Source:
    """A new versioned bucket of alice's, or the one of that name, and a new `target` for its replicas."""

    def __init__(self, gateway, s3=None, name=None):
        self.gateway, self.s3 = gateway, s3 or gateway.client()
        self.name, self.target = versioned(gateway, self.s3, name), versioned(gateway, self.s3)

    def replicate(self, *rules):
        wanted = {"Role": "arn:aws:iam::111111111111:role/any", "Rules": [*rules] or [rule(self.target)]}
        self.s3.put_bucket_replication(Bucket=self.name, ReplicationConfiguration=wanted)
        return wanted

    def put(self, key, body=b"data", **options):
        return self.s3.put_object(Bucket=self.name, Key=key, Body=body, **options)["VersionId"]

    def delete(self, key, **options):
        self.s3.delete_object(Bucket=self.name, Key=key, **options)

    def status(self, key):
        return self.gateway.call("HEAD", f"/{self.name}/{key}").headers.get("x-amz-replication-status")

    def outcome(self, key):
        eventually(lambda: self.status(key) != "PENDING", f"{key} is no longer pending")
        return self.status(key)

    def drain(self, key="last"):
        """The queue keeps its order, so all is done once one more object has arrived."""
        self.put(key)
        assert self.outcome(key) == "COMPLETED"

    def history(self, bucket, key):
        """The ids of a key's versions, newest first, and for each of its markers whether it is current."""
        page = self.s3.list_object_versions(Bucket=bucket, Prefix=key)
        markers = [each["IsLatest"] for each in page.get("DeleteMarkers", [])]
        return [each["VersionId"] for each in page.get("Versions", [])], markers


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    made = Gateway(tmp_path_factory.mktemp("replicating"), tables=KEYS_FILE)
    write_keys(made, default=[noise(32, 1)], here=[noise(32, 2)], there=[noise(32, 3)])
    try:
        yield made.start()
    finally:
        made.kill()


@pytest.fixture(scope="module")
def s3(site):
    return site.client()


@pytest.fixture
def source(site, s3):
    return Source(site, s3)


@pytest.fixture
def origin(gateway):
    with Origin(gateway) as made:
        yield made


@pytest.fixture
def mirrored(launch, origin):
    """Starts a gateway on which the origin's bucket is `mirror`."""

    def start(tables=""):
        tables += far_backend(origin) + table("buckets.mirror", backend="far", source=origin.bucket.name)
        return launch(settings={"default_backend": "disk"}, tables=tables)

    return start


def test_an_invalid_configuration_leaves_the_old_one(site, s3, source):
    target = source.target
    good = source.replicate(rule(target, "a", ID="a", to={"StorageClass": "STANDARD_IA"}))
    for status, code, *rules in [
        (400, "InvalidRequest", rule("no-such-bucket")),
        (400, "InvalidRequest", rule(source.name)),
        (400, "InvalidRequest", rule(site.new_bucket())),
        (400, "InvalidRequest", rule(target, Filter={"Tag": TAG})),
        (400, "InvalidArgument", rule(target, to={"Bucket": target})),
        (400, "InvalidArgument", rule(target, ID="twice"), rule(target, ID="twice", Priority=2)),
        (400, "MalformedXML", rule(target, Prefix="both")),
        (400, "MalformedXML", rule(target, Status="enabled")),
        (501, "NotImplemented", rule(target, ExistingObjectReplication=ENABLED)),
    ]:
        with s3_error(status, code):
            source.replicate(*rules)
        assert s3.get_bucket_replication(Bucket=source.name)["ReplicationConfiguration"] == good
    with s3_error(400, "InvalidRequest"):
        s3.put_bucket_replication(Bucket=site.new_bucket(), ReplicationConfiguration=good)
    with s3_error(409, "InvalidBucketState"):
        s3.put_bucket_versioning(Bucket=source.name, VersioningConfiguration={"Status": "Suspended"})
    s3.delete_bucket_replication(Bucket=source.name)
    with s3_error(404, "ReplicationConfigurationNotFoundError"):
        s3.get_bucket_replication(Bucket=source.name)
    source.put("a")
    assert source.status("a") is None


def test_a_replica_is_its_original_in_all_but_its_status(site, s3, source):
    source.put("before")
    source.replicate()
    said = {"ContentType": "text/csv", "CacheControl": "no-cache", "Metadata": {"a": "b"}}
    source.put(
        "put", DATA, **said, Tagging="kind=kept", ChecksumAlgorithm="SHA256", StorageClass="ONEZONE_IA"
    )
    source.put("empty", b"")
    s3.copy_object(Bucket=source.name, Key="copy", CopySource=f"{source.name}/put")
    upload = Upload(s3, source.name, "parts", ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT")
    upload.add(1, SMALLEST_PART).add(2, DATA).complete()
    for key in "put", "empty", "copy", "parts":
        assert source.outcome(key) == "COMPLETED"
        ours, theirs = (
            s3.get_object(Bucket=bucket, Key=key, ChecksumMode="ENABLED")
            for bucket in (source.name, source.target)
        )
        assert ours.pop("Body").read() == theirs.pop("Body").read()
        assert theirs == ours | {
            "ReplicationStatus": "REPLICA",
            "ResponseMetadata": theirs["ResponseMetadata"],
        }
    assert read(s3, source.target, "parts", PartNumber=2) == (site.root / source.target / "put").read_bytes()
    assert source.status("before") is None and "before" not in keys(s3, source.target)


def test_filters_choose_the_objects_and_priority_the_rule(site, s3, source):
    second = versioned(site, s3)
    both = {"Filter": {"And": {"Prefix": "tagged", "Tags": [TAG]}}, "DeleteMarkerReplication": DISABLED}
    source.replicate(
        rule(source.target, "logs/"),
        rule(source.target, "logs/old/", Priority=2, to={"StorageClass": "GLACIER"}),
        rule(source.target, "off", Priority=3, Status="Disabled"),
        rule(source.target, Priority=4, **both),
        rule(second, "logs/old/", Priority=5),
    )
    source.put("tagged", Tagging="kind=kept")
    source.put("tagged-otherwise", Tagging="kind=other")
    source.put("off", Tagging="kind=kept")
    source.put("logs/old/a")
    source.drain("logs/new")
    arrived = {
        each["Key"]: each["StorageClass"] for each in s3.list_objects(Bucket=source.target)["Contents"]
    }
    assert arrived == {"logs/new": "STANDARD", "logs/old/a": "GLACIER", "tagged": "STANDARD"}
    assert keys(s3, second) == ["logs/old/a"]
    assert source.status("off") is source.status("tagged-otherwise") is None


def test_markers_follow_where_the_rule_says_and_a_destroyed_version_never(s3, source):
    source.replicate(
        rule(source.target), rule(source.target, "b", Priority=2, DeleteMarkerReplication=DISABLED)
    )
    first = {key: source.put(key) for key in "abc"}
    second = source.put("c")
    assert source.outcome("c") == "COMPLETED"
    source.delete("a")
    source.delete("b")
    source.delete("c", VersionId=second)
    source.drain()
    assert source.history(source.target, "a") == ([first["a"]], [True])
    assert source.history(source.target, "b") == ([first["b"]], [])
    assert source.history(source.target, "c") == ([second, first["c"]], [])


def test_later_tags_reach_the_replica_and_no_other_object(site, s3):
    names = site.new_bucket(), site.new_bucket()
    for name in names:
        s3.put_object(Bucket=name, Key="unrelated")
    source = Source(site, s3, names[0])
    source.replicate(rule(target := versioned(site, s3, names[1])))
    source.drain("k")
    for key in "k", "unrelated":
        s3.put_object_tagging(Bucket=source.name, Key=key, Tagging={"TagSet": [TAG]})
    source.drain()
    assert [s3.get_object_tagging(Bucket=target, Key=key)["TagSet"] for key in ("k", "unrelated")] == [
        [TAG],
        [],
    ]


def test_two_buckets_that_replicate_to_each_other_do_not_echo(site, s3, source):
    back = Source(site, s3, source.target)
    source.replicate()
    back.replicate(rule(source.name))
    ids = source.put("ours"), back.put("theirs")
    source.delete("ours")
    for side in source, back, source:
        side.drain()
    for bucket in source.name, back.name:
        assert source.history(bucket, "ours") == ([ids[0]], [True])
        assert source.history(bucket, "theirs") == ([ids[1]], [])


def test_replicas_stay_encrypted_and_kms_objects_go_only_when_asked(site, s3, source):
    asked = {"SourceSelectionCriteria": {"SseKmsEncryptedObjects": ENABLED}}
    rekeyed = {"EncryptionConfiguration": {"ReplicaKmsKeyID": "there"}}
    source.replicate(rule(source.target), rule(source.target, "asked", Priority=2, to=rekeyed, **asked))
    source.put("asked", DATA, **kms("here"))
    source.put("unasked", DATA, **kms("here"))
    Upload(s3, source.name, "managed", **MANAGED).add(1, DATA).complete()
    source.drain()
    assert keys(s3, source.target) == ["asked", "last", "managed"] and source.status("unasked") is None
    for key, name in ("asked", "there"), ("managed", None):
        got = s3.get_object(Bucket=source.target, Key=key)
        assert (got["Body"].read(), got.get("SSEKMSKeyId")) == (DATA, name)
        assert DATA[:32] not in (site.root / source.target / key).read_bytes()


def test_a_lock_is_replicated_to_a_bucket_that_has_locks(s3, source):
    for bucket in source.name, source.target:
        s3.put_object_lock_configuration(
            Bucket=bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled"}
        )
    source.replicate()
    end = datetime.now(UTC) + timedelta(1)
    version = source.put("k", ObjectLockMode="GOVERNANCE", ObjectLockRetainUntilDate=end)
    assert source.outcome("k") == "COMPLETED"
    with s3_error(403, "AccessDenied"):
        s3.delete_object(Bucket=source.target, Key="k", VersionId=version)


def test_another_account_must_allow_replicas_and_markers_and_can_be_given_them(site, source):
    bob = site.client(BOB)
    theirs = Bucket(site, versioned(site, bob, account=BOB))
    source.replicate(
        rule(theirs.name, to={"Account": BOB.id, "AccessControlTranslation": {"Owner": "Destination"}}),
        rule(theirs.name, "elsewhere", Priority=2, to={"Account": "333333333333"}),
    )
    failures = metric(site, "replications_total", result="failed")
    source.put("refused")
    assert source.outcome("refused") == "FAILED"
    assert metric(site, "replications_total", result="failed") == failures + 1
    statement = allow("ReplicateObject ObjectOwnerOverrideToBucketOwner", to="alice")
    theirs.must(BOB, "PUT ?policy", document(statement))
    source.put("elsewhere")
    source.put("allowed", DATA)
    source.delete("allowed")
    source.drain()
    assert source.status("elsewhere") == "FAILED"
    assert keys(bob, theirs.name) == ["allowed", "last"] and read(bob, theirs.name, "allowed") == DATA


def test_what_the_owner_may_not_read_is_not_replicated(site, s3, source):
    Bucket(site, source.name).govern(deny("GetObjectVersionForReplication", "/secret", to="*"))
    source.replicate()
    source.put("secret")
    source.drain()
    assert (source.status("secret"), keys(s3, source.target)) == ("FAILED", ["last"])


def test_an_upstream_catches_up_in_order_after_an_outage_and_a_kill(mirrored, origin):
    source = Source(mirrored())
    source.replicate(rule("mirror"))
    origin.down()
    for key, body in ("changed", b"old"), ("deleted", b""), ("changed", DATA), ("back", b"old"):
        source.put(key, body, Metadata={"a": "b"})
    source.delete("deleted")
    source.delete("back")
    source.put("back", b"new")
    assert source.status("back") == "PENDING"
    source.gateway.kill()
    origin.up()
    source.gateway.start()
    assert source.outcome("back") == "COMPLETED"
    assert contents(origin) == {"back": b"new", "changed": DATA}
    head = source.s3.head_object(Bucket="mirror", Key="changed")
    assert (head["ReplicationStatus"], head["Metadata"]) == ("REPLICA", {"a": "b"})


def test_a_restart_does_not_put_an_old_marker_over_a_newer_replica(mirrored, origin):
    source = Source(mirrored())
    source.replicate(rule(source.target, "k"), rule("mirror", "held", Priority=2))
    gate = origin.script(Hold(), on="PUT")
    source.put("held-1")
    eventually(lambda: gate.held, "the queue is held up")
    first = source.put("k")
    source.delete("k")
    second = source.put("k")
    source.put("held-2")
    later = origin.script(Hold(), on="PUT")
    gate.release()
    eventually(lambda: later.held, "all but the last task is done")
    source.gateway.kill()
    later.release()
    origin.script(healthy)
    source.gateway.start()
    assert source.outcome("held-2") == "COMPLETED"
    assert source.history(source.target, "k") == ([second, first], [False])


def test_a_restart_does_not_hide_a_version_that_has_reached_only_one_destination(mirrored, origin):
    source = Source(mirrored())
    source.replicate(rule(source.target), rule("mirror", Priority=2))
    gate = origin.script(Hold(), on="PUT")
    first = source.put("k")
    eventually(lambda: gate.held, "the queue is held up")
    source.delete("k")
    second = source.put("k")
    later = origin.script(Hold(), on="PUT")
    gate.release()
    eventually(lambda: later.held, "the second version is on its way to the mirror")
    source.gateway.kill()
    later.release()
    source.gateway.start()
    assert source.outcome("k") == "COMPLETED"
    assert source.history(source.target, "k") == ([second, first], [False])


def test_a_failing_upstream_is_waited_for_and_another_gets_its_replica_once(mirrored, origin):
    source = Source(mirrored(table("buckets.other", backend="far", source=f"{origin.bucket.name}/other")))
    source.replicate(rule("mirror"), rule("other", Priority=2))
    origin.script(error(500, "InternalError"), times=3, on="PUT /.*/other/")
    source.put("k")
    assert source.outcome("k") == "COMPLETED"
    assert contents(origin) == {"k": b"data", "other/k": b"data"}
    assert [each.method for each in origin.asked(f"{origin.bucket.name}/k")].count("PUT") == 1


def test_a_destination_whose_versioning_is_suspended_is_not_overwritten(s3, source):
    source.replicate()
    s3.put_bucket_versioning(Bucket=source.target, VersioningConfiguration={"Status": "Suspended"})
    s3.put_object(Bucket=source.target, Key="k", Body=b"its own")
    source.put("k")
    assert (source.outcome("k"), read(s3, source.target, "k")) == ("FAILED", b"its own")


def test_kills_while_the_queue_drains_lose_and_repeat_nothing(mirrored, origin):
    source = Source(gateway := mirrored())
    source.replicate(rule(source.target, "k"), rule("mirror", "gate", Priority=2))
    origin.down()
    source.put("gate")
    made = {f"k{number:02}": noise(300_000, number) for number in range(30)}
    ids = {key: source.put(key, body) for key, body in made.items()}
    gateway.kill()
    origin.up()
    for key in "k03", "k15":
        gateway.start()
        eventually((gateway.root / source.target / key).exists, f"{key} arrives")
        gateway.kill()
    gateway.start()
    for key, body in made.items():
        assert source.outcome(key) == "COMPLETED"
        assert source.history(source.target, key) == ([ids[key]], [])
        assert (gateway.root / source.target / key).read_bytes() == body


def test_the_sweep_replicates_in_order_what_a_lost_queue_held(mirrored, origin):
    source = Source(gateway := mirrored(SWEEPING))
    source.replicate(rule("mirror"))
    origin.down()
    ids = [source.put("k", body) for body in (b"old", b"new")]
    gateway.kill()
    shutil.rmtree(gateway.directory / "state/queues")
    origin.up()
    gateway.start()
    for version in ids:
        assert source.outcome(f"k?versionId={version}") == "COMPLETED"
    assert origin.ask("GET /k").body == b"new"


def test_lifecycle_spares_a_version_until_it_is_replicated(mirrored, origin):
    source = Source(mirrored(SWEEPING))
    source.replicate(rule("mirror", "a"))
    origin.down()
    for key in "a", "a", "b", "b":
        source.put(key)
    expiry = {"Status": "Enabled", "Filter": {}, "NoncurrentVersionExpiration": {"NoncurrentDays": 1}}
    source.s3.put_bucket_lifecycle_configuration(
        Bucket=source.name, LifecycleConfiguration={"Rules": [expiry]}
    )
    eventually(lambda: len(source.history(source.name, "b")[0]) == 1, "the sweep has passed")
    assert len(source.history(source.name, "a")[0]) == 2


def test_a_version_that_cannot_be_read_fails_and_holds_up_no_other(mirrored, origin):
    source = Source(gateway := mirrored())
    source.replicate(rule(source.target, "k"), rule("mirror", "gate", Priority=2))
    gate = origin.script(Hold(), on="PUT")
    source.put("gate")
    source.put("k-damaged", DATA, **MANAGED)
    damage(gateway.root / source.name / "k-damaged", 100_000)
    gate.release()
    source.drain("k-last")
    assert (source.status("k-damaged"), keys(source.s3, source.target)) == ("FAILED", ["k-last"])


def test_an_upstream_is_replicated_to_a_directory(mirrored):
    source = Source(gateway := mirrored(), name="mirror")
    source.replicate()
    source.put("k", DATA, Tagging="kind=kept")
    replica = gateway.root / source.target / "k"
    eventually(replica.exists, "the replica arrives")
    assert replica.read_bytes() == DATA
    assert source.s3.get_object_tagging(Bucket=source.target, Key="k")["TagSet"] == [TAG]
    source.delete("k")
    eventually(lambda: not replica.exists(), "the marker arrives")
