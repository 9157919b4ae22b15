"""The gateway's own features, for a bucket whose objects are in another S3."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import ALICE, BOB, keys, read, wait_until
from harness.access import BEHIND_PROXY, Bucket, completion
from harness.digests import checksum
from harness.fronting import AS_ORIGIN, in_front_of
from harness.origin import Front, Hold, Origin, table

SSE = "x-amz-server-side-encryption-customer"
CUSTOMER = {
    f"{SSE}-algorithm": "AES256",
    f"{SSE}-key": "A" * 43 + "=",
    f"{SSE}-key-md5": checksum("MD5", bytes(32)),
    "x-forwarded-proto": "https",
}


@pytest.fixture
def fronted(launch):
    """Starts a gateway with these tables in front of another, and gives a client and a new bucket too."""

    def start(tables=""):
        gateway = launch(**in_front_of(launch(**AS_ORIGIN).url, tables))
        s3, bucket = gateway.client(), "www.example.test"
        s3.create_bucket(Bucket=bucket)
        return gateway, s3, bucket

    return start


def test_a_website_is_served_under_the_access_decision_and_marked_for_cors(fronted):
    gateway, s3, bucket = fronted()
    for key in "docs/index.html", "error.html":
        s3.put_object(Bucket=bucket, Key=key, Body=key, ACL="public-read")
    s3.put_object(Bucket=bucket, Key="private.html", Body=b"secret")
    s3.put_object(Bucket=bucket, Key="moved", ACL="public-read", WebsiteRedirectLocation="/docs/")
    site = {"IndexDocument": {"Suffix": "index.html"}, "ErrorDocument": {"Key": "error.html"}}
    s3.put_bucket_website(Bucket=bucket, WebsiteConfiguration=site)
    rule = {"AllowedOrigins": ["https://app.test"], "AllowedMethods": ["GET"]}
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [rule]})

    def visit(path, method="GET", **headers):
        return gateway.call(
            method, path, {"host": bucket, "origin": "https://app.test"} | headers, account=None
        )

    index, private = visit("/docs/"), visit("/private.html")
    assert (index.body, index.headers["access-control-allow-origin"]) == (
        b"docs/index.html",
        "https://app.test",
    )
    assert (private.status, private.body) == (403, b"error.html")
    for path, status in ("/docs", 302), ("/moved", 301):
        assert (visit(path).status, visit(path).headers["location"]) == (status, "/docs/")
    for method, status in ("GET", 200), ("PUT", 403):
        assert visit("/docs/", "OPTIONS", **{"access-control-request-method": method}).status == status


def test_access_logs_are_delivered_upstream(fronted):
    gateway, s3, bucket = fronted(table("access_log", interval="100ms"))
    s3.create_bucket(Bucket="logs", ACL="log-delivery-write")
    enabled = {"TargetBucket": "logs", "TargetPrefix": "of/"}
    s3.put_bucket_logging(Bucket=bucket, BucketLoggingStatus={"LoggingEnabled": enabled})
    wanted = Bucket(gateway, bucket).must(ALICE, "PUT /k", "data").headers["x-amz-request-id"]

    def delivered():
        return "".join(read(s3, "logs", key).decode() for key in keys(s3, "logs"))

    wait_until(lambda: f"{wanted} REST.PUT.OBJECT k " in delivered(), "the line is delivered")


def test_an_object_behind_a_customers_key_expires_and_holds_up_no_other(launch):
    with Origin(launch(settings=BEHIND_PROXY)) as origin:
        for key in "a-kept", "old/a":
            origin.bucket.must(BOB, f"PUT /{key}", "data", CUSTOMER)
        origin.put("old/b", b"data")
        origin.put("tagged", b"data", x_amz_tagging="kind=scratch")
        s3 = (
            Front(launch, origin, tables=table("lifecycle", day="1s", interval="1s")).start().gateway.client()
        )
        filters = {"Prefix": "old/"}, {"Tag": {"Key": "kind", "Value": "scratch"}}
        rules = [{"Status": "Enabled", "Filter": each, "Expiration": {"Days": 1}} for each in filters]
        s3.put_bucket_lifecycle_configuration(Bucket="edge", LifecycleConfiguration={"Rules": rules})
        wait_until(lambda: origin.keys() == ["a-kept"], "the rest has expired", 30)


def test_a_quota_misses_no_upload_that_completes_while_the_bucket_is_counted(launch, gateway):
    with Origin(gateway) as origin, ThreadPoolExecutor(1) as pool:
        upload = f"/k?uploadId={origin.ask('POST /k?uploads').text('UploadId')}"
        part = origin.ask(f"PUT {upload}&partNumber=1", "x" * 800)
        limited = table(
            "buckets.small", backend="origin", source=origin.bucket.name, owner="alice", max_bytes="1KiB"
        )
        small = Bucket(Front(launch, origin, tables=limited, discover=True).start().gateway, "small")
        hold = origin.script(Hold(), times=1, on=r"GET .*versions")
        write = pool.submit(small.ask, ALICE, "PUT /other", "x" * 800)
        wait_until(lambda: hold.held, "the versions have been listed")
        origin.bucket.must(BOB, f"POST {upload}", completion(part))
        hold.release()
        assert write.result().text("Code") == "QuotaExceeded"
