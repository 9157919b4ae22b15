"""Writing, reading, copying and deleting whole objects."""

import random
from datetime import UTC, datetime, timedelta
from xml.sax.saxutils import escape

import pytest
from harness import assert_error, keys, read, s3_error
from harness.digests import checksum, etag

parametrize = pytest.mark.parametrize
AWKWARD_KEYS = [
    "a+b",
    "100%",
    "%2F",
    "a b",
    " a ",
    "a&b",
    "<a>",
    "a\rb",
    "a\nb",
    "a?b#c",
    "\"'\\",
    "é/日本/🙂",
]
STORED = {
    "cache-control": "max-age=60",
    "content-disposition": 'attachment; filename="a b.txt"',
    "content-encoding": "gzip",
    "content-language": "nl",
    "content-type": "text/x-thing; charset=utf-8",
    "expires": "Tue, 01 Jan 2030 00:00:00 GMT",
}
METADATA = {"x-amz-meta-colour": "Deep Blue", "x-amz-meta-empty": ""}


def stored_headers(response):
    return {name: value for name, value in response.headers.items() if name in STORED | METADATA}


def delete_batch(gateway, bucket, body):
    return gateway.call("POST", f"/{bucket}?delete", {"content-md5": checksum("MD5", body)}, body)


@parametrize("size", [0, 1, 4096, 65537, (3 << 20) + 1])
def test_object_reads_back_with_its_md5_as_etag(s3, bucket, size):
    data = random.Random(size).randbytes(size)
    assert s3.put_object(Bucket=bucket, Key="k", Body=data)["ETag"] == etag(data)
    assert read(s3, bucket, "k") == data
    head = s3.head_object(Bucket=bucket, Key="k")
    assert (head["ContentLength"], head["ETag"], head["AcceptRanges"]) == (size, etag(data), "bytes")
    assert abs(head["LastModified"] - datetime.now(UTC)) < timedelta(minutes=1)


@parametrize("client", ["s3", "s3_v2"])
@parametrize("key", AWKWARD_KEYS)
def test_awkward_key_reads_copies_and_lists_exactly(request, bucket, client, key):
    s3 = request.getfixturevalue(client)
    s3.put_object(Bucket=bucket, Key=key, Body=b"data")
    s3.copy_object(Bucket=bucket, Key=f"{key}2", CopySource={"Bucket": bucket, "Key": key})
    assert read(s3, bucket, key) == read(s3, bucket, f"{key}2") == b"data"
    assert keys(s3, bucket, Prefix=key) == [key, f"{key}2"]
    assert [entry["Key"] for entry in s3.list_objects(Bucket=bucket, Marker=key)["Contents"]] == [f"{key}2"]


def test_awkward_keys_survive_xml_both_ways(gateway, s3, bucket):
    for key in AWKWARD_KEYS:
        s3.put_object(Bucket=bucket, Key=key)
    assert gateway.call("GET", f"/{bucket}").texts("Key") == sorted(AWKWARD_KEYS)
    spelled = [escape(key, {"\r": "&#13;", "\n": "&#xA;"}) for key in AWKWARD_KEYS]
    body = "".join(f"<Object><Key>{key}</Key></Object>" for key in spelled)
    deleted = delete_batch(gateway, bucket, f"<Delete>{body}</Delete>".encode()).texts("Key")
    assert (sorted(deleted), keys(s3, bucket)) == (sorted(AWKWARD_KEYS), [])


def test_key_holds_at_most_1024_bytes(s3, bucket):
    s3.put_object(Bucket=bucket, Key="é" * 512)
    with s3_error(400, "KeyTooLongError"):
        s3.put_object(Bucket=bucket, Key="é" * 512 + "x")
    assert keys(s3, bucket) == ["é" * 512]


@parametrize("method", ["GET", "HEAD"])
def test_headers_and_metadata_are_kept_until_overwritten(gateway, bucket, method):
    gateway.call("PUT", f"/{bucket}/k.html", STORED | METADATA, b"old")
    assert stored_headers(gateway.call(method, f"/{bucket}/k.html")) == STORED | METADATA
    gateway.call("PUT", f"/{bucket}/k.html", body=b"new")
    assert stored_headers(gateway.call(method, f"/{bucket}/k.html")) == {
        "content-type": "binary/octet-stream"
    }


def test_metadata_names_are_lowered(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Metadata={"Mixed-Case_Name": "Kept"})
    assert s3.head_object(Bucket=bucket, Key="k")["Metadata"] == {"mixed-case_name": "Kept"}


def test_metadata_holds_at_most_two_kibibytes(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Metadata={"a": "x" * 2000})
    with s3_error(400, "MetadataTooLarge"):
        s3.put_object(Bucket=bucket, Key="k", Metadata={"a": "x" * 1100, "b": "x" * 1100})
    assert s3.head_object(Bucket=bucket, Key="k")["Metadata"] == {"a": "x" * 2000}


@parametrize("method", ["GET", "HEAD"])
def test_response_overrides_last_for_one_answer(gateway, bucket, method):
    gateway.call("PUT", f"/{bucket}/k", STORED)
    query = "&".join(f"response-{name}=a%20b" for name in STORED)
    assert stored_headers(gateway.call(method, f"/{bucket}/k?{query}")) == dict.fromkeys(STORED, "a b")
    assert stored_headers(gateway.call(method, f"/{bucket}/k")) == STORED


def test_response_override_cannot_add_a_header(gateway, bucket):
    gateway.call("PUT", f"/{bucket}/k")
    response = gateway.call("GET", f"/{bucket}/k?response-content-type=a%0D%0Ax-added%3A%201")
    assert response.status < 500 and "x-added" not in response.headers


@parametrize("key", ["missing", "dir", "dir/", "dir/k/", "dir/k/below"])
def test_key_that_was_never_written_is_missing_and_deletes_nothing(gateway, s3, bucket, key):
    s3.put_object(Bucket=bucket, Key="dir/k")
    response = gateway.call("GET", f"/{bucket}/{key}")
    assert_error(response, 404, "NoSuchKey")
    assert response.text("Key") == key
    assert gateway.call("DELETE", f"/{bucket}/{key}").status == 204
    assert keys(s3, bucket) == ["dir/k"]


def test_unknown_storage_class_is_refused(s3, bucket):
    with s3_error(400, "InvalidStorageClass"):
        s3.put_object(Bucket=bucket, Key="k", StorageClass="PARCHMENT")


def test_attributes_are_those_asked_for(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    got = s3.get_object_attributes(
        Bucket=bucket, Key="k", ObjectAttributes=["ETag", "ObjectSize", "StorageClass"]
    )
    assert (got["ETag"], got["ObjectSize"], got["StorageClass"]) == (etag(b"data").strip('"'), 4, "STANDARD")
    assert "Checksum" not in got and "LastModified" in got


@parametrize("directive", ["COPY", "REPLACE"])
def test_copy_takes_metadata_from_where_the_directive_says(gateway, bucket, directive):
    gateway.call("PUT", f"/{bucket}/k", STORED | METADATA, b"data")
    other, own = gateway.new_bucket(), {"content-type": "a/b", "x-amz-meta-colour": "red"}
    headers = {"x-amz-copy-source": f"/{bucket}/k", "x-amz-metadata-directive": directive}
    assert gateway.call("PUT", f"/{other}/k", headers | own).text("ETag") == etag(b"data")
    got = gateway.call("GET", f"/{other}/k")
    assert (got.body, stored_headers(got)) == (b"data", own if directive == "REPLACE" else STORED | METADATA)


def test_copy_onto_itself_must_change_something(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    copy = {"Bucket": bucket, "Key": "k", "CopySource": f"{bucket}/k"}
    with s3_error(400, "InvalidRequest"):
        s3.copy_object(**copy)
    s3.copy_object(**copy, MetadataDirective="REPLACE", Metadata={"a": "1"})
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["Body"].read(), got["Metadata"], got["ETag"]) == (b"data", {"a": "1"}, etag(b"data"))


@parametrize(
    "source, directive, status, code",
    [
        ("{}/missing", "COPY", 404, "NoSuchKey"),
        ("never-made/k", "COPY", 404, "NoSuchBucket"),
        ("{}", "COPY", 400, "InvalidArgument"),
        ("{}/k", "MERGE", 400, "InvalidArgument"),
    ],
)
def test_bad_copy_writes_nothing(gateway, s3, bucket, source, directive, status, code):
    s3.put_object(Bucket=bucket, Key="k")
    headers = {"x-amz-copy-source": source.format(bucket), "x-amz-metadata-directive": directive}
    assert_error(gateway.call("PUT", f"/{bucket}/copy", headers), status, code)
    assert keys(s3, bucket) == ["k"]


def test_null_version_is_the_object(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    with s3_error(400, "InvalidArgument"):
        s3.delete_object(Bucket=bucket, Key="k", VersionId="not a version")
    s3.copy_object(Bucket=bucket, Key="copy", CopySource={"Bucket": bucket, "Key": "k", "VersionId": "null"})
    assert read(s3, bucket, "copy", VersionId="null") == b"data"
    s3.delete_object(Bucket=bucket, Key="k", VersionId="null")
    batch = [{"Key": "copy", "VersionId": "null"}]
    assert s3.delete_objects(Bucket=bucket, Delete={"Objects": batch})["Deleted"] == batch
    assert keys(s3, bucket) == []


@parametrize("quiet, reported", [(False, ["a", "missing"]), (True, [])])
def test_batch_delete_reports_every_key_unless_quiet(s3, bucket, quiet, reported):
    for key in "ab":
        s3.put_object(Bucket=bucket, Key=key)
    got = s3.delete_objects(
        Bucket=bucket, Delete={"Objects": [{"Key": "a"}, {"Key": "missing"}], "Quiet": quiet}
    )
    assert sorted(entry["Key"] for entry in got.get("Deleted", [])) == reported
    assert (got.get("Errors"), keys(s3, bucket)) == (None, ["b"])


def test_batch_holds_at_most_a_thousand_keys(s3, bucket):
    batch = [{"Key": str(number)} for number in range(1001)]
    assert len(s3.delete_objects(Bucket=bucket, Delete={"Objects": batch[1:]})["Deleted"]) == 1000
    with s3_error(400, "MalformedXML"):
        s3.delete_objects(Bucket=bucket, Delete={"Objects": batch})


@parametrize(
    "body",
    [
        b"not xml",
        b"<Delete/>",
        b"<Delete><Object><Key>k</Key></Object>",
        b"<Delete><Object><Key>k</Object></Key></Delete>",
        b"<Other><Object><Key>k</Key></Object></Other>",
        b"<Delete><Object><Key>k\xff</Key></Object></Delete>",
        b"<Delete><Object><Key>&undeclared;k</Key></Object></Delete>",
        pytest.param(b"<Delete>" + b"<Object>" * 50_000, id="deep"),
    ],
)
def test_malformed_xml_deletes_nothing(gateway, s3, bucket, body):
    s3.put_object(Bucket=bucket, Key="k")
    assert_error(delete_batch(gateway, bucket, body), 400, "MalformedXML")
    assert keys(s3, bucket) == ["k"]


def test_an_xml_body_holds_at_most_fifty_thousand_elements(gateway, s3, bucket):
    def body(elements):
        return b"<Delete><Object><Key>k</Key></Object>" + b"<a/>" * (elements - 3) + b"</Delete>"

    s3.put_object(Bucket=bucket, Key="k")
    assert_error(delete_batch(gateway, bucket, body(50_001)), 400, "MalformedXML")
    assert keys(s3, bucket) == ["k"]
    assert delete_batch(gateway, bucket, body(50_000)).texts("Key") == ["k"]
