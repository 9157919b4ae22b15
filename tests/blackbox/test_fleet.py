"""Three gateways on one directory and one database, behind nginx."""

import hashlib
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from harness import ALICE, BOB, assert_error, sign_v4
from harness.access import TEMPLATES, Bucket, allow, deny, document, tagging
from harness.balancer import Balancer
from harness.fleet import Fleet, issue_key, knows, must_run, session_of
from harness.load import Load, content
from harness.multipart import SMALLEST_PART
from harness.postgres import Postgres
from harness.running import eventually, usage

# The promise: a change holds everywhere after this many seconds.
PROPAGATION = 1


@pytest.fixture(scope="module")
def server():
    with Postgres() as running:
        yield running


@pytest.fixture
def gateways(server, tmp_path):
    server.start()
    with Fleet(tmp_path, server.database().url()) as fleet:
        (fleet.root / "example-bucket/k").write_bytes(b"k")
        yield fleet.add_together(3)


@pytest.fixture
def nginx(gateways, tmp_path):
    with Balancer(tmp_path, gateways) as running:
        yield running


@pytest.fixture
def box(nginx):
    """The bucket, through nginx."""
    return Bucket(nginx, "example-bucket")


def assert_spread(responses, gateways):
    assert {response.headers["x-gateway"] for response in responses} == {each.host for each in gateways}


def test_a_policy_change_holds_on_all_within_a_second(gateways, box):
    for statement, allowed in (allow("GetObject", to="bob"), True), (deny("GetObject", to="bob"), False):
        box.govern(statement)
        time.sleep(PROPAGATION)
        assert [each.example.may(BOB, "GET /k") for each in gateways] == [allowed] * 3


def test_a_revoked_key_and_its_sessions_are_refused_by_all_within_a_second(gateways, box):
    key = issue_key(gateways[0], "user add alice/app", "--policy", TEMPLATES / "read-only.json")
    eventually(lambda: all(knows(each, key) for each in gateways), "all know the key")
    session = session_of(gateways[1], key)
    eventually(
        lambda: all(each.example.may(session, "GET /k") for each in gateways), "all accept the session"
    )
    must_run(gateways[2], "key remove", key.access_key)
    time.sleep(PROPAGATION)
    answers = [box.ask(key, "GET /k") for _ in gateways]
    assert_spread(answers, gateways)
    for answer in answers:
        assert_error(answer, 403, "InvalidAccessKeyId")
    assert [knows(each, session) for each in gateways] == [False] * 3


def test_a_bucket_has_one_owner_however_many_race_to_make_it(gateways):
    entrants = [(each, account) for each in gateways for account in (ALICE, BOB)]
    with ThreadPoolExecutor(len(entrants)) as pool:
        answers = list(pool.map(lambda pair: pair[0].call("PUT", "/prize", account=pair[1]), entrants))
    assert {answer.status for answer in answers} == {200, 409}
    [owner] = {
        account for (_, account), answer in zip(entrants, answers, strict=True) if answer.status == 200
    }

    def owners():
        return {
            account for each, account in entrants if each.call("GET", "/prize", account=account).status == 200
        }

    eventually(lambda: owners() == {owner}, "all agree on the owner")


def test_changes_made_at_once_at_all_three_to_one_bucket_are_all_kept(gateways):
    changes = {
        "?policy": document(allow("GetObject", to="bob")),
        "?tagging": tagging([("team", "red")]),
        "?requestPayment": (
            "<RequestPaymentConfiguration><Payer>Requester</Payer></RequestPaymentConfiguration>"
        ),
    }
    with ThreadPoolExecutor(3) as pool:
        list(
            pool.map(
                lambda each, what: each.example.must(ALICE, f"PUT {what}", changes[what]), gateways, changes
            )
        )

    def has_all(each):
        shown = b"".join(each.example.ask(ALICE, f"GET {what}").body for what in changes)
        return all(word in shown for word in (b"s3:GetObject", b">red<", b">Requester<"))

    eventually(lambda: all(map(has_all, gateways)), "all have every change")


def test_one_multipart_upload_is_spread_over_all_three(gateways, box):
    parts = [SMALLEST_PART, SMALLEST_PART[::-1], b"the end"]
    upload = box.must(ALICE, "POST /big?uploads").text("UploadId")
    answers = [
        box.must(ALICE, f"PUT /big?partNumber={number}&uploadId={upload}", part)
        for number, part in enumerate(parts, 1)
    ]
    assert_spread(answers, gateways)
    for each in gateways:
        assert each.example.must(ALICE, f"GET /big?uploadId={upload}").texts("PartNumber") == ["1", "2", "3"]
    listed = "".join(
        f"<Part><PartNumber>{number}</PartNumber><ETag>{answer.headers['etag']}</ETag></Part>"
        for number, answer in enumerate(answers, 1)
    )
    box.must(
        ALICE, f"POST /big?uploadId={upload}", f"<CompleteMultipartUpload>{listed}</CompleteMultipartUpload>"
    )
    etag = hashlib.md5(b"".join(hashlib.md5(part).digest() for part in parts)).hexdigest()
    for each in gateways:
        got = each.example.must(ALICE, "GET /big")
        assert (got.headers["etag"], got.body == b"".join(parts)) == (f'"{etag}-3"', True)
        assert each.example.must(ALICE, "GET ?uploads").texts("UploadId") == []


def test_one_of_96_racing_conditional_writes_wins(gateways, nginx):
    for target in "/example-bucket/once", "/example-bucket/in/new/directories/once":
        bodies = [f"writer {number}".encode() for number in range(96)]
        requests = [sign_v4(nginx.request("PUT", target, {"if-none-match": "*"}, body)) for body in bodies]
        with ExitStack() as stack:
            connections = [stack.enter_context(nginx.connect()) for _ in requests]
            # Nobody can finish until all have begun.
            for piece in slice(-1), slice(-1, None):
                for connection, request in zip(connections, requests, strict=True):
                    connection.send(bytes(request)[piece])
            answers = [connection.receive() for connection in connections]
        assert_spread(answers, gateways)
        statuses = [answer.status for answer in answers]
        assert statuses.count(200) == 1 and set(statuses) <= {200, 409, 412}
        assert [each.call("GET", target).body for each in gateways] == [bodies[statuses.index(200)]] * 3


def test_usage_adds_up(gateways, box):
    sizes = range(1000, 1030)
    for call in "PUT", "GET":
        answers = [box.must(ALICE, f"{call} /{size}", bytes(size if call == "PUT" else 0)) for size in sizes]
        assert_spread(answers, gateways)
    expected = [(len(sizes), sum(sizes), 0), (len(sizes), 0, sum(sizes))]

    def totals():
        return [usage(gateways[0], operation) for operation in ("PutObject", "GetObject")]

    eventually(lambda: totals() == expected, "every gateway has written its share")
    gateways[0].kill()
    gateways[0].start()
    assert [each.stop() for each in gateways] == [0, 0, 0] and totals() == expected


def assert_nothing_is_lost(load, gateways):
    """Every acknowledged key is whole, and so is any other that can be seen."""
    pages = gateways[0].client().get_paginator("list_objects_v2").paginate(Bucket=load.bucket, Prefix="load/")
    listed = {entry["Key"]: entry["ETag"] for page in pages for entry in page["Contents"]}
    assert set(load.written) - set(listed) == set()
    for number, (key, etag) in enumerate(listed.items()):
        data, got = content(key), gateways[number % 3].example.must(ALICE, f"GET /{key}")
        assert (got.body == data, etag) == (True, f'"{hashlib.md5(data).hexdigest()}"'), key


def test_killing_a_gateway_loses_no_acknowledged_write(gateways, nginx):
    with Load("example-bucket", nginx, pairs=3) as load:
        for number, victim in enumerate(gateways):
            load.advance(3)
            victim.example.must(ALICE, "PUT ?tagging", tagging([("round", number)]))
            victim.kill()
            load.advance(3)
            assert victim.start().example.must(ALICE, "GET ?tagging").text("Value") == str(number)
    assert_nothing_is_lost(load, gateways)


def test_restarting_the_database_fails_no_request_and_loses_no_write(server, gateways, nginx):
    def tag(each, value):
        return each.example.ask(ALICE, "PUT ?tagging", tagging([("crash", value)])).status < 300

    with Load("example-bucket", nginx) as load:
        for crash in False, True:
            eventually(lambda value=crash: all(tag(each, value) for each in gateways), "all take changes")
            load.advance(3)
            server.stop(crash)
            load.advance(3)
            server.start()
    assert load.failures == []
    eventually(lambda: usage(gateways[0], "PutObject")[0] >= len(load.written), "the usage is written")
    assert [each.stop() for each in gateways] == [0, 0, 0]
    assert usage(gateways[0], "PutObject")[:2] == (
        len(load.written),
        sum(map(len, map(content, load.written))),
    )
    assert [each.start().example.must(ALICE, "GET ?tagging").text("Value") for each in gateways] == [
        "True"
    ] * 3
    assert_nothing_is_lost(load, gateways)
