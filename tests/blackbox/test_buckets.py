"""Creating, finding, listing and deleting buckets."""

import pytest
from harness import ALICE, BOB, assert_error, keys, read, s3_error
from harness.multipart import Upload

parametrize = pytest.mark.parametrize


def names(listing):
    return [bucket["Name"] for bucket in listing["Buckets"]]


@parametrize("name", ["abc", "a" * 63, "1-2.three", "1.2.3.4.5"])
def test_bucket_exists_from_create_to_delete(gateway, s3, name):
    assert s3.create_bucket(Bucket=name)["Location"] == f"/{name}"
    assert s3.head_bucket(Bucket=name)["BucketRegion"] == "us-east-1"
    assert (gateway.root / name).is_dir()
    assert gateway.call("DELETE", f"/{name}").status == 204
    assert not (gateway.root / name).exists()
    with s3_error(404):
        s3.head_bucket(Bucket=name)


@parametrize(
    "name",
    ["ab", "a" * 64, "Upper", "a_b", "-ab", "ab-", ".ab", "ab.", "a..b", "192.168.5.4", "xn--ab", "a%20b"],
)
def test_bucket_name_must_follow_amazons_rules(gateway, name):
    assert_error(gateway.call("PUT", f"/{name}"), 400, "InvalidBucketName")


@parametrize("line", ["GET ", "DELETE ", "GET ?location", "GET ?uploads", "GET /k", "PUT /k", "DELETE /k"])
def test_missing_bucket_is_named_in_the_error(gateway, line):
    method, rest = line.split(" ")
    response = gateway.call(method, f"/never-made{rest}")
    assert_error(response, 404, "NoSuchBucket")
    assert response.text("BucketName") == "never-made"


def test_creating_ones_own_bucket_again_keeps_its_objects(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    s3.create_bucket(Bucket=bucket)
    assert read(s3, bucket, "k") == b"old"


def test_name_belongs_to_its_owner_until_deleted(s3, bob, bucket):
    with s3_error(409, "BucketAlreadyExists"):
        bob.create_bucket(Bucket=bucket)
    s3.delete_bucket(Bucket=bucket)
    bob.create_bucket(Bucket=bucket)
    with s3_error(403):
        s3.head_bucket(Bucket=bucket)


def test_bucket_outside_us_east_1_reports_its_region_and_is_made_once(launch):
    s3 = launch(settings={"region": "eu-west-1"}).client(region="eu-west-1")
    create = {"Bucket": "abc", "CreateBucketConfiguration": {"LocationConstraint": "eu-west-1"}}
    s3.create_bucket(**create)
    assert s3.get_bucket_location(Bucket="abc")["LocationConstraint"] == "eu-west-1"
    with s3_error(409, "BucketAlreadyOwnedByYou"):
        s3.create_bucket(**create)
    with s3_error(400, "IllegalLocationConstraintException"):
        s3.create_bucket(Bucket="xyz", CreateBucketConfiguration={"LocationConstraint": "us-west-2"})


def test_malformed_configuration_makes_no_bucket(gateway, bucket):
    assert_error(
        gateway.call("PUT", f"/{bucket}-2", body=b"<CreateBucketConfiguration>"), 400, "MalformedXML"
    )
    assert gateway.call("HEAD", f"/{bucket}-2").status == 404


@parametrize("key", ["k", "a/b/c", "folder/", "a//b"])
def test_only_an_empty_bucket_can_be_deleted(gateway, s3, bucket, key):
    s3.put_object(Bucket=bucket, Key=key)
    with s3_error(409, "BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)
    assert keys(s3, bucket) == [key]
    s3.delete_object(Bucket=bucket, Key=key)
    assert gateway.call("DELETE", f"/{bucket}").status == 204


def test_unfinished_uploads_go_with_their_bucket(s3, bucket):
    Upload(s3, bucket).add(1, b"part")
    s3.delete_bucket(Bucket=bucket)
    s3.create_bucket(Bucket=bucket)
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)


def test_buckets_are_listed_in_pages_by_name(s3, bucket):
    made = [f"{bucket}-{letter}" for letter in "abcde"]
    for name in reversed(made):
        s3.create_bucket(Bucket=name)
    pages = s3.get_paginator("list_buckets").paginate(Prefix=f"{bucket}-", PaginationConfig={"PageSize": 2})
    assert [names(page) for page in pages] == [made[:2], made[2:4], made[4:]]


@parametrize("count", ["0", "10001", "many"])
def test_page_of_buckets_is_from_one_to_ten_thousand(gateway, count):
    assert_error(gateway.call("GET", f"/?max-buckets={count}"), 400, "InvalidArgument")


def test_each_account_lists_only_its_own_buckets_even_after_a_restart(launch):
    gateway = launch()
    made = {account: gateway.new_bucket(account) for account in (ALICE, BOB)}
    gateway.restart()
    for account, name in made.items():
        listing = gateway.client(account).list_buckets()
        assert (names(listing), listing["Owner"]["ID"]) == ([name], account.canonical_id)


def test_creation_date_does_not_move_with_writes(s3, bucket):
    before = s3.list_buckets(Prefix=bucket)["Buckets"][0]["CreationDate"]
    s3.put_object(Bucket=bucket, Key="k")
    assert s3.list_buckets(Prefix=bucket)["Buckets"][0]["CreationDate"] == before


@parametrize("account, limit", [(ALICE, 2), (BOB, 3)], ids=["default", "own"])
def test_account_holds_at_most_its_limit_of_buckets(launch, account, limit):
    gateway = launch(settings={"max_buckets": 2}, accounts={"bob": {"max_buckets": 3}})
    made = [gateway.new_bucket(account) for _ in range(limit)]
    assert_error(gateway.call("PUT", "/one-more", account=account), 400, "TooManyBuckets")
    gateway.call("DELETE", f"/{made[0]}", account=account)
    assert gateway.call("PUT", "/one-more", account=account).status == 200


def test_expected_owner_must_be_the_owner(s3, bucket):
    assert keys(s3, bucket, ExpectedBucketOwner=ALICE.id) == []
    with s3_error(403, "AccessDenied"):
        s3.put_object(Bucket=bucket, Key="k", ExpectedBucketOwner=BOB.id)
