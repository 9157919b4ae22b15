"""Runs the programs in `tests/clients` against a gateway, and checks what they leave on disk.

Every library does one workout. Its program takes a bucket's name, reads the `AWS_*` variables, and starts in
a directory with the files `small`, `large` and `keys` (a key to a line). It prints facts as `NAME VALUE`.

1. Make the bucket. Put `empty`, and `small` with a type and metadata; print its `type` and `colour`.
2. Upload `large` in parts and copy it to `large-copy`. Save it as `downloaded`, and bytes 8388600 to 8388699,
   which cross from one part to the next, as `range`.
3. Put each key with its name as its body, and copy it to `copied/KEY`. Delete one singly, the rest at once.
4. Print each key of the bucket `many` as `many`, and of `copied/` as `listed`.
5. Print presigned links: `get` for the copy of the first key, `put` for the key `presigned`.
6. Print the error for reading an absent key as `missing`, and for deleting the bucket as `occupied`.
"""

import hashlib
import os
import random
import subprocess
import uuid
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import requests

from .accounts import ALICE
from .fronting import AS_ORIGIN, in_front_of
from .gateway import CHECKOUT, Gateway
from .running import Endpoint
from .tls import Authority, TlsSite

PROGRAMS = CHECKOUT / "tests/clients"
ODD_KEYS = [
    "odd/a b+c%20&é.txt",
    "odd/<tag>'\"",
    "odd/back\\slash",
    "odd/what?x=1#end",
    "odd/~!*()$,;:@=[]",
    "odd/日本語/😀",
]
# More than a page, which ends on a key that needs escaping.
MANY_KEYS = [f"{number:04} +&%é" for number in range(1100)]


class Served(NamedTuple):
    """`root` is where the files are. `authority` is the certificate to trust, which plain HTTP ignores."""

    endpoint: Gateway | Endpoint
    root: Path
    authority: Path

    def run(self, command, directory, status=0):
        """Runs a client that knows the endpoint and the key, and has nothing else from this machine."""
        environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(directory),
            "LC_ALL": "C.UTF-8",
            "AWS_ENDPOINT_URL": self.endpoint.url,
            "AWS_REGION": "us-east-1",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": ALICE.access_key,
            "AWS_SECRET_ACCESS_KEY": ALICE.secret_key,
            "AWS_EC2_METADATA_DISABLED": "true",
            **dict.fromkeys(["AWS_CA_BUNDLE", "SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS"], str(self.authority)),
        }
        done = subprocess.run(
            command, env=environment, cwd=directory, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == status, done.stdout[-1000:] + done.stderr[-4000:]
        return done


@contextmanager
def serve(directory, way):
    """`way` is `http`, `https`, or `upstream` for a gateway in front of a second one."""
    authority = Authority(directory)
    with ExitStack() as running:

        def start(gateway):
            running.callback(gateway.kill)
            return gateway.start()

        if way == "https":
            store = running.enter_context(TlsSite(directory, authority))
            endpoint = store.tls
        elif way == "upstream":
            store = start(Gateway(directory, **AS_ORIGIN))
            endpoint = start(Gateway(directory / "front", **in_front_of(store.url)))
        else:
            store = endpoint = start(Gateway(directory))
        (store.root / "many").mkdir()
        for key in MANY_KEYS:
            (store.root / "many" / key).touch()
        yield Served(endpoint, store.root, authority.cert)


def digest(data):
    return hashlib.sha256(data).hexdigest()


def digests(top):
    """The digest of each file, by its path. The gateway's own files count, so that no leftover passes."""
    return {
        str(path.relative_to(top)): digest(path.read_bytes()) for path in top.rglob("*") if path.is_file()
    }


def work_out(served, command, directory):
    bucket, generator = f"b-{uuid.uuid4().hex}", random.Random(1)
    small, large = generator.randbytes(300_001), generator.randbytes((21 << 20) + 1)
    (directory / "small").write_bytes(small)
    (directory / "large").write_bytes(large)
    (directory / "keys").write_text("\n".join(ODD_KEYS))

    facts = defaultdict(list)
    for line in served.run([*command, bucket], directory).stdout.splitlines():
        name, _, value = line.partition(" ")
        facts[name].append(value)

    [get], [put] = facts.pop("get"), facts.pop("put")
    assert facts == {
        "type": ["text/x-proof"],
        "colour": ["blue"],
        "many": MANY_KEYS,
        "listed": sorted(f"copied/{key}" for key in ODD_KEYS),
        "missing": ["NoSuchKey"],
        "occupied": ["BucketNotEmpty"],
    }
    assert digest((directory / "downloaded").read_bytes()) == digest(large)
    assert (directory / "range").read_bytes() == large[8388600:8388700]
    assert requests.get(get, verify=served.authority, timeout=30).content == ODD_KEYS[0].encode()
    answer = requests.put(put, b"by link", verify=served.authority, timeout=30)
    assert answer.status_code == 200, answer.text

    stored = {"empty": b"", "small": small, "large": large, "large-copy": large, "presigned": b"by link"}
    stored |= {f"copied/{key}": key.encode() for key in ODD_KEYS}
    assert digests(served.root / bucket) == {key: digest(body) for key, body in stored.items()}
    assert "-" in served.endpoint.call("HEAD", f"/{bucket}/large").headers["etag"], "it went up in one piece"
