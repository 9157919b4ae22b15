"""Tags on objects and buckets."""

import pytest
from harness import ALICE, assert_error, s3_error
from harness.access import Bucket, tagging
from harness.multipart import Upload

parametrize = pytest.mark.parametrize


@pytest.fixture
def box(gateway, bucket):
    return Bucket(gateway, bucket).fill("k")


def tags(box, key="/k"):
    response = box.must(ALICE, f"GET {key}?tagging")
    return dict(zip(response.texts("Key"), response.texts("Value"), strict=True))


def numbered(count):
    return [(f"key{number}", "v") for number in range(count)]


def test_object_tags_are_replaced_whole_counted_and_deleted_without_touching_the_object(s3, bucket, box):
    address = {"Bucket": bucket, "Key": "k"}
    s3.put_object(**address, Body=b"data", Tagging="old=1", Metadata={"a": "b"})
    before, given = s3.head_object(**address), [{"Key": "a", "Value": ""}, {"Key": "b", "Value": "2"}]
    s3.put_object_tagging(**address, Tagging={"TagSet": given})
    after = s3.get_object(**address)
    assert s3.get_object_tagging(**address)["TagSet"] == given
    assert (after["TagCount"], after["Body"].read()) == (2, b"data")
    assert all(after[name] == before[name] for name in ("ETag", "LastModified", "Metadata"))
    assert box.ask(ALICE, "DELETE /k?tagging").status == 204
    assert tags(box) == {} and "TagCount" not in s3.get_object(**address)


def test_a_bucket_has_no_tag_set_until_one_is_put(s3, bucket):
    given = [{"Key": "team", "Value": "maps"}]
    s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": given})
    assert s3.get_bucket_tagging(Bucket=bucket)["TagSet"] == given
    s3.delete_bucket_tagging(Bucket=bucket)
    with s3_error(404, "NoSuchTagSet"):
        s3.get_bucket_tagging(Bucket=bucket)


def test_the_tagging_header_is_a_query_string_and_an_overwrite_drops_it(box):
    box.must(ALICE, "PUT /k", tagging="a%20b=c%2Bd%3D&caf%C3%A9=1&bare")
    assert tags(box) == {"a b": "c+d=", "café": "1", "bare": ""}
    assert tags(box.fill("k")) == {}


@parametrize("key, most", [("/k", 10), ("", 50)])
def test_the_largest_tag_set_is_kept_and_one_tag_more_is_refused(box, key, most):
    largest = [(f"{number:é<128}", "ü" * 256) for number in range(1, 10)] + numbered(most - 9)
    box.must(ALICE, f"PUT {key}?tagging", tagging(largest))
    assert box.ask(ALICE, f"PUT {key}?tagging", tagging(numbered(most + 1))).status == 400
    assert tags(box, key) == dict(largest)


BAD_TAGS = {
    "long-key": [("k" * 129, "v")],
    "long-value": [("k", "v" * 257)],
    "empty-key": [("", "v")],
    "repeated": [("k", "1"), ("k", "2")],
    "reserved": [("aws:team", "v")],
}


@parametrize("key", ["/k", ""])
@parametrize("pairs", BAD_TAGS.values(), ids=BAD_TAGS)
def test_a_bad_tag_is_refused_and_the_old_ones_stay(box, key, pairs):
    box.must(ALICE, f"PUT {key}?tagging", tagging([("old", "1")]))
    assert_error(box.ask(ALICE, f"PUT {key}?tagging", tagging(pairs)), 400, "InvalidTag")
    assert_error(box.ask(ALICE, f"PUT {key}?tagging", tagging(pairs)[:-5]), 400, "MalformedXML")
    assert tags(box, key) == {"old": "1"}


@parametrize("pairs", [numbered(11), BAD_TAGS["repeated"], BAD_TAGS["long-value"]])
def test_a_put_with_bad_tags_stores_nothing(box, pairs):
    assert box.ask(ALICE, "PUT /k", "new", tagging="&".join(map("=".join, pairs))).status == 400
    assert box.must(ALICE, "GET /k").body == b"k"


@parametrize(
    "options, expected",
    [
        ({}, {"from": "source"}),
        ({"metadata_directive": "REPLACE"}, {"from": "source"}),
        ({"tagging_directive": "REPLACE", "tagging": "from=request"}, {"from": "request"}),
        ({"tagging_directive": "REPLACE"}, {}),
    ],
)
def test_a_copy_takes_the_sources_tags_unless_told_to_replace_them(box, options, expected):
    box.must(ALICE, "PUT /source", tagging="from=source")
    box.must(ALICE, "PUT /k", copy_source="example-bucket/source", **options)
    assert tags(box) == expected


def test_a_multipart_upload_takes_its_tags_when_it_starts(s3, bucket, box):
    Upload(s3, bucket, Tagging="a=1").add(1, b"part").complete()
    assert tags(box) == {"a": "1"}


def test_a_file_that_another_program_wrote_can_be_tagged(gateway, bucket, box):
    (gateway.root / bucket / "found").write_text("found")
    box.must(ALICE, "PUT /found?tagging", tagging([("a", "1")]))
    assert (tags(box, "/found"), box.must(ALICE, "GET /found").body) == ({"a": "1"}, b"found")


@parametrize("method, body", [("GET", ""), ("PUT", tagging([("a", "1")])), ("DELETE", "")])
def test_a_missing_key_has_no_tags_to_read_or_change(box, method, body):
    assert_error(box.ask(ALICE, f"{method} /absent?tagging", body), 404, "NoSuchKey")
