"""Transforms: a GET that a webhook answers through WriteGetObjectResponse."""

import hmac
import os
import threading

import pytest
from harness import ALICE, BOB, assert_error, free_port, presign_v4, read, s3_error, sign_v4, wait_until
from harness.access import Site, allow
from harness.transforms import SECRET, Webhook, shout

KEY = "notes/a b+ü.txt"
THROUGH = {"ForAnyValue:StringEquals": {"aws:CalledVia": "s3-object-lambda.amazonaws.com"}}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Webhook() as webhook:
        tables = webhook.table("loud", "example-bucket") + webhook.table(
            "hasty", "example-bucket", timeout="300ms"
        )
        tables += webhook.table("absent", "example-bucket", url=f"http://127.0.0.1:{free_port()}/")
        with Site(tmp_path_factory.mktemp("transforms"), tables=tables) as site:
            webhook.attach(site)
            webhook.s3.put_object(Bucket="example-bucket", Key=KEY, Body=b"quiet words")
            site.example.fill("k", "shared", "other", "hidden").govern(
                allow("GetObject", "/shared", to="bob"), allow("GetObject", "/hidden", to="bob", when=THROUGH)
            )
            yield webhook


@pytest.fixture
def webhook(running):
    running.work, running.jobs = shout, []
    return running


def test_a_get_gives_what_the_webhook_makes_of_the_original(webhook):
    described = {"ContentType": "text/x-loud", "Metadata": {"by": "webhook"}, "ETag": '"made"'}
    webhook.work = lambda job: job.answer(Body=job.original().body.upper(), **described)
    got = webhook.s3.get_object(Bucket="loud", Key=KEY)
    assert (got["Body"].read(), got["ContentLength"]) == (b"QUIET WORDS", 11)
    assert described.items() <= got.items()
    assert webhook.jobs[0].done.result(10)["ResponseMetadata"]["HTTPStatusCode"] == 200
    assert read(webhook.s3, "example-bucket", KEY) == b"quiet words"


def test_the_event_is_signed_and_holds_none_of_the_callers_secrets(webhook):
    gateway, headers = webhook.gateway, {"cookie": "crumb", "x-colour": "red"}
    assert gateway.call("GET", "/loud/shared?width=9", headers, account=BOB).body == b"SHARED"
    assert gateway.send(presign_v4(gateway.request("GET", "/loud/shared"), BOB)).body == b"SHARED"
    job = webhook.jobs[0]
    signed = job.headers["x-bucketgate-timestamp"].encode() + b"." + job.body
    assert (
        job.headers["x-bucketgate-signature"]
        == "sha256=" + hmac.new(SECRET.encode(), signed, "sha256").hexdigest()
    )
    assert job.event["userIdentity"]["accountId"] == BOB.id
    assert job.event["userRequest"]["url"] == f"{gateway.url}/loud/shared?width=9"
    assert job.event["userRequest"]["headers"]["x-colour"] == "red"
    for job in webhook.jobs:
        assert b"crumb" not in job.body and b"Signature" not in job.body


def test_the_webhook_hears_only_of_what_the_caller_may_read(webhook):
    call = webhook.gateway.call
    assert_error(call("GET", "/loud/k", account=None), 403, "AccessDenied")
    assert_error(call("GET", "/loud/k", account=BOB), 403, "AccessDenied")
    assert_error(
        call("GET", "/loud/k", account=ALICE._replace(secret_key="wrong")), 403, "SignatureDoesNotMatch"
    )
    assert_error(call("GET", "/loud/missing"), 404, "NoSuchKey")
    for method, target in ("PUT", "/loud/k"), ("DELETE", "/loud/k"), ("GET", "/loud"), ("PUT", "/loud"):
        assert_error(call(method, target), 405, "MethodNotAllowed")
    assert webhook.jobs == []
    assert read(webhook.s3, "example-bucket", "k") == b"k"


def test_a_policy_can_allow_reading_only_through_a_transform(webhook):
    call = webhook.gateway.call
    assert call("GET", "/loud/hidden", account=BOB).body == b"HIDDEN"
    assert_error(call("GET", "/example-bucket/hidden", account=BOB), 403, "AccessDenied")
    # The URL of the original is the webhook's alone.
    assert_error(call("GET", "/loud/hidden?x-transform-input=0", account=BOB), 403, "AccessDenied")


def test_the_url_of_the_original_opens_one_object_while_its_request_lasts(webhook):
    def stray(job):
        elsewhere = webhook.gateway.call("GET", f"/loud/other?{job.url.query}", account=None)
        job.answer(Body=elsewhere.body + b" " + job.original(range="bytes=1-2").body)

    webhook.work = stray
    assert webhook.gateway.call("GET", "/loud/shared", account=BOB).body == b"shared ha"
    [job] = webhook.jobs
    wait_until(lambda: job.original().status == 403, "the URL stops working")
    assert job.token not in webhook.gateway.log.read_text()


def test_only_the_configured_account_answers_and_only_once(webhook):
    bob, anonymous = (webhook.gateway.client(who, inject_host_prefix=False) for who in (BOB, None))

    def work(job):
        with s3_error(403, "AccessDenied"):
            job.answer(anonymous, Body=b"anonymous")
        with s3_error(400, "ValidationError"):
            job.answer(bob, Body=b"bob")
        with s3_error(400, "ValidationError"):
            job.answer(RequestToken="0" * 64, Body=b"guessed")
        with s3_error(400, "ValidationError"):
            job.answer(StatusCode=101)
        job.answer(Body=b"first")
        with s3_error(400, "ValidationError"):
            job.answer(Body=b"second")

    webhook.work = work
    assert read(webhook.s3, "loud", "k") == b"first"
    webhook.jobs[0].done.result(10)


def test_the_webhook_chooses_the_status(webhook):
    webhook.work = lambda job: job.answer(StatusCode=403, ErrorCode="NoToken", ErrorMessage="<none> given")
    with s3_error(403, "NoToken") as caught:
        read(webhook.s3, "loud", "k")
    assert caught.value.response["Error"]["Message"] == "<none> given"

    def ranged(job):
        part = job.original(range=job.event["userRequest"]["headers"]["range"])
        job.answer(StatusCode=206, ContentRange=part.headers["content-range"], Body=part.body.upper())

    webhook.work = ranged
    got = webhook.s3.get_object(Bucket="loud", Key=KEY, Range="bytes=6-")
    assert (got["Body"].read(), got["ContentRange"]) == (b"WORDS", "bytes 6-10/11")
    webhook.work = lambda job: job.answer()
    assert read(webhook.s3, "loud", "k") == b""


def test_a_webhook_that_fails_or_stays_silent_never_gives_the_original(webhook):
    assert_error(webhook.gateway.call("GET", "/absent/k"), 502, "BadGateway")
    webhook.work = lambda job: 1 / 0
    assert_error(webhook.gateway.call("GET", "/loud/k"), 502, "BadGateway")
    webhook.work = lambda job: None
    assert_error(webhook.gateway.call("GET", "/hasty/k"), 500, "LambdaTimeout")
    with s3_error(400, "ValidationError"):
        webhook.jobs[-1].answer(Body=b"late")


def raw_answer(job, body):
    headers = {"x-amz-request-route": job.route, "x-amz-request-token": job.token}
    return sign_v4(job.webhook.gateway.request("POST", "/WriteGetObjectResponse", headers, body), ALICE)


def test_an_answer_reaches_the_client_while_it_is_being_written(webhook):
    data, begun = os.urandom(4 << 20), threading.Event()

    def work(job):
        with webhook.gateway.connect() as connection:
            connection.send(raw_answer(job, data).head() + data[: 1 << 20])
            assert begun.wait(10)
            connection.send(data[1 << 20 :])
            return connection.receive().status

    webhook.work = work
    body = webhook.s3.get_object(Bucket="loud", Key="k")["Body"]
    start = body.read(1000)
    begun.set()
    assert start + body.read() == data
    assert webhook.jobs[0].done.result(10) == 200


@pytest.mark.parametrize(
    "damage", [lambda body: body[:-9], lambda body: body[:-1] + b"!"], ids=["cut", "changed"]
)
def test_a_damaged_answer_never_reaches_the_client_whole(webhook, damage):
    data = bytes(300_000)

    def work(job):
        with webhook.gateway.connect() as connection:
            connection.send(raw_answer(job, data).head() + damage(data))
            connection.finish_sending()
            connection.receive()

    webhook.work = work
    response = webhook.gateway.call("GET", "/loud/k")
    assert (
        response is None
        or response.status >= 500
        or len(response.body) < int(response.headers["content-length"])
    )


def test_a_transform_that_cannot_work_is_refused_at_the_start(running, tmp_path):
    for name, changes, complaint in [
        ("loud", {"secret": None}, "secret"),
        ("loud", {"account": "nobody"}, "nobody"),
        ("loud", {"url": "ftp://127.0.0.1/"}, "loud"),
        ("example-bucket", {}, "its name"),
    ]:
        checked = Site(tmp_path, tables=running.table(name, "example-bucket", **changes)).run("check")
        assert checked.returncode != 0 and complaint in checked.stderr, checked
