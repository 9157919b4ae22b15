"""Content-MD5 and the five checksums, on objects, parts and XML bodies."""

import pytest
from harness import assert_error, chunk_v4, keys, read, s3_error, sign_v4, temporary_files
from harness.digests import ALGORITHMS, checksum, composite_checksum
from harness.multipart import SMALLEST_PART, Upload

parametrize = pytest.mark.parametrize
every_algorithm = parametrize("algorithm", ALGORITHMS)
every_place = parametrize("place", ["header", "signed-trailer", "unsigned-trailer"])
PARTS = [SMALLEST_PART, b"tail"]


@pytest.fixture(scope="module")
def plain(gateway):
    """A client that adds no checksum of its own."""
    return gateway.client(request_checksum_calculation="when_required")


def put_hello(gateway, target, place, algorithm, value):
    request, name = gateway.request("PUT", target, body=b"hello"), f"x-amz-checksum-{algorithm.lower()}"
    if place == "header":
        request.headers[name] = value
        return gateway.send(sign_v4(request))
    return gateway.send(chunk_v4(request, signed=place == "signed-trailer", trailer=(name, value)))


def checksums(answer):
    return {name[8:]: value for name, value in answer.items() if name.startswith("Checksum")}


def stored(s3, bucket, key="k", **options):
    return checksums(s3.head_object(Bucket=bucket, Key=key, ChecksumMode="ENABLED", **options))


def upload_with(s3, bucket, algorithm, kind, parts=PARTS):
    upload = Upload(s3, bucket, ChecksumAlgorithm=algorithm, ChecksumType=kind)
    for number, part in enumerate(parts, 1):
        upload.add(number, part, **{f"Checksum{algorithm}": checksum(algorithm, part)})
    return upload


@every_algorithm
@every_place
def test_checksum_is_echoed_and_stored(gateway, s3, bucket, algorithm, place):
    value = checksum(algorithm, b"hello")
    response = put_hello(gateway, f"/{bucket}/k", place, algorithm, value)
    assert response.headers.get(f"x-amz-checksum-{algorithm.lower()}") == value, response
    attributes = s3.get_object_attributes(Bucket=bucket, Key="k", ObjectAttributes=["Checksum"])["Checksum"]
    assert stored(s3, bucket) == checksums(attributes) == {algorithm: value, "Type": "FULL_OBJECT"}
    assert s3.list_objects_v2(Bucket=bucket)["Contents"][0]["ChecksumAlgorithm"] == [algorithm]


@parametrize("as_part", [False, True])
def test_trailer_and_framing_are_not_stored(gateway, s3, bucket, as_part):
    upload = Upload(s3, bucket, ChecksumAlgorithm="CRC64NVME")
    target = f"/{bucket}/k" + (f"?partNumber=1&uploadId={upload.id}" if as_part else "")
    response = put_hello(gateway, target, "unsigned-trailer", "CRC64NVME", "M3eFcAZSQlc=")
    if as_part:
        upload.complete([{"PartNumber": 1, "ETag": response.headers["etag"]}])
    got = gateway.call("GET", f"/{bucket}/k")
    assert (got.body, got.headers.get("content-encoding")) == (b"hello", None)


@every_algorithm
@every_place
def test_wrong_checksum_leaves_the_old_object_and_part(gateway, s3, bucket, algorithm, place):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    upload = upload_with(
        s3, bucket, algorithm, "FULL_OBJECT" if "CRC" in algorithm else "COMPOSITE", [b"old"]
    )
    for query in "", f"?partNumber=1&uploadId={upload.id}":
        response = put_hello(gateway, f"/{bucket}/k{query}", place, algorithm, checksum(algorithm, b"other"))
        assert_error(response, 400, "BadDigest")
    assert (read(s3, bucket, "k"), upload.listed()[0]["Size"]) == (b"old", 3)
    assert temporary_files(gateway.root / bucket) == []


@parametrize(
    "headers, code",
    [
        ({"content-md5": checksum("MD5", b"other")}, "BadDigest"),
        ({"content-md5": "not base64"}, "InvalidDigest"),
        ({"content-md5": "c2hvcnQ="}, "InvalidDigest"),
        ({"x-amz-checksum-crc32": "not base64"}, "BadDigest"),
        ({"x-amz-checksum-sha256": "c2hvcnQ="}, "BadDigest"),
        ({"x-amz-sdk-checksum-algorithm": "CRC32"}, "InvalidRequest"),
        (
            {f"x-amz-checksum-{name}": checksum(name.upper(), b"new") for name in ("crc32", "sha1")},
            "InvalidRequest",
        ),
    ],
    ids=str,
)
def test_bad_digest_header_leaves_the_old_object(gateway, s3, bucket, headers, code):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old", ContentMD5=checksum("MD5", b"old"))
    assert_error(gateway.call("PUT", f"/{bucket}/k", headers, b"new"), 400, code)
    assert read(s3, bucket, "k") == b"old"
    assert temporary_files(gateway.root / bucket) == []


def test_object_sent_without_a_checksum_gets_crc64nvme(plain, bucket):
    plain.put_object(Bucket=bucket, Key="k", Body=b"hello")
    Upload(plain, bucket, "parts").add(1, b"hello").complete()
    for key in "k", "parts":
        assert stored(plain, bucket, key) == {"CRC64NVME": "M3eFcAZSQlc=", "Type": "FULL_OBJECT"}


@parametrize("headers", [{}, {"x-amz-checksum-mode": "ENABLED", "range": "bytes=0-1"}], ids=str)
def test_checksum_is_sent_only_on_request_and_for_all_the_bytes(gateway, s3, bucket, headers):
    s3.put_object(Bucket=bucket, Key="k", Body=b"hello", ChecksumAlgorithm="CRC32")
    got = gateway.call("GET", f"/{bucket}/k", headers)
    assert got.body.startswith(b"he") and "x-amz-checksum-crc32" not in got.headers


@parametrize("options, algorithm", [({}, "SHA1"), ({"ChecksumAlgorithm": "CRC32C"}, "CRC32C")], ids=str)
def test_copy_keeps_the_algorithm_unless_told_another(s3, bucket, options, algorithm):
    s3.put_object(Bucket=bucket, Key="source", Body=b"hello", ChecksumAlgorithm="SHA1")
    result = s3.copy_object(Bucket=bucket, Key="k", CopySource=f"{bucket}/source", **options)[
        "CopyObjectResult"
    ]
    assert checksums(result)[algorithm] == stored(s3, bucket)[algorithm] == checksum(algorithm, b"hello")


@parametrize("name, algorithm", [("x-amz-checksum-crc32", "CRC32"), ("content-md5", "MD5")])
def test_batch_delete_needs_one_right_digest_of_any_kind(gateway, s3, bucket, name, algorithm):
    s3.put_object(Bucket=bucket, Key="k")
    target, body = f"/{bucket}?delete", b"<Delete><Object><Key>k</Key></Object></Delete>"
    assert_error(gateway.call("POST", target, {}, body), 400, "InvalidRequest")
    assert_error(gateway.call("POST", target, {name: checksum(algorithm, b"other")}, body), 400, "BadDigest")
    assert keys(s3, bucket) == ["k"]
    assert gateway.call("POST", target, {name: checksum(algorithm, body)}, body).status == 200
    assert keys(s3, bucket) == []


@parametrize("algorithm", ["CRC32", "CRC32C", "SHA1", "SHA256"])
def test_composite_checksum_is_the_checksum_of_the_parts_checksums(s3, bucket, algorithm):
    upload, each = (
        upload_with(s3, bucket, algorithm, "COMPOSITE"),
        [checksum(algorithm, part) for part in PARTS],
    )
    assert [part[f"Checksum{algorithm}"] for part in upload.listed()] == each
    expected = {algorithm: composite_checksum(algorithm, PARTS), "Type": "COMPOSITE"}
    assert checksums(upload.complete()) == stored(s3, bucket) == expected
    assert stored(s3, bucket, PartNumber=2)[algorithm] == each[1]
    parts = s3.get_object_attributes(Bucket=bucket, Key="k", ObjectAttributes=["ObjectParts"])["ObjectParts"]
    assert [part[f"Checksum{algorithm}"] for part in parts["Parts"]] == each


@parametrize("algorithm", ["CRC32", "CRC32C", "CRC64NVME"])
def test_full_object_checksum_covers_all_the_bytes(s3, bucket, algorithm):
    upload, value = upload_with(s3, bucket, algorithm, "FULL_OBJECT"), checksum(algorithm, b"".join(PARTS))
    with s3_error(400, "BadDigest"):
        upload.complete(ChecksumType="FULL_OBJECT", **{f"Checksum{algorithm}": checksum(algorithm, b"other")})
    assert keys(s3, bucket) == []
    answer = upload.complete(ChecksumType="FULL_OBJECT", **{f"Checksum{algorithm}": value})
    assert checksums(answer) == stored(s3, bucket) == {algorithm: value, "Type": "FULL_OBJECT"}


@parametrize(
    "algorithm, kind", [("SHA1", "FULL_OBJECT"), ("SHA256", "FULL_OBJECT"), ("CRC64NVME", "COMPOSITE")]
)
def test_checksum_type_must_suit_the_algorithm(s3, bucket, algorithm, kind):
    with s3_error(400, "InvalidRequest"):
        Upload(s3, bucket, ChecksumAlgorithm=algorithm, ChecksumType=kind)


def test_part_must_use_the_algorithm_of_its_upload(s3, bucket):
    upload = Upload(s3, bucket, ChecksumAlgorithm="SHA256")
    with s3_error(400, "InvalidRequest"):
        upload.add(1, b"part", ChecksumCRC32=checksum("CRC32", b"part"))


def test_completion_must_agree_with_the_checksums_of_the_upload(s3, bucket):
    upload = upload_with(s3, bucket, "SHA256", "COMPOSITE", [b"part"])
    with s3_error(400, "InvalidPart"):
        upload.complete([upload.parts[1] | {"ChecksumSHA256": checksum("SHA256", b"other")}])
    with s3_error(400, "BadDigest"):
        upload.complete(ChecksumSHA256=composite_checksum("SHA256", [b"other"]))
    with s3_error(400, "BadDigest"):
        upload.complete(ChecksumType="FULL_OBJECT")
    upload.complete(ChecksumSHA256=composite_checksum("SHA256", [b"part"]))
    assert read(s3, bucket, "k") == b"part"
