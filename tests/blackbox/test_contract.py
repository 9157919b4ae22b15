"""What a client sees is the same whichever backend holds the bucket."""

import random
from datetime import UTC, datetime

import pytest
from disks import Mounts
from harness import BOB, keys, read, s3_error
from harness.digests import checksum, composite_checksum, etag, multipart_etag
from harness.fronting import AS_ORIGIN, UPSTREAM, in_front_of
from harness.multipart import SMALLEST_PART, Upload
from harness.nfs import NfsServer
from harness.seaweed import seaweed

BUCKET = "contract"
K = {"Bucket": BUCKET, "Key": "k"}
HEADERS = {
    "ContentType": "text/x-note",
    "ContentEncoding": "gzip",
    "ContentLanguage": "fr",
    "ContentDisposition": 'attachment; filename="a b"',
    "CacheControl": "max-age=600",
    "Metadata": {"colour": "dark red"},
}
CACHED_PREFIX = f"""
    [buckets.{BUCKET}]
    backend = "origin"
    source = "upstream/some/prefix"
    owner = "alice"
    cache = true

    [cache]
    memory = "4MiB"
    dir = "cache"
    disk = "64MiB"
    ttl = "600s"
"""


@pytest.fixture(scope="module")
def nfs(tmp_path_factory):
    with NfsServer(tmp_path_factory.mktemp("nfs")) as server:
        yield server


@pytest.fixture(scope="module")
def seaweed_url(tmp_path_factory):
    with seaweed(tmp_path_factory.mktemp("seaweed"), UPSTREAM) as url:
        yield url


@pytest.fixture(params=["posix", "nfs", "s3", "seaweedfs", "cached-s3"])
def gateway(request, launch):
    """A gateway with the empty bucket BUCKET."""
    match request.param:
        case "posix":
            made = launch()
        case "nfs":
            made, nfs = launch(start=False, backend={"durability": "sync"}), request.getfixturevalue("nfs")
            mounts = Mounts().__enter__()
            request.addfinalizer(mounts.close)
            nfs.mount(mounts, nfs.share(), made.root, cached=60)
            made.start(wrapper=mounts.wrapper)
        case "s3":
            made = launch(**in_front_of(launch(**AS_ORIGIN).url))
        case "seaweedfs":
            url, name = request.getfixturevalue("seaweed_url"), f"b-{random.getrandbits(64):x}"
            table = f'[buckets.{BUCKET}]\nbackend = "origin"\nsource = "{name}"\nowner = "alice"\n'
            made = launch(start=False, **in_front_of(url, table))
            made.client(UPSTREAM, url=url).create_bucket(Bucket=name)
            return made.start()
        case "cached-s3":
            origin = launch(**AS_ORIGIN)
            (origin.root / "upstream/some").mkdir(parents=True)
            (origin.root / "upstream/some/prefix-neighbour").touch()
            return launch(**in_front_of(origin.url, CACHED_PREFIX))
    assert made.call("PUT", f"/{BUCKET}").status == 200
    return made


@pytest.fixture
def s3(gateway):
    return gateway.client()


@pytest.fixture
def kept(request):
    """What is read back of a checksum. SeaweedFS 4.18 stores none."""
    return lambda value: None if request.node.callspec.params["gateway"] == "seaweedfs" else value


def tags(s3, key="k"):
    return {tag["Key"]: tag["Value"] for tag in s3.get_object_tagging(Bucket=BUCKET, Key=key)["TagSet"]}


def test_an_object_reads_back_with_its_headers_until_it_is_replaced_or_deleted(s3):
    with s3_error(404, "NoSuchKey"):
        s3.get_object(**K)
    for body, headers in (b"first", HEADERS), (b"", {"Metadata": {}}), (SMALLEST_PART, HEADERS):
        assert s3.put_object(**K, Body=body, **headers)["ETag"] == etag(body)
        expected = headers | {"ETag": etag(body), "ContentLength": len(body)}
        for answer in s3.head_object(**K), s3.get_object(**K), s3.get_object(**K):
            assert {name: answer.get(name) for name in expected} == expected
            assert "Body" not in answer or answer["Body"].read() == body
    for _ in range(2):
        assert s3.delete_object(**K)["ResponseMetadata"]["HTTPStatusCode"] == 204
    with s3_error(404):
        s3.head_object(**K)


def test_a_range_gives_exactly_its_bytes(s3):
    s3.put_object(**K, Body=SMALLEST_PART)
    size = len(SMALLEST_PART)
    spans = {"0-0": (0, 0), "1000-4500000": (1000, 4500000), "-7": (size - 7, size - 1)}
    for asked, (first, last) in (spans | {f"{size - 3}-{size + 9}": (size - 3, size - 1)}).items():
        answer = s3.get_object(**K, Range=f"bytes={asked}")
        assert answer["ContentRange"] == f"bytes {first}-{last}/{size}"
        assert answer["Body"].read() == SMALLEST_PART[first : last + 1]
    with s3_error(416, "InvalidRange"):
        s3.get_object(**K, Range=f"bytes={size}-")


def test_conditions_decide_reads_and_writes(s3):
    with s3_error(404, "NoSuchKey"):
        s3.put_object(**K, IfMatch=etag(b"old"))
    s3.put_object(**K, Body=b"old", IfNoneMatch="*")
    assert read(s3, BUCKET, "k", IfMatch=etag(b"old")) == b"old"
    for status, call, condition in [
        (304, s3.get_object, {"IfNoneMatch": etag(b"old")}),
        (304, s3.get_object, {"IfModifiedSince": s3.head_object(**K)["LastModified"]}),
        (412, s3.get_object, {"IfMatch": etag(b"other")}),
        (412, s3.head_object, {"IfUnmodifiedSince": datetime(2001, 1, 1, tzinfo=UTC)}),
        (412, s3.put_object, {"IfNoneMatch": "*"}),
        (412, s3.put_object, {"IfMatch": etag(b"other")}),
        (412, s3.delete_object, {"IfMatch": etag(b"other")}),
    ]:
        with s3_error(status):
            call(**K, **condition)
    s3.put_object(**K, Body=b"new", IfMatch=etag(b"old"))
    assert read(s3, BUCKET, "k") == b"new"


def test_a_right_checksum_is_kept_and_a_wrong_one_leaves_the_old_object(s3, kept):
    for algorithm in "CRC32", "SHA256":
        field, right = f"Checksum{algorithm}", checksum(algorithm, b"hello")
        s3.put_object(**K, Body=b"hello", **{field: right})
        with s3_error(400, "BadDigest"):
            s3.put_object(**K, Body=b"jello", **{field: right})
        assert s3.head_object(**K, ChecksumMode="ENABLED").get(field) == kept(right)
        assert read(s3, BUCKET, "k", ChecksumMode="ENABLED") == b"hello"


def test_tags_are_set_replaced_and_removed_without_changing_the_object(s3):
    s3.put_object(**K, Body=b"1", Tagging="a=1&b=two%20words")
    assert (tags(s3), s3.get_object(**K)["TagCount"]) == ({"a": "1", "b": "two words"}, 2)
    s3.put_object_tagging(**K, Tagging={"TagSet": [{"Key": "c", "Value": "3"}]})
    assert (tags(s3), s3.get_object(**K)["TagCount"]) == ({"c": "3"}, 1)
    s3.delete_object_tagging(**K)
    assert (tags(s3), s3.head_object(**K)["ETag"]) == ({}, etag(b"1"))
    with s3_error(404, "NoSuchKey"):
        tags(s3, "absent")


def test_an_object_acl_grants_until_it_is_changed_and_changes_nothing_else(gateway, s3):
    bob = gateway.client(BOB)

    def readers():
        return [gateway.call("GET", f"/{BUCKET}/k", account=each).status for each in (None, BOB)]

    s3.put_object(**K, Body=b"1", ACL="public-read", Tagging="a=1", **HEADERS)
    assert readers() == [200, 200]
    s3.put_object_acl(**K, GrantRead=f"id={BOB.canonical_id}")
    assert readers() == [403, 200]
    assert (HEADERS | {"ETag": etag(b"1")}).items() <= bob.head_object(**K).items()
    assert (tags(s3), s3.get_object_acl(**K)["Owner"]["ID"]) == ({"a": "1"}, "alice-canonical")
    s3.put_object(**K, Body=b"2")
    assert readers() == [403, 403]


def test_a_copy_keeps_or_replaces_headers_and_tags_but_never_grants(gateway, s3):
    source = {"Bucket": BUCKET, "Key": "a b+c%é"}
    s3.put_object(**source, Body=b"1", Tagging="a=1", ACL="public-read", **HEADERS)
    assert s3.copy_object(**K, CopySource=source)["CopyObjectResult"]["ETag"] == etag(b"1")
    assert HEADERS.items() <= s3.head_object(**K).items() and tags(s3) == {"a": "1"}
    assert gateway.call("GET", f"/{BUCKET}/k", account=None).status == 403
    replace = {"MetadataDirective": "REPLACE", "TaggingDirective": "REPLACE"}
    s3.copy_object(**K, CopySource=K, Metadata={"new": "1"}, Tagging="b=2", **replace)
    found = s3.get_object(**K)
    assert (found["Body"].read(), found["Metadata"], tags(s3)) == (b"1", {"new": "1"}, {"b": "2"})
    with s3_error(412, "PreconditionFailed"):
        s3.copy_object(**K, CopySource=source, CopySourceIfMatch=etag(b"other"))
    with s3_error(404, "NoSuchKey"):
        s3.copy_object(**K, CopySource=f"{BUCKET}/absent")


def test_a_listing_is_ordered_paged_and_grouped_and_follows_deletes(s3):
    names = ["a &<+%é", "b/1", "b/2", "b/c/3", "b1", "d/4", "z"]
    for name in reversed(names):
        s3.put_object(Bucket=BUCKET, Key=name, Body=name.encode())
    listed = [
        (each["Key"], each["Size"], each["ETag"]) for each in s3.list_objects(Bucket=BUCKET)["Contents"]
    ]
    assert listed == [(name, len(name.encode()), etag(name.encode())) for name in names]

    def pages(version, **options):
        found = s3.get_paginator(version).paginate(Bucket=BUCKET, MaxKeys=2, **options)
        return [sorted(page) for page in found.search("[[Contents[].Key, CommonPrefixes[].Prefix][]]")]

    for version in "list_objects", "list_objects_v2":
        assert pages(version) == [names[:2], names[2:4], names[4:6], names[6:]]
        assert pages(version, Delimiter="/") == [[names[0], "b/"], ["b1", "d/"], ["z"]]
        assert pages(version, Delimiter="/", Prefix="b/") == [["b/1", "b/2"], ["b/c/"]]
    assert keys(s3, BUCKET, StartAfter="b/2") == names[3:]
    doomed = [*names[:-1], "absent"]
    deleted = s3.delete_objects(Bucket=BUCKET, Delete={"Objects": [{"Key": name} for name in doomed]})
    assert sorted(each["Key"] for each in deleted["Deleted"]) == sorted(doomed)
    assert keys(s3, BUCKET) == ["z"]


def test_parts_sent_or_copied_become_one_object_that_reads_by_part_number(s3):
    s3.put_object(**K, Body=b"a tail!")
    assert read(s3, BUCKET, "k", PartNumber=1) == b"a tail!"
    upload = Upload(s3, BUCKET, Tagging="a=1", **HEADERS).add(1, b"replaced").add(1, SMALLEST_PART)
    copied = s3.upload_part_copy(**upload.address, PartNumber=2, CopySource=K, CopySourceRange="bytes=2-5")
    upload.parts[2] = {"PartNumber": 2, "ETag": copied["CopyPartResult"]["ETag"]}
    assert [(part["PartNumber"], part["Size"]) for part in upload.listed()] == [(1, 5 << 20), (2, 4)]
    assert upload.complete()["ETag"] == s3.head_object(**K)["ETag"]
    assert read(s3, BUCKET, "k") == SMALLEST_PART + b"tail"
    assert HEADERS.items() <= s3.head_object(**K).items() and tags(s3) == {"a": "1"}
    second = s3.get_object(**K, PartNumber=2)
    assert (second["Body"].read(), second["PartsCount"]) == (b"tail", 2)


def test_a_part_that_is_sent_again_at_once_lists_as_its_last_form(s3):
    upload = Upload(s3, BUCKET)
    for size in range(1, 7):
        assert [part["Size"] for part in upload.add(1, b"x" * size).listed()] == [size]
    upload.complete()
    assert read(s3, BUCKET, "k") == b"xxxxxx"


def test_the_digests_of_parts_make_the_etag_and_the_checksum_of_the_object(s3, kept):
    upload = Upload(s3, BUCKET, ChecksumAlgorithm="SHA256")
    upload.add(1, b"part", ChecksumSHA256=checksum("SHA256", b"part"))
    assert upload.complete()["ETag"] == multipart_etag([b"part"])
    found = s3.head_object(**K, ChecksumMode="ENABLED").get("ChecksumSHA256")
    assert found == kept(composite_checksum("SHA256", [b"part"]))


def test_an_upload_is_listed_but_no_object_until_it_is_aborted(s3):
    def uploads():
        return [
            (each["Key"], each["UploadId"])
            for each in s3.list_multipart_uploads(Bucket=BUCKET).get("Uploads", [])
        ]

    upload = Upload(s3, BUCKET).add(1, b"small").add(2, b"last")
    with s3_error(400, "EntityTooSmall"):
        upload.complete()
    with s3_error(400, "InvalidPart"):
        upload.complete([{"PartNumber": 1, "ETag": etag(b"other")}])
    assert (uploads(), keys(s3, BUCKET)) == ([("k", upload.id)], [])
    s3.abort_multipart_upload(**upload.address)
    assert uploads() == []
    with s3_error(404, "NoSuchUpload"):
        upload.add(3, b"late")
