"""Rate limits for accounts and buckets, and quotas."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError
from harness import ALICE, BOB, assert_error, keys, s3_error, wait_until
from harness.multipart import Upload


@pytest.fixture
def limited(launch):
    """Starts a gateway whose bucket `limited` has those lines in its table, beside the bucket `free`."""

    def start(lines, **options):
        table = f'[buckets.limited]\nbackend = "disk"\nowner = "alice"\n{lines}\n'
        gateway = launch(start=False, tables=table, **options)
        for name in "limited", "free":
            (gateway.root / name).mkdir()
        return gateway.start()

    return start


def refusals(gateway, target, account=ALICE):
    answers = [gateway.call("GET", target, account=account) for _ in range(30)]
    return [answer for answer in answers if answer.status != 200]


def test_a_bucket_over_its_rate_is_slowed_alone_and_recovers(limited):
    gateway = limited("requests_per_second = 2")
    assert_error(refusals(gateway, "/limited")[0], 503, "SlowDown")
    assert refusals(gateway, "/free") == []
    wait_until(lambda: gateway.call("GET", "/limited").status == 200, "the bucket is served again")


def test_an_account_spends_its_rate_only_on_its_own_signed_requests(launch):
    gateway = launch(accounts={"bob": {"requests_per_second": 1}})
    assert refusals(gateway, "/") == []
    for answer in refusals(gateway, "/", BOB._replace(secret_key="wrong")):
        assert_error(answer, 403, "SignatureDoesNotMatch")
    assert gateway.call("GET", "/", account=BOB).status == 200
    assert_error(refusals(gateway, "/", BOB)[0], 503, "SlowDown")


def once_there_is_room(write):
    """After a count of the bucket that was slow, the gateway waits ten times as long before the next."""

    def is_taken():
        try:
            return write()
        except ClientError as error:
            assert error.response["Error"]["Code"] == "QuotaExceeded"

    wait_until(is_taken, "the freed room is noticed", 30)


def test_the_byte_quota_counts_files_and_parts_and_is_freed_by_removing_them(limited):
    gateway = limited('max_bytes = "1KiB"')
    s3, key = gateway.client(), {"Bucket": "limited", "Key": "k"}
    (gateway.root / "limited/outside").write_bytes(bytes(24))
    for _ in range(2):
        s3.put_object(**key, Body=bytes(1000))
    upload = Upload(s3, "limited", "parts")
    for write in (
        lambda: s3.put_object(**key, Body=bytes(1001)),
        lambda: s3.copy_object(Bucket="limited", Key="copy", CopySource=key),
        lambda: upload.add(1, b"1"),
    ):
        with s3_error(403, "QuotaExceeded"):
            write()
    assert keys(s3, "limited") == ["k", "outside"] and s3.head_object(**key)["ContentLength"] == 1000
    s3.delete_object(**key)
    once_there_is_room(lambda: upload.add(1, bytes(1000)))
    with s3_error(403, "QuotaExceeded"):
        s3.put_object(**key, Body=b"1")
    upload.complete()


def test_the_object_quota_counts_versions_and_not_markers(limited):
    s3, key = limited("max_objects = 2").client(), {"Bucket": "limited", "Key": "k"}
    s3.put_bucket_versioning(Bucket="limited", VersioningConfiguration={"Status": "Enabled"})
    first, _ = (s3.put_object(**key)["VersionId"] for _ in range(2))
    s3.delete_object(**key)
    with s3_error(403, "QuotaExceeded"):
        s3.put_object(**key)
    s3.delete_object(**key, VersionId=first)
    once_there_is_room(lambda: s3.put_object(**key))


def test_racing_writes_cannot_overfill_a_bucket(limited):
    gateway = limited('max_bytes = "1KiB"')
    with ThreadPoolExecutor(12) as pool:
        answers = pool.map(lambda n: gateway.call("PUT", f"/limited/{n}", body=bytes(256)), range(12))
        statuses = [answer.status for answer in answers]
    assert set(statuses) == {200, 403}
    assert len(keys(gateway.client(), "limited")) == statuses.count(200) <= 4


def test_racing_writes_of_unknown_length_cannot_overfill_a_bucket(limited):
    gateway = limited('max_bytes = "1KiB"')
    s3, statuses = gateway.client(), []
    with gateway.connect() as first, gateway.connect() as second:
        for key, connection in ("a", first), ("b", second):
            url = s3.generate_presigned_url("put_object", {"Bucket": "limited", "Key": key})
            head = f"PUT {url.removeprefix(gateway.url)} HTTP/1.1\r\nhost: {gateway.host}\r\n"
            connection.send(f"{head}transfer-encoding: chunked\r\nexpect: 100-continue\r\n\r\n".encode())
            assert connection.receive().status == 100
        for connection in first, second:
            connection.send(b"%x\r\n%b\r\n0\r\n\r\n" % (600, bytes(600)))
            statuses.append(connection.receive().status)
    assert statuses == [200, 403] and keys(s3, "limited") == ["a"]
