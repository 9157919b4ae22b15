"""Assertions and probes that many tests share."""

import time
from contextlib import contextmanager

import pytest
from botocore.exceptions import ClientError


@contextmanager
def s3_error(status, code=None):
    """Expects the block's boto3 call to fail. Leave `code` out for HEAD, whose errors have no body."""
    with pytest.raises(ClientError) as caught:
        yield caught
    response = caught.value.response
    got = response["ResponseMetadata"]["HTTPStatusCode"], response["Error"].get("Code")
    assert got == (status, code or got[1]), response["Error"]


def assert_error(response, status, code):
    """The same check on a raw `Response`."""
    assert (response.status, response.text("Code")) == (status, code), response


def read(s3, bucket, key, **options):
    return s3.get_object(Bucket=bucket, Key=key, **options)["Body"].read()


def keys(s3, bucket, **options):
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=bucket, **options)
    return [entry["Key"] for page in pages for entry in page.get("Contents", [])]


def temporary_files(directory):
    return list(directory.rglob(".bucketgate-tmp-*"))


def wait_until(condition, what, timeout=10):
    """Polls until `condition()` is true, and returns its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting until {what}"
        time.sleep(0.01)
    return value
