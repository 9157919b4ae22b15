"""Server access logs: what a line says, and who may deliver and read it."""

import re
from datetime import datetime

import pytest
from harness import ALICE, BOB, keys, presign_v2, presign_v4, read, s3_error, wait_until
from harness.access import Site, allow

# Amazon's fields in their order, with what encloses each.
FIELDS = """owner bucket [time] address requester request_id operation key "request" status error sent size
    total_time turnaround "referer" "agent" version host_id signature cipher authentication host tls
    access_point acl_required"""
SHAPES = {"[": r"\[(?P<{}>[^]]+)\]", '"': r'"(?P<{}>[^"]*)"'}
LINE = " ".join(SHAPES.get(name[0], r"(?P<{}>\S+)").format(name.strip('[]"')) for name in FIELDS.split())


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    tables = '[access_log]\ninterval = "100ms"\nfile = "access.log"\n'
    with Site(tmp_path_factory.mktemp("logs"), tables=tables) as running:
        running.example.fill("k")
        yield running


def parse(text):
    lines = text.split("\n")[:-1]
    assert [line for line in lines if not re.fullmatch(LINE, line)] == []
    return [re.fullmatch(LINE, line).groupdict() for line in lines]


def find(response, text):
    """Waits for the one record of a request in `text()`."""
    wanted = response.headers["x-amz-request-id"]
    [record] = wait_until(lambda: [r for r in parse(text()) if r["request_id"] == wanted], "it is logged")
    return record


def in_file(site, response):
    path = site.directory / "access.log"
    return find(response, lambda: path.read_text() if path.exists() else "")


def in_bucket(s3, target, response):
    return find(response, lambda: "".join(read(s3, target, key).decode() for key in keys(s3, target)))


def log_to(s3, source, target, **more):
    enabled = {"TargetBucket": target, "TargetPrefix": "logs/"} | more
    s3.put_bucket_logging(Bucket=source, BucketLoggingStatus={"LoggingEnabled": enabled})


def open_target(site):
    target = site.bucket()
    target.must(ALICE, "PUT ?acl", acl="log-delivery-write")
    return target


def test_a_line_has_amazons_fields(site):
    site.example.must(ALICE, "PUT /a%20b", "ten bytes!")
    headers = {"range": "bytes=0-3", "referer": "http://from.test/", "user-agent": "an agent/1.0"}
    response = site.example.ask(ALICE, "GET /a%20b?x-user=ann", headers=headers)
    record = in_file(site, response)
    assert datetime.strptime(record.pop("time"), "%d/%b/%Y:%H:%M:%S %z").tzname() == "UTC"
    assert int(record.pop("total_time")) >= int(record.pop("turnaround"))
    assert {name: value for name, value in record.items() if value != "-"} == {
        "owner": ALICE.canonical_id,
        "bucket": "example-bucket",
        "address": "127.0.0.1",
        "requester": ALICE.canonical_id,
        "request_id": response.headers["x-amz-request-id"],
        "operation": "REST.GET.OBJECT",
        "key": "a%20b",
        "request": "GET /example-bucket/a%20b?x-user=ann HTTP/1.1",
        "status": "206",
        "sent": "4",
        "size": "10",
        "referer": "http://from.test/",
        "agent": "an agent/1.0",
        "signature": "SigV4",
        "authentication": "AuthHeader",
        "host": site.host,
    }


def test_a_line_names_the_requester_the_operation_and_the_error(site):
    expected = {
        (None, "GET /k"): "- REST.GET.OBJECT k 403 AccessDenied",
        (BOB, "GET"): "bob-canonical REST.GET.BUCKET - 403 AccessDenied",
        (ALICE, "GET /none"): "alice-canonical REST.GET.OBJECT none 404 NoSuchKey",
        (ALICE, "GET ?acl"): "alice-canonical REST.GET.ACL - 200 -",
        (ALICE, "PUT /new"): "alice-canonical REST.PUT.OBJECT new 200 -",
    }
    responses = {call: site.example.ask(*call) for call in expected}
    for call, response in responses.items():
        shown = map(in_file(site, response).get, ["requester", "operation", "key", "status", "error"])
        assert " ".join(shown) == expected[call]


def test_a_line_has_the_size_of_a_copy_and_the_version_that_a_delete_names(site):
    box = site.bucket().fill("k")
    box.must(
        ALICE,
        "PUT ?versioning",
        "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>",
    )
    copied = box.must(ALICE, "PUT /copy", copy_source="example-bucket/k")
    version = copied.headers["x-amz-version-id"]
    deleted = box.must(ALICE, f"DELETE /copy?versionId={version}")
    assert (in_file(site, copied)["size"], in_file(site, deleted)["version"]) == ("1", version)


def test_keys_and_headers_cannot_forge_a_field_or_a_line(site):
    headers = {"referer": '" "forged', "user-agent": 'a\\" \t\u2028b'}
    record = in_file(site, site.example.ask(None, 'GET /a%0Aforged%20"', headers=headers))
    assert (record["key"], record["status"], record["host"]) == ("a%0Aforged%20%22", "403", site.host)
    assert record["referer"] == "%22 %22forged" and record["agent"].isprintable()


@pytest.mark.parametrize("presign, version", [(presign_v2, "SigV2"), (presign_v4, "SigV4")])
def test_a_presigned_url_is_logged_without_its_signature(site, presign, version):
    request = presign(site.request("GET", "/example-bucket/k"))
    record = in_file(site, site.send(request))
    assert (record["status"], record["signature"], record["authentication"]) == (
        "200",
        version,
        "QueryString",
    )
    assert request.target.rpartition("Signature=")[2] not in (site.directory / "access.log").read_text()


def test_logs_are_delivered_under_the_grant_and_read_under_the_target_grants(site):
    s3, source, target = site.client(), site.bucket(), open_target(site)
    grants = [{"Grantee": {"Type": "CanonicalUser", "ID": BOB.canonical_id}, "Permission": "READ"}]
    log_to(s3, source.name, target.name, TargetGrants=grants)
    response = source.ask(ALICE, "PUT /k", "data")
    assert in_bucket(s3, target.name, response) == in_file(site, response)
    key = keys(s3, target.name)[0]
    assert re.fullmatch(r"logs/\d{4}(-\d\d){5}-\w+", key)
    assert target.may(BOB, f"GET /{key}")
    assert not target.may(BOB, f"GET /{key}?acl") and not target.may(None, f"GET /{key}")


def test_a_policy_admits_the_logs_of_the_source_that_it_names_and_no_others(site):
    s3, named, other, target = site.client(), site.bucket(), site.bucket(), open_target(site)
    for source in named, other:
        log_to(s3, source.name, target.name, TargetPrefix=f"{source.name}/")
    only = {"ArnLike": {"aws:SourceArn": f"arn:aws:s3:::{named.name}"}}
    target.govern(allow("PutObject", "/*", to={"Service": "logging.s3.amazonaws.com"}, when=only))
    target.must(ALICE, "PUT ?acl", acl="private")
    refused = other.ask(ALICE, "GET")
    in_file(site, refused)
    # Deliveries go in rounds, so the second of these follows the round that held the refused line.
    for _ in range(2):
        assert in_bucket(s3, target.name, named.ask(ALICE, "GET"))["bucket"] == named.name
    delivered = b"".join(read(s3, target.name, key) for key in keys(s3, target.name))
    assert refused.headers["x-amz-request-id"].encode() not in delivered


def test_an_invalid_target_leaves_the_old_one(site):
    s3, source, target, paid = site.client(), site.new_bucket(), open_target(site), open_target(site)
    payer = {"RequestPaymentConfiguration": {"Payer": "Requester"}}
    s3.put_bucket_request_payment(Bucket=paid.name, **payer)
    log_to(s3, source, target.name)
    for invalid in "no-such-bucket", site.new_bucket(BOB), paid.name, site.new_bucket():
        with s3_error(400, "InvalidTargetBucketForLogging"):
            log_to(s3, source, invalid)
    with s3_error(400):
        s3.put_bucket_request_payment(Bucket=target.name, **payer)
    assert s3.get_bucket_logging(Bucket=source)["LoggingEnabled"]["TargetBucket"] == target.name
    s3.put_bucket_logging(Bucket=source, BucketLoggingStatus={})
    assert "LoggingEnabled" not in s3.get_bucket_logging(Bucket=source)


def test_each_key_of_a_batch_delete_has_a_line(site):
    box, s3 = site.bucket().fill("a"), site.client()
    answer = s3.delete_objects(Bucket=box.name, Delete={"Objects": [{"Key": "a"}, {"Key": "b c"}]})
    in_file(site, box.ask(ALICE, "GET"))
    lines = (site.directory / "access.log").read_text().splitlines()
    own = [line for line in lines if answer["ResponseMetadata"]["RequestId"] in line]
    records = parse("\n".join([*own, ""]))
    assert [(record["operation"], record["key"], record["status"]) for record in records] == [
        ("REST.POST.MULTI_OBJECT_DELETE", "-", "200"),
        ("BATCH.DELETE.OBJECT", "a", "204"),
        ("BATCH.DELETE.OBJECT", "b%20c", "204"),
    ]


def test_lines_that_wait_do_not_go_to_the_next_owner_of_a_name(tmp_path):
    with Site(tmp_path, tables='[access_log]\ninterval = "1h"\n') as site:
        for account, name in (ALICE, "alices-logs"), (BOB, "bobs-logs"):
            s3 = site.client(account)
            s3.create_bucket(Bucket=name, ACL="log-delivery-write")
            s3.create_bucket(Bucket="source")
            log_to(s3, "source", name)
            s3.delete_object(Bucket="source", Key=f"secret-of-{account.name}")
            if account is ALICE:
                s3.delete_bucket(Bucket="source")
        site.restart()
    delivered = "".join(path.read_text() for path in (site.root / "bobs-logs/logs").iterdir())
    assert "secret-of-bob" in delivered and "secret-of-alice" not in delivered


def test_a_shutdown_delivers_the_lines_that_wait(tmp_path):
    with Site(tmp_path, tables='[access_log]\ninterval = "1h"\n') as site:
        target = open_target(site)
        log_to(site.client(), site.example.name, target.name)
        response = site.example.ask(ALICE, "GET")
        site.restart()
        assert in_bucket(site.client(), target.name, response)["operation"] == "REST.GET.BUCKET"


def test_a_large_log_has_every_line_once(tmp_path):
    with Site(tmp_path, tables='[access_log]\ninterval = "1h"\nfile = "access.log"\n') as site:
        target, names = open_target(site), [f"{number:03}" + "k" * 900 for number in range(400)]
        log_to(site.client(), site.example.name, target.name)
        for name in names:
            site.example.ask(ALICE, f"HEAD /{name}")
        site.restart()
        s3 = site.client()
        delivered = "".join(read(s3, target.name, key).decode() for key in keys(s3, target.name))
        for text in delivered, (site.directory / "access.log").read_text():
            logged = [line["key"] for line in parse(text) if line["operation"] == "REST.HEAD.OBJECT"]
            assert sorted(logged) == names
