"""POST forms: policies, their signatures, and multipart/form-data. Fields are lists of (name, value)."""

import base64
import hmac
import json
import time

from .accounts import ALICE
from .signing import _V4

BOUNDARY = "----form7MA4YWxk"
CLOSING = f"--{BOUNDARY}--\r\n".encode()


def expiration(seconds=300):
    return time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(time.time() + seconds))


def sign_form(conditions, account=ALICE, version=4, *, expires=300, document=None):
    """The fields that carry a policy and its signature.

    `conditions` gains those on SigV4's own fields. `document` is the policy's text, to sign instead.
    """
    signer = _V4(account)
    scope = {
        "x-amz-algorithm": "AWS4-HMAC-SHA256",
        "x-amz-credential": signer.credential,
        "x-amz-date": signer.time,
    }
    if document is None:
        own = [{name: value} for name, value in scope.items() if version == 4]
        document = json.dumps({"expiration": expiration(expires), "conditions": [*conditions, *own]})
    policy = base64.b64encode(document.encode(errors="surrogateescape"))
    if version == 4:
        proof = scope | {"x-amz-signature": hmac.digest(signer.key, policy, "sha256").hex()}
    else:
        signature = base64.b64encode(hmac.digest(account.secret_key.encode(), policy, "sha1")).decode()
        proof = {"AWSAccessKeyId": account.access_key, "signature": signature}
    return [("policy", policy.decode()), *proof.items()]


def part(name, value, filename=None, content_type=None):
    head = f'--{BOUNDARY}\r\nContent-Disposition: form-data; name="{name}"'
    head += "" if filename is None else f'; filename="{filename}"'
    head += "" if content_type is None else f"\r\nContent-Type: {content_type}"
    return f"{head}\r\n\r\n".encode() + (value.encode() if isinstance(value, str) else value) + b"\r\n"


def form_request(gateway, bucket, fields, headers=None):
    """Each of `fields`, the file among them, is the arguments of `part`."""
    headers = {"content-type": f"multipart/form-data; boundary={BOUNDARY}"} | (headers or {})
    body = b"".join(part(*field) for field in fields) + CLOSING
    return gateway.request("POST", f"/{bucket}", headers, body)
