"""Requester pays, and the ledger of requests and bytes."""

import csv
import fcntl
import json
import socket
import subprocess
import sys
import termios
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from harness import (
    ALICE,
    BOB,
    assert_error,
    binary,
    chunk_v4,
    presign_v2,
    presign_v4,
    s3_error,
    sign_v2,
    sign_v4,
    wait_until,
)
from harness.forms import form_request, sign_form

DATA = bytes(range(250)) * 4
PAYER = {"x-amz-request-payer": "requester"}
COUNTS = "requests", "bytes_in", "bytes_out"
ALICES_USER = ALICE._replace(name="ann", access_key="AKIAANN0000000000000")
BOBS_USER = BOB._replace(name="ben", access_key="AKIABEN0000000000000")
USERS = "".join(
    f'[[users]]\nname = "{user.name}"\naccount = "{account.name}"\naccess_key = "{user.access_key}"\n'
    f'secret_key = "{user.secret_key}"\npolicies = ["all.json"]\n'
    for user, account in [(ALICES_USER, ALICE), (BOBS_USER, BOB)]
)


def policy(*statements):
    return json.dumps({"Version": "2012-10-17", "Statement": statements})


def set_payer(gateway, bucket, payer, account=ALICE, headers=None):
    body = f"<RequestPaymentConfiguration><Payer>{payer}</Payer></RequestPaymentConfiguration>"
    return gateway.call("PUT", f"/{bucket}?requestPayment", headers, body.encode(), account=account)


@pytest.fixture
def shop(launch):
    """Alice's buckets `paid` (requester pays) and `free`. Each holds `k`, and is open but for `secret`."""
    gateway = launch(start=False, tables=USERS)
    everything = {"Effect": "Allow", "Action": "s3:*", "Resource": "*"}
    (gateway.directory / "all.json").write_text(policy(everything))
    for bucket in "paid", "free":
        (gateway.root / bucket).mkdir()
        (gateway.root / bucket / "k").write_bytes(DATA)
    gateway.start()
    for bucket in "paid", "free":
        arn = f"arn:aws:s3:::{bucket}"
        actions = ["s3:*Object", "s3:List*", "s3:AbortMultipartUpload"]
        body = policy(
            {"Effect": "Allow", "Principal": "*", "Action": actions, "Resource": [arn, f"{arn}/*"]},
            {"Effect": "Deny", "Principal": "*", "Action": "s3:GetObject", "Resource": f"{arn}/secret"},
        )
        assert gateway.call("PUT", f"/{bucket}?policy", body=body.encode()).status in (200, 204)
    assert set_payer(gateway, "paid", "Requester").status == 200
    return gateway


def run_usage(gateway, *flags):
    command = [binary(), "usage", "--config", gateway.config, *flags]
    return subprocess.run(command, capture_output=True, text=True, timeout=20)


def usage(gateway, *flags):
    done = run_usage(gateway, *flags)
    assert done.returncode == 0, done
    return done.stdout


def rows(gateway, *flags):
    return json.loads(usage(gateway, "--format", "json", *flags))


def ledger(gateway):
    """The counts by (payer, bucket, operation), without the requests that set up `shop`."""
    found = [row for row in rows(gateway) if not row["operation"].startswith("PutBucket")]
    counts = {(r["payer"], r["bucket"], r["operation"]): tuple(r[name] for name in COUNTS) for r in found}
    assert len(counts) == len(found), found
    return counts


def final_ledger(gateway):
    assert gateway.stop() == 0
    return ledger(gateway)


def charged(response):
    return response.headers.get("x-amz-request-charged")


# The requestPayment resource


def test_the_owner_pays_until_the_owner_says_otherwise(s3, s3_v2, bucket):
    assert s3.get_bucket_request_payment(Bucket=bucket)["Payer"] == "BucketOwner"
    for client, payer in (s3, "Requester"), (s3_v2, "BucketOwner"):
        client.put_bucket_request_payment(Bucket=bucket, RequestPaymentConfiguration={"Payer": payer})
        assert client.get_bucket_request_payment(Bucket=bucket)["Payer"] == payer


@pytest.mark.parametrize("payer", ["", "Nobody", "requester", "<"])
def test_a_malformed_payer_is_refused_and_the_setting_stays(gateway, bucket, payer):
    set_payer(gateway, bucket, "Requester")
    assert_error(set_payer(gateway, bucket, payer), 400, "MalformedXML")
    assert gateway.call("GET", f"/{bucket}?requestPayment").text("Payer") == "Requester"


def test_no_acl_lets_another_account_see_or_set_the_payer(gateway, s3, bob, bucket):
    s3.put_bucket_acl(Bucket=bucket, GrantFullControl=f"id={ALICE.canonical_id},id={BOB.canonical_id}")
    assert_error(set_payer(gateway, bucket, "Requester", BOB, PAYER), 403, "AccessDenied")
    with s3_error(403, "AccessDenied"):
        bob.get_bucket_request_payment(Bucket=bucket)
    assert s3.get_bucket_request_payment(Bucket=bucket)["Payer"] == "BucketOwner"


def test_the_setting_outlives_a_restart_and_can_be_taken_back(shop):
    shop.restart()
    assert shop.call("GET", "/paid/k", account=None).status == 403
    set_payer(shop, "paid", "BucketOwner")
    assert shop.call("GET", "/paid/k", account=None).body == DATA


# Who is refused, and who is charged


def in_header(sign):
    def build(request, account):
        request.headers |= PAYER
        return sign(request, account)

    return build


def in_query(request):
    request.target += ("&" if "?" in request.target else "?") + "x-amz-request-payer=requester"
    return request


def in_query_v4(request, account):
    return presign_v4(in_query(request), account)


def in_query_v2(request, account):
    """SigV2 signs it among the x-amz- headers, though it travels in the query."""
    in_header(presign_v2)(request, account).headers.pop("x-amz-request-payer")
    return in_query(request)


def unsigned(request, _):
    return request


def header_added(sign):
    return lambda request, account: in_header(unsigned)(sign(request, account), None)


def query_added(sign):
    return lambda request, account: in_query(sign(request, account))


def wrong_value(request, account):
    request.headers["x-amz-request-payer"] = "owner"
    return sign_v4(request, account)


# The path, the caller, how the request is made, the status and the payer.
CHARGES = {
    "header-v4": ("/paid/k", BOB, in_header(sign_v4), 200, BOB),
    "header-v2": ("/paid/k", BOB, in_header(sign_v2), 200, BOB),
    "query-v4": ("/paid/k", BOB, in_query_v4, 200, BOB),
    "query-v2": ("/paid/k", BOB, in_query_v2, 200, BOB),
    "missing-key": ("/paid/absent", BOB, in_header(sign_v4), 404, BOB),
    "strangers-user": ("/paid/k", BOBS_USER, in_header(sign_v4), 200, BOB),
    "no-header-v4": ("/paid/k", BOB, sign_v4, 403, ALICE),
    "no-header-v2": ("/paid/k", BOB, sign_v2, 403, ALICE),
    "no-query": ("/paid/k", BOB, presign_v4, 403, ALICE),
    "wrong-value": ("/paid/k", BOB, wrong_value, 403, ALICE),
    **{
        f"{added.__name__}-after-{sign.__name__}": ("/paid/k", BOB, added(sign), 403, ALICE)
        for added in (header_added, query_added)
        for sign in (sign_v2, sign_v4, presign_v2, presign_v4)
    },
    "wrong-secret": ("/paid/k", BOB._replace(secret_key="wrong"), in_header(sign_v4), 403, ALICE),
    "denied": ("/paid/secret", BOB, in_header(sign_v4), 403, ALICE),
    "anonymous": ("/paid/k", None, unsigned, 403, ALICE),
    "anonymous-with-header": ("/paid/k", None, in_header(unsigned), 403, ALICE),
    "owner": ("/paid/k", ALICE, sign_v4, 200, ALICE),
    "owners-user": ("/paid/k", ALICES_USER, sign_v4, 200, ALICE),
    "owners-url": ("/paid/k", ALICE, presign_v2, 200, ALICE),
    "ordinary-bucket": ("/free/k", BOB, sign_v4, 200, ALICE),
    "ordinary-bucket-with-header": ("/free/k", BOB, in_header(sign_v4), 200, ALICE),
    "ordinary-bucket-anonymous": ("/free/k", None, unsigned, 200, ALICE),
}


@pytest.mark.parametrize("path, account, build, status, payer", CHARGES.values(), ids=CHARGES)
def test_a_requester_pays_only_after_signing_for_it(shop, path, account, build, status, payer):
    response = shop.send(build(shop.request("GET", path), account))
    assert response.status == status and (response.body == DATA) == (status == 200), response
    if status != 404:  # The guide promises the header only on success.
        assert charged(response) == ("requester" if payer == BOB else None)
    assert final_ledger(shop) == {(payer.name, path.split("/")[1], "GetObject"): (1, 0, len(response.body))}


def test_every_kind_of_request_needs_the_header_and_is_charged(shop):
    bob = shop.client(BOB)

    def call(operation, **arguments):
        with s3_error(403):
            operation(Bucket="paid", **arguments)
        answer = operation(Bucket="paid", RequestPayer="requester", **arguments)
        assert answer["ResponseMetadata"]["HTTPHeaders"].get("x-amz-request-charged") == "requester", answer
        return answer

    call(bob.head_object, Key="k")
    call(bob.list_objects_v2)
    call(bob.put_object, Key="new", Body=DATA)
    call(bob.copy_object, Key="copy", CopySource="free/k")
    upload = {"Key": "big", "UploadId": call(bob.create_multipart_upload, Key="big")["UploadId"]}
    parts = [{"PartNumber": 1, "ETag": call(bob.upload_part, **upload, PartNumber=1, Body=DATA)["ETag"]}]
    call(bob.complete_multipart_upload, **upload, MultipartUpload={"Parts": parts})
    call(bob.delete_object, Key="new")
    bob.close()
    requests = Counter()
    for (payer, bucket, _), counts in final_ledger(shop).items():
        requests[payer, bucket] += counts[0]
    assert requests == {("alice", "paid"): 8, ("bob", "paid"): 8}


def test_a_copy_or_a_multi_delete_is_no_way_round_the_header(shop):
    source = {"x-amz-copy-source": "/paid/k"}
    assert_error(shop.call("PUT", "/free/copy", source, account=BOB), 403, "AccessDenied")
    assert shop.call("PUT", "/free/copy", source | PAYER, account=BOB).status == 200
    with s3_error(403, "AccessDenied"):
        shop.client(BOB).delete_objects(Bucket="paid", Delete={"Objects": [{"Key": "k"}]})
    assert shop.call("GET", "/paid/k").body == DATA


def form(gateway, bucket, account, version=4, **fields):
    fields = {"key": "posted"} | fields
    conditions = [{"bucket": bucket}, *({name: value} for name, value in fields.items())]
    proof = sign_form(conditions, account, version) if account else []
    return form_request(gateway, bucket, [*fields.items(), *proof, ("file", DATA), ("submit", "Upload")])


@pytest.mark.parametrize(
    "account, version, fields, status, payer",
    [
        (BOB, 2, PAYER, 204, "bob"),
        (BOB, 4, PAYER, 204, "bob"),
        (BOB, 4, {}, 403, "alice"),
        (None, 4, PAYER, 403, "alice"),
        (ALICE, 4, {}, 204, "alice"),
    ],
    ids=["v2", "v4", "no-field", "anonymous", "owner"],
)
def test_a_form_agrees_to_pay_in_a_field(shop, account, version, fields, status, payer):
    # The request's own header is outside a form's signature, so it must count for nothing.
    request = form(shop, "paid", account, version, **fields)
    request.headers |= {} if fields else PAYER
    response = shop.send(request)
    assert (response.status, charged(response)) == (status, "requester" if payer == "bob" else None)
    assert list(final_ledger(shop)) == [(payer, "paid", "PostObject")]


# The ledger


def unread(client):
    return int.from_bytes(fcntl.ioctl(client, termios.FIONREAD, bytes(4)), sys.byteorder)


def cut_off(gateway, request, wanted):
    """Reads some of a download and hangs up. Gives the body bytes that had reached this end."""
    with socket.socket() as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 10)
        client.settimeout(10)
        client.connect(("127.0.0.1", gateway.port))
        client.sendall(bytes(request))
        received = b""
        while len(received) < wanted:
            block = client.recv(wanted - len(received))
            assert block, received[:1000]
            received += block
        head, _, body = received.partition(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 200")
        # Once the buffer has stopped filling, all that is in it has been acknowledged.
        waiting = None
        while waiting != (waiting := unread(client)):
            time.sleep(0.3)
        return len(body) + waiting


def write_zeros(path, size):
    with path.open("wb") as file:
        file.truncate(size)


@pytest.mark.parametrize("size", [400_000, 64 << 20], ids=["fits-the-send-buffer", "large"])
def test_a_download_that_is_cut_off_costs_what_arrived(shop, size):
    write_zeros(shop.root / "paid/big", size)
    arrived = cut_off(shop, sign_v4(shop.request("GET", "/paid/big", PAYER), BOB), 100_000)
    assert arrived < size
    assert final_ledger(shop) == {("bob", "paid", "GetObject"): (1, 0, arrived)}


def test_an_upload_that_is_cut_off_costs_what_was_sent(shop):
    request = sign_v4(shop.request("PUT", "/paid/big", PAYER, bytes(500_000)), BOB)
    with shop.connect() as connection:
        connection.send(request.head() + request.body[:300_000])
        connection.finish_sending()
        response = connection.receive()
    answered = len(response.body) if response else 0
    assert final_ledger(shop) == {("bob", "paid", "PutObject"): (1, 300_000, answered)}


def mixed_traffic(gateway, bucket, account, payer):
    """Yields the ledger's key, the bytes sent and the bytes received, for each request that it makes."""

    def build(method, target, headers=None, body=b"", sign=sign_v4):
        return sign(gateway.request(method, f"/{bucket}{target}", PAYER | (headers or {}), body), account)

    key = f"/{account.name}"
    with gateway.connect() as connection:
        for operation, status, request in [
            ("PutObject", 200, build("PUT", key, body=DATA * 50, sign=chunk_v4)),
            ("PutObject", 200, build("PUT", key, body=DATA * 700)),
            ("PostObject", 204, form(gateway, bucket, account, **PAYER)),
            ("GetObject", 200, build("GET", key)),
            ("GetObject", 200, build("GET", "/k", sign=sign_v2)),
            ("GetObject", 206, build("GET", key, {"range": "bytes=5-70004"})),
            ("GetObject", 304, build("GET", key, {"if-none-match": "*"})),
            ("GetObject", 416, build("GET", "/k", {"range": "bytes=5000-"})),
            ("GetObject", 404, build("GET", "/absent")),
            ("GetObject", 403, build("GET", "/secret")),
            ("HeadObject", 200, build("HEAD", key)),
            ("HeadObject", 404, build("HEAD", "/absent")),
            ("CopyObject", 200, build("PUT", f"{key}-copy", {"x-amz-copy-source": f"/{bucket}{key}"})),
            ("ListObjectsV2", 200, build("GET", "?list-type=2")),
            ("DeleteObject", 204, build("DELETE", key)),
        ]:
            response = connection.exchange(request)
            assert response.status == status, (operation, response)
            yield (
                ("alice" if status == 403 else payer, bucket, operation),
                len(request.body),
                len(response.body),
            )
    yield (payer, bucket, "GetObject"), 0, cut_off(gateway, build("GET", "/big"), 1 << 20)


def test_the_ledger_equals_what_clients_counted_over_mixed_traffic_and_a_restart(shop):
    callers = [
        ("paid", BOB, "bob"),
        ("paid", BOBS_USER, "bob"),
        ("paid", ALICE, "alice"),
        ("free", BOB, "alice"),
    ]
    for bucket in "paid", "free":
        write_zeros(shop.root / bucket / "big", 64 << 20)
    counted = defaultdict(list)
    for more in True, False:
        with ThreadPoolExecutor(len(callers)) as pool:
            for traffic in pool.map(lambda caller: list(mixed_traffic(shop, *caller)), callers):
                for key, sent, received in traffic:
                    counted[key].append((1, sent, received))
        if more:
            shop.restart()
    assert final_ledger(shop) == {
        key: tuple(map(sum, zip(*each, strict=True))) for key, each in counted.items()
    }


def test_a_crash_loses_at_most_the_last_two_seconds(shop):
    answered, end = [], time.monotonic() + 3
    with shop.connect() as connection:
        while time.monotonic() < end:
            assert connection.exchange(shop.request("GET", "/free/k")).status == 200
            answered.append(time.monotonic())
            time.sleep(0.01)
    safe = time.monotonic() - 2
    shop.kill()
    after_crash = ledger(shop)
    requests, _, bytes_out = after_crash["alice", "free", "GetObject"]
    assert sum(moment < safe for moment in answered) <= requests <= len(answered)
    assert bytes_out == requests * len(DATA)
    assert final_ledger(shop.start()) == after_crash


def test_usage_can_be_read_while_the_gateway_runs_and_a_connection_idles(shop):
    expected = {("alice", "free", "GetObject"): (1, 0, len(DATA))}
    with shop.connect() as connection:
        connection.exchange(shop.request("GET", "/free/k"))
        wait_until(lambda: ledger(shop) == expected, "the request is in the ledger", timeout=3)


def test_a_bucket_that_does_not_exist_leaves_no_row(launch):
    gateway = launch()
    assert [gateway.call("GET", "/absent/k", account=each).status for each in (BOB, None)] == [404, 404]
    gateway.stop()
    assert rows(gateway) == []


def test_the_charges_for_a_bucket_outlive_it(launch):
    gateway = launch()
    bucket = gateway.new_bucket(BOB)
    gateway.call("PUT", f"/{bucket}/k", body=DATA, account=BOB)
    for target in f"/{bucket}/k", f"/{bucket}":
        assert gateway.call("DELETE", target, account=BOB).status == 204
    assert final_ledger(gateway)["bob", bucket, "PutObject"] == (1, len(DATA), 0)


# The usage command

PRICES = """[prices]
currency = "EUR"
per_1000_reads = 400
per_1000_writes = 5000.5
per_gib_in = 1048576
per_gib_out = 3145728.0
"""


@pytest.fixture
def billed(shop):
    """A stopped gateway, where bob has made three GETs and two PUTs of `DATA`."""
    for method, body in [("GET", b"")] * 3 + [("PUT", DATA)] * 2:
        assert shop.call(method, "/paid/k", PAYER, body, account=BOB).status == 200
    shop.stop()
    return shop


@pytest.mark.parametrize("prices, flags", [("", []), (PRICES, ["--hourly"])], ids=["plain", "full"])
def test_the_three_formats_say_the_same(billed, prices, flags):
    billed.configure(tables=USERS + prices)
    found = rows(billed, *flags)
    columns = {
        "payer",
        "payer_id",
        "bucket",
        "operation",
        *COUNTS,
        *(["cost", "currency", "hour"] if prices else []),
    }
    assert {frozenset(row) for row in found} == {frozenset(columns)}
    assert {(row["payer"], row["payer_id"]) for row in found} == {("alice", ALICE.id), ("bob", BOB.id)}

    lines = csv.DictReader(usage(billed, "--format", "csv", *flags).splitlines())
    for line, row in zip(lines, found, strict=True):
        assert {name: type(row[name])(value) for name, value in line.items()} == pytest.approx(row)

    table = usage(billed, *flags)
    assert table == usage(billed, "--format", "table", *flags)
    for row in found:
        cells = {row["payer"], row["bucket"], row["operation"], str(row["requests"])}
        assert any(cells <= set(line.split()) for line in table.splitlines()), table


def test_cost_is_requests_and_bytes_at_the_configured_prices(billed):
    billed.configure(tables=USERS + PRICES)
    costs = {row["operation"]: row["cost"] for row in rows(billed) if row["payer"] == "bob"}
    kib = len(DATA) / 1024
    assert costs == pytest.approx(
        {"GetObject": 3 * (0.4 + 3 * kib), "PutObject": 2 * (5.0005 + kib)}, abs=1e-4
    )
    assert "EUR" in usage(billed)


def test_usage_is_kept_by_the_hour_and_can_be_bounded(billed):
    def requests(*flags):
        return sum(row["requests"] for row in rows(billed, *flags) if row["payer"] == "bob")

    now, margin = datetime.now(UTC), timedelta(days=2)
    hours = sorted({datetime.fromisoformat(row["hour"]) for row in rows(billed, "--hourly")})
    assert all(
        now - timedelta(minutes=61) < hour <= now and hour.minute == hour.second == 0 for hour in hours
    )
    for before, after in [
        ((now - margin).date().isoformat(), (now + margin).date().isoformat()),
        (f"{hours[0]:%Y-%m-%dT%H:%M:%SZ}", (hours[-1] + timedelta(hours=1)).isoformat()),
    ]:
        assert requests("--since", before, "--until", after) == requests("--hourly") == 5
        assert requests("--since", after) == requests("--until", before) == 0


@pytest.mark.parametrize("flags", ["--format xml", "--since yesterday", "--until 2026-13-01"])
def test_a_wrong_call_of_usage_exits_2(gateway, flags):
    done = run_usage(gateway, *flags.split())
    assert (done.returncode, done.stdout) == (2, "") and flags.split()[1] in done.stderr


@pytest.mark.parametrize("line", ["per_gib_out = -1", "per_gib_out = nan", "per_gb_out = 1"])
def test_a_bad_price_is_refused_with_its_line(launch, line):
    gateway = launch(start=False, tables=f'[prices]\ncurrency = "EUR"\n{line}\n')
    done, number = run_usage(gateway), gateway.config.read_text().splitlines().index(line) + 1
    assert done.returncode in (1, 2) and done.stdout == "" and f"line {number}" in done.stderr
