"""Requests, the endpoints that they go to, and their SigV4 signatures."""

import hashlib
import hmac
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import quote

REGION = "us-east-1"


@dataclass(frozen=True)
class KeyPair:
    access_key: str
    secret_key: str


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    query: Mapping[str, str] = field(default_factory=dict)
    body: bytes = b""

    @property
    def encoded_query(self) -> str:
        return "&".join(f"{name}={quote(value, safe='')}" for name, value in sorted(self.query.items()))

    @property
    def target(self) -> str:
        return quote(self.path) + (f"?{self.encoded_query}" if self.query else "")


@dataclass(frozen=True)
class Endpoint:
    """Where a server listens. Without a key pair, requests go unsigned."""

    address: str
    keys: KeyPair | None

    def headers(self, request: Request) -> dict[str, str]:
        return self.streaming_headers(request, len(request.body), hashlib.sha256(request.body).hexdigest())

    def streaming_headers(self, request: Request, size: int, sha256: str) -> dict[str, str]:
        """The headers for a body that is known only by its size and digest."""
        headers = {"Host": self.address}
        if self.keys:
            headers |= _signature(request, self.address, sha256, self.keys)
        if request.method == "PUT":
            headers["Content-Length"] = str(size)
        return headers

    def head(self, request: Request) -> bytes:
        lines = [f"{request.method} {request.target} HTTP/1.1"]
        lines += [f"{name}: {value}" for name, value in self.headers(request).items()]
        return "\r\n".join([*lines, "", ""]).encode()


def _signature(request: Request, host: str, sha256: str, keys: KeyPair) -> dict[str, str]:
    now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    scope = f"{now[:8]}/{REGION}/s3/aws4_request"
    names = "host;x-amz-content-sha256;x-amz-date"
    values = f"host:{host}\nx-amz-content-sha256:{sha256}\nx-amz-date:{now}\n"
    canonical = "\n".join([request.method, quote(request.path), request.encoded_query, values, names, sha256])
    to_sign = "\n".join(["AWS4-HMAC-SHA256", now, scope, hashlib.sha256(canonical.encode()).hexdigest()])

    key = f"AWS4{keys.secret_key}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    signature = hmac.digest(key, to_sign.encode(), "sha256").hex()
    return {
        "X-Amz-Content-Sha256": sha256,
        "X-Amz-Date": now,
        "Authorization": (
            f"AWS4-HMAC-SHA256 Credential={keys.access_key}/{scope}, "
            f"SignedHeaders={names}, Signature={signature}"
        ),
    }
