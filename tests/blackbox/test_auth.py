"""Who is asking: both signature versions, in headers, queries and chunks."""

import time
from email.utils import formatdate

import pytest
from harness import (
    ALICE,
    BOB,
    assert_error,
    chunk_v4,
    keys,
    presign_v2,
    presign_v4,
    read,
    s3_error,
    sign_v2,
    sign_v4,
    temporary_files,
)
from harness.digests import checksum, etag
from harness.multipart import Upload

parametrize = pytest.mark.parametrize
every_signer = parametrize("sign", [sign_v4, sign_v2, presign_v4, presign_v2])
DATA = bytes(range(256)) * 100
TRAILER = ("x-amz-checksum-crc32", checksum("CRC32", DATA))
FORMS = {
    "signed": {},
    "signed-trailer": {"trailer": TRAILER},
    "unsigned-trailer": {"signed": False, "trailer": TRAILER},
}
every_form = parametrize("form", FORMS.values(), ids=FORMS)


@pytest.fixture
def put(gateway, s3, bucket):
    """An unsigned PUT of DATA over an object that holds `old`."""
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    return gateway.request("PUT", f"/{bucket}/k", body=DATA)


@pytest.fixture
def refused(gateway, s3, bucket):
    """Sends a request, and expects that error with the old object whole and nothing left behind."""

    def check(request, status, code):
        response = gateway.send(request)
        assert_error(response, status, code)
        assert read(s3, bucket, "k") == b"old"
        assert temporary_files(gateway.root / bucket) == []
        return response

    return check


@every_signer
def test_every_kind_of_signature_writes_and_reads(gateway, bucket, put, sign):
    put.headers |= {"content-type": "a/b", "content-md5": checksum("MD5", DATA), "x-amz-meta-a": "x  y"}
    assert gateway.send(sign(put)).status == 200
    got = gateway.send(sign(gateway.request("GET", f"/{bucket}/k?response-content-type=c%2Fd&x-id=Get")))
    assert (got.body, got.headers["content-type"], got.headers["x-amz-meta-a"]) == (DATA, "c/d", "x  y")


@parametrize("signature", ["s3v4", "s3"])
def test_urls_that_boto3_presigns_work(gateway, bucket, signature):
    client = gateway.client(signature=signature)
    for operation, method, body in ("put_object", "PUT", b"data"), ("get_object", "GET", b""):
        url = client.generate_presigned_url(operation, {"Bucket": bucket, "Key": "a b+c/é"})
        response = gateway.call(method, url.removeprefix(gateway.url), body=body, account=None)
        assert response.status == 200, response
    assert response.body == b"data"


def test_sigv2_from_boto3_covers_buckets_and_subresources(s3_v2, bucket):
    assert bucket in [each["Name"] for each in s3_v2.list_buckets()["Buckets"]]
    assert s3_v2.get_bucket_location(Bucket=bucket)["LocationConstraint"] is None
    Upload(s3_v2, bucket).add(1, b"part").complete()
    assert s3_v2.list_object_versions(Bucket=bucket)["Versions"][0]["Key"] == "k"
    s3_v2.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "k"}]})
    assert keys(s3_v2, bucket) == []


@every_signer
def test_wrong_secret_is_refused_with_the_string_to_sign(put, refused, sign):
    response = refused(sign(put, ALICE._replace(secret_key="wrong")), 403, "SignatureDoesNotMatch")
    assert response.text("StringToSign") == put.string_to_sign
    assert response.text("AWSAccessKeyId") == ALICE.access_key


@every_signer
def test_unknown_access_key_is_refused(put, refused, sign):
    refused(sign(put, ALICE._replace(access_key="AKIANOBODY0000000000")), 403, "InvalidAccessKeyId")


@every_signer
@parametrize("part", ["method", "path", "subresource", "header"])
def test_signature_covers_the_request(put, refused, sign, part):
    put.headers["x-amz-meta-a"] = "signed"
    sign(put)
    if part == "method":
        put.method, put.body = "DELETE", b""
    elif part == "path":
        put.target = put.target.replace("/k", "/other", 1)
    elif part == "subresource":
        put.target += ("&" if "?" in put.target else "?") + "partNumber=1&uploadId=u"
    else:
        put.headers["x-amz-meta-a"] = "changed"
    refused(put, 403, "SignatureDoesNotMatch")


@parametrize("sign", [sign_v4, presign_v4])
@parametrize("name", ["x-amz-acl", "x-amz-copy-source", "x-amz-meta-a"])
def test_sigv4_refuses_an_unsigned_amz_header(bucket, put, refused, sign, name):
    sign(put).headers[name] = "public-read" if name == "x-amz-acl" else f"{bucket}/k"
    refused(put, 403, "AccessDenied")


@parametrize("sign", [sign_v4, sign_v2])
@parametrize("direction", [-1, 1])
def test_clocks_may_differ_by_fifteen_minutes(gateway, bucket, put, refused, sign, direction):
    refused(sign(put, skew=direction * 16 * 60), 403, "RequestTimeTooSkewed")
    assert gateway.send(sign(gateway.request("GET", f"/{bucket}/k"), skew=direction * 14 * 60)).body == b"old"


def test_sigv2_prefers_x_amz_date_to_date(gateway, put):
    put.headers["x-amz-date"] = formatdate(time.time())
    assert gateway.send(sign_v2(put, skew=-86400)).status == 200


@parametrize("date", [None, "yesterday"])
def test_sigv2_needs_a_valid_date(put, refused, date):
    put.headers["date"] = date
    refused(sign_v2(put), 403, "AccessDenied")


@parametrize("sign", [presign_v4, presign_v2])
def test_presigned_url_lasts_until_it_expires(gateway, bucket, put, refused, sign):
    refused(sign(put, skew=-120, expires=60), 403, "AccessDenied")
    assert gateway.send(sign(gateway.request("GET", f"/{bucket}/k"), skew=-3600, expires=3700)).body == b"old"


def test_presigned_url_from_the_future_is_not_yet_valid(put, refused):
    refused(presign_v4(put, skew=3600), 403, "AccessDenied")


@parametrize(
    "expires, status, code",
    [
        (604801, 403, "AccessDenied"),
        (-1, 403, "AccessDenied"),
        ("soon", 400, "AuthorizationQueryParametersError"),
    ],
)
def test_sigv4_expiry_is_a_number_up_to_a_week(put, refused, expires, status, code):
    refused(presign_v4(put, expires=expires), status, code)


@parametrize(
    "value, code",
    [
        ("AWS no-colon", "InvalidArgument"),
        ("Digest abc", "InvalidArgument"),
        ("AWS4-HMAC-SHA256 Credential=short", "AuthorizationHeaderMalformed"),
    ],
)
def test_malformed_authorization_is_a_bad_request(put, refused, value, code):
    sign_v4(put).headers["authorization"] = value
    refused(put, 400, code)


@parametrize("names", ["host;host;", "x-amz-date;host;"])
def test_signed_headers_may_name_a_header_only_once(put, refused, names):
    headers = sign_v4(put).headers
    headers["authorization"] = headers["authorization"].replace("=host;", f"={names}")
    refused(put, 400, "AuthorizationHeaderMalformed")


def test_only_one_kind_of_signature_is_allowed(put, refused):
    refused(sign_v4(presign_v4(put)), 400, "InvalidArgument")


def test_scope_must_name_s3(put, refused):
    refused(sign_v4(put, service="sqs"), 400, "AuthorizationHeaderMalformed")


def test_any_region_is_accepted_unless_one_is_set(gateway, launch):
    assert gateway.send(sign_v4(gateway.request("GET", "/"), region="anywhere-1")).status == 200
    strict = launch(settings={"region": "eu-west-1"})
    assert strict.send(sign_v4(strict.request("GET", "/"), region="eu-west-1")).status == 200
    response = strict.call("GET", "/")
    assert_error(response, 400, "AuthorizationHeaderMalformed")
    assert response.text("Region") == "eu-west-1"
    assert_error(
        strict.send(presign_v4(strict.request("GET", "/"))), 400, "AuthorizationQueryParametersError"
    )


def test_sigv2_can_be_turned_off(launch):
    gateway = launch(settings={"signature_v2": False})
    assert gateway.call("GET", "/").status == 200
    for sign in sign_v2, presign_v2:
        assert_error(gateway.send(sign(gateway.request("GET", "/"))), 400, "InvalidRequest")


def test_unsigned_payload_is_stored(gateway, s3, bucket, put):
    assert gateway.send(sign_v4(put, payload="UNSIGNED-PAYLOAD")).status == 200
    assert read(s3, bucket, "k") == DATA


@parametrize("payload, code", [("0" * 64, "XAmzContentSHA256Mismatch"), ("nonsense", "InvalidArgument")])
def test_payload_hash_must_be_the_hash_of_the_body(put, refused, payload, code):
    refused(sign_v4(put, payload=payload), 400, code)


def test_payload_hash_also_covers_xml_bodies(gateway, bucket, put, refused):
    body = b"<Delete><Object><Key>k</Key></Object></Delete>"
    request = gateway.request("POST", f"/{bucket}?delete", {"content-md5": checksum("MD5", body)}, body)
    refused(sign_v4(request, payload="0" * 64), 400, "XAmzContentSHA256Mismatch")


@every_form
@parametrize("in_http_chunks", [False, True])
def test_aws_chunked_stores_only_the_payload(gateway, s3, bucket, put, form, in_http_chunks):
    chunk_v4(put, **form)
    if in_http_chunks:
        pieces = [put.body[at : at + 61] for at in range(0, len(put.body), 61)]
        put.body = b"".join(b"%x\r\n%s\r\n" % (len(piece), piece) for piece in [*pieces, b""])
        put.headers["transfer-encoding"] = "chunked"
    assert gateway.send(put).headers.get("etag") == etag(DATA)
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["Body"].read(), got.get("ContentEncoding")) == (DATA, None)


@parametrize("signed", [True, False])
def test_aws_chunked_body_may_be_empty(gateway, s3, bucket, put, signed):
    put.body = b""
    assert gateway.send(chunk_v4(put, signed=signed, trailer=(TRAILER[0], "AAAAAA=="))).status == 200
    assert read(s3, bucket, "k") == b""


@parametrize("encoding", ["aws-chunked,gzip", "gzip, aws-chunked"])
def test_other_content_encodings_outlive_aws_chunked(gateway, s3, bucket, put, encoding):
    put.headers["content-encoding"] = encoding
    assert gateway.send(chunk_v4(put)).status == 200
    assert s3.head_object(Bucket=bucket, Key="k")["ContentEncoding"] == "gzip"


@parametrize(
    "form, before",
    [
        ("signed", b"\r\n2000;chunk-signature="),
        ("signed", b"\r\n0;chunk-signature="),
        ("signed-trailer", b"\r\n0;chunk-signature="),
        ("signed-trailer", b"x-amz-trailer-signature:"),
    ],
)
def test_wrong_chunk_signature_stores_nothing(put, refused, form, before):
    head, _, tail = chunk_v4(put, **FORMS[form]).body.partition(before)
    put.body = head + before + b"0" * 64 + tail[64:]
    refused(put, 403, "SignatureDoesNotMatch")


def test_chunk_signature_covers_its_data(put, refused):
    put.body = chunk_v4(put).body.replace(b"ABC", b"abc", 1)
    refused(put, 403, "SignatureDoesNotMatch")


@every_form
@parametrize("error", [-1, 1])
def test_decoded_length_must_be_exact(put, refused, form, error):
    put.headers["x-amz-decoded-content-length"] = len(DATA) + error
    refused(chunk_v4(put, **form), 400, "IncompleteBody")


@every_form
def test_aws_chunked_needs_its_decoded_length(put, refused, form):
    put.headers["x-amz-decoded-content-length"] = None
    refused(chunk_v4(put, **form), 411, "MissingContentLength")


@every_form
def test_aws_chunked_needs_its_last_chunk(put, refused, form):
    put.body = chunk_v4(put, **form).body.rpartition(b"\r\n0")[0] + b"\r\n"
    refused(put, 400, "IncompleteBody")


def test_announced_trailer_must_arrive(put, refused):
    put.body = chunk_v4(put, signed=False, trailer=TRAILER).body.partition(TRAILER[0].encode())[0] + b"\r\n"
    refused(put, 400, "MalformedTrailerError")


@parametrize("account", [BOB, None], ids=["stranger", "anonymous"])
@parametrize(
    "line",
    [
        *(f"GET ?{query}" for query in ["", "list-type=2", "versions", "uploads", "location"]),
        "PUT /k?partNumber=1&uploadId=ID",
        *(f"{method} /k?uploadId=ID" for method in ["GET", "DELETE"]),
        *["DELETE ", "GET /k", "GET /missing", "PUT /k", "DELETE /k", "POST /k?uploads", "GET /k?attributes"],
    ],
)
def test_only_the_owner_may_use_a_bucket(gateway, s3, bucket, put, refused, account, line):
    method, rest = line.replace("ID", Upload(s3, bucket).id).split(" ")
    headers = {"x-amz-object-attributes": "ETag"} if "attributes" in rest else {}
    request = gateway.request(method, f"/{bucket}{rest}".rstrip("?"), headers)
    refused(sign_v4(request, account) if account else request, 403, "AccessDenied")


def test_stranger_cannot_copy_out_of_a_bucket(gateway, bob, bucket, put):
    own = gateway.new_bucket(BOB)
    with s3_error(403, "AccessDenied"):
        bob.copy_object(Bucket=own, Key="k", CopySource=f"{bucket}/k")
    with s3_error(403, "AccessDenied"):
        bob.upload_part_copy(**Upload(bob, own).address, PartNumber=1, CopySource=f"{bucket}/k")


def test_stranger_cannot_delete_in_bulk(s3, bob, bucket, put):
    # Amazon decides each key of the batch apart, so the refusal may be per key.
    try:
        errors = bob.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "k"}]})["Errors"]
    except bob.exceptions.ClientError as error:
        errors = [error.response["Error"]]
    assert [error["Code"] for error in errors] == ["AccessDenied"]
    assert read(s3, bucket, "k") == b"old"


def test_anonymous_cannot_create_a_bucket(anonymous):
    with s3_error(403, "AccessDenied"):
        anonymous.create_bucket(Bucket="made-by-nobody")
