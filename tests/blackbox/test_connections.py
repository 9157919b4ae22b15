"""HTTP itself: keep-alive, `100 Continue`, body framing, and clients that misbehave."""

import socket
import struct
import time

import pytest
from botocore.eventstream import EventStreamBuffer
from harness import BOB, assert_error, keys, read, s3_error, sign_v4, temporary_files
from harness.multipart import SMALLEST_PART, Upload

parametrize = pytest.mark.parametrize
EXPECT = {"expect": "100-continue"}


@pytest.fixture
def connection(gateway):
    with gateway.connect() as opened:
        yield opened


@pytest.fixture
def signed(gateway, bucket):
    """Builds requests for the object `k`, which holds `old`. No hash hides a fault in the framing."""

    def build(method, headers=None, body=b"", query="", **options):
        request = gateway.request(method, f"/{bucket}/k{query}", headers, body)
        return sign_v4(request, payload="UNSIGNED-PAYLOAD", **options)

    assert gateway.send(build("PUT", body=b"old")).status == 200
    return build


def test_connection_outlives_every_kind_of_answer_and_each_has_its_own_id(connection, signed):
    requests = [signed("HEAD"), signed("GET", {"if-none-match": "*"}), signed("GET", {"range": "bytes=9-"})]
    requests += [signed("DELETE"), signed("HEAD"), signed("GET"), signed("PUT", body=b"new"), signed("GET")]
    answers = [connection.exchange(request) for request in requests]
    assert [answer.status for answer in answers] == [200, 304, 416, 204, 404, 404, 200, 200]
    assert len({answer.headers["x-amz-request-id"] for answer in answers}) == len(answers)
    assert all("date" in answer.headers for answer in answers)


def test_error_is_xml_that_names_its_request(gateway, signed):
    response = gateway.send(signed("GET", account=BOB))
    assert (response.status, response.headers["content-type"]) == (403, "application/xml")
    assert response.text("RequestId") == response.headers["x-amz-request-id"] and response.text("Message")


@parametrize("size", [3, 1 << 20])
def test_pipelined_requests_are_answered_in_order(gateway, connection, signed, size):
    gateway.send(signed("PUT", body=SMALLEST_PART[:size]))
    connection.send(b"".join(map(bytes, [signed("GET"), signed("PUT", body=b"new"), signed("GET")])))
    answers = [connection.receive() for _ in range(3)]
    assert [answer and answer.body for answer in answers] == [SMALLEST_PART[:size], b"", b"new"]


def test_answer_of_unknown_length_ends_with_the_connection_in_http_1_0(connection, signed):
    query = (
        b"<SelectObjectContentRequest><Expression>SELECT * FROM S3Object</Expression>"
        b"<ExpressionType>SQL</ExpressionType><InputSerialization><CSV/></InputSerialization>"
        b"<OutputSerialization><CSV/></OutputSerialization></SelectObjectContentRequest>"
    )
    request = signed("POST", body=query, query="?select&select-type=2")
    connection.send(bytes(request).replace(b" HTTP/1.1", b" HTTP/1.0\r\nconnection: keep-alive", 1))
    response = connection.receive()
    assert response.status == 200 and "transfer-encoding" not in response.headers
    events = EventStreamBuffer()
    events.add_data(response.body)
    assert [event.headers[":event-type"] for event in events] == ["Records", "Stats", "End"]


def test_connection_close_is_honoured(connection, signed):
    assert connection.exchange(signed("GET", {"connection": "close"})).body == b"old"
    assert connection.receive() is None


@parametrize("body", [b"", b"data"])
def test_continue_comes_before_the_body_and_keeps_the_connection(connection, signed, body):
    connection.send(signed("PUT", EXPECT, body).head())
    assert connection.receive().status == 100
    connection.send(body)
    assert connection.receive().status == 200
    assert connection.exchange(signed("GET")).body == body


def test_boto3_puts_an_empty_body_then_another_without_waiting(gateway, bucket):
    s3 = gateway.client(max_pool_connections=1, read_timeout=3)
    s3.meta.events.register(
        "before-call.s3.PutObject", lambda params, **_: params["headers"].update(Expect="100-continue")
    )
    s3.head_bucket(Bucket=bucket)
    start = time.monotonic()
    for body in b"", b"data":
        s3.put_object(Bucket=bucket, Key="k", Body=body)
    # botocore gives up waiting for `100 Continue` after one second.
    assert time.monotonic() - start < 1
    assert read(s3, bucket, "k") == b"data"


def test_refusal_comes_instead_of_continue(connection, signed):
    connection.send(signed("PUT", EXPECT, b"data", account=BOB).head())
    assert_error(connection.receive(), 403, "AccessDenied")


@parametrize("headers", [{}, EXPECT], ids=str)
@parametrize("padding", [0, 5 << 20])
def test_body_of_a_refused_put_is_never_read_as_a_request(s3, bucket, connection, signed, headers, padding):
    connection.send(signed("PUT", headers, bytes(signed("DELETE")) + bytes(padding), account=BOB))
    refusal = connection.receive()
    assert_error(refusal, 403, "AccessDenied")
    if refusal.headers.get("connection") == "close":
        assert connection.receive() is None
    else:
        assert connection.exchange(signed("GET")).body == b"old"
    assert read(s3, bucket, "k") == b"old"


@parametrize("size", [4, 5 << 20])
def test_boto3_carries_on_after_a_refused_put(s3, bucket, size):
    with s3_error(404, "NoSuchBucket"):
        s3.put_object(Bucket="never-made", Key="k", Body=bytes(size))
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    assert read(s3, bucket, "k") == b"data"


def test_short_body_is_incomplete(gateway, s3, bucket, connection, signed):
    connection.send(signed("PUT", {"content-length": 10}, b"short"))
    connection.finish_sending()
    assert_error(connection.receive(), 400, "IncompleteBody")
    assert (read(s3, bucket, "k"), temporary_files(gateway.root / bucket)) == (b"old", [])


def test_overlong_body_fails_its_hash(gateway, s3, bucket, signed):
    response = gateway.call("PUT", f"/{bucket}/k", {"content-length": 4}, b"more than four")
    assert_error(response, 400, "XAmzContentSHA256Mismatch")
    assert (read(s3, bucket, "k"), temporary_files(gateway.root / bucket)) == (b"old", [])


def test_put_needs_a_length(gateway, s3, bucket, signed):
    assert_error(gateway.send(signed("PUT", {"content-length": None})), 411, "MissingContentLength")
    assert read(s3, bucket, "k") == b"old"


@parametrize("as_part", [False, True])
def test_body_over_five_gibibytes_is_refused_unread(s3, bucket, connection, signed, as_part):
    query = f"?partNumber=1&uploadId={Upload(s3, bucket).id}" if as_part else ""
    request = signed("PUT", EXPECT | {"content-length": (5 << 30) + 1}, query=query)
    assert_error(connection.exchange(request), 400, "EntityTooLarge")


def test_huge_xml_body_is_refused_unread(gateway, bucket, connection):
    headers = EXPECT | {"content-length": 1 << 30, "x-amz-checksum-crc32": "AAAAAA=="}
    request = sign_v4(gateway.request("POST", f"/{bucket}?delete", headers))
    assert_error(connection.exchange(request), 400, "MaxMessageLengthExceeded")


@parametrize("reset", [False, True])
@parametrize("target", ["k", "new/directory/k", "k?partNumber=1&uploadId={}"])
@parametrize("metadata", ["auto", "sidecar"])
def test_client_that_vanishes_leaves_nothing(launch, reset, target, metadata):
    gateway = launch(backend={"metadata": metadata})
    bucket = gateway.new_bucket()
    gateway.call("PUT", f"/{bucket}/k", body=b"old")
    target = target.format(gateway.call("POST", f"/{bucket}/k?uploads").text("UploadId"))

    def is_hollow(path):
        """The parts of an upload share a sparse file, which may stay if it holds nothing."""
        return path.match("uploads/*/data.*") and path.stat().st_blocks * 512 <= 8192

    def files():
        # A directory of the gateway's own may stay, empty, for the next write.
        found = (path for path in (gateway.root / bucket).rglob("*") if not is_hollow(path))
        return {path for path in found if path.is_file() or ".bucketgate" not in str(path)}

    before = files()
    request = sign_v4(gateway.request("PUT", f"/{bucket}/{target}", EXPECT, SMALLEST_PART))
    with gateway.connect() as connection:
        connection.send(request.head())
        assert connection.receive().status == 100
        connection.send(request.body[:-1])
        if reset:
            connection.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    assert gateway.call("GET", f"/{bucket}/k").body == b"old"
    # The gateway drains before it exits, so the cut-off request has then been dealt with.
    assert (gateway.stop(), files()) == (0, before)


def test_stalled_upload_holds_up_no_other_request_for_its_key(gateway, s3, bucket, connection, signed):
    connection.send(bytes(signed("PUT", body=b"slow"))[:-1])
    assert read(s3, bucket, "k") == b"old"
    assert gateway.send(signed("PUT", body=b"quick")).status == 200
    connection.send(b"w")
    assert (connection.receive().status, read(s3, bucket, "k")) == (200, b"slow")


def test_download_finishes_though_its_object_is_deleted(gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=SMALLEST_PART * 4)
    body = s3.get_object(Bucket=bucket, Key="k")["Body"]
    assert gateway.call("DELETE", f"/{bucket}/k").status == 204
    assert (body.read() == SMALLEST_PART * 4, keys(s3, bucket)) == (True, [])


@parametrize(
    "head",
    [
        b"not http at all",
        b"GET / HTTP/1.1\r\nconnection: close",
        b"GET / HTTP/1.1\r\nhost: localhost\r\nno colon",
        b"PUT /abc/k HTTP/1.1\r\nhost: localhost\r\ncontent-length: -1",
        b"PUT /abc/k HTTP/1.1\r\nhost: localhost\r\ncontent-length: 1\r\ncontent-length: 2",
    ],
)
def test_malformed_head_is_answered_400_and_closed(connection, head):
    connection.send(head + b"\r\n\r\n")
    response = connection.receive()
    assert response and response.status == 400 and "x-amz-request-id" in response.headers
    assert connection.receive() is None
