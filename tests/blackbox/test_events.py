"""Notifications: Amazon's messages, at least once, to a webhook, an SQS-compatible queue and a real NATS."""

import hmac
import json
import os
import re
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from harness import ALICE, BOB, Connection, assert_error, free_port, keys, read, require, s3_error, wait_until
from harness.digests import etag
from harness.fronting import AS_ORIGIN, in_front_of
from harness.origin import table
from harness.tracing import attached

ARN = f"arn:aws:sns:us-east-1:{ALICE.id}:events"
SECRET = "known/to+both"
CREATED = "s3:ObjectCreated:*"


class Receiver(ThreadingHTTPServer):
    """Keeps each POST in `accepted` or, while `failing`, in `refused`. It answers as SQS does."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.body, failing = self.rfile.read(int(self.headers["content-length"])), self.server.failing
            (self.server.refused if failing else self.server.accepted).append(self)
            tag = "BatchResultErrorEntry" if failing else "SendMessageBatchResultEntry"
            entries = "".join(f"<{tag}><Id>{name}</Id></{tag}>" for name in batch(self, "Id"))
            answer = f"<SendMessageBatchResponse>{entries}</SendMessageBatchResponse>".encode()
            # SQS reports the failure of an entry under a 200.
            self.send_response(503 if failing and not entries else 200)
            self.send_header("content-length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

    def __init__(self):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/in/events"
        self.accepted, self.refused, self.failing = [], [], False

    def messages(self):
        return [json.loads(text) for post in self.accepted for text in batch(post) or [post.body]]

    def until(self, key):
        """Every record so far, once there is one for this key."""
        wait_until(lambda: key in dict(happened(self.messages())), f"the event for {key} arrives", 30)
        return happened(self.messages())


def batch(post, field="MessageBody"):
    form = dict(parse_qsl(post.body.decode()))
    names = (f"SendMessageBatchRequestEntry.{number}.{field}" for number in range(1, len(form)))
    return [form[name] for name in names if name in form]


def happened(messages):
    records = [record for message in messages for record in message.get("Records", [])]
    return [(record["s3"]["object"]["key"], record["eventName"]) for record in records]


@pytest.fixture
def receiver():
    with Receiver() as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def watched(launch):
    """Starts a gateway whose one target has these keys, and whose bucket `watched` reports new objects."""

    def start(**target):
        lines = [f"{name} = {json.dumps(value)}" for name, value in (target | {"arn": ARN}).items()]
        gateway = launch(tables="\n".join(["[targets.events]", *lines, ""]))
        s3 = gateway.client()
        s3.create_bucket(Bucket="watched")
        notify(s3, TopicConfigurations=[rule(CREATED, Id="new", TopicArn=ARN)])
        return gateway, s3

    return start


@pytest.fixture
def hooked(watched, receiver):
    return watched(type="webhook", url=receiver.url, secret=SECRET)


def rule(*events, prefix=None, suffix=None, **more):
    filters = [
        {"Name": name, "Value": value} for name, value in [("prefix", prefix), ("suffix", suffix)] if value
    ]
    return (
        {"Events": list(events)} | more | ({"Filter": {"Key": {"FilterRules": filters}}} if filters else {})
    )


def notify(s3, bucket="watched", **configuration):
    s3.put_bucket_notification_configuration(Bucket=bucket, NotificationConfiguration=configuration)


def put(s3, *names, **options):
    return [s3.put_object(Bucket="watched", Key=name, Body=b"data", **options) for name in names]


def test_a_webhook_gets_the_test_event_and_then_amazons_record_both_signed(hooked, receiver):
    [stored] = put(hooked[1], 'd/a b+"é')
    receiver.until("d/a+b%2B%22%C3%A9")
    for post in receiver.accepted:
        signed = f"{post.headers['x-bucketgate-timestamp']}.".encode() + post.body
        expected = "sha256=" + hmac.digest(SECRET.encode(), signed, "sha256").hex()
        assert (post.path, post.headers["x-bucketgate-signature"]) == ("/in/events", expected)
    test, message = receiver.messages()
    assert (test["Service"], test["Event"], test["Bucket"]) == ("Amazon S3", "s3:TestEvent", "watched")
    [record] = message["Records"]
    datetime.strptime(record.pop("eventTime"), "%Y-%m-%dT%H:%M:%S.%fZ")
    assert int(record["s3"]["object"].pop("sequencer"), 16)
    assert record.pop("responseElements")["x-amz-request-id"] == stored["ResponseMetadata"]["RequestId"]
    owner = {"principalId": ALICE.canonical_id}
    assert record == {
        "eventVersion": "2.1",
        "eventSource": "aws:s3",
        "awsRegion": "us-east-1",
        "eventName": "ObjectCreated:Put",
        "userIdentity": {"principalId": f"AWS:{ALICE.id}"},
        "requestParameters": {"sourceIPAddress": "127.0.0.1"},
        "s3": {
            "s3SchemaVersion": "1.0",
            "configurationId": "new",
            "bucket": {"name": "watched", "ownerIdentity": owner, "arn": "arn:aws:s3:::watched"},
            "object": {"key": "d/a+b%2B%22%C3%A9", "size": 4, "eTag": etag(b"data").strip('"')},
        },
    }


@pytest.mark.parametrize("name", ['say "hi"', "a\\b", "two\nlines\tand é"])
def test_a_rules_name_stays_text(hooked, receiver, name):
    notify(hooked[1], TopicConfigurations=[rule(CREATED, Id=name, TopicArn=ARN)])
    put(hooked[1], "k")
    receiver.until("k")
    assert receiver.messages()[-1]["Records"][0]["s3"]["configurationId"] == name


def test_changes_to_an_upstreams_objects_are_reported_with_its_version_ids(launch, receiver):
    target = table("targets.events", type="webhook", url=receiver.url, secret=SECRET, arn=ARN)
    s3 = launch(**in_front_of(launch(**AS_ORIGIN).url, target)).client()
    s3.create_bucket(Bucket="watched")
    s3.put_bucket_versioning(Bucket="watched", VersioningConfiguration={"Status": "Enabled"})
    notify(s3, TopicConfigurations=[rule(CREATED, "s3:ObjectRemoved:*", TopicArn=ARN)])
    answers = [*put(s3, "k"), s3.delete_object(Bucket="watched", Key="k"), *put(s3, "last")]
    receiver.until("last")
    records = [record for message in receiver.messages() for record in message.get("Records", [])]
    names = ["ObjectCreated:Put", "ObjectRemoved:DeleteMarkerCreated", "ObjectCreated:Put"]
    assert [record["eventName"] for record in records] == names
    assert [record["s3"]["object"]["versionId"] for record in records] == [
        each["VersionId"] for each in answers
    ]


def test_only_changes_that_succeed_and_match_a_rule_are_reported(hooked, receiver):
    (gateway, s3), at = hooked, {"Bucket": "watched"}
    notify(
        s3,
        QueueConfigurations=[rule(CREATED, prefix="in/", suffix=".jpg", QueueArn=ARN)],
        LambdaFunctionConfigurations=[rule("s3:ObjectRemoved:*", prefix="out/", LambdaFunctionArn=ARN)],
    )
    put(s3, "in/put.jpg", "in/a.png", "out/a.jpg", "out/b.jpg")
    assert gateway.call("PUT", "/watched/in/refused.jpg", account=BOB).status == 403
    s3.copy_object(**at, Key="in/copy.jpg", CopySource="watched/in/a.png")
    upload = at | {"Key": "in/parts.jpg"}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"part")["ETag"]}
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
    s3.delete_objects(**at, Delete={"Objects": [{"Key": "in/put.jpg"}, {"Key": "out/a.jpg"}]})
    s3.put_bucket_versioning(**at, VersioningConfiguration={"Status": "Enabled"})
    marker = s3.delete_object(**at, Key="out/b.jpg")["VersionId"]
    assert receiver.until("out/b.jpg") == [
        ("in/put.jpg", "ObjectCreated:Put"),
        ("in/copy.jpg", "ObjectCreated:Copy"),
        ("in/parts.jpg", "ObjectCreated:CompleteMultipartUpload"),
        ("out/a.jpg", "ObjectRemoved:Delete"),
        ("out/b.jpg", "ObjectRemoved:DeleteMarkerCreated"),
    ]
    assert receiver.messages()[-1]["Records"][-1]["s3"]["object"]["versionId"] == marker


def test_an_invalid_configuration_leaves_the_old_one(hooked, receiver):
    gateway, s3 = hooked
    for invalid in (
        [rule(CREATED, TopicArn=f"{ARN}-unknown")],
        [rule(CREATED, TopicArn=receiver.url)],
        [rule("s3:ObjectEaten:*", TopicArn=ARN)],
        [rule(CREATED, prefix="a", TopicArn=ARN), rule("s3:ObjectCreated:Put", prefix="ab", TopicArn=ARN)],
    ):
        with s3_error(400, "InvalidArgument"):
            notify(s3, TopicConfigurations=invalid)
    old = s3.get_bucket_notification_configuration(Bucket="watched")["TopicConfigurations"]
    assert old == [rule(CREATED, Id="new", TopicArn=ARN)]
    # The target is alice's alone.
    with s3_error(400, "InvalidArgument"):
        notify(gateway.client(BOB), gateway.new_bucket(BOB), TopicConfigurations=old)


def test_a_damaged_reduced_redundancy_object_is_reported_and_not_served(hooked, receiver):
    gateway, s3 = hooked
    put(s3, "sound", "damaged", StorageClass="REDUCED_REDUNDANCY")
    notify(s3, TopicConfigurations=[rule("s3:ReducedRedundancyLostObject", TopicArn=ARN)])
    # Rot changes neither the size nor the time, or it would be somebody's edit.
    path = gateway.root / "watched/damaged"
    before = path.stat()
    path.write_bytes(b"dada")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert read(s3, "watched", "sound") == b"data"
    with suppress(ConnectionError):
        response = gateway.call("GET", "/watched/damaged")
        assert response is None or b"dada" not in response.body
    wait_until(lambda: len(happened(receiver.messages())) > 2, "the loss is reported")
    assert happened(receiver.messages())[2:] == [("damaged", "ReducedRedundancyLostObject")]


def test_a_full_queue_slows_writers_down_and_loses_nothing(watched, receiver):
    receiver.failing = True
    _, s3 = watched(type="webhook", url=receiver.url, secret=SECRET, queue="4KiB")
    with s3_error(503, "SlowDown"):
        put(s3, *(f"k{number:02}" for number in range(50)))
    wait_until(lambda: receiver.refused, "a delivery fails")
    receiver.failing, stored = False, keys(s3, "watched")
    assert [key for key, _ in receiver.until(stored[-1])] == stored


def test_a_full_queue_has_no_room_for_a_test_event(watched, receiver):
    receiver.failing = True
    _, s3 = watched(type="webhook", url=receiver.url, secret=SECRET, queue="4KiB")
    with s3_error(503, "SlowDown"):
        put(s3, *(f"k{number:02}" for number in range(50)))
    with s3_error(503, "SlowDown"):
        notify(s3, TopicConfigurations=[rule(CREATED, Id="other", TopicArn=ARN)])


def test_a_gateway_delivers_what_another_left_in_the_same_state_directory(hooked, receiver, launch):
    (survivor, _), receiver.failing = hooked, True
    other = launch(
        settings={"state": str(survivor.directory / "state")},
        backend={"root": str(survivor.root)},
        tables="[targets.events]" + survivor.config.read_text().partition("[targets.events]")[2],
    )
    put(other.client(), "left")
    other.kill()
    receiver.failing = False
    assert ("left", "ObjectCreated:Put") in receiver.until("left")


def test_writers_at_once_get_one_event_each(hooked, receiver):
    gateway, s3 = hooked
    names = [f"k{number}" for number in range(200)]
    with ThreadPoolExecutor(16) as pool:
        assert set(pool.map(lambda name: gateway.call("PUT", f"/watched/{name}").status, names)) == {200}
    put(s3, "last")
    assert sorted(key for key, _ in receiver.until("last")) == sorted([*names, "last"])


@pytest.mark.parametrize("stops", [False, True], ids=["in time", "at the end"])
def test_an_event_that_waits_is_synced(hooked, receiver, stops):
    gateway, s3 = hooked
    receiver.failing = True

    def is_synced():
        calls = so_far()
        last = max(at for at, call in enumerate(calls) if call.name == "write" and ".jsonl>" in call.text)
        return any(
            call.name == "fdatasync" and call.paths[0] == calls[last].paths[0] for call in calls[last:]
        )

    with attached(gateway, "write,fdatasync") as so_far:
        put(s3, "k")
        wait_until(lambda: any("Records" in call.text for call in so_far()), "the trace has the event")
        assert not stops or gateway.stop() == 0
        wait_until(is_synced, "the event is synced")


def test_a_misnamed_element_leaves_the_old_configuration(hooked):
    gateway, s3 = hooked
    body = (
        "<NotificationConfiguration><LambdaFunctionConfiguration>"
        f"<LambdaFunctionArn>{ARN}</LambdaFunctionArn><Event>{CREATED}</Event>"
        "</LambdaFunctionConfiguration></NotificationConfiguration>"
    )
    assert_error(gateway.call("PUT", "/watched?notification", body=body.encode()), 400, "MalformedXML")
    old = s3.get_bucket_notification_configuration(Bucket="watched")["TopicConfigurations"]
    assert old == [rule(CREATED, Id="new", TopicArn=ARN)]


def test_a_queue_gets_signed_batches_and_again_those_that_it_failed(watched, receiver):
    receiver.failing, names = True, [f"k{number:02}" for number in range(25)]
    _, s3 = watched(
        type="sqs", url=receiver.url, region="eu-west-1", access_key="AKIAQUEUE", secret_key=SECRET
    )
    put(s3, *names)
    wait_until(lambda: receiver.refused, "a batch fails")
    receiver.failing = False
    assert receiver.until(names[-1]) == [(name, "ObjectCreated:Put") for name in names]
    assert receiver.messages()[0]["Event"] == "s3:TestEvent"
    signer = SigV4Auth(Credentials("AKIAQUEUE", SECRET), "sqs", "eu-west-1")
    for post in receiver.accepted:
        given = dict(re.findall(r"(\w+)=([^, ]+)", post.headers["authorization"]))
        signed = {name: post.headers[name] for name in given["SignedHeaders"].split(";")}
        request = AWSRequest("POST", receiver.url, signed, post.body)
        request.context["timestamp"] = post.headers["x-amz-date"]
        # botocore would trust a hash in a header, where SQS hashes the body.
        canonical = signer.canonical_request(request).rpartition("\n")[0] + "\n" + signer.payload(request)
        assert given["Signature"] == signer.signature(signer.string_to_sign(request, canonical), request)
        assert given["Credential"] == signer.scope(request) and len(batch(post)) <= 10
        assert dict(parse_qsl(post.body.decode()))["Action"] == "SendMessageBatch"


class Nats:
    """A real server that asks for a password, and one client of it."""

    def __init__(self, directory):
        self.directory, self.port, self.process = directory, free_port(), None
        self.target = {"type": "nats", "url": f"nats://127.0.0.1:{self.port}", "subject": "s3.events"}
        self.target |= {"user": "gate", "secret": SECRET}

    def start(self):
        options = ["-a", "127.0.0.1", "-p", str(self.port), "--user", "gate", "--pass", SECRET]
        self.process = subprocess.Popen([require("nats-server"), *options, "-js", "-sd", self.directory])
        wait_until(self._listens, "NATS listens")
        self.client = Connection(self.port, timeout=30)
        self.send("CONNECT " + json.dumps({"verbose": False, "user": "gate", "pass": SECRET}), "SUB reply 1")

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait()
            self.client.close()

    def send(self, *lines):
        self.client.send("".join(f"{line}\r\n" for line in lines).encode())

    def expect(self, verb):
        while not (line := self.client.reader.readline()).startswith(verb):
            assert line and not line.startswith(b"-ERR"), line

    def message(self):
        self.expect(b"MSG ")
        return json.loads(self.client.reader.readline())

    def api(self, subject, **request):
        self.send(f"PUB $JS.API.{subject} reply {len(json.dumps(request))}", json.dumps(request))
        assert "error" not in (answer := self.message()), answer

    def collect(self, names):
        """Reads until each of these keys has had its event. The client's timeout ends a wait in vain."""
        missing = set(names)
        while missing:
            missing -= {key for key, _ in happened([self.message()])}


@pytest.fixture
def nats(tmp_path):
    server = Nats(tmp_path)
    yield server
    server.stop()


def test_a_nats_stream_gets_every_event_although_the_server_was_down_for_a_while(watched, nats):
    nats.start()
    nats.api("STREAM.CREATE.events", name="events", subjects=["s3.events"])
    gateway, s3 = watched(**nats.target, jetstream=True)
    before, during, after = ([f"{when}/{n}" for n in range(20)] for when in ("before", "during", "after"))
    nats.send("SUB s3.events 2", "PING")
    nats.expect(b"PONG")
    put(s3, *before)
    nats.collect(before[:1])
    nats.stop()
    put(s3, *during)
    wait_until(lambda: "cannot deliver events" in gateway.log.read_text(), "a delivery fails")
    nats.start()
    put(s3, *after)
    nats.send("SUB replay 2")
    nats.api("CONSUMER.CREATE.events", stream_name="events", config={"deliver_subject": "replay"})
    nats.collect(before + during + after)


def test_events_that_wait_for_nats_outlive_a_killed_gateway(watched, nats):
    gateway, s3 = watched(**nats.target)
    names = [f"k{number}" for number in range(20)]
    put(s3, *names)
    gateway.kill()
    nats.start()
    nats.send("SUB s3.events 2", "PING")
    nats.expect(b"PONG")
    gateway.start()
    nats.collect(names)
