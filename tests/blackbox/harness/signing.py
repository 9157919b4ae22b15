"""SigV2, SigV4 and aws-chunked. Each signer changes the request that it is given, and returns it.

`skew` moves the signer's clock by that many seconds. A signer leaves what it signed in
`request.string_to_sign`, to compare with the gateway's account of a mismatch.
"""

import base64
import hashlib
import hmac
import time
from email.utils import formatdate
from urllib.parse import quote, unquote

from botocore.auth import HmacV1Auth

from .accounts import ALICE

UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"


def _sha256(data):
    return hashlib.sha256(data).hexdigest()


def _split(request):
    """The path as sent, and the decoded query as (name, "=" or "", value)."""
    path, _, query = request.target.partition("?")
    return path, [tuple(map(unquote, pair.partition("="))) for pair in query.split("&") if pair]


def _add_query(request, values):
    pairs = "&".join(f"{name}={quote(str(value), safe='')}" for name, value in values.items())
    request.target += ("&" if "?" in request.target else "?") + pairs
    return request


def _signed_headers(request):
    return sorted(name for name, value in request.headers.items() if value is not None and name != "expect")


class _V4:
    def __init__(self, account, skew=0, region="us-east-1", service="s3"):
        self.time = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(time.time() + skew))
        self.scope = f"{self.time[:8]}/{region}/{service}/aws4_request"
        self.credential = f"{account.access_key}/{self.scope}"
        self.key = f"AWS4{account.secret_key}".encode()
        for part in self.scope.split("/"):
            self.key = hmac.digest(self.key, part.encode(), "sha256")

    def sign(self, algorithm, *lines):
        self.text = "\n".join([algorithm, self.time, self.scope, *lines])
        self.previous = hmac.digest(self.key, self.text.encode(), "sha256").hex()
        return self.previous

    def sign_request(self, request, payload):
        path, query = _split(request)
        pairs = sorted((quote(name, safe=""), quote(value, safe="")) for name, _, value in query)
        names = _signed_headers(request)
        canonical = [
            request.method,
            quote(unquote(path, errors="surrogateescape"), errors="surrogateescape"),
            "&".join(map("=".join, pairs)),
            "".join(f"{name}:{' '.join(str(request.headers[name]).split())}\n" for name in names),
            ";".join(names),
            payload,
        ]
        signature = self.sign("AWS4-HMAC-SHA256", _sha256("\n".join(canonical).encode()))
        request.string_to_sign = self.text
        return signature

    def authorize(self, request, payload):
        request.headers |= {"x-amz-date": self.time, "x-amz-content-sha256": payload}
        names, signature = ";".join(_signed_headers(request)), self.sign_request(request, payload)
        request.headers["authorization"] = (
            f"AWS4-HMAC-SHA256 Credential={self.credential}, SignedHeaders={names}, Signature={signature}"
        )
        return request


def sign_v4(request, account=ALICE, *, payload=None, **scope):
    """`payload` replaces the body's hash. `scope` takes `skew`, `region` and `service`."""
    return _V4(account, **scope).authorize(request, payload or _sha256(request.body))


def presign_v4(request, account=ALICE, *, expires=300, **scope):
    signer = _V4(account, **scope)
    query = {
        "X-Amz-Algorithm": "AWS4-HMAC-SHA256",
        "X-Amz-Credential": signer.credential,
        "X-Amz-Date": signer.time,
        "X-Amz-Expires": expires,
        "X-Amz-SignedHeaders": ";".join(_signed_headers(request)),
    }
    signature = signer.sign_request(_add_query(request, query), UNSIGNED_PAYLOAD)
    return _add_query(request, {"X-Amz-Signature": signature})


def chunk_v4(request, account=ALICE, *, signed=True, trailer=None, size=8192):
    """Frames the body as aws-chunked. `trailer` is a (name, value) pair. Headers already set are kept."""
    data, signer = request.body, _V4(account)
    form = "AWS4-HMAC-SHA256-PAYLOAD" if signed else UNSIGNED_PAYLOAD
    framing = {"content-encoding": "aws-chunked", "x-amz-decoded-content-length": len(data)}
    request.headers = framing | ({"x-amz-trailer": trailer[0]} if trailer else {}) | request.headers
    signer.authorize(request, f"STREAMING-{form}{'-TRAILER' if trailer else ''}")
    frames = []
    for chunk in [*(data[at : at + size] for at in range(0, len(data), size)), b""]:
        line = f"{len(chunk):x}"
        if signed:
            line += ";chunk-signature=" + signer.sign(form, signer.previous, _sha256(b""), _sha256(chunk))
        frames += [line.encode(), chunk] if chunk else [line.encode()]
    if trailer:
        field = ":".join(trailer).encode()
        frames.append(field)
        if signed:
            signature = signer.sign("AWS4-HMAC-SHA256-TRAILER", signer.previous, _sha256(field + b"\n"))
            frames.append(f"x-amz-trailer-signature:{signature}".encode())
    request.body = b"\r\n".join([*frames, b"", b""])
    return request


def _signature_v2(request, account, date, bucket):
    path, query = _split(request)
    headers = request.headers
    subresources = "&".join("".join(pair) for pair in sorted(query) if pair[0] in HmacV1Auth.QSAOfInterest)
    lines = [request.method, headers.get("content-md5", ""), headers.get("content-type", ""), date]
    lines += [f"{name}:{headers[name]}" for name in sorted(headers) if name.startswith("x-amz-")]
    lines.append((f"/{bucket}" if bucket else "") + path + (f"?{subresources}" if subresources else ""))
    request.string_to_sign = "\n".join(lines)
    digest = hmac.digest(account.secret_key.encode(), request.string_to_sign.encode(), "sha1")
    return base64.b64encode(digest).decode()


def sign_v2(request, account=ALICE, *, skew=0, bucket=None):
    """`bucket` is the one that the Host header names, if it does."""
    date = request.headers.setdefault("date", formatdate(time.time() + skew, usegmt=True))
    date = "" if "x-amz-date" in request.headers else date or ""
    signature = _signature_v2(request, account, date, bucket)
    request.headers["authorization"] = f"AWS {account.access_key}:{signature}"
    return request


def presign_v2(request, account=ALICE, *, expires=300, skew=0, bucket=None):
    deadline = str(int(time.time() + skew + expires))
    signature = _signature_v2(request, account, deadline, bucket)
    query = {"AWSAccessKeyId": account.access_key, "Expires": deadline, "Signature": signature}
    return _add_query(request, query)
