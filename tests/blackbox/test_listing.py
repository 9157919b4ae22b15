"""ListObjects in both versions and ListObjectVersions, against a model of S3's rules."""

import pytest
from harness import ALICE, assert_error
from harness.digests import etag

parametrize = pytest.mark.parametrize
every_listing = parametrize("operation", ["list_objects", "list_objects_v2", "list_object_versions"])

# Names on both sides of `/` in byte order, keys that are also prefixes, and two that UTF-16 would swap.
KEYS = sorted(
    ["A", "a", "a b/c", "a+b/c", "a-b", "a.b/c", "a/", "a/b", "a/b/c", "a/b/d", "a//e", "a/c-d-e", "a0"]
    + ["/lead", "b/../c", "b/c/d/e", "b/c/f", "c--d", "c%41", "z", "é/x", "\uff5e", "\U0001f642"]
)


@pytest.fixture(scope="module")
def tree(gateway, s3):
    """A bucket of KEYS, each holding nothing, that no test changes."""
    name = gateway.new_bucket()
    for key in reversed(KEYS):
        s3.put_object(Bucket=name, Key=key)
    return name


def model(prefix="", delimiter="", after=""):
    """(name, is a common prefix) for every entry, in order."""
    found = set()
    for key in KEYS:
        if key.startswith(prefix):
            at = key.find(delimiter, len(prefix)) if delimiter else -1
            found.add((key, False) if at < 0 else (key[: at + len(delimiter)], True))
    return sorted(entry for entry in found if entry[0] > after)


def entries(page):
    objects = [(entry["Key"], False) for entry in page.get("Contents", page.get("Versions", []))]
    prefixes = [(entry["Prefix"], True) for entry in page.get("CommonPrefixes", [])]
    assert objects == sorted(objects) and prefixes == sorted(prefixes)
    return sorted(objects + prefixes)


@every_listing
@parametrize("delimiter", ["", "/", "-", "/c", "b"])
@parametrize("prefix", ["", "a", "a/", "a/b", "a//", "b/c/", "/", "a+", "none/"])
def test_pages_hold_what_prefix_and_delimiter_select(s3, tree, operation, prefix, delimiter):
    expected = model(prefix, delimiter)
    for size in 2, 1000:
        options = {"Prefix": prefix, "Delimiter": delimiter, "PaginationConfig": {"PageSize": size}}
        pages = [entries(page) for page in s3.get_paginator(operation).paginate(Bucket=tree, **options)]
        assert pages == [expected[at : at + size] for at in range(0, len(expected) or 1, size)]


@parametrize("name", ["Marker", "StartAfter", "KeyMarker"])
@parametrize(
    "after, delimiter", [("a", ""), ("a/b", ""), ("a/bb", ""), ("b/", "/"), ("a.", "/"), ("\U0010fffd", "")]
)
def test_listing_starts_after_the_marker(s3, tree, name, after, delimiter):
    call = {"Marker": s3.list_objects, "StartAfter": s3.list_objects_v2, "KeyMarker": s3.list_object_versions}
    page = call[name](Bucket=tree, Delimiter=delimiter, **{name: after})
    assert (entries(page), page[name]) == (model("", delimiter, after), after)


def test_continuation_token_outranks_start_after(s3, tree):
    token = s3.list_objects_v2(Bucket=tree, MaxKeys=3)["NextContinuationToken"]
    page = s3.list_objects_v2(Bucket=tree, ContinuationToken=token, StartAfter="z")
    assert (entries(page), page["ContinuationToken"]) == (model()[3:], token)


def test_key_count_includes_common_prefixes(s3, tree):
    assert s3.list_objects_v2(Bucket=tree, Delimiter="/")["KeyCount"] == len(model(delimiter="/"))


def test_next_marker_comes_only_with_a_delimiter(s3, tree):
    assert "NextMarker" not in s3.list_objects(Bucket=tree, MaxKeys=1)
    assert s3.list_objects(Bucket=tree, MaxKeys=1, Delimiter="/")["NextMarker"] == "/"


@every_listing
def test_page_of_no_keys_is_not_truncated(s3, tree, operation):
    page = getattr(s3, operation)(Bucket=tree, MaxKeys=0)
    assert (entries(page), page["IsTruncated"]) == ([], False)


@parametrize("query", ["", "?max-keys=5000", "?list-type=2&max-keys=1001"])
def test_page_holds_at_most_a_thousand_keys(gateway, bucket, query):
    for number in range(1001):
        (gateway.root / bucket / str(number)).touch()
    page = gateway.call("GET", f"/{bucket}{query}")
    assert (len(page.texts("Key")), page.text("IsTruncated")) == (1000, "true")


def test_token_outlives_the_key_that_it_points_at(s3, bucket):
    for key in "a/1", "a/2", "b/1":
        s3.put_object(Bucket=bucket, Key=key)
    token = s3.list_objects_v2(Bucket=bucket, MaxKeys=2)["NextContinuationToken"]
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "a/1"}, {"Key": "a/2"}]})
    assert entries(s3.list_objects_v2(Bucket=bucket, ContinuationToken=token)) == [("b/1", False)]


def test_entry_describes_its_object(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    modified = s3.head_object(Bucket=bucket, Key="k")["LastModified"]
    [v1] = s3.list_objects(Bucket=bucket)["Contents"]
    [v2] = s3.list_objects_v2(Bucket=bucket, FetchOwner=True)["Contents"]
    [version] = s3.list_object_versions(Bucket=bucket)["Versions"]
    for entry in v1, v2, version:
        assert (entry["Size"], entry["ETag"], entry["StorageClass"]) == (4, etag(b"data"), "STANDARD")
        assert (entry["Owner"]["ID"], entry["LastModified"].replace(microsecond=0)) == (
            ALICE.canonical_id,
            modified,
        )
    assert (version["VersionId"], version["IsLatest"]) == ("null", True)
    assert "Owner" not in s3.list_objects_v2(Bucket=bucket)["Contents"][0]


@parametrize("query, marker", [("marker", "Marker"), ("list-type=2&start-after", "StartAfter")])
def test_url_encoding_applies_to_every_name(gateway, tree, query, marker):
    page = gateway.call("GET", f"/{tree}?encoding-type=url&delimiter=%2B&{query}=a%26")
    assert (page.text("EncodingType"), page.text("Delimiter"), page.text(marker)) == ("url", "%2B", "a%26")
    assert "a%2B" in page.texts("Prefix") and {"c%2541", "%C3%A9/x"} <= set(page.texts("Key"))


def test_unordered_listing_has_every_key(gateway, tree):
    assert sorted(gateway.call("GET", f"/{tree}?allow-unordered=true").texts("Key")) == KEYS


@parametrize(
    "query",
    [
        "max-keys=many",
        "max-keys=-1",
        "encoding-type=rot13",
        "allow-unordered=true&delimiter=%2F",
        "list-type=2&continuation-token=%21",
        "versions&version-id-marker=null",
    ],
)
def test_bad_listing_argument_is_refused(gateway, tree, query):
    assert_error(gateway.call("GET", f"/{tree}?{query}"), 400, "InvalidArgument")
