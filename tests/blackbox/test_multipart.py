"""Multipart uploads, from creation to reading the result by part."""

import io

import pytest
from boto3.s3.transfer import TransferConfig
from harness import assert_error, keys, read, s3_error, temporary_files
from harness.digests import etag, multipart_etag
from harness.multipart import SMALLEST_PART, Upload

parametrize = pytest.mark.parametrize
PARTS = [SMALLEST_PART, b"tail"]
WHOLE = b"".join(PARTS)


@pytest.fixture
def upload(s3, bucket):
    return Upload(s3, bucket)


def uploads(page):
    return [(entry["Key"], entry["UploadId"]) for entry in page.get("Uploads", [])]


def test_object_is_its_chosen_parts_in_order_of_number(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    upload = Upload(s3, bucket, ContentType="a/b", Metadata={"a": "1"})
    upload.add(10000, b"replaced").add(10000, b"tail").add(7, b"left out").add(2, SMALLEST_PART)
    assert (keys(s3, bucket), read(s3, bucket, "k")) == (["k"], b"old")
    answer = upload.complete([upload.parts[2], upload.parts[10000]], MpuObjectSize=len(WHOLE))
    assert (answer["Bucket"], answer["Key"], answer["ETag"]) == (bucket, "k", multipart_etag(PARTS))
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["ETag"], got["ContentType"], got["Metadata"]) == (answer["ETag"], "a/b", {"a": "1"})
    assert got["Body"].read() == WHOLE
    assert uploads(s3.list_multipart_uploads(Bucket=bucket)) == []


@parametrize("client", ["s3", "s3_v2"])
def test_managed_transfers_of_boto3_round_trip(request, bucket, client):
    s3, sink = request.getfixturevalue(client), io.BytesIO()
    config = TransferConfig(multipart_threshold=5 << 20, multipart_chunksize=5 << 20)
    s3.upload_fileobj(io.BytesIO(WHOLE), bucket, "a b+c", Config=config)
    s3.download_fileobj(bucket, "a b+c", sink, Config=config)
    assert sink.getvalue() == WHOLE


def test_only_part_may_be_empty(s3, bucket, upload):
    assert upload.add(1, b"").complete()["ETag"] == multipart_etag([b""])
    assert read(s3, bucket, "k") == b""


def test_every_part_but_the_last_needs_five_mebibytes(upload):
    with s3_error(400, "EntityTooSmall"):
        upload.add(1, SMALLEST_PART[1:]).add(2, b"tail").complete()


@parametrize("number", ["0", "10001", "-1", "one"])
def test_part_number_is_from_one_to_ten_thousand(gateway, bucket, upload, number):
    response = gateway.call("PUT", f"/{bucket}/k?partNumber={number}&uploadId={upload.id}", body=b"part")
    assert_error(response, 400, "InvalidArgument")


@parametrize(
    "parts, options, code",
    [
        ([], {}, "MalformedXML"),
        ([(2, 1), (1, 0)], {}, "InvalidPartOrder"),
        ([(1, 0), (1, 0)], {}, "InvalidPartOrder"),
        ([(1, 0), (3, 1)], {}, "InvalidPart"),
        ([(1, 1), (2, 1)], {}, "InvalidPart"),
        ([(1, 0), (2, 1)], {"MpuObjectSize": 4}, "InvalidRequest"),
    ],
    ids=str,
)
def test_refused_completion_can_be_tried_again(gateway, s3, bucket, upload, parts, options, code):
    upload.add(1, PARTS[0]).add(2, PARTS[1])
    with s3_error(400, code):
        upload.complete([{"PartNumber": number, "ETag": etag(PARTS[at])} for number, at in parts], **options)
    assert (keys(s3, bucket), temporary_files(gateway.root / bucket)) == ([], [])
    assert upload.complete()["ETag"] == multipart_etag(PARTS)


def test_malformed_completion_is_refused(gateway, bucket, upload):
    response = gateway.call(
        "POST", f"/{bucket}/k?uploadId={upload.id}", body=b"<CompleteMultipartUpload><Part>"
    )
    assert_error(response, 400, "MalformedXML")


def test_part_etag_needs_no_quotes(upload):
    answer = upload.add(1, b"part").complete([{"PartNumber": 1, "ETag": etag(b"part").strip('"')}])
    assert answer["ETag"] == multipart_etag([b"part"])


def test_repeated_completion_gives_the_same_answer(upload):
    assert upload.add(1, b"part").complete()["ETag"] == upload.complete()["ETag"]


@parametrize("change", ["aborted", "unknown id", "path as id", "other key", "other bucket"])
def test_upload_is_found_only_by_its_bucket_key_and_id(gateway, s3, upload, change):
    upload.add(1, b"part")
    if change == "aborted":
        s3.abort_multipart_upload(**upload.address)
    upload.address |= {
        "unknown id": {"UploadId": "unknown"},
        "path as id": {"UploadId": f"./{upload.id}"},
        "other key": {"Key": "other"},
        "other bucket": {"Bucket": gateway.new_bucket()},
    }.get(change, {})
    for call in upload.listed, upload.complete, lambda: upload.add(2, b"late"):
        with s3_error(404, "NoSuchUpload"):
            call()


def test_aborting_an_unknown_upload_leaves_the_object(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    with s3_error(404, "NoSuchUpload"):
        s3.abort_multipart_upload(Bucket=bucket, Key="k", UploadId="unknown")
    assert keys(s3, bucket) == ["k"]


@parametrize("ending, copies", [("abort", 0), ("complete", 1)])
def test_ended_upload_frees_its_parts(gateway, s3, bucket, upload, ending, copies):
    upload.add(1, SMALLEST_PART)
    upload.complete() if ending == "complete" else s3.abort_multipart_upload(**upload.address)
    used = sum(path.stat().st_size for path in (gateway.root / bucket).rglob("*") if path.is_file())
    assert used // len(SMALLEST_PART) == copies


def test_parts_are_listed_in_pages_by_number(s3, upload):
    for number in 10, 2, 1, 100, 9:
        upload.add(number, b"x" * number)
    pages = s3.get_paginator("list_parts").paginate(**upload.address, PaginationConfig={"PageSize": 2})
    assert [[part["PartNumber"] for part in page["Parts"]] for page in pages] == [[1, 2], [9, 10], [100]]
    assert [(part["Size"], part["ETag"]) for part in upload.listed(PartNumberMarker=10)] == [
        (100, etag(b"x" * 100))
    ]


def test_uploads_are_listed_by_key_then_age(s3, bucket):
    made = [(key, Upload(s3, bucket, key).id) for key in ["z", "a/1", "m", "m", "m", "a/2"]]
    made.sort(key=lambda entry: entry[0])
    pages = s3.get_paginator("list_multipart_uploads").paginate(
        Bucket=bucket, PaginationConfig={"PageSize": 3}
    )
    assert [uploads(page) for page in pages] == [made[:3], made[3:]]
    assert uploads(s3.list_multipart_uploads(Bucket=bucket, Prefix="a/")) == made[:2]
    assert uploads(s3.list_multipart_uploads(Bucket=bucket, KeyMarker="m")) == made[5:]
    folded = s3.list_multipart_uploads(Bucket=bucket, Delimiter="/")
    assert (uploads(folded), folded["CommonPrefixes"]) == (made[2:], [{"Prefix": "a/"}])


def test_part_can_be_copied_from_an_object_or_a_range_of_it(s3, bucket, upload):
    s3.put_object(Bucket=bucket, Key="source", Body=SMALLEST_PART)
    parts = []
    for number, options in (1, {}), (2, {"CopySourceRange": "bytes=3-9"}):
        answer = s3.upload_part_copy(
            **upload.address, PartNumber=number, CopySource=f"{bucket}/source", **options
        )
        parts.append({"PartNumber": number, "ETag": answer["CopyPartResult"]["ETag"]})
    assert upload.complete(parts)["ETag"] == multipart_etag([SMALLEST_PART, SMALLEST_PART[3:10]])
    assert read(s3, bucket, "k") == SMALLEST_PART + SMALLEST_PART[3:10]


@parametrize("value", ["0-2", "bytes=2-", "bytes=-2", "bytes=3-1", "bytes=0-1,2-3"])
def test_copied_range_needs_a_first_and_a_last_byte(s3, bucket, upload, value):
    s3.put_object(Bucket=bucket, Key="source", Body=b"data")
    with s3_error(400, "InvalidArgument"):
        s3.upload_part_copy(
            **upload.address, PartNumber=1, CopySource=f"{bucket}/source", CopySourceRange=value
        )


def test_copied_range_is_never_clipped(gateway, s3, bucket, upload):
    s3.put_object(Bucket=bucket, Key="source", Body=b"data")
    headers = {"x-amz-copy-source": f"{bucket}/source", "x-amz-copy-source-range": "bytes=0-4"}
    response = gateway.call("PUT", f"/{bucket}/k?partNumber=1&uploadId={upload.id}", headers)
    assert (response.status, upload.listed()) == (416, [])


def test_object_can_be_read_by_part(s3, bucket, upload):
    upload.add(1, PARTS[0]).add(2, PARTS[1]).complete()
    got = s3.get_object(Bucket=bucket, Key="k", PartNumber=2)
    assert (got["Body"].read(), got["PartsCount"], got["ETag"]) == (b"tail", 2, multipart_etag(PARTS))
    assert got["ContentRange"] == f"bytes {len(PARTS[0])}-{len(WHOLE) - 1}/{len(WHOLE)}"
    assert s3.head_object(Bucket=bucket, Key="k", PartNumber=1)["ContentLength"] == len(PARTS[0])
    attributes = s3.get_object_attributes(Bucket=bucket, Key="k", ObjectAttributes=["ObjectParts"])
    assert attributes["ObjectParts"]["TotalPartsCount"] == 2
    with s3_error(400, "InvalidRequest"):
        read(s3, bucket, "k", PartNumber=1, Range="bytes=0-1")


def test_plain_object_has_exactly_one_part(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    assert read(s3, bucket, "k", PartNumber=1) == b"data"
    with s3_error(400, "InvalidPart"):
        read(s3, bucket, "k", PartNumber=2)


@parametrize("ending", ["stop", "kill"])
@parametrize("metadata", ["auto", "sidecar"])
def test_upload_survives_a_restart(launch, ending, metadata):
    gateway = launch(backend={"metadata": metadata, "durability": "sync"})
    bucket = gateway.new_bucket()
    upload = Upload(gateway.client(), bucket, Metadata={"a": "1"}).add(1, PARTS[0])
    getattr(gateway, ending)()
    s3 = upload.s3 = gateway.start().client()
    assert uploads(s3.list_multipart_uploads(Bucket=bucket)) == [("k", upload.id)]
    upload.add(2, PARTS[1]).complete()
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["Body"].read() == WHOLE, got["Metadata"]) == (True, {"a": "1"})
