"""The `[limits]` table, ambiguous framing, and crowds of clients that are idle or slow."""

import os
import resource
import select
import socket
import ssl
import struct
import time
from contextlib import ExitStack, suppress

import pytest
from harness import ALICE, Connection, Request, assert_error, read, sign_v4, temporary_files
from harness.access import Site
from harness.http2 import Http2
from harness.origin import MIB, noise, table
from harness.running import PATIENCE, admin, edit, eventually, is_closed, metric, reload
from harness.tls import Authority, TlsSite

parametrize = pytest.mark.parametrize
EXPECT = {"expect": "100-continue"}
UNFINISHED_HEAD = b"GET /example-bucket/k HTTP/1.1\r\nhost: localhost\r\nx-padding: "
HUGE = 1 << 30


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture
def held():
    """Keeps what it is given open until the test ends."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def limited(tmp_path, authority, held):
    """Starts a gateway with these limits. Its bucket holds `k`, and a gibibyte of nothing as `huge`."""

    def start(**limits):
        site = TlsSite(tmp_path, authority, tables=table("limits", **limits))
        (site.root / "example-bucket/k").write_bytes(b"k")
        with (site.root / "example-bucket/huge").open("wb") as sparse:
            sparse.truncate(HUGE)
        return held(site)

    return start


def signed(endpoint, method="GET", rest="/k", headers=None, body=b""):
    request = endpoint.request(method, f"/example-bucket{rest}", headers, body)
    return sign_v4(request, payload="UNSIGNED-PAYLOAD")


def begun(endpoint, request):
    """A connection on which the gateway has asked for the request's body."""
    connection = endpoint.connect()
    connection.send(request.head())
    assert connection.receive().status == 100
    return connection


def uploading(endpoint, body, key="k"):
    return begun(endpoint, signed(endpoint, "PUT", f"/{key}", EXPECT, body))


def admitted(connect, request):
    """A connection that has been served. One that has just been closed may hold a place for a moment."""

    def attempt():
        with ExitStack() as stack, suppress(ConnectionError, ssl.SSLError):
            connection = stack.enter_context(connect())
            if (response := connection.exchange(request)) and response.status == 200:
                stack.pop_all()
                return connection

    return eventually(attempt, "a connection is admitted")


def drip(connection, byte=b"x"):
    """Sends twenty bytes a second until there is an answer, and returns that."""
    watch, deadline = select.poll(), time.monotonic() + PATIENCE / 2
    watch.register(connection.socket, select.POLLIN)
    with suppress(ConnectionError):
        while not watch.poll(50):
            assert time.monotonic() < deadline, "the gateway is still waiting"
            connection.send(byte)
    return connection.receive()


def assert_refused_and_closed(connection, status, code):
    assert_error(connection.receive(), status, code)
    assert is_closed(connection)


def assert_nothing_was_stored(site):
    eventually(lambda: not temporary_files(site.root), "no temporary file is left")
    assert (site.root / "example-bucket/k").read_bytes() == b"k"


def wait_until_served(site):
    eventually(lambda: site.send(signed(site)).body == b"k", "requests are served")


def wait_until_quiet(site):
    eventually(lambda: metric(site, "requests_in_flight") == 0, "no request is in flight")


# Connections, requests and files


def test_a_connection_past_the_limit_is_shed_and_the_others_go_on(limited, held):
    site = limited(connections=6)
    crowd = [(held(admitted(each.connect, signed(each))), each) for each in (site, site.tls) * 3]
    shed = metric(site, "shed_total", limit="connections")
    assert_refused_and_closed(held(site.connect()), 503, "SlowDown")
    with pytest.raises((ConnectionError, ssl.SSLError)):
        site.tls.connect()
    eventually(lambda: metric(site, "shed_total", limit="connections") == shed + 2, "both are counted")
    assert metric(site, "connections") >= 6 and admin(site, "/healthz").status == 200
    assert [connection.exchange(signed(each)).body for connection, each in crowd] == [b"k"] * 6
    crowd[0][0].close()
    held(admitted(site.connect, signed(site)))


def test_the_admin_port_has_a_limit_of_its_own(limited, held):
    site, probe = limited(connections=2), Request("GET", "/healthz", {"host": "localhost"})
    for _ in range(64):
        held(admitted(lambda: Connection(site.admin_port), probe))
    refusal = held(Connection(site.admin_port)).receive()
    assert refusal is None or refusal.status == 503
    wait_until_served(site)


def test_connections_leave_room_among_the_open_files(limited, held):
    site = limited(open_files=256)
    assert resource.prlimit(site.process.pid, resource.RLIMIT_NOFILE)[0] == 256
    crowd = [held(admitted(site.connect, signed(site))) for _ in range(192)]
    assert_refused_and_closed(held(site.connect()), 503, "SlowDown")
    assert crowd[0].exchange(signed(site, "PUT", "/new", body=b"new")).status == 200
    assert 192 < metric(site, "open_fds", "process_") < metric(site, "max_fds", "process_") == 256
    assert metric(site, "resident_memory_bytes", "process_") > 0
    edit(site, "open_files = 256", "open_files = 512")
    assert reload(site) and resource.prlimit(site.process.pid, resource.RLIMIT_NOFILE)[0] == 512
    wait_until_served(site)


def test_the_open_file_limit_is_raised_to_the_hard_one_by_default(launch):
    gateway = launch(start=False).start(wrapper=["sh", "-c", 'ulimit -Sn 128; exec "$0" "$@"'])
    assert gateway.call("GET", "/").status == 200
    soft, hard = resource.prlimit(gateway.process.pid, resource.RLIMIT_NOFILE)
    assert soft == hard


def test_a_request_past_the_limit_is_shed_and_the_others_go_on(limited, held):
    site = limited(requests=2)
    wait_until_quiet(site)
    uploads = [held(uploading(endpoint, b"data", "new")) for endpoint in (site, site.tls)]
    assert_error(site.send(signed(site)), 503, "SlowDown")
    with Http2(site.tls) as client:
        assert b"<Code>SlowDown</Code>" in client.body(client.begin(signed(site.tls)))
    assert metric(site, "shed_total", limit="requests") == 2 and admin(site, "/healthz").status == 200
    for upload in uploads:
        upload.send(b"data")
        assert upload.receive().status == 200
    wait_until_served(site)


def test_an_abandoned_request_gives_its_place_back(limited):
    site = limited(requests=2)
    for _ in range(3):
        wait_until_quiet(site)
        uploading(site, b"data").close()
        wait_until_quiet(site)
        with site.connect() as download:
            download.send(signed(site, rest="/huge"))
            assert download.reader.readline().startswith(b"HTTP/1.1 200")
    wait_until_served(site)


# Heads


def test_a_head_is_refused_as_soon_as_it_is_too_large(limited, held):
    site = limited(head="4KiB")
    for endpoint in site, site.tls:
        used, fresh = held(endpoint.connect()), held(endpoint.connect())
        assert used.exchange(signed(endpoint, headers={"x-padding": "x" * 3000})).status == 200
        used.send(signed(endpoint, headers={"x-padding": "x" * 4096}))
        fresh.send(UNFINISHED_HEAD + b"x" * 4096)
        for connection in used, fresh:
            assert_refused_and_closed(connection, 400, "RequestHeaderSectionTooLarge")


def test_a_body_that_arrives_with_its_head_is_no_part_of_it(limited):
    site = limited(head="2KiB")
    assert site.send(signed(site, "PUT", body=b"x" * 20_000)).status == 200


def test_a_head_or_a_handshake_must_be_whole_in_time(limited, held):
    site = limited(head_time="2s")
    request = signed(site)
    kept, again = held(site.connect()), held(site.connect())
    assert kept.exchange(request).status == again.exchange(request).status == 200
    again.send(UNFINISHED_HEAD)
    silent, no_handshake, half_handshake = (
        held(Connection(each.port)) for each in (site, site.tls, site.tls)
    )
    half_handshake.send(b"\x16\x03\x01")
    stalled, dripping = held(site.connect()), held(site.connect())
    stalled.send(UNFINISHED_HEAD)
    dripping.send(UNFINISHED_HEAD)

    assert_error(drip(dripping), 400, "RequestTimeout")
    for connection in stalled, again:
        assert_refused_and_closed(connection, 400, "RequestTimeout")
    assert is_closed(silent) and is_closed(no_handshake) and is_closed(half_handshake)
    assert kept.exchange(request).status == 200


def test_an_idle_connection_is_closed_and_a_busy_one_is_not(limited, held):
    site = limited(idle="1s")
    busy, idle = held(uploading(site, b"data", "new")), []
    multiplexed = held(Http2(site.tls))
    assert multiplexed.body(multiplexed.begin(signed(site.tls))) == b"k"
    for endpoint in site, site.tls:
        idle.append(held(endpoint.connect()))
        assert idle[-1].exchange(signed(endpoint)).status == 200
    assert all(map(is_closed, idle))
    with suppress(ConnectionResetError):
        while multiplexed.receive():
            pass
    busy.send(b"data")
    assert busy.receive().status == 200


# Bodies


def test_a_body_that_falls_silent_is_cut_off_in_either_direction(limited, held):
    site = limited(pause="1s")
    uploads, downloads = [], []
    for endpoint in site, site.tls:
        uploads.append(held(uploading(endpoint, bytes(MIB))))
        # Earns far more time under `min_rate` than the test lasts.
        uploads[-1].send(bytes(50_000))
        downloads.append(held(endpoint.connect()))
        downloads[-1].send(signed(endpoint, rest="/huge"))
        assert downloads[-1].reader.readline().startswith(b"HTTP/1.1 200")
    multiplexed = held(Http2(site.tls))
    assert b"RequestTimeout" in multiplexed.body(multiplexed.begin(signed(site.tls, "PUT", body=b"unsent")))
    for upload in uploads:
        assert_refused_and_closed(upload, 400, "RequestTimeout")
    wait_until_quiet(site)
    for download in downloads:
        with suppress(ConnectionResetError):
            assert len(download.reader.read(64 * MIB)) < 64 * MIB
    assert_nothing_was_stored(site)


def test_an_upload_below_the_minimum_rate_is_cut_off_though_it_never_pauses(limited, held):
    site = limited(pause="1s", min_rate="1KiB")
    upload = held(uploading(site, bytes(MIB)))
    assert_error(drip(upload), 400, "RequestTimeout")
    assert is_closed(upload)
    assert_nothing_was_stored(site)


def test_a_download_below_the_minimum_rate_is_cut_off_though_it_never_pauses(limited, held):
    site = limited(pause="1s", min_rate="1GiB")
    download, received = held(site.connect()), 0
    download.send(signed(site, rest="/huge"))
    with suppress(ConnectionResetError):
        while piece := download.reader.read(MIB):
            received += len(piece)
            assert received < HUGE / 2, "the gateway is still sending"
            time.sleep(0.05)
    assert received > 0


def test_an_upload_above_the_minimum_rate_may_outlast_the_pause(limited, held):
    site = limited(pause="2s", min_rate="128B")
    upload = held(uploading(site, bytes(50 * 128)))
    for _ in range(50):
        upload.send(bytes(128))
        time.sleep(0.05)
    assert upload.receive().status == 200


def hoarding(site, size):
    """A connection on which that much of a longer document has been sent."""
    headers = EXPECT | {"x-amz-checksum-crc32": "AAAAAA=="}
    document = signed(site, "POST", "?delete", headers, b"<Delete>".ljust(4 * MIB))
    connection = begun(site, document)
    # A refusal can come before all of it has gone.
    with suppress(ConnectionError):
        connection.send(document.body[:size])
    return connection


def test_a_document_that_would_overfill_the_buffers_is_shed(limited):
    site = limited(buffers="1MiB")
    with hoarding(site, MIB + 1) as hoarder:
        assert_error(hoarder.receive(), 503, "SlowDown")
    eventually(lambda: metric(site, "buffered_bytes") < 64 << 10, "the memory is given back")
    wait_until_served(site)


def test_requests_are_shed_while_the_buffers_are_full(limited):
    site = limited(buffers="3MiB")
    with hoarding(site, 2 * MIB):
        eventually(lambda: metric(site, "buffered_bytes") >= 2 * MIB, "the document is held")
        edit(site, '"3MiB"', '"1MiB"')
        assert reload(site)
        assert_error(site.send(signed(site)), 503, "SlowDown")
        assert metric(site, "shed_total", limit="buffers") == 1 and admin(site, "/healthz").status == 200
    eventually(lambda: metric(site, "buffered_bytes") < 64 << 10, "the memory is given back")
    wait_until_served(site)


def test_unfinished_heads_count_among_the_buffers(limited):
    site = limited()
    with ExitStack() as stack:
        for _ in range(20):
            stack.enter_context(site.connect()).send(UNFINISHED_HEAD + b"x" * 50_000)
        eventually(lambda: metric(site, "buffered_bytes") >= 20 * 40_000, "they are counted")
    eventually(lambda: metric(site, "buffered_bytes") < 64 << 10, "the memory is given back")


def test_an_object_far_larger_than_the_buffers_passes_whole(limited):
    site, data = limited(buffers="1MiB"), noise(8 * MIB + 1)
    for endpoint in site, site.tls:
        for request, answer in (signed(endpoint, "PUT", body=data), b""), (signed(endpoint), data):
            eventually(lambda: metric(site, "buffered_bytes") < 64 << 10, "the memory is given back")
            response = endpoint.send(request)
            assert (response.status, response.body == answer) == (200, True)


# The table itself


def test_a_drain_ends_at_its_limit(limited, held):
    site = limited(drain="200ms")
    held(uploading(site, b"data"))
    site.process.terminate()
    assert site.process.wait(PATIENCE) == 0
    assert (site.root / "example-bucket/k").read_bytes() == b"k"


def test_a_reload_changes_the_limits(limited, held):
    site = limited(connections=100, requests=100, head="64KiB")
    upload, padded = held(uploading(site, b"data")), signed(site, headers={"x-padding": "x" * 8000})
    assert site.send(padded).status == 200
    for old, new, code in [
        ("requests = 100", "requests = 1", "SlowDown"),
        ('head = "64KiB"', 'head = "4KiB"', "RequestHeaderSectionTooLarge"),
        ("connections = 100", "connections = 1", "SlowDown"),
    ]:
        edit(site, old, new)
        assert reload(site) and site.send(padded).text("Code") == code
        edit(site, new, old)
    assert reload(site) and site.send(padded).status == 200
    upload.send(b"data")
    assert upload.receive().status == 200


@parametrize("key, value", [("conections", 5), ("requests", -1), ("head", "large"), ("idle", "75")])
def test_check_refuses_a_limit_that_makes_no_sense(tmp_path, key, value):
    assert Site(tmp_path, tables=table("limits", requests=5)).run("check").returncode == 0
    done = Site(tmp_path, tables=table("limits", **{key: value})).run("check")
    assert done.returncode == 1 and "bucketgate.toml" in done.stderr, done


# Framing

CHUNKED = "transfer-encoding: chunked"
CHUNKS = b"3\r\nnew\r\n0\r\n\r\n"
AMBIGUOUS = {
    "equal-lengths": ("content-length: 3\r\ncontent-length: 3", b"new"),
    "equal-lengths-in-other-case": ("content-length: 3\r\nContent-Length: 3", b"new"),
    "unequal-lengths": ("content-length: 3\r\ncontent-length: 0", b"new"),
    "list-of-lengths": ("content-length: 3, 3", b"new"),
    "signed-length": ("content-length: +3", b"new"),
    "hexadecimal-length": ("content-length: 0x3", b"new"),
    "overflowing-length": (f"content-length: {2**64 + 3}", b"new"),
    "space-before-colon": ("content-length : 3", b"new"),
    "length-then-chunked": (f"content-length: {len(CHUNKS)}\r\n{CHUNKED}", CHUNKS),
    "chunked-then-length": (f"{CHUNKED}\r\ncontent-length: 3", CHUNKS),
    "chunked-twice": (f"{CHUNKED}\r\n{CHUNKED}", CHUNKS),
    "chunked-twice-in-a-list": (f"{CHUNKED}, chunked", CHUNKS),
    "gzip-then-chunked": ("transfer-encoding: gzip, chunked", CHUNKS),
    "chunked-then-gzip": (f"{CHUNKED}, gzip", CHUNKS),
    "identity": ("transfer-encoding: identity", b""),
    "unknown-coding": ("transfer-encoding: xchunked", CHUNKS),
    "folded-coding": ("transfer-encoding:\r\n chunked", CHUNKS),
    "size-is-no-number": (CHUNKED, b"zz\r\nnew\r\n0\r\n\r\n"),
    "negative-size": (CHUNKED, b"-3\r\nnew\r\n0\r\n\r\n"),
    "prefixed-size": (CHUNKED, b"0x3\r\nnew\r\n0\r\n\r\n"),
    "overflowing-size": (CHUNKED, b"10000000000000003\r\nnew\r\n0\r\n\r\n"),
    "size-ends-in-bare-lf": (CHUNKED, b"3\nnew\r\n0\r\n\r\n"),
    "chunk-without-crlf": (CHUNKED, b"3\r\nnew..0\r\n\r\n"),
    "chunk-longer-than-its-size": (CHUNKED, b"2\r\nnew\r\n0\r\n\r\n"),
}


def framed(gateway, bucket, fields, body):
    """A signed PutObjectTagging, which takes any framing, with the framing's own fields left unsigned."""
    request = gateway.request("PUT", f"/{bucket}/k?tagging", {"content-length": None})
    return sign_v4(request, payload="UNSIGNED-PAYLOAD").head()[:-2] + f"{fields}\r\n\r\n".encode() + body


@parametrize("fields, body", AMBIGUOUS.values(), ids=AMBIGUOUS)
@parametrize("reused", [False, True], ids=["first", "later"])
def test_ambiguous_framing_is_refused_and_nothing_after_it_is_read(gateway, bucket, fields, body, reused):
    (gateway.root / bucket / "k").write_bytes(b"k")
    following = sign_v4(gateway.request("DELETE", f"/{bucket}/k"))
    with gateway.connect() as connection:
        if reused:
            assert connection.exchange(sign_v4(gateway.request("GET", f"/{bucket}/k"))).status == 200
        connection.send(framed(gateway, bucket, fields, body) + bytes(following))
        response = connection.receive()
        # MalformedXML would mean that the body had been taken.
        assert response.status == 400 and response.text("Code") != "MalformedXML", response
        assert is_closed(connection)
    assert (gateway.root / bucket / "k").exists()


@parametrize("fields", [CHUNKED, "Transfer-Encoding: Chunked"])
def test_plain_chunking_is_accepted_and_keeps_the_connection(gateway, bucket, fields):
    (gateway.root / bucket / "k").write_bytes(b"k")
    body = b"9;note=1\r\n<Tagging>\r\n1B\r\n<TagSet></TagSet></Tagging>\r\n0\r\n\r\n"
    with gateway.connect() as connection:
        connection.send(framed(gateway, bucket, fields, body))
        assert connection.receive().status == 200
        assert connection.exchange(sign_v4(gateway.request("GET", f"/{bucket}/k"))).body == b"k"


# Crowds


class Visitor(Connection):
    """Comes from another loopback address and leaves by a reset, so it takes no port from other tests."""

    def __init__(self, port, number):
        self.socket = socket.create_connection(
            ("127.0.0.1", port), PATIENCE, (f"127.0.1.{number % 50 + 1}", 0)
        )
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.reader = self.socket.makefile("rb", 512)


@pytest.fixture
def many_files():
    """Enough for the crowd here, and in a gateway that keeps a quarter back."""
    needed, before = 16_000, resource.getrlimit(resource.RLIMIT_NOFILE)
    assert before[1] >= needed or os.geteuid() == 0, f"this test needs `ulimit -Hn {needed}`"
    resource.setrlimit(resource.RLIMIT_NOFILE, (needed, max(needed, before[1])))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, before)


def test_ten_thousand_idle_connections_and_a_thousand_slow_senders_leave_a_client_served(
    many_files, limited, held
):
    # Only the deadlines are not the defaults: a slow machine must not thin the crowd.
    site = limited(head_time="10m", idle="10m", pause="10m")
    request, data, sent = signed(site), noise(400_000), 300_000
    crowd = []
    for number in range(10_500):
        crowd.append(held(Visitor(site.port, number)))
        # Some idle after a request. Waiting for their answers also keeps the listener's queue short.
        if number % 20 == 0:
            assert crowd[-1].exchange(request).body == b"k"
    idle, mid_head, mid_body = crowd[:10_000], crowd[10_000:], []
    for visitor in mid_head:
        visitor.send(UNFINISHED_HEAD + b"x" * 2000)
    for number in range(500):
        mid_body.append(visitor := held(Visitor(site.port, number)))
        visitor.send(signed(site, "PUT", f"/slow-{number}", EXPECT, data).head())
        assert visitor.receive().status == 100
        visitor.send(data[:sent])
    eventually(lambda: metric(site, "connections") >= 11_000, "the gateway holds them all")

    for s3 in site.client(), site.tls.client():
        for body in b"small", noise(3 * MIB):
            s3.put_object(Bucket="example-bucket", Key="normal", Body=body)
            assert read(s3, "example-bucket", "normal") == body
        assert s3.list_objects_v2(Bucket="example-bucket")["KeyCount"] == 3
    assert admin(site, "/readyz").status == 200 and metric(site, "shed_total") == 0

    assert {visitor.exchange(request).body for visitor in idle[::499]} == {b"k"}
    for number in 0, 250, 499:
        mid_head[number].send(b"\r\n\r\n")
        assert_error(mid_head[number].receive(), 403, "AccessDenied")
        mid_body[number].send(data[sent:])
        assert mid_body[number].receive().status == 200
        assert site.example.must(ALICE, f"GET /slow-{number}").body == data
    for visitor in crowd + mid_body:
        visitor.close()
    eventually(lambda: metric(site, "connections") < 10, "the connections are let go")
    eventually(lambda: metric(site, "buffered_bytes") < 64 << 10, "the memory is given back")
    eventually(lambda: not temporary_files(site.root), "no temporary file is left")
