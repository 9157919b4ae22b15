"""The S3 backend, in front of an origin that records what it is sent and fails on cue."""

import os
import re
from contextlib import ExitStack
from functools import partial

import pytest
from disks import Mounts
from harness import ALICE, BOB, assert_error, chunk_v4, sign_v4, wait_until
from harness.access import Bucket, command, completion, deletion
from harness.digests import checksum
from harness.forms import form_request, sign_form
from harness.origin import (
    MIB,
    Front,
    Hold,
    Origin,
    answer,
    assert_gateway_error,
    assert_not_whole,
    certificate,
    cut,
    error,
    noise,
    raw,
    table,
    with_headers,
)

parametrize = pytest.mark.parametrize
DATA = noise(MIB)
ACCESS = "x-amz-meta-bucketgate-access"
COPY = {"copy_source": "edge/k"}


@pytest.fixture
def origin(gateway):
    with Origin(gateway) as made:
        made.put("k", DATA)
        yield made


@pytest.fixture
def front(launch, origin):
    return partial(Front, launch, origin)


# Reaching the upstream


@parametrize("temporary", [False, True], ids=["key", "token"])
@parametrize("kind", ["static", "environment", "profile"])
def test_the_backends_own_credential_signs_what_goes_upstream(front, origin, tmp_path, kind, temporary):
    key = [BOB.access_key, BOB.secret_key]
    if temporary:
        form = {"content-type": "application/x-www-form-urlencoded"}
        request = origin.store.request("POST", "/", form, b"Version=2011-06-15&Action=GetSessionToken")
        issued = origin.store.send(sign_v4(request, BOB, service="sts"))
        key = [issued.text(name) for name in ("AccessKeyId", "SecretAccessKey", "SessionToken")]
    named = dict(zip(["aws_access_key_id", "aws_secret_access_key", "aws_session_token"], key, strict=False))
    lines = "".join(f"{name} = {value}\n" for name, value in named.items())
    (tmp_path / "keys").write_text(f"[default]\naws_access_key_id=A\naws_secret_access_key=B\n[far]\n{lines}")
    options, variables = {
        "static": (dict(zip(["access_key", "secret_key", "session_token"], key, strict=False)), {}),
        "environment": ({"credentials": kind}, {name.upper(): value for name, value in named.items()}),
        "profile": ({"credentials": kind, "profile": "far"}, {"AWS_SHARED_CREDENTIALS_FILE": "keys"}),
    }[kind]
    edge = front(region="eu-west-1", **options).start(env=os.environ | variables, cwd=tmp_path)
    assert edge.get().body == DATA
    for seen in origin.asked("k"):
        assert re.search(rf"Credential={key[0]}/\d+/eu-west-1/s3/", seen.headers["authorization"])
        assert ALICE.access_key not in str(seen.headers)


def test_anonymous_credentials_sign_nothing_and_take_a_refusal_for_a_missing_key(front, origin):
    origin.put("public", b"open", x_amz_acl="public-read")
    edge = front(credentials="anonymous").start()
    assert edge.get("public").body == b"open"
    assert_error(edge.get("k"), 404, "NoSuchKey")
    assert not any("authorization" in seen.headers for seen in origin.seen)


@parametrize(
    "options, named",
    [
        ({"durability": "fast"}, "durability"),
        ({"addressing": "sideways"}, "sideways"),
        ({"endpoint": "ftp://127.0.0.1"}, "endpoint"),
        ({"secret_key": None}, "secret_key"),
        ({"credentials": "anonymous", "access_key": "AKIA0", "secret_key": "s"}, "credentials"),
        ({"credentials": "environment"}, "AWS_ACCESS_KEY_ID"),
        ({"ca_file": "absent.pem"}, "ca_file|absent.pem"),
    ],
    ids=str,
)
def test_a_setting_that_the_backend_cannot_honour_is_refused(front, options, named):
    done = command("check", "--config", front(**options).gateway.config)
    assert done.returncode == 1 and re.search(named, done.stderr), done


@parametrize(
    "name, roots, trusted",
    [("DNS:localhost", "own", True), ("IP:127.0.0.1", "own", True), ("DNS:other.test", "own", False)]
    + [("DNS:localhost", "other", False), ("DNS:localhost", None, False)],
)
def test_tls_needs_the_endpoints_name_under_a_trusted_root(launch, gateway, tmp_path, name, roots, trusted):
    own, context = certificate(tmp_path / "own", name)
    ca_file = certificate(tmp_path / "other", name)[0] if roots == "other" else roots and own
    with Origin(gateway, context) as origin:
        endpoint = origin.url if name.startswith("IP") else f"https://localhost:{origin.port}"
        edge = Front(launch, origin, endpoint=endpoint, ca_file=ca_file, retries=0).start()
        if trusted:
            edge.must(ALICE, "PUT /k", DATA)
            assert edge.get().body == DATA
        else:
            assert_error(edge.get(), 502, "BadGateway")
            assert origin.seen == []
            edge.gateway.stop()
            assert "invalid peer certificate" in edge.gateway.log.read_text()


def test_virtual_host_style_puts_the_bucket_in_the_host(front, origin, tmp_path):
    host = f"{origin.bucket.name}.s3.example.test"
    # Only the gateway sees this file, so the names need no resolver.
    (tmp_path / "hosts").write_text(f"127.0.0.1 localhost s3.example.test {host}\n")
    with Mounts() as mounts:
        mounts.mount("--bind", tmp_path / "hosts", "/etc/hosts")
        edge = front(endpoint=f"http://s3.example.test:{origin.port}", addressing="virtual")
        assert edge.start(wrapper=mounts.wrapper).get().body == DATA
        assert (origin.seen[-1].headers["host"], origin.seen[-1].target) == (f"{host}:{origin.port}", "/k")
        edge.must(ALICE, "PUT /copy", **COPY)
        assert edge.must(ALICE, "GET").texts("Key") == ["copy", "k"]


def test_connections_are_reused_and_one_that_the_origin_closed_is_replaced(front, origin):
    edge = front().start()
    with edge.gateway.connect() as connection:
        for call in ["GET /edge/k", "HEAD /edge/k", "GET /edge/no", "PUT /edge/new", "GET /edge"] * 8:
            assert connection.exchange(sign_v4(edge.gateway.request(*call.split()))).status in (200, 404)
    assert len({seen.connection for seen in origin.seen}) <= 4
    for call in "GET /k", "PUT /new", "POST /new?uploads":
        origin.drop_connections()
        edge.must(ALICE, call)


# Names


def test_a_bucket_mapped_to_a_prefix_shows_and_touches_nothing_outside_it(front, origin):
    outside = ["k", "site", "site-old/a", "sitf"]
    for key in outside:
        origin.put(key, b"outside")
    edge = front(source="/site").start().fill("a", "d/b", "z")
    edge.must(ALICE, "PUT /c", copy_source="edge/a")
    assert origin.keys() == sorted([*outside, "site/a", "site/c", "site/d/b", "site/z"])
    page = edge.must(ALICE, "GET ?list-type=2&delimiter=/&max-keys=3")
    assert (page.text("Name"), page.texts("Key"), page.texts("Prefix")[-1]) == ("edge", ["a", "c"], "d/")
    token = page.text("NextContinuationToken").replace("+", "%2B")
    assert edge.must(ALICE, f"GET ?list-type=2&delimiter=/&continuation-token={token}").texts("Key") == ["z"]
    assert edge.must(ALICE, "GET ?marker=c").texts("Key") == ["d/b", "z"]
    origin.ask("POST /elsewhere?uploads")
    edge.must(ALICE, "POST /big?uploads")
    assert edge.must(ALICE, "GET ?uploads").texts("Key") == ["big"]
    assert edge.get("../k").status in (400, 404)
    edge.must(ALICE, "POST ?delete", deletion("a", "c", "d/b", "z", "k", "../k"))
    assert origin.keys() == outside


@parametrize(
    "server, literal, allowed", [("nginx", None, False), ("nginx", True, True), ("AmazonS3", None, True)]
)
def test_keys_that_an_upstream_might_normalise_go_only_where_they_are_literal(
    front, origin, server, literal, allowed
):
    origin.script(with_headers({"server": server}))
    edge = front(source="/site", literal_keys=literal).start()
    for key in "../k", "a//b", "./a", "a%5Cb", "%2E%2E/k":
        statuses = [edge.ask(ALICE, f"{method} /{key}").status for method in ("PUT", "GET")]
        assert statuses == [200, 200] if allowed else all(400 <= each < 500 for each in statuses), key
    assert allowed or not any(seen.method == "PUT" for seen in origin.seen)
    assert origin.ask("GET /k").body == DATA


def test_upstream_buckets_are_served_by_their_own_names_only_under_discover(front, origin):
    name = origin.bucket.name
    mapped, found = front().start().gateway, front(discover=True).start().gateway
    assert mapped.call("GET", "/").texts("Name") == ["edge"]
    assert_error(mapped.call("GET", f"/{name}/k"), 404, "NoSuchBucket")
    assert name in found.call("GET", "/").texts("Name") and found.call("GET", f"/{name}/k").body == DATA


def test_a_read_only_backend_sends_no_write(front, origin):
    edge = front(read_only=True).start()
    for call in "PUT /k", "DELETE /k", "POST /k?uploads", "DELETE /k?tagging":
        assert not edge.may(ALICE, call)
    assert edge.get().body == DATA and {seen.method for seen in origin.seen} <= {"GET", "HEAD"}


def test_no_checksum_header_goes_to_an_upstream_that_lacks_them(front, origin):
    edge = front(checksums=False).start()
    edge.must(ALICE, "PUT /k", b"new", checksum_crc32=checksum("CRC32", b"new"))
    assert_error(edge.ask(ALICE, "PUT /k", b"bad", checksum_crc32="AAAAAA=="), 400, "BadDigest")
    assert edge.get(x_amz_checksum_mode="ENABLED").body == b"new"
    assert [name for seen in origin.seen for name in seen.headers if "checksum" in name] == []


# Faults


@parametrize("call", ["GET /k", "GET", "PUT /k", "DELETE /k"])
@parametrize("fault", [error(500, "InternalError"), error(503, "SlowDown"), raw(b"")], ids=[500, 503, "shut"])
def test_what_is_safe_to_repeat_outlasts_two_failures(front, origin, call, fault):
    edge = front().start()
    origin.script(fault, times=2, on=call.split()[0])
    assert edge.ask(ALICE, call, b"small" if call == "PUT /k" else b"").status in (200, 204)
    assert call != "PUT /k" or origin.ask("GET /k").body == b"small"


@parametrize("retries, attempts", [(None, 3), (0, 1)])
def test_retries_are_bounded(front, origin, retries, attempts):
    edge = front(retries=retries).start()
    origin.script(error(500, "InternalError"), on=".*/k$")
    assert_gateway_error(edge.get())
    assert len(origin.asked("k")) == attempts


def test_a_conditional_write_whose_answer_was_lost_is_not_reported_as_a_conflict(front, origin):
    edge = front().start()
    origin.script(lambda exchange: not exchange.relay(), times=1, on="PUT")
    assert edge.ask(ALICE, "PUT /new", "mine", {"if-none-match": "*"}).status in (200, 502, 503)
    assert origin.ask("GET /new").body == b"mine"


def test_an_origin_that_is_down_is_a_502_until_it_returns(front, origin):
    origin.down()
    edge = front(retries=0).start()
    for call in "GET /k", "GET", "PUT /k", "DELETE /k":
        assert_error(edge.ask(ALICE, call), 502, "BadGateway")
    origin.up()
    assert edge.get().body == DATA


def test_a_silent_origin_is_a_504_and_one_that_stalls_ends_the_download(front, origin):
    edge = front(timeout="200ms", retries=0).start()
    origin.script(Hold())
    assert_gateway_error(edge.get(), 504)
    assert_gateway_error(edge.ask(ALICE, "PUT /new", "new"), 504)
    origin.script(Hold(at=MIB // 2))
    assert_not_whole(edge.get(), DATA)


OK, CHUNKED = b'HTTP/1.1 200 OK\r\nETag: "e"\r\n', b"Transfer-Encoding: Chunked\r\n\r\n"
LISTING = b"<ListBucketResult><Contents><Key>framed</Key><Size>1</Size></Contents></ListBucketResult>"
SIZED = OK + b"Content-Length: %d\r\n\r\n%s" % (len(LISTING), LISTING)


def chunks(data, size=7):
    pieces = [data[at : at + size] for at in range(0, len(data), size)]
    return b"".join(b"%x;a=b\r\n%s\r\n" % (len(piece), piece) for piece in pieces) + b"0\r\n\r\n"


FRAMINGS = {
    "a length": (SIZED, True),
    "interim answers": (
        b"HTTP/1.1 103 Early Hints\r\nLink: x\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n" + SIZED,
        True,
    ),
    "chunks": (OK + CHUNKED + chunks(LISTING), True),
    "trailers": (OK + CHUNKED + chunks(LISTING)[:-2] + b"a: b\r\nc: d\r\n\r\n", True),
    "the end of the connection": (b"HTTP/1.0 200 OK\r\n\r\n" + LISTING, False),
    "a second answer unasked": (SIZED + SIZED.replace(b"framed", b"forged"), True),
}


@parametrize("step", [1, 1 << 20], ids=["dripping", "at once"])
@parametrize("kind", FRAMINGS)
def test_an_answer_is_read_however_it_is_framed_and_leaves_nothing_for_the_next(front, origin, kind, step):
    edge, (data, stays_open) = front(retries=0).start(), FRAMINGS[kind]
    # A second answer that came after the next request would pass for that request's.
    step = len(data) if "unasked" in kind else step

    def framed(exchange):
        for at in range(0, len(data), step):
            exchange.send(data[at : at + step])
        return stays_open

    origin.script(framed, on="GET")
    for _ in range(2):
        assert b"<Key>framed</Key>" in edge.must(ALICE, "GET").body
    origin.script(framed, times=0)
    assert edge.get().body == DATA


GARBAGE = {
    "not HTTP": (raw(b"\x00\xffSSH-2.0\r\n\r\n"), "GET /k"),
    "half a head": (raw(b"HTTP/1.1 200 OK\r\nContent-Le"), "GET /k"),
    "a wrong length": (raw(b"HTTP/1.1 200 OK\r\nContent-Length: many\r\n\r\n"), "GET /k"),
    "two lengths": (raw(OK + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nab"), "GET /k"),
    "a signed length": (raw(OK + b"Content-Length: +2\r\n\r\nab"), "GET /k"),
    "a length with chunking": (raw(OK + b"Content-Length: 2\r\n" + CHUNKED + chunks(LISTING)), "GET"),
    "an unknown coding": (raw(OK + b"Transfer-Encoding: gzip, chunked\r\n\r\n" + chunks(LISTING)), "GET"),
    "a chunk without a size": (raw(OK + CHUNKED + chunks(LISTING).replace(b"\r\n0\r\n", b"\r\n\r\n")), "GET"),
    "an overlong chunk": (raw(OK + CHUNKED + b"%x\r\n%s \r\n0\r\n\r\n" % (len(LISTING), LISTING)), "GET"),
    "no last chunk": (raw(OK + CHUNKED + chunks(LISTING)[:-5]), "GET"),
    "endless trailers": (raw(OK + CHUNKED + chunks(LISTING)[:-2] + b"a: b\r\n" * 30_000 + b"\r\n"), "GET"),
    "an endless head": (raw(OK + b"a: " + b"b" * 300_000 + b"\r\n\r\n" + LISTING), "GET"),
    "only interim answers": (raw(b"HTTP/1.1 100 Continue\r\n\r\n" * 5 + OK + b"\r\n" + LISTING), "GET"),
    "a range not asked for": (answer(206, b"x", **{"content-range": "bytes 5-5/9", "etag": '"e"'}), "GET /k"),
    "a page for a listing": (answer(200, b"<html><body>Welcome</body></html>"), "GET"),
    "half a listing": (answer(200, b"<ListBucketResult><Contents><Key>k</Key>"), "GET"),
    "nothing for a listing": (answer(200), "GET"),
    "nothing for an upload": (answer(200), "POST /k?uploads"),
}


@parametrize("kind", GARBAGE)
def test_garbage_is_a_502_and_spoils_no_later_request(front, origin, kind):
    edge, (fault, call) = front(retries=0).start(), GARBAGE[kind]
    origin.script(fault)
    assert_error(edge.ask(ALICE, call), 502, "BadGateway")
    origin.script(fault, times=0)
    assert edge.get().body == DATA


def test_a_body_that_is_cut_off_is_resumed_twice_and_never_passed_off_as_whole(front, origin):
    edge = front().start()
    origin.script(cut(MIB // 2), times=2, on="GET")
    assert edge.get().body == DATA
    resumed = origin.asked("k")[-1].headers
    assert resumed["range"].startswith(f"bytes={MIB // 2}-") and "if-match" in resumed
    origin.script(cut(MIB // 2), times=1, on="GET")
    assert edge.get(range="bytes=1000-900000").body == DATA[1000:900001]
    origin.script(cut(MIB // 2))
    assert_not_whole(edge.get(), DATA)
    origin.script(cut(MIB // 2, then=lambda: origin.put("k", bytes(MIB))), times=1, on="GET")
    assert_not_whole(edge.get(), DATA)


def test_no_answer_shows_the_upstreams_names_keys_or_credential_errors(front, origin, gateway):
    edge = front(source="/inner", retries=0).start().fill("k")
    hidden = [origin.bucket.name, "inner", BOB.access_key, BOB.canonical_id, f":{origin.port}"]
    calls = ["GET /k", "GET /no", "GET", "GET /k?acl", "POST /k?uploads", "GET ?uploads", "GET /k?uploadId=0"]
    answers = [edge.ask(ALICE, call) for call in calls] + [edge.get(range="bytes=5-")]
    assert [each.status for each in answers] == [200, 404, 200, 200, 200, 200, 404, 416]
    with Origin(gateway) as elsewhere:
        refusals = [(403, "SignatureDoesNotMatch"), (403, "InvalidAccessKeyId"), (403, "AccessDenied")]
        refusals += [(400, "ExpiredToken"), (400, "AuthorizationHeaderMalformed"), (307, "TemporaryRedirect")]
        for status, code in [*refusals, (400, "InvalidArgument"), (404, "NoSuchBucket")]:
            told = " ".join(hidden)
            origin.script(error(status, code, told, location=elsewhere.url, **{"x-amz-id-2": told}))
            for call in "GET /k", "PUT /k", "GET":
                answers.append(edge.ask(ALICE, call))
                expected = [502] if (status, code) in refusals else [status, 502]
                assert answers[-1].status in expected, (code, call, answers[-1])
        assert elsewhere.seen == []
    assert [(word, each) for each in answers for word in hidden if word in str(each)] == []
    assert BOB.secret_key not in edge.gateway.log.read_text()


def test_a_200_that_carries_an_error_is_an_error(front, origin):
    edge = front(retries=0).start()
    upload = "uploadId=" + edge.must(ALICE, "POST /big?uploads").text("UploadId")
    parts = completion(edge.must(ALICE, f"PUT /big?partNumber=1&{upload}", "part"))
    origin.script(error(200, "InternalError"), on="PUT|POST")
    assert_gateway_error(edge.ask(ALICE, "PUT /copy", **COPY))
    assert_gateway_error(edge.ask(ALICE, f"PUT /big?partNumber=2&{upload}", **COPY))
    assert_gateway_error(edge.ask(ALICE, f"POST /big?{upload}", parts))
    assert origin.keys() == ["k"]


def test_a_hung_backend_leaves_the_others_served(front, origin, gateway):
    with Origin(gateway) as second, ExitStack() as stack:
        far = table("backends.second", type="s3", endpoint=second.url, credentials="anonymous")
        far += table("buckets.far", backend="second", source=second.bucket.name)
        second.put("k", b"far", x_amz_acl="public-read")
        origin.put("k", b"late")
        edge, hold = front(tables=far).start(), origin.script(Hold(), on="GET")
        stuck = [stack.enter_context(edge.begin()) for _ in range(100)]
        wait_until(lambda: hold.held and edge.metric("requests_in_flight") == 100, "all are waiting")
        near = Bucket(edge.gateway, edge.gateway.new_bucket()).fill("k")
        assert near.must(ALICE, "GET /k").body == b"k" and edge.gateway.call("GET", "/far/k").body == b"far"
        assert edge.metric("requests_in_flight") >= 100
        hold.release()
        assert {connection.receive().body for connection in stuck} == {b"late"}


# Writes


def test_a_copy_inside_the_upstream_moves_no_bytes_through_the_gateway(front, origin):
    edge = front().start()
    edge.must(ALICE, "PUT /copy", **COPY)
    upload = "uploadId=" + edge.must(ALICE, "POST /big?uploads").text("UploadId")
    edge.must(ALICE, f"PUT /big?partNumber=1&{upload}", **COPY, copy_source_range="bytes=1-500000")
    assert origin.ask("GET /copy").body == DATA
    assert edge.must(ALICE, f"GET /big?{upload}").texts("Size") == ["500000"]
    assert origin.fetched("k") == sum(len(seen.body) for seen in origin.seen) == 0


def test_a_copy_between_backends_carries_bytes_metadata_and_tags_or_nothing(front, origin):
    origin.put("k", DATA, content_type="a/b", x_amz_meta_colour="red", x_amz_tagging="kind=test")
    edge = front().start()
    near = Bucket(edge.gateway, edge.gateway.new_bucket())
    near.must(ALICE, "PUT /k", **COPY)
    edge.must(ALICE, "PUT /back", copy_source=f"{near.name}/k")
    back = origin.ask("GET /back")
    assert back.body == DATA and origin.ask("GET /back?tagging").texts("Value") == ["test"]
    assert (back.headers["content-type"], back.headers["x-amz-meta-colour"]) == ("a/b", "red")
    origin.script(cut(MIB // 2))
    assert_gateway_error(near.ask(ALICE, "PUT /short", **COPY))
    assert near.must(ALICE, "GET").texts("Key") == ["k"]


def test_acls_are_enforced_here_and_never_reach_the_upstream(front, origin):
    edge = front().start()
    edge.must(ALICE, "PUT /put", "open", acl="public-read")
    edge.must(ALICE, "PUT /granted", "open", grant_read="uri=http://acs.amazonaws.com/groups/global/AllUsers")
    edge.must(ALICE, "PUT /copy", acl="public-read", **COPY)
    upload = "uploadId=" + edge.must(ALICE, "POST /big?uploads", acl="public-read").text("UploadId")
    edge.must(ALICE, f"POST /big?{upload}", completion(edge.must(ALICE, f"PUT /big?partNumber=1&{upload}")))
    edge.must(ALICE, "PUT /k?acl", acl="public-read")
    edge.must(ALICE, "PUT ?acl", acl="public-read")
    for key in "put", "granted", "copy", "big", "k":
        assert edge.may(None, f"GET /{key}") and not origin.bucket.may(None, f"GET /{key}"), key
    sent = [text for seen in origin.seen for text in (seen.target, *seen.headers)]
    assert [text for text in sent if re.search(r"x-amz-acl|x-amz-grant|\?acl", text)] == []


def test_clients_neither_see_nor_set_nor_copy_the_stored_access(front, origin):
    edge = front().start()
    edge.must(ALICE, "PUT /k", "open", acl="public-read")
    public = origin.ask("HEAD /k").headers[ACCESS]
    assert ACCESS not in edge.get().headers
    assert edge.ask(ALICE, "PUT /forged", "x", {ACCESS: public}).status in (200, 400)
    edge.must(ALICE, "PUT /copy", **COPY)
    assert not edge.may(None, "GET /forged") and not edge.may(None, "GET /copy")


def wrong_hash(edge, data):
    return sign_v4(edge.gateway.request("PUT", "/edge/k", body=data), payload="0" * 64), 400


def wrong_md5(edge, data):
    return sign_v4(edge.gateway.request("PUT", "/edge/k", {"content-md5": checksum("MD5", b"")}, data)), 400


def wrong_trailer(edge, data):
    request = edge.gateway.request("PUT", "/edge/k", body=data)
    return chunk_v4(request, signed=False, trailer=("x-amz-checksum-crc32", "AAAAAA=="), size=1 << 16), 400


def wrong_last_signature(edge, data):
    request = chunk_v4(edge.gateway.request("PUT", "/edge/k", body=data), size=1 << 16)
    request.body = request.body[:-68] + b"0" * 64 + b"\r\n\r\n"
    return request, 403


def form(edge, data, *conditions):
    signed = sign_form([{"bucket": "edge"}, {"key": "k"}, *conditions])
    return form_request(edge.gateway, "edge", [("key", "k"), *signed, ("file", data, "name")])


def short_form(edge, data):
    return form(edge, data, ["content-length-range", len(data) + 1, 1 << 30]), 400


@parametrize("size", [5, 17 * MIB], ids=["small", "large"])
@parametrize("spoil", [wrong_hash, wrong_md5, wrong_trailer, wrong_last_signature, short_form])
def test_an_upload_that_fails_its_last_check_never_lands(front, origin, spoil, size):
    edge = front().start()
    request, status = spoil(edge, b"x" * size)
    assert edge.gateway.send(request).status == status
    wait_until(lambda: not origin.ask("GET ?uploads").texts("UploadId"), "no upload is left open")
    # An upstream that checks nothing would have stored any whole PUT, or completed any upload.
    whole = [f"{seen.method} {seen.target}" for seen in origin.asked("k") if seen.whole]
    assert [line for line in whole if re.match(r"PUT (?!.*partNumber)|POST .*uploadId", line)] == []
    assert origin.ask("GET /k").body == DATA


@parametrize("known_length", [True, False], ids=["put", "form"])
def test_a_large_upload_streams_and_lands_only_if_the_client_finishes(front, origin, known_length):
    edge, data = front().start(), DATA * 20
    request = sign_v4(edge.gateway.request("PUT", "/edge/k", body=data)) if known_length else form(edge, data)
    with edge.gateway.connect() as connection:
        connection.send(bytes(request)[:-1000])
        wait_until(lambda: any(seen.method == "PUT" for seen in origin.seen), "bytes flow upstream")
    wait_until(lambda: edge.metric("requests_in_flight") == 0, "the upload has ended")
    wait_until(lambda: not origin.ask("GET ?uploads").texts("UploadId"), "no upload is left open")
    assert origin.ask("GET /k").body == DATA
    assert edge.gateway.send(request).status < 300 and origin.ask("GET /k").body == data


@parametrize("how", ["put", "part", "form"])
def test_a_large_body_goes_up_with_a_digest_as_object_lock_requires(front, origin, how):
    edge, data = front().start(), DATA * 9
    target, headers = "/edge/k", {}
    if how == "part":
        target += f"?uploadId={edge.must(ALICE, 'POST /k?uploads').text('UploadId')}&partNumber=1"
        headers = {"x-amz-checksum-crc32": checksum("CRC32", data)}
    request = (
        form(edge, data) if how == "form" else sign_v4(edge.gateway.request("PUT", target, headers, data))
    )
    assert edge.gateway.send(request).status < 300
    sent = [each.headers.keys() for each in origin.asked("k") if each.method == "PUT"]
    assert sent and all(names & {"content-md5", "x-amz-trailer", "x-amz-checksum-crc32"} for names in sent)
