"""Storage classes: where the bytes are, when they may be read, and that no move loses them."""

import os
import shutil
import time

import pytest
from harness import ALICE, BOB, Gateway, Response, assert_error, keys, read, s3_error
from harness.commands import run, scan
from harness.multipart import SMALLEST_PART, Upload
from harness.origin import Front, Hold, Origin, error, healthy, noise, table
from harness.running import edit, eventually, reload
from harness.storage import ENABLED, MANAGED, contents, far_backend, files, flip, versioned

DATA = noise(200_000, 1)
# A day lasts a second.
SWEEPING = table("lifecycle", day="1s", interval="200ms")
PAST, FUTURE = "2020-01-01T00:00:00Z", "2200-01-01T00:00:00Z"
PLACES = {"STANDARD_IA": "cool", "GLACIER": "cold", "DEEP_ARCHIVE": "frozen"}
MAPPED = "".join(
    table(f"storage_classes.{name}", backend="disk", source=place) for name, place in PLACES.items()
)


def moving(storage_class, prefix="", date=PAST):
    steps = [{"Date": date, "StorageClass": storage_class}]
    return {"Status": "Enabled", "Filter": {"Prefix": prefix}, "Transitions": steps}


class Shelf:
    """A new bucket of alice's, seen through S3 and on the disk."""

    def __init__(self, gateway, s3=None):
        self.gateway, self.s3, self.name = gateway, s3 or gateway.client(), gateway.new_bucket()
        self.path = gateway.root / self.name

    def put(self, key, body=DATA, **options):
        return self.s3.put_object(Bucket=self.name, Key=key, Body=body, **options)

    def read(self, key, **options):
        return read(self.s3, self.name, key, **options)

    def head(self, key, **options):
        return self.s3.head_object(Bucket=self.name, Key=key, **options)

    def restore(self, key, **request):
        answer = self.s3.restore_object(Bucket=self.name, Key=key, RestoreRequest=request)
        return answer["ResponseMetadata"]["HTTPStatusCode"]

    def govern(self, *rules):
        self.s3.put_bucket_lifecycle_configuration(Bucket=self.name, LifecycleConfiguration={"Rules": rules})

    def moved(self, *keys):
        eventually(lambda: not any((self.path / key).stat().st_size for key in keys), f"{keys} are moved")

    def copies(self, place):
        return sorted((self.gateway.root / place / self.name).glob("[0-9a-f]*"))

    def held(self, place):
        return sorted(path.read_bytes() for path in self.copies(place))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    made = Gateway(tmp_path_factory.mktemp("classes"), tables=MAPPED + SWEEPING)
    try:
        yield made.start()
    finally:
        made.kill()


@pytest.fixture(scope="module")
def s3(site):
    return site.client()


@pytest.fixture
def shelf(site, s3):
    return Shelf(site, s3)


@pytest.fixture
def origin(gateway):
    with Origin(gateway) as made:
        yield made


@pytest.fixture
def offsite(launch, origin):
    """A bucket on a gateway that keeps STANDARD_IA at the origin."""
    mapped = table("storage_classes.STANDARD_IA", backend="far", source=origin.bucket.name)
    return Shelf(launch(settings={"default_backend": "disk"}, tables=far_backend(origin) + mapped + SWEEPING))


def test_a_transition_moves_the_bytes_and_changes_nothing_else_but_the_class(site, s3, shelf):
    shelf.put("put", ContentType="text/csv", Metadata={"a": "b"}, Tagging="a=b", ACL="public-read")
    shelf.put("sealed", **MANAGED)
    Upload(s3, shelf.name, "parts").add(1, SMALLEST_PART).add(2, DATA).complete()
    (shelf.path / "dropped").write_bytes(DATA)
    (shelf.path / "dropped").chmod(0o640)
    shelf.put("zz-stays")
    names = ["dropped", "parts", "put", "sealed"]
    stored = sorted((shelf.path / key).read_bytes() for key in names)
    before = {key: shelf.head(key, ChecksumMode="ENABLED") for key in names}
    shelf.govern(*(moving("STANDARD_IA", key) for key in names), moving("GLACIER", date=FUTURE))
    shelf.moved(*names)
    scan(site.root)
    assert shelf.held("cool") == stored and (shelf.path / "zz-stays").read_bytes() == DATA
    for key in names:
        after = shelf.head(key, ChecksumMode="ENABLED")
        assert after == before[key] | {
            "StorageClass": "STANDARD_IA",
            "ResponseMetadata": after["ResponseMetadata"],
        }
        assert shelf.read(key, Range="bytes=-70000") == DATA[-70000:]
    assert shelf.read("parts", PartNumber=2) == shelf.read("sealed") == DATA
    assert site.call("GET", f"/{shelf.name}/put", account=None).body == DATA
    assert (shelf.path / "dropped").stat().st_mode & 0o777 == 0o640
    listed = s3.list_objects_v2(Bucket=shelf.name)["Contents"][:4]
    assert [(each["Size"], each["StorageClass"]) for each in listed] == [
        (before[key]["ContentLength"], "STANDARD_IA") for key in names
    ]


def test_an_object_only_gets_colder_and_leaves_no_copy_behind(shelf):
    shelf.put("a", StorageClass="STANDARD_IA")
    shelf.put("b", b"frozen", StorageClass="DEEP_ARCHIVE")
    shelf.put("c", b"unmapped", StorageClass="STANDARD_IA")
    shelf.moved("a", "b", "c")
    shelf.govern(moving("GLACIER", "a"), moving("GLACIER", "b"), moving("GLACIER_IR", "c"))
    eventually(lambda: not shelf.copies("cool"), "the warmer copies are gone")
    assert [shelf.head(key)["StorageClass"] for key in "abc"] == ["GLACIER", "DEEP_ARCHIVE", "GLACIER_IR"]
    assert (shelf.held("cold"), shelf.held("frozen")) == ([DATA], [b"frozen"])
    assert (shelf.path / "c").read_bytes() == shelf.read("c") == b"unmapped"


def test_intelligent_tiering_is_warmer_than_one_zone(shelf):
    shelf.put("a", StorageClass="ONEZONE_IA")
    shelf.put("b", StorageClass="INTELLIGENT_TIERING")
    shelf.govern(moving("INTELLIGENT_TIERING", "a"), moving("ONEZONE_IA", "b"))
    eventually(lambda: shelf.head("b")["StorageClass"] == "ONEZONE_IA", "b has changed its class")
    assert shelf.head("a")["StorageClass"] == "ONEZONE_IA"


def test_old_versions_move_by_their_own_rule_and_can_become_current_again(site, s3, shelf):
    versioned(site, s3, shelf.name)
    ids = [shelf.put("k", body)["VersionId"] for body in (b"first", b"second", b"third")]
    step = {"NoncurrentDays": 0, "StorageClass": "STANDARD_IA"}
    shelf.govern({"Status": "Enabled", "Filter": {}, "NoncurrentVersionTransitions": [step]})
    eventually(lambda: sum(path.stat().st_size for path in files(shelf.path)) == 5, "the old ones are moved")
    assert shelf.held("cool") == [b"first", b"second"] and (shelf.path / "k").read_bytes() == b"third"
    s3.delete_bucket_lifecycle(Bucket=shelf.name)
    s3.delete_object(Bucket=shelf.name, Key="k", VersionId=ids[2])
    assert shelf.read("k") == b"second"
    s3.delete_object(Bucket=shelf.name, Key="k")
    assert shelf.read("k", VersionId=ids[1]) == b"second"
    s3.delete_object(Bucket=shelf.name, Key="k", VersionId=ids[1])
    assert shelf.held("cool") == [shelf.read("k", VersionId=ids[0])] == [b"first"]


def test_every_way_to_destroy_an_object_frees_its_moved_bytes(s3, shelf):
    names = ["put", "copy", "parts", "delete", "batch", "expire"]
    for key in names:
        shelf.put(key, StorageClass="STANDARD_IA")
    shelf.moved(*names)
    with s3_error(412, "PreconditionFailed"):
        shelf.put("put", IfNoneMatch="*")
    assert len(shelf.copies("cool")) == len(names)
    shelf.put("put", b"new")
    s3.copy_object(Bucket=shelf.name, Key="copy", CopySource=f"{shelf.name}/copy", StorageClass="STANDARD")
    Upload(s3, shelf.name, "parts").add(1, b"new").complete()
    s3.delete_object(Bucket=shelf.name, Key="delete")
    s3.delete_objects(Bucket=shelf.name, Delete={"Objects": [{"Key": "batch"}]})
    assert len(shelf.copies("cool")) == 1 and (shelf.path / "copy").read_bytes() == DATA
    shelf.govern({"Status": "Enabled", "Filter": {"Prefix": "expire"}, "Expiration": {"Date": PAST}})
    eventually(lambda: not shelf.copies("cool"), "the expired object's bytes are gone")


def test_others_may_rename_copy_touch_or_refill_the_empty_file(s3, shelf):
    for key in "renamed", "copied", "refilled":
        shelf.put(key, StorageClass="STANDARD_IA")
    shelf.moved("renamed", "copied", "refilled")
    os.utime((shelf.path / "renamed").rename(shelf.path / "elsewhere"), (1e9, 1e9))
    shutil.copy2(shelf.path / "copied", shelf.path / "twin")
    (shelf.path / "refilled").write_bytes(b"new")
    assert shelf.read("elsewhere") == shelf.read("twin") == DATA
    s3.delete_object(Bucket=shelf.name, Key="twin")
    assert shelf.read("copied") == DATA
    assert shelf.read("refilled") == b"new" and "StorageClass" not in shelf.head("refilled")


def test_a_file_with_another_name_is_not_moved(shelf):
    shelf.put("linked")
    os.link(shelf.path / "linked", other := shelf.gateway.directory / "linked")
    shelf.put("plain")
    shelf.govern(moving("STANDARD_IA"))
    shelf.moved("plain")
    assert other.read_bytes() == shelf.read("linked") == DATA


@pytest.mark.parametrize("mapped", [True, False])
def test_an_archived_object_is_read_only_after_a_restore(site, gateway, mapped):
    shelf = Shelf(site if mapped else gateway)
    s3, copy = shelf.s3, {"Bucket": shelf.name, "Key": "copy", "CopySource": f"{shelf.name}/k"}
    shelf.put("k", StorageClass="GLACIER")
    if mapped:
        shelf.moved("k")
    head = shelf.head("k")
    assert (head["StorageClass"], head["ContentLength"], head.get("Restore")) == ("GLACIER", len(DATA), None)
    part = Upload(s3, shelf.name, "copy").address | copy | {"PartNumber": 1}
    for call, options in [
        (s3.get_object, {"Bucket": shelf.name, "Key": "k"}),
        (s3.copy_object, copy),
        (s3.copy_object, copy | {"Key": "k", "StorageClass": "STANDARD"}),
        (s3.upload_part_copy, part),
    ]:
        with s3_error(403, "InvalidObjectState"):
            call(**options)
    assert [shelf.restore("k", Days=days) for days in (1000, 2000)] == [202, 200]
    assert shelf.head("k")["Restore"].startswith('ongoing-request="false", expiry-date="')
    assert shelf.read("k") == DATA
    s3.copy_object(**copy)
    assert (shelf.path / "copy").read_bytes() == DATA and "Restore" not in shelf.head("copy")


def test_a_restore_ends(shelf):
    shelf.put("k", StorageClass="DEEP_ARCHIVE")
    shelf.restore("k", Days=1, GlacierJobParameters={"Tier": "Bulk"})
    eventually(lambda: "Restore" not in shelf.head("k"), "the restore has ended")
    with s3_error(403, "InvalidObjectState"):
        shelf.read("k")


def test_a_restore_or_a_transition_that_makes_no_sense_is_refused(site, shelf):
    shelf.put("archived", StorageClass="GLACIER")
    shelf.put("standard")
    for status, code, key, request in [
        (403, "InvalidObjectState", "standard", {"Days": 1}),
        (404, "NoSuchKey", "absent", {"Days": 1}),
        (400, "InvalidArgument", "archived", {"Days": 0}),
        (400, "InvalidArgument", "archived", {}),
    ]:
        with s3_error(status, code):
            shelf.restore(key, **request)
    assert_error(site.call("POST", f"/{shelf.name}/archived?restore", account=BOB), 403, "AccessDenied")
    for step in (
        {"Days": 1, "StorageClass": "STANDARD"},
        {"Days": 1, "StorageClass": "X"},
        {"StorageClass": "GLACIER"},
    ):
        with s3_error(400, "MalformedXML"):
            shelf.govern(moving("GLACIER") | {"Transitions": [step]})


def test_intelligent_tiering_archives_what_nobody_reads_until_it_is_restored(s3, shelf):
    ages = {"a/read": 100, "a/young": 0, "other": 100, "a/z-deep": 1000, "a/z-idle": 100}
    for key, days in ages.items():
        shelf.put(key, StorageClass="INTELLIGENT_TIERING")
        os.utime(shelf.path / key, (time.time() - days,) * 2)
    record = os.getxattr(shelf.path / "a/read", "user.bucketgate")
    shelf.read("a/read")
    eventually(lambda: os.getxattr(shelf.path / "a/read", "user.bucketgate") != record, "the read is noted")
    tiers = [{"Days": 90, "AccessTier": "ARCHIVE_ACCESS"}, {"Days": 730, "AccessTier": "DEEP_ARCHIVE_ACCESS"}]
    wanted = {"Id": "idle", "Filter": {"Prefix": "a/"}, "Tierings": tiers} | ENABLED
    address = {"Bucket": shelf.name, "Id": "idle"}
    with s3_error(400, "InvalidArgument"):
        s3.put_bucket_intelligent_tiering_configuration(
            **address, IntelligentTieringConfiguration=wanted | {"Tierings": [tiers[0] | {"Days": 89}]}
        )
    s3.put_bucket_intelligent_tiering_configuration(**address, IntelligentTieringConfiguration=wanted)
    assert (
        s3.get_bucket_intelligent_tiering_configuration(**address)["IntelligentTieringConfiguration"]
        == wanted
    )
    listed = s3.list_bucket_intelligent_tiering_configurations(Bucket=shelf.name)
    assert listed["IntelligentTieringConfigurationList"] == [wanted]
    shelf.moved("a/z-deep", "a/z-idle")
    statuses = [shelf.head(key).get("ArchiveStatus") for key in ages]
    assert statuses == [None, None, None, "DEEP_ARCHIVE_ACCESS", "ARCHIVE_ACCESS"]
    assert shelf.held("cold") == shelf.held("frozen") == [DATA]
    with s3_error(403, "InvalidObjectState"):
        shelf.read("a/z-idle")
    assert shelf.restore("a/z-idle") == 202
    eventually(lambda: not shelf.copies("cold"), "the bytes are back")
    assert (shelf.path / "a/z-idle").read_bytes() == shelf.read("a/z-idle") == DATA
    s3.delete_bucket_intelligent_tiering_configuration(**address)
    with s3_error(404, "NoSuchConfiguration"):
        s3.get_bucket_intelligent_tiering_configuration(**address)


def test_the_place_of_a_class_is_no_bucket(site, s3, shelf):
    shelf.put("k", StorageClass="GLACIER")
    shelf.moved("k")
    assert "cold" not in [each["Name"] for each in s3.list_buckets()["Buckets"]]
    for account in ALICE, BOB:
        assert site.call("PUT", "/cold", account=account).status == 409
        assert_error(site.call("GET", "/cold", account=account), 404, "NoSuchBucket")


def test_a_mapping_must_name_a_class_and_a_place_of_its_own(launch):
    gateway = launch(start=False)
    for name, backend, source in [
        ("STANDARD", "disk", "cold"),
        ("COLD", "disk", "cold"),
        ("GLACIER", "tape", "cold"),
        ("GLACIER", "disk", "../cold"),
        ("GLACIER", "disk", "served"),
    ]:
        mapping = table(f"storage_classes.{name}", backend=backend, source=source)
        gateway.configure(tables=table("buckets.served") + mapping)
        done = run("check", "--config", gateway.config)
        assert done.returncode == 1 and "bucketgate.toml:" in done.stderr, done
    gateway.configure(tables=MAPPED)
    done = run("check", "--config", gateway.config)
    assert done.returncode == 0 and "does not sync" in done.stderr, done


def test_a_replica_has_moved_bytes_of_its_own(launch, tmp_path):
    (tmp_path / "data").mkdir()
    tables = table("backends.second", type="posix", root=str(tmp_path), durability="fast")
    tables += table("buckets.copy", backend="second", source="data") + MAPPED
    gateway = launch(settings={"default_backend": "disk"}, tables=tables)
    s3 = gateway.client()
    s3.create_bucket(Bucket="data")
    for bucket in "data", "copy":
        versioned(gateway, s3, bucket)
    rule = {"Prefix": "", "Destination": {"Bucket": "arn:aws:s3:::copy"}} | ENABLED
    s3.put_bucket_replication(Bucket="data", ReplicationConfiguration={"Role": "", "Rules": [rule]})
    version = s3.put_object(Bucket="data", Key="k", Body=DATA, StorageClass="STANDARD_IA")["VersionId"]
    for path in gateway.root / "data/k", tmp_path / "data/k":
        eventually(lambda path=path: path.exists() and not path.stat().st_size, f"{path} is moved")
    s3.delete_object(Bucket="data", Key="k", VersionId=version)
    assert read(s3, "copy", "k") == DATA


def test_the_objects_of_an_upstream_are_not_archived_or_moved(launch, origin):
    s3 = Front(launch, origin).start().gateway.client()
    with s3_error(501, "NotImplemented"):
        s3.put_object(Bucket="edge", Key="k", StorageClass="GLACIER")
    with s3_error(501, "NotImplemented"):
        s3.put_bucket_lifecycle_configuration(
            Bucket="edge", LifecycleConfiguration={"Rules": [moving("GLACIER")]}
        )


def test_the_file_stays_until_its_copy_reads_back_right(offsite, origin):
    def garbling(exchange):
        response = exchange.relay()
        return exchange.reply(Response(response.status, response.headers, flip(response.body, 1000)))

    origin.script(garbling, on="GET /.*/")
    offsite.put("k", StorageClass="STANDARD_IA")
    eventually(lambda: sum(each.fetched > 0 for each in origin.seen) > 1, "the move is tried again")
    assert (offsite.path / "k").read_bytes() == offsite.read("k") == DATA
    origin.script(healthy)
    offsite.moved("k")
    assert offsite.read("k") == DATA and len(origin.keys()) == 1


def test_moved_bytes_that_are_out_of_reach_are_an_error_and_never_an_empty_object(offsite, origin):
    offsite.put("k", StorageClass="STANDARD_IA")
    offsite.moved("k")
    origin.down()
    with s3_error(503, "ServiceUnavailable"):
        offsite.read("k")
    assert offsite.head("k")["ContentLength"] == len(DATA)
    origin.up()
    origin.put(origin.keys()[0], DATA[:-1])
    with s3_error(500, "InternalError"):
        offsite.read("k")
    edit(offsite.gateway, "storage_classes.STANDARD_IA", "storage_classes.GLACIER")
    assert reload(offsite.gateway)
    with s3_error(503, "ServiceUnavailable"):
        offsite.read("k")


def test_a_class_that_is_away_holds_up_no_expiry(offsite, origin):
    origin.script(error(503, "SlowDown"))
    for key in "ab":
        offsite.put(key)
    offsite.govern(
        moving("STANDARD_IA", "a"), {"Filter": {"Prefix": "b"}, "Expiration": {"Date": PAST}} | ENABLED
    )
    eventually(lambda: keys(offsite.s3, offsite.name) == ["a"], "b has expired")
    assert offsite.read("a") == DATA


def test_a_write_during_a_move_wins_and_the_stale_copy_goes(offsite, origin):
    hold = origin.script(Hold(), on="GET /.*/")
    offsite.put("k", StorageClass="STANDARD_IA")
    eventually(lambda: hold.held, "the copy is being read back")
    offsite.put("k", b"newer")
    offsite.put("last", b"last", StorageClass="STANDARD_IA")
    hold.release()
    offsite.moved("last")
    assert offsite.read("k") == b"newer"
    assert list(contents(origin).values()) == [b"last"]


@pytest.mark.parametrize("step", ["PUT /.*/", "GET /.*/"], ids=["copying", "verifying"])
def test_a_kill_in_the_middle_of_a_transition_loses_nothing_and_the_move_resumes(offsite, origin, step):
    offsite.put("k")
    hold = origin.script(Hold(), on=step)
    offsite.govern(moving("STANDARD_IA"))
    eventually(lambda: hold.held, "the move is under way")
    offsite.gateway.kill()
    hold.release()
    assert (offsite.path / "k").read_bytes() == DATA
    offsite.gateway.start()
    offsite.moved("k")
    assert offsite.read("k") == DATA and len(origin.keys()) == 1


@pytest.mark.parametrize("metadata", ["xattr", "sidecar"])
def test_a_kill_during_a_sweep_loses_nothing(launch, metadata):
    shelf = Shelf(gateway := launch(backend={"metadata": metadata}, tables=MAPPED + SWEEPING))
    made = {f"k{number:02}": noise(300_000, number) for number in range(30)}
    for key, body in made.items():
        shelf.put(key, body)
    shelf.govern(moving("STANDARD_IA"))
    shelf.moved("k05")
    gateway.kill()
    gateway.start()
    shelf.moved(*made)
    assert {key: shelf.read(key) for key in made} == made
    assert len(shelf.copies("cool")) == len(made)
