"""The cache, judged by what clients get and what the origin is asked."""

import shutil
import socket
import time
from contextlib import ExitStack
from email.utils import formatdate

import pytest
from disks import Mounts
from harness import ALICE, BOB, assert_error, sign_v4, wait_until
from harness.access import Bucket, allow, command, completion, deletion, tagging
from harness.forms import form_request, sign_form
from harness.origin import (
    MIB,
    Front,
    Hold,
    Origin,
    assert_gateway_error,
    assert_not_whole,
    cut,
    error,
    healthy,
    noise,
    raw,
    table,
)
from harness.storage import MANAGED

parametrize = pytest.mark.parametrize
SMALL, LARGE = noise(4096), noise(3 * MIB + 17)
either_size = parametrize("data", [SMALL, LARGE], ids=["small", "large"])


@pytest.fixture
def origin(gateway):
    with Origin(gateway) as made:
        yield made


@pytest.fixture
def cached(launch, origin):
    """Starts a gateway that caches the origin. Keywords go into `[cache]`."""

    def start(backend=None, wrapper=(), **cache):
        settings = {"memory": "32MiB", "dir": "cache", "disk": "128MiB", "ttl": "1h"} | cache
        return Front(launch, origin, cache=settings, **{"retries": 0} | (backend or {})).start(
            wrapper=wrapper
        )

    return start


def status(response):
    return response.headers["cache-status"].removeprefix("bucketgate; ")


def outcome(response):
    return status(response), response.body


def slices(edge):
    """The files of the disk tier that are large enough to hold a whole slice."""
    return [path for path in (edge.gateway.directory / "cache").rglob("*") if size_of(path) >= MIB]


def size_of(path):
    try:
        return path.stat().st_size if path.is_file() else 0
    except FileNotFoundError:
        return 0


def warm(edge, data, key="k"):
    assert edge.get(key).body == data
    wait_until(lambda: len(slices(edge)) >= len(data) // MIB, "the slices are on disk")


def expire():
    """Outlasts a `ttl` of 1 ms."""
    time.sleep(0.02)


# Hits and misses


@parametrize("size", [0, 4096, 256 << 10, (256 << 10) + 1, MIB, len(LARGE)])
@parametrize("disk", [{}, {"dir": None, "disk": None}], ids=["disk", "memory"])
def test_a_hit_repeats_the_answer_without_the_origin(cached, origin, size, disk):
    data = origin.put("k", LARGE[:size], content_type="a/b", x_amz_meta_colour="red")
    edge = cached(**disk)
    miss, asked, hit = edge.get(), len(origin.seen), edge.get()
    assert outcome(miss) == ("fwd=uri-miss", data) and outcome(hit) == ("hit", data)
    for name in "etag", "last-modified", "content-length", "content-type", "x-amz-meta-colour":
        assert hit.headers[name] == miss.headers[name] == origin.ask("HEAD /k").headers[name]
    assert status(edge.ask(ALICE, "HEAD /k")) == "hit" and len(origin.seen) == asked


@either_size
def test_ranges_and_conditions_are_answered_from_the_cache(cached, origin, data):
    edge, half = cached(), len(origin.put("k", data)) // 2
    etag, asked = edge.get().headers["etag"], len(origin.seen)
    assert edge.get(range=f"bytes=7-{half}").body == data[7 : half + 1]
    assert edge.get(range="bytes=-20").body == data[-20:]
    assert edge.get(if_none_match=etag).status == 304
    assert_error(edge.get(if_match='"other"'), 412, "PreconditionFailed")
    assert_error(edge.get(range=f"bytes={len(data)}-"), 416, "InvalidRange")
    assert len(origin.seen) == asked


@either_size
def test_a_special_get_leaves_the_plain_answer_unaffected(cached, origin, data):
    edge = cached()
    variants = [("?response-content-type=x/y", {}, 200), ("?versionId=null", {}, 200)]
    variants += [("?partNumber=1", {}, 206), ("", {"range": "bytes=5-9"}, 206)]
    variants += [("", {"if_none_match": "*"}, 304), ("", {"if_match": '"other"'}, 412)]
    for key, (query, headers, expected) in enumerate(variants):
        origin.put(key, data, content_type="a/b")
        assert edge.get(f"{key}{query}", **headers).status == expected, (query, headers)
        plain = edge.get(key)
        assert (plain.status, plain.headers["content-type"], plain.body) == (200, "a/b", data)
    assert edge.get("0?response-content-type=x/z").headers["content-type"] == "x/z"


def test_a_cold_range_is_answered_before_its_slice_ends_and_fetches_no_other(cached, origin):
    edge, hold = cached(), origin.script(Hold(at=MIB - 1))
    origin.put("k", LARGE)
    first = edge.get(range="bytes=0-99")
    assert (first.status, first.body) == (206, LARGE[:100])
    hold.release()
    assert edge.get(range=f"bytes=200-{MIB - 1}").body == LARGE[200:MIB] and origin.fetched("k") == MIB
    third = edge.get(range=f"bytes={2 * MIB + 5}-{2 * MIB + 9}")
    assert outcome(third) == ("fwd=partial", LARGE[2 * MIB + 5 : 2 * MIB + 10])
    assert origin.fetched("k") == 2 * MIB and origin.seen[-1].headers["if-match"] == first.headers["etag"]
    assert edge.get().body == LARGE and origin.fetched("k") == len(LARGE)


@parametrize("grant", ["acl", "policy"])
def test_every_hit_is_authorised_afresh(cached, grant):
    edge = cached()
    edge.must(ALICE, "PUT /k", "k", acl="public-read" if grant == "acl" else None)
    edge.govern(allow("GetObject", to="*" if grant == "policy" else "alice"))
    assert edge.get(who=None).body == b"k" and status(edge.get(who=None)) == "hit"
    edge.must(ALICE, "PUT /k?acl" if grant == "acl" else "DELETE ?policy", acl="private")
    assert edge.get().body == b"k"
    for who in None, BOB:
        refused = edge.get(who=who)
        assert_error(refused, 403, "AccessDenied")
        assert status(refused) == "fwd=bypass" and "age" not in refused.headers


def test_any_backend_can_be_cached_and_buckets_share_no_entries(cached, origin, tmp_path):
    origin.put("k", b"origin")
    origin.put("inner/k", b"prefix")
    (tmp_path / "near").mkdir()
    (tmp_path / "near/k").write_text("posix")
    tables = table("buckets.inner", backend="origin", source=f"{origin.bucket.name}/inner", cache=True)
    tables += table("backends.nas", type="posix", root=str(tmp_path))
    gateway = cached({"tables": tables + table("buckets.near", backend="nas", cache=True)}).gateway
    for expected in "fwd=uri-miss", "hit":
        for name, body in ("edge", b"origin"), ("inner", b"prefix"), ("near", b"posix"):
            assert outcome(gateway.call("GET", f"/{name}/k")) == (expected, body)
    assert "cache-status" not in Bucket(gateway, gateway.new_bucket()).fill("k").ask(ALICE, "GET /k").headers


def test_a_file_that_was_encrypted_since_it_was_described_is_not_served_as_ciphertext(launch):
    tables = table("cache", ttl="1h") + table("buckets.near", cache=True)
    gateway = launch(start=False, tables=tables)
    (gateway.root / "near").mkdir()
    s3 = gateway.start().client()
    plain = s3.put_object(Bucket="near", Key="k", Body=LARGE)["ETag"]
    s3.put_object(Bucket="near", Key="twin", Body=LARGE, **MANAGED)
    assert gateway.call("HEAD", "/near/k").headers["etag"] == plain
    (gateway.root / "near/twin").replace(gateway.root / "near/k")
    answer = gateway.call("GET", "/near/k")
    assert (answer.status, answer.headers["etag"], answer.body == LARGE) == (200, plain, True)


def test_metrics_count_results_and_where_the_bytes_came_from(cached, origin):
    edge = cached()
    origin.put("k", SMALL)
    answers = [edge.get(), edge.get(), edge.get(), edge.must(ALICE, "GET"), edge.must(ALICE, "PUT /new")]
    assert list(map(status, answers)) == ["fwd=uri-miss", "hit", "hit", "fwd=bypass", "fwd=bypass"]
    wait_until(lambda: edge.metric("requests_total") == 5, "all are counted")
    assert [edge.metric("cache_requests_total", result=each) for each in ("miss", "hit", "bypass")] == [
        1,
        2,
        2,
    ]
    assert [edge.metric("cache_bytes_total", source=each) for each in ("origin", "cache")] == [4096, 8192]


# Filling


@either_size
def test_concurrent_misses_share_one_fetch(cached, origin, data):
    edge, hold, readers = cached(), origin.script(Hold()), 100 if data is SMALL else 10
    origin.put("k", data)
    with ExitStack() as stack:
        connections = [stack.enter_context(edge.begin()) for _ in range(readers)]
        wait_until(lambda: hold.held and edge.metric("requests_in_flight") == readers, "all are waiting")
        hold.release()
        assert all(connection.receive().body == data for connection in connections)
    assert origin.fetched("k") == len(data) and len(origin.asked("k")) <= (1 if data is SMALL else 2)


def test_readers_stream_as_a_fill_goes_and_it_outlives_the_one_who_began_it(cached, origin):
    edge, hold = cached(), origin.script(Hold(at=5 * MIB // 2))
    origin.put("k", LARGE)
    with edge.begin() as first, edge.begin() as second:
        for connection in first, second:
            assert connection.receive(head_only=True).status == 200
            assert connection.reader.read(2 * MIB) == LARGE[: 2 * MIB]
        first.close()
        hold.release()
        assert second.reader.read(len(LARGE) - 2 * MIB) == LARGE[2 * MIB :]


def test_a_fill_runs_a_few_slices_ahead_of_its_reader_and_no_further(cached, origin):
    edge, data = cached(), origin.put("k", LARGE * 12)
    with edge.gateway.connect() as slow:
        slow.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        slow.send(sign_v4(edge.gateway.request("GET", "/edge/k")))
        assert slow.receive(head_only=True).status == 200
        wait_until(lambda: len(slices(edge)) >= 4, "the fill is ahead")
        # Time for an unbounded fill to show itself; a bounded one passes however long this takes.
        time.sleep(0.3)
        assert len(slices(edge)) < 18
        assert slow.reader.read(len(data)) == data
    assert len(origin.asked("k")) <= 2


def test_ranges_that_follow_one_another_are_read_ahead(cached, origin):
    edge, data = cached(), origin.put("k", LARGE * 4)
    for start in 0, MIB:
        assert edge.get(range=f"bytes={start}-{start + MIB - 1}").body == data[start : start + MIB]
    wait_until(lambda: len(slices(edge)) >= 4, "slices that nobody asked for have arrived")
    assert outcome(edge.get(range=f"bytes={2 * MIB}-{3 * MIB - 1}")) == ("hit", data[2 * MIB : 3 * MIB])


@parametrize("moment", ["between requests", "within a download"])
def test_two_versions_never_mix(cached, origin, moment):
    edge, new = cached(), noise(len(origin.put("k", LARGE)), seed=1)
    if moment == "between requests":
        assert edge.get(range=f"bytes=0-{MIB - 1}").body == LARGE[:MIB]
        origin.put("k", new)
    else:
        origin.script(cut(3 * MIB // 2, then=lambda: origin.put("k", new)))
    download = edge.get()
    origin.script(healthy)
    if download.body != new:
        assert_not_whole(download, LARGE)
    assert edge.get().body == new


@either_size
def test_a_partial_body_is_never_cached(cached, origin, data):
    edge = cached()
    origin.put("k", data)
    origin.script(cut(len(data) // 2))
    assert_not_whole(edge.get(), data)
    origin.script(healthy)
    assert edge.get().body == data and outcome(edge.get()) == ("hit", data)


def test_a_failed_fetch_fails_all_who_wait_and_is_not_remembered(cached, origin):
    edge, hold = cached(), origin.script(Hold())
    origin.put("k", SMALL)
    with edge.begin() as first, edge.begin() as second:
        wait_until(lambda: hold.held and edge.metric("requests_in_flight") == 2, "both are waiting")
        origin.down()
        assert_gateway_error(first.receive())
        assert_gateway_error(second.receive())
    origin.up()
    assert edge.get().body == SMALL


# Writes


def test_every_kind_of_write_invalidates_before_it_answers(cached):
    edge = cached().fill("other")

    def complete():
        upload = "uploadId=" + edge.must(ALICE, "POST /k?uploads").text("UploadId")
        part = edge.must(ALICE, f"PUT /k?partNumber=1&{upload}", "other")
        assert edge.get().body == b"k"
        return edge.ask(ALICE, f"POST /k?{upload}", completion(part))

    fields = [("key", "k"), *sign_form([{"bucket": "edge"}, {"key": "k"}]), ("file", "other", "name")]
    for write, expected in [
        (lambda: edge.ask(ALICE, "PUT /k", "other"), b"other"),
        (lambda: edge.ask(ALICE, "PUT /k", copy_source="edge/other"), b"other"),
        (lambda: edge.gateway.send(form_request(edge.gateway, "edge", fields)), b"other"),
        (complete, b"other"),
        (lambda: edge.ask(ALICE, "DELETE /k"), b"NoSuchKey"),
        (lambda: edge.ask(ALICE, "POST ?delete", deletion("k")), b"NoSuchKey"),
    ]:
        assert edge.fill("k").get().body == b"k" and status(edge.get()) == "hit"
        assert write().status < 300 and expected in edge.get().body
    edge.fill("k").get()
    edge.must(ALICE, "PUT /k?tagging", tagging([("new", "tag")]))
    assert edge.get().headers["x-amz-tagging-count"] == "1"


def test_a_write_whose_answer_was_lost_still_invalidates(cached, origin):
    edge = cached().fill("k")
    assert edge.get().body == b"k"
    origin.script(lambda exchange: not exchange.relay(), on="PUT")
    assert_gateway_error(edge.ask(ALICE, "PUT /k", "landed"))
    assert edge.get().body == b"landed"


@parametrize("old", [None, SMALL, LARGE], ids=["absent", "small", "large"])
@parametrize("change", ["write", "purge"])
def test_a_write_or_a_purge_beats_a_fill_in_flight(cached, origin, old, change):
    edge, hold = cached(), origin.script(Hold(), times=1, on="GET")
    if old:
        origin.put("k", old)
    with edge.begin() as early:
        wait_until(lambda: hold.held, "the old answer is on its way")
        if change == "write":
            edge.must(ALICE, "PUT /k", "new")
        else:
            origin.put("k", b"new")
            edge.must(ALICE, "POST ?purge&key=k")
        assert edge.get().body == b"new"
        hold.release()
        early.receive()
    assert edge.get().body == b"new"


# Freshness


@parametrize(
    "headers, ttl, fresh",
    [({"cache_control": word}, "1h", False) for word in ("no-store", "no-cache", "private", "max-age=0")]
    + [
        ({}, "1ms", False),
        ({"cache_control": "public"}, "1h", True),
        ({"cache_control": "public, Max-Age=3600"}, "1ms", True),
        ({"cache_control": "max-age=0, s-maxage=3600"}, "1ms", True),
        ({"cache_control": "max-age=3600, s-maxage=0"}, "1h", False),
        ({"cache_control": "max-age=99999999999999999999999"}, "1h", True),
        ({"expires": formatdate(4e9, usegmt=True)}, "1ms", True),
        ({"expires": formatdate(1e9, usegmt=True)}, "1h", False),
        ({"expires": formatdate(1e9, usegmt=True), "cache_control": "max-age=3600"}, "1ms", True),
    ],
    ids=str,
)
def test_the_objects_headers_set_its_life_and_ttl_fills_their_silence(cached, origin, headers, ttl, fresh):
    edge = cached(ttl=ttl)
    assert origin.put("k", b"old", **headers) == edge.get().body
    origin.put("k", b"new", **headers)
    expire()
    assert edge.get().body == (b"old" if fresh else b"new")


def test_no_store_keeps_an_object_off_the_disk(cached, origin):
    edge = cached()
    assert origin.put("k", LARGE, cache_control="no-store") == edge.get().body
    assert edge.gateway.stop() == 0 and slices(edge) == []


def test_age_counts_from_the_fetch(cached, origin):
    edge, start = cached(), time.monotonic()
    assert origin.put("k", SMALL) == edge.get().body
    age = wait_until(lambda: int(edge.get().headers["age"]), "the copy is a second old")
    assert age <= time.monotonic() - start + 1


@either_size
def test_an_expired_copy_is_revalidated_by_its_etag_and_takes_the_new_metadata(cached, origin, data):
    edge = cached(ttl="1ms")
    assert origin.put("k", data) == edge.get().body
    origin.put("k", data, content_type="new/type")
    origin.seen.clear()
    expire()
    again = edge.get()
    assert outcome(again) == ("fwd=stale", data) and again.headers["content-type"] == "new/type"
    assert [seen.method for seen in origin.seen] == ["HEAD"]
    wait_until(lambda: edge.metric("cache_requests_total", result="revalidated") == 1, "it is counted")


@parametrize("by", ["setting", "header"])
def test_stale_while_revalidate_answers_at_once_and_refreshes_once_behind(cached, origin, by):
    edge = cached(ttl="1ms", stale_while_revalidate="1h" if by == "setting" else None)
    origin.put("k", b"old", cache_control="stale-while-revalidate=3600" if by == "header" else None)
    assert edge.get().body == b"old"
    origin.put("k", b"new")
    hold = origin.script(Hold())
    expire()
    assert [outcome(edge.get()) for _ in range(5)] == [("hit; detail=stale", b"old")] * 5
    assert len(wait_until(lambda: hold.held, "the refresh begins")) == 1
    hold.release()
    wait_until(lambda: edge.get().body == b"new", "the refresh ends")


FAULTS = {
    "down": lambda origin: origin.down(),
    "slow": lambda origin: origin.script(Hold()),
    "failing": lambda origin: origin.script(error(500, "InternalError")),
    "garbage": lambda origin: origin.script(raw(b"\x00garbage\r\n\r\n")),
}


@parametrize("fault", FAULTS)
def test_a_failing_origin_gives_a_stale_copy_only_where_stale_if_error_allows(cached, origin, fault):
    edge = cached({"timeout": "1s" if fault == "slow" else None}, ttl="1ms")
    for key, control in ("allowed", "stale-if-error=3600"), ("plain", None):
        assert origin.put(key, LARGE, cache_control=control) == edge.get(key).body
    FAULTS[fault](origin)
    expire()
    with edge.begin("allowed") as allowed, edge.begin("plain") as plain, edge.begin("cold") as cold:
        stale = allowed.receive()
        assert outcome(stale) == ("hit; detail=stale", LARGE) and "age" in stale.headers
        assert_gateway_error(plain.receive())
        assert_gateway_error(cold.receive())


def test_the_stale_if_error_setting_yields_to_the_object_and_never_revives_a_deleted_one(cached, origin):
    edge, strict = cached(ttl="1ms", stale_if_error="1h"), ["stale-if-error=0", "must-revalidate", "no-cache"]
    for key, control in [("k", None), ("gone", None), *enumerate(strict)]:
        assert origin.put(key, SMALL, cache_control=control) == edge.get(key).body
    origin.ask("DELETE /gone")
    expire()
    assert_error(edge.get("gone"), 404, "NoSuchKey")
    origin.down()
    assert outcome(edge.get()) == ("hit; detail=stale", SMALL)
    assert [edge.get(key).status for key in range(len(strict))] == [502] * len(strict)
    assert edge.get("gone").status in (404, 502)


def test_a_missing_key_is_remembered_until_a_write_or_negative_ttl(cached, origin):
    edge, brief = cached(negative_ttl="1h"), cached(negative_ttl="1ms")
    assert_error(edge.get(), 404, "NoSuchKey")
    assert_error(brief.get(), 404, "NoSuchKey")
    origin.put("k", b"outside")
    expire()
    assert (edge.get().status, status(edge.get()), brief.get().body) == (404, "hit", b"outside")
    assert edge.fill("k").get().body == b"k"


# The tiers


def test_slices_survive_a_restart_and_serve_only_the_version_that_they_came_from(cached, origin):
    edge = cached()
    warm(edge, origin.put("k", LARGE))
    edge.gateway.restart()
    origin.seen.clear()
    # The request that learns the object's ETag may bring one slice with it.
    assert edge.get().body == LARGE and origin.fetched("k") <= MIB
    edge.must(ALICE, "PUT /k", LARGE[::-1])
    edge.gateway.kill()
    assert edge.start().get().body == LARGE[::-1]


def flip(paths):
    for path in paths:
        content = bytearray(path.read_bytes())
        content[MIB // 2] ^= 1
        path.write_bytes(content)


def rotate(paths):
    contents = [path.read_bytes() for path in paths]
    for path, content in zip(paths, contents[1:] + contents[:1], strict=True):
        path.write_bytes(content)


DAMAGE = {
    "a flipped bit": flip,
    "another slice's content": rotate,
    "truncated": lambda paths: [path.write_bytes(path.read_bytes()[:5000]) for path in paths],
    "removed": lambda paths: [shutil.rmtree(path.parent, ignore_errors=True) for path in paths],
}


@parametrize("running", [True, False], ids=["running", "stopped"])
@parametrize("damage", DAMAGE)
def test_a_damaged_slice_is_fetched_again(cached, origin, damage, running):
    edge = cached()
    warm(edge, origin.put("k", LARGE))
    edge.gateway.restart()
    assert edge.get().body == LARGE
    if not running:
        edge.gateway.stop()
    DAMAGE[damage](slices(edge))
    assert (edge if running else edge.start()).get().body == LARGE
    assert outcome(edge.get()) == ("hit", LARGE)


def test_a_full_disk_turns_only_that_tier_off(cached, origin, tmp_path):
    with Mounts() as mounts:
        mounts.mount("-t", "tmpfs", "-o", "size=1536k", "none", tmp_path)
        edge = cached(dir=str(tmp_path), wrapper=mounts.wrapper)
        for key, data in ("large", LARGE), ("small", SMALL), ("later", LARGE[::-1]):
            assert origin.put(key, data) == edge.get(key).body
            assert outcome(edge.get(key)) == ("hit", data)


@parametrize("tier, size", [("memory", 200_000), ("disk", MIB)])
def test_each_tier_stays_within_its_bytes(cached, origin, tier, size):
    edge, budget = cached(**{tier: "4MiB"}), 4 * MIB
    for key in range(3 * budget // size):
        assert origin.put(key, LARGE[key : key + size]) == edge.get(key).body

    def within():
        held = edge.metric("cache_size_bytes", tier=tier)
        return 0 < held <= budget and sum(map(size_of, slices(edge))) <= budget

    wait_until(lambda: edge.metric("cache_evictions_total", tier=tier) and within(), "the excess is evicted")
    assert all(edge.get(key).body == LARGE[key : key + size] for key in range(3 * budget // size))


def test_an_object_larger_than_both_tiers_is_served_whole(cached, origin):
    edge, data = cached(memory="2MiB", disk="2MiB"), origin.put("k", LARGE * 4)
    assert edge.get().body == data and edge.get().body == data


# Purge and warm


def cache_command(edge, *words):
    return command("cache", *words, "--config", edge.gateway.config)


@parametrize("way", ["request", "command"])
def test_a_purge_drops_one_key_or_a_prefix_and_nothing_else(cached, origin, way):
    edge, keys = cached({"source": "/site"}), ["a", "ab", "d/1", "d/x%20y", "e"]
    for key in keys:
        assert origin.put(f"site/{key}", b"old") == edge.get(key).body
        origin.put(f"site/{key}", b"new")
    if way == "request":
        edge.must(ALICE, "POST ?purge&key=a")
        edge.must(ALICE, "POST ?purge&prefix=d/")
    else:
        assert cache_command(edge, "purge", "s3://edge/a").returncode == 0
        assert cache_command(edge, "purge", "s3://edge/d/", "--prefix").returncode == 0
    assert [edge.get(key).body for key in keys] == [b"new", b"old", b"new", b"new", b"old"]


def test_a_purge_needs_its_own_permission_and_a_target(cached):
    edge = cached().fill("k")
    edge.govern(allow("GetObject PutObject DeleteObject ListBucket", to="*"))
    edge.get()
    assert not edge.may(None, "POST ?purge&key=k") and not edge.may(BOB, "POST ?purge&prefix=")
    refused = cache_command(edge, "purge", "s3://edge/k", "--as", "bob")
    assert refused.returncode == 1 and "AccessDenied" in refused.stderr, refused
    assert edge.ask(ALICE, "POST ?purge").status == 400 and status(edge.get()) == "hit"
    edge.govern(allow("PurgeCache", to="bob"))
    assert edge.may(BOB, "POST ?purge&key=k") and status(edge.get()) == "fwd=uri-miss"


def test_warm_fills_the_cache_with_a_prefix_and_reports_failure(cached, origin):
    edge, objects = cached(), {"d/small": SMALL, "d/e/large": LARGE, "d/a%20%2B%26%C3%A9": b"", "other": b"x"}
    for key, data in objects.items():
        origin.put(key, data)
    done = cache_command(edge, "warm", "s3://edge/d/", "--endpoint", edge.gateway.url)
    assert done.returncode == 0, done
    assert [status(edge.get(key)) for key in objects] == ["hit", "hit", "hit", "fwd=uri-miss"]
    origin.put("broken", LARGE)
    origin.script(cut(3 * MIB // 2))
    assert cache_command(edge, "warm", "s3://edge/broken").returncode == 1
