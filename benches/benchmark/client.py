"""One keep-alive connection, for set-up and for the rows that wrk cannot check."""

import secrets
from collections.abc import Iterable
from http import HTTPStatus
from http.client import HTTPConnection, HTTPResponse
from itertools import chain
from typing import Self
from xml.etree import ElementTree

from .failure import BenchmarkError
from .request import Endpoint, Request, form_fields

# Long enough for a slow disk to sync an upload of several GiB.
TIMEOUT_SECONDS = 300


class Client:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._connection = HTTPConnection(endpoint.address, timeout=TIMEOUT_SECONDS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.close()

    def exists(self, path: str) -> bool:
        with self._send(Request("HEAD", path)) as response:
            return response.status == HTTPStatus.OK

    def open(self, request: Request) -> HTTPResponse:
        """A successful answer, with its body still to be read."""
        return _successful(request, self._send(request))

    def fetch(self, request: Request) -> bytes:
        return self.open(request).read()

    def expect(self, request: Request, body: bytes) -> None:
        if self.fetch(request) != body:
            raise BenchmarkError(f"{request.method} {request.target} gave the wrong bytes")

    def upload(self, request: Request, blocks: Iterable[bytes], size: int, sha256: str) -> str:
        """Returns the ETag."""
        headers = self._endpoint.streaming_headers(request, size, sha256)
        self._connection.request(request.method, request.target, blocks, headers)
        response = _successful(request, self._connection.getresponse())
        response.read()
        return response.getheader("ETag", "")

    def upload_form(self, bucket: str, key: str, blocks: Iterable[bytes], size: int) -> None:
        keys, boundary = self._endpoint.keys, secrets.token_hex(16)
        fields = form_fields(bucket, key, size, keys) if keys else {"key": key}
        opening = f"--{boundary}\r\nContent-Disposition: form-data; name="
        parts = [f'{opening}"{name}"\r\n\r\n{value}\r\n' for name, value in fields.items()]
        before = "".join([*parts, f'{opening}"file"; filename="{key}"\r\n\r\n']).encode()
        after = f"\r\n--{boundary}--\r\n".encode()
        headers = {
            "Content-Type": f"multipart/form-data; boundary={boundary}",
            "Content-Length": str(len(before) + size + len(after)),
        }
        request = Request("POST", f"/{bucket}")
        self._connection.request(request.method, request.target, chain([before], blocks, [after]), headers)
        _successful(request, self._connection.getresponse()).read()

    def _send(self, request: Request) -> HTTPResponse:
        headers = self._endpoint.headers(request)
        self._connection.request(request.method, request.target, request.body or None, headers)
        return self._connection.getresponse()


def parse_xml(document: bytes) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(document)
    except ElementTree.ParseError as error:
        raise BenchmarkError(f"the answer is not XML: {error}") from None


def _successful(request: Request, response: HTTPResponse) -> HTTPResponse:
    if not HTTPStatus.OK <= response.status < HTTPStatus.MULTIPLE_CHOICES:
        detail = response.read(300).decode(errors="replace")
        raise BenchmarkError(f"{request.method} {request.target} answered {response.status}: {detail}")
    return response
