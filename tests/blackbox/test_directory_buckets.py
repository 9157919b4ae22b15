"""Directory buckets, and the sessions through which SDKs use them."""

import uuid
from datetime import UTC, datetime, timedelta

import pytest
from harness import ALICE, BOB, assert_error, keys, read, s3_error
from harness.access import Bucket, Key, Site, allow, deny, document, iam, user
from harness.multipart import Upload

ZONE = "use1-az4"
SESSION = "s3express:CreateSession"


def layout(zone=ZONE):
    return {
        "Location": {"Type": "AvailabilityZone", "Name": zone},
        "Bucket": {"Type": "Directory", "DataRedundancy": "SingleAvailabilityZone"},
    }


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    users = {
        "alice/worker": [allow(SESSION, f"arn:aws:s3express:us-east-1:{ALICE.id}:bucket/*")],
        "alice/builder": [allow("s3express:CreateBucket", "*")],
        "alice/careful": [allow("*", "*"), deny("s3express:DeleteBucket", "*")],
        "alice/idle": [],
    }
    with Site(tmp_path_factory.mktemp("directories"), users=users) as running:
        yield running


def manager(gateway, account=ALICE):
    """At an endpoint other than Amazon's, boto3 would begin a session even to make or delete a bucket."""
    return gateway.client(account, signature=None, s3={"disable_s3_express_session_auth": True})


@pytest.fixture(scope="module")
def s3(site):
    return manager(site)


def make(s3, name=None):
    name = name or f"d{uuid.uuid4().hex[:12]}--{ZONE}--x-s3"
    s3.create_bucket(Bucket=name, CreateBucketConfiguration=layout())
    return name


@pytest.fixture
def box(site, s3):
    return Bucket(site, make(s3)).fill("k")


def session(box, who=ALICE, mode=None):
    given = box.must(who, "GET ?session", create_session_mode=mode)
    return Key(*map(given.text, ["AccessKeyId", "SecretAccessKey", "SessionToken"]))


def test_boto3_works_in_a_directory_bucket_through_one_session(site):
    s3, name, sent = site.client(signature=None), make(manager(site)), []
    s3.meta.events.register("before-send.s3", lambda request, **_: sent.append(request))
    s3.put_object(Bucket=name, Key="a/b", Body=b"fast")
    Upload(s3, name, "parts").add(1, b"one").complete()
    assert (read(s3, name, "a/b"), read(s3, name, "parts")) == (b"fast", b"one")
    assert keys(s3, name) == ["a/b", "parts"]
    begun, *rest = sent
    assert begun.url.endswith("?session")
    assert len({request.headers["x-amz-s3session-token"] for request in rest}) == 1
    assert (site.root / name / "a/b").read_bytes() == b"fast"

    s3.copy_object(Bucket=name, Key="copy", CopySource=f"{name}/a/b")
    assert read(s3, name, "copy") == b"fast"
    s3.delete_objects(Bucket=name, Delete={"Objects": [{"Key": key} for key in keys(s3, name)]})
    manager(site).delete_bucket(Bucket=name)
    assert not (site.root / name).exists()


def test_each_kind_of_bucket_has_its_own_listing(launch):
    gateway = launch()
    s3, plain = manager(gateway), gateway.new_bucket()
    names = [make(s3, f"{base}--{ZONE}--x-s3") for base in ("one", "three", "two")]
    gateway.restart()

    def listed(answer):
        return [bucket["Name"] for bucket in answer["Buckets"]]

    assert listed(s3.list_buckets()) == [plain]
    assert listed(s3.list_directory_buckets()) == names
    pages = s3.get_paginator("list_directory_buckets").paginate(PaginationConfig={"PageSize": 2})
    assert list(map(listed, pages)) == [names[:2], names[2:]]
    assert listed(manager(gateway, BOB).list_directory_buckets()) == []


def test_the_name_must_carry_the_zone(site, s3):
    for name, options in [
        ("no-suffix", {"CreateBucketConfiguration": layout()}),
        (f"elsewhere--{ZONE}--x-s3", {"CreateBucketConfiguration": layout("usw2-az1")}),
        (f"general--{ZONE}--x-s3", {}),
    ]:
        with s3_error(400, "InvalidBucketName"):
            s3.create_bucket(Bucket=name, **options)
        assert not (site.root / name).exists()


def test_a_session_lasts_five_minutes_and_is_only_for_a_directory_bucket(site, s3, box):
    expires = s3.create_session(Bucket=box.name)["Credentials"]["Expiration"]
    assert timedelta(minutes=4) < expires - datetime.now(UTC) <= timedelta(minutes=5)
    assert_error(site.example.ask(ALICE, "GET ?session"), 400, "InvalidRequest")
    assert_error(box.ask(ALICE, "GET ?session", create_session_mode="Everything"), 400, "InvalidArgument")


def test_a_session_reaches_the_objects_of_its_bucket_and_nothing_else(site, s3, box):
    key, neighbour = session(box), Bucket(site, make(s3)).fill("k")
    for call in "GET /k", "HEAD /k", "GET ?list-type=2", "PUT /new", "POST /new?uploads", "DELETE /new":
        assert box.may(key, call), call
    for call in "GET ?session", "GET ?policy", "DELETE ?policy", "DELETE", "GET ^/", "PUT ^/one-more":
        assert not box.may(key, call), call
    assert not neighbour.may(key, "GET /k")
    assert not box.may(key, "PUT /taken", copy_source=f"{neighbour.name}/k")
    with s3_error(403, "AccessDenied"):
        site.sts(key).assume_role(RoleArn=iam("alice/any", "role"), RoleSessionName="wider")
    assert box.ask(key._replace(token=None), "GET /k").status == 403
    assert box.ask(key._replace(token=session(neighbour).token), "GET /k").status in (400, 403)


def test_a_read_only_session_changes_nothing(box):
    key = session(box, mode="ReadOnly")
    assert box.may(key, "GET ?list-type=2") and box.may(key, "GET ?uploads")
    for call in "PUT /k", "DELETE /k", "POST /k?uploads":
        assert not box.may(key, call), call
    assert box.must(key, "GET /k").body == b"k"


def test_the_right_to_begin_a_session_is_the_right_to_the_objects(box):
    for who in None, BOB, user("alice/idle"):
        assert not box.may(who, "GET ?session")
    worker = user("alice/worker")
    assert not box.may(worker, "GET /k")
    assert box.may(session(box, worker), "PUT /new")

    arn = f"arn:aws:s3express:us-east-1:{ALICE.id}:bucket/{box.name}"
    box.govern(allow(SESSION, arn, to="bob"), deny("DeleteObject", "/*", to="bob"))
    key = session(box, BOB)
    assert box.may(key, "GET /k") and box.may(key, "PUT /bobs")
    assert not box.may(key, "DELETE /k")


def test_s3expresss_actions_are_about_directory_buckets_only(site):
    builder, careful = user("alice/builder"), user("alice/careful")
    box = Bucket(site, make(manager(site, builder)))
    assert not box.may(builder, "PUT ^/general-purpose")
    assert not box.may(careful, "DELETE") and site.bucket().may(careful, "DELETE")


def test_a_policy_can_allow_only_read_only_sessions(box):
    box.govern(allow(SESSION, "", to="bob", when={"StringEquals": {"s3express:SessionMode": "ReadOnly"}}))
    assert not box.may(BOB, "GET ?session", create_session_mode="ReadWrite")
    # Without a mode, a session gets the most that is allowed.
    for key in session(box, BOB, "ReadOnly"), session(box, BOB):
        assert box.may(key, "GET /k") and not box.may(key, "PUT /k")


def test_a_session_does_not_shed_the_denials_of_a_session_policy(site, box):
    policy = document(allow(SESSION, "*"), deny("PutObject", "*"))
    role = {"RoleArn": iam("alice/any", "role"), "RoleSessionName": "narrow", "Policy": policy}
    given = site.sts(ALICE).assume_role(**role)["Credentials"]
    key = session(box, Key(given["AccessKeyId"], given["SecretAccessKey"], given["SessionToken"]))
    assert box.may(key, "GET /k") and not box.may(key, "PUT /k")


def test_a_session_does_not_reach_a_later_bucket_of_the_same_name(site, s3):
    box = Bucket(site, make(manager(site, BOB)))
    key = session(box, BOB)
    box.must(BOB, "DELETE")
    make(s3, box.name)
    assert not box.fill("k").may(key, "GET /k")


def test_a_directory_bucket_is_never_public_and_has_fewer_features(box):
    assert not box.may(ALICE, "PUT ?policy", document(allow("GetObject", "/*", to="*")))
    assert_error(box.ask(ALICE, "PUT /k", acl="public-read"), 400, "AccessControlListNotSupported")
    for call in "GET ?acl", "PUT ?versioning", "PUT ?website", "DELETE ?publicAccessBlock", "GET /k?tagging":
        assert_error(box.ask(ALICE, call), 501, "NotImplemented")
    assert not box.may(None, "GET /k")
