"""Requests, the endpoints that they go to, and their SigV4 signatures."""

import base64
import hashlib
import hmac
import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import quote

REGION = "us-east-1"
FORM_LIFE_SECONDS = 3600
UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"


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
    # Named in lower case, as they are signed.
    headers: Mapping[str, str] = field(default_factory=dict)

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
        headers = {"Host": self.address, **request.headers}
        if self.keys:
            headers |= _signature(request, self.address, sha256, self.keys)
        if request.method in ("PUT", "POST"):
            headers["Content-Length"] = str(size)
        return headers

    def head(self, request: Request) -> bytes:
        return _head(request, self.headers(request))

    def streaming_head(self, request: Request, size: int) -> bytes:
        """For a body of that size, which the signature does not cover."""
        return _head(request, self.streaming_headers(request, size, UNSIGNED_PAYLOAD))


def form_fields(bucket: str, key: str, size: int, keys: KeyPair) -> dict[str, str]:
    """The signed fields of a form that uploads a file of exactly that size."""
    now, scope = _now_and_scope()
    fields = {
        "key": key,
        "x-amz-algorithm": "AWS4-HMAC-SHA256",
        "x-amz-credential": f"{keys.access_key}/{scope}",
        "x-amz-date": now,
    }
    exact = [{name: value} for name, value in fields.items()]
    document = {
        "expiration": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + FORM_LIFE_SECONDS)),
        "conditions": [{"bucket": bucket}, *exact, ["content-length-range", size, size]],
    }
    policy = base64.b64encode(json.dumps(document).encode()).decode()
    return fields | {"policy": policy, "x-amz-signature": _sign(policy, scope, keys)}


def _head(request: Request, headers: Mapping[str, str]) -> bytes:
    lines = [f"{request.method} {request.target} HTTP/1.1"]
    lines += [f"{name}: {value}" for name, value in headers.items()]
    return "\r\n".join([*lines, "", ""]).encode()


def _now_and_scope() -> tuple[str, str]:
    now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    return now, f"{now[:8]}/{REGION}/s3/aws4_request"


def _sign(text: str, scope: str, keys: KeyPair) -> str:
    key = f"AWS4{keys.secret_key}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return hmac.digest(key, text.encode(), "sha256").hex()


def _signature(request: Request, host: str, sha256: str, keys: KeyPair) -> dict[str, str]:
    now, scope = _now_and_scope()
    signed = sorted(
        {"host": host, "x-amz-content-sha256": sha256, "x-amz-date": now, **request.headers}.items()
    )
    names = ";".join(name for name, _ in signed)
    values = "".join(f"{name}:{value}\n" for name, value in signed)
    canonical = "\n".join([request.method, quote(request.path), request.encoded_query, values, names, sha256])
    to_sign = "\n".join(["AWS4-HMAC-SHA256", now, scope, hashlib.sha256(canonical.encode()).hexdigest()])
    signature = _sign(to_sign, scope, keys)
    return {
        "X-Amz-Content-Sha256": sha256,
        "X-Amz-Date": now,
        "Authorization": (
            f"AWS4-HMAC-SHA256 Credential={keys.access_key}/{scope}, "
            f"SignedHeaders={names}, Signature={signature}"
        ),
    }
