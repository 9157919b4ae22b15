"""A cheap client for tests that make thousands of writes, and what a key holds as a value to compare."""

import hashlib
import re
from typing import NamedTuple
from xml.etree import ElementTree

from .signing import UNSIGNED_PAYLOAD, sign_v4


def md5(data):
    return hashlib.md5(data).hexdigest()


def multipart_etag(parts):
    return f"{md5(b''.join(hashlib.md5(part).digest() for part in parts))}-{len(parts)}"


class Version(NamedTuple):
    """A delete marker has only an id. `digest` is the MD5 of the bytes, and `tag` the value of its tag."""

    id: str
    digest: str | None = None
    etag: str | None = None
    tag: str | None = None


def is_renamed_null(version):
    """Only the newest null version goes by that id. Another is named by its time and its small sequence."""
    return bool(re.fullmatch("[0-9a-f]{16}0{10}[0-9a-f]{6}", version.id))


def unnamed(versions, known):
    """Calls each id "new" that is not in `known`: an answer that never came did not give it."""
    ids = {"null"} | {version.id for version in known}
    return [version if version.id in ids else version._replace(id="new") for version in versions]


def labels(data, tag="first"):
    """Headers that tie an object's record to its bytes."""
    return {"x-amz-meta-md5": md5(data), "x-amz-tagging": f"t={tag}"}


def tagging(tag):
    return f"<Tagging><TagSet><Tag><Key>t</Key><Value>{tag}</Value></Tag></TagSet></Tagging>".encode()


def completion(parts):
    rows = (
        f"<Part><PartNumber>{number}</PartNumber><ETag>{md5(part)}</ETag></Part>"
        for number, part in enumerate(parts, 1)
    )
    return f"<CompleteMultipartUpload>{''.join(rows)}</CompleteMultipartUpload>".encode()


def succeeded(response):
    """A copy or a completion may report its failure in the body of a 200."""
    return response.status < 300 and not response.body.rstrip().endswith(b"</Error>")


class Store:
    """Alice, on one connection. A call raises `ConnectionError` unless its whole answer arrives."""

    def __init__(self, gateway):
        self.gateway, self.connection = gateway, gateway.connect()
        self.connection.socket.settimeout(60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.connection.close()

    def request(self, method, target, headers=None, body=b""):
        return sign_v4(self.gateway.request(method, target, headers, body), payload=UNSIGNED_PAYLOAD)

    def attempt(self, *request):
        response = self.connection.exchange(self.request(*request))
        if response is None or len(response.body) < int(response.headers.get("content-length", 0)):
            raise ConnectionResetError
        return response

    def call(self, *request):
        response = self.attempt(*request)
        assert succeeded(response), (request[:2], response)
        return response

    def put(self, target, data):
        """Returns the version's id."""
        return self.call("PUT", target, labels(data), data).headers.get("x-amz-version-id", "null")

    def set_versioning(self, bucket, status):
        body = f"<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>"
        self.call("PUT", f"/{bucket}?versioning", None, body.encode())

    def begin(self, target, data):
        """Starts the multipart upload of `data`, and returns its address."""
        upload = self.call("POST", f"{target}?uploads", labels(data)).text("UploadId")
        return f"{target}?uploadId={upload}"

    def uploads(self, bucket):
        """The ETags of the parts of each upload, by its address."""
        listed = self.call("GET", f"/{bucket}?uploads")
        pairs = zip(listed.texts("Key"), listed.texts("UploadId"), strict=True)
        addresses = [f"/{bucket}/{key}?uploadId={upload}" for key, upload in pairs]
        return {each: [tag.strip('"') for tag in self.call("GET", each).texts("ETag")] for each in addresses}

    def contents(self, bucket):
        """The versions of each key, newest first. Checks that listings, records and bytes all agree."""
        found = {}
        for row in ElementTree.fromstring(self.call("GET", f"/{bucket}?versions").body):
            if key := row.findtext("{*}Key"):
                version = Version(row.findtext("{*}VersionId"))
                if not row.tag.endswith("DeleteMarker"):
                    version = self._read(f"/{bucket}/{key}", version.id, row)
                assert (row.findtext("{*}IsLatest") == "true") == (key not in found), (key, version)
                found.setdefault(key, []).append(version)
        listed = self.call("GET", f"/{bucket}?list-type=2")
        current = [(key, f'"{versions[0].etag}"') for key, versions in found.items() if versions[0].etag]
        assert list(zip(listed.texts("Key"), listed.texts("ETag"), strict=True)) == current
        return found

    def _read(self, target, version, row):
        got = self.call("GET", f"{target}?versionId={version}")
        digest, etag = md5(got.body), got.headers["etag"]
        assert got.headers.get("x-amz-meta-md5") == digest, f"{target} is torn or has the wrong record"
        assert (row.findtext("{*}ETag"), row.findtext("{*}Size")) == (etag, str(len(got.body))), target
        tag = self.call("GET", f"{target}?tagging&versionId={version}").text("Value")
        return Version(version, digest, etag.strip('"'), tag)

    def remove_bucket(self, bucket):
        """Removes each version in turn, which must uncover no other, and then the bucket."""
        for key, versions in self.contents(bucket).items():
            for version in versions:
                self.call("DELETE", f"/{bucket}/{key}?versionId={version.id}")
        self.call("DELETE", f"/{bucket}")
