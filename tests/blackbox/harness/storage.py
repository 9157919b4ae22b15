"""What the tests of encryption, replication and storage classes share."""

import os
from contextlib import contextmanager

from .accounts import ALICE, BOB
from .origin import table

ENABLED, DISABLED = {"Status": "Enabled"}, {"Status": "Disabled"}
MANAGED = {"ServerSideEncryption": "AES256"}


def kms(name):
    return {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": name}


def write_keys(gateway, **versions):
    """Writes `keys.toml`. Each name has its keys, the newest first."""
    path = gateway.directory / "keys.toml"
    path.touch(0o600)
    path.write_text("".join(f"{name} = {[key.hex() for key in keys]}\n" for name, keys in versions.items()))


KEYS_FILE = table("encryption", keys_file="keys.toml")


def far_backend(origin):
    """The backend `far`, which reaches an `Origin` as bob."""
    key = {"access_key": BOB.access_key, "secret_key": BOB.secret_key}
    return table("backends.far", type="s3", endpoint=origin.url, **key, discover=False, retries=0)


def versioned(gateway, s3, name=None, account=ALICE):
    name = name or gateway.new_bucket(account)
    s3.put_bucket_versioning(Bucket=name, VersioningConfiguration=ENABLED)
    return name


def files(directory):
    """Every file below a directory, but for the gateway's lock."""
    return sorted(path for path in directory.rglob("*") if path.is_file() and path.name != "lock")


@contextmanager
def unnoticed(path):
    """Puts a file's times back after the block, as damage to a disk would leave them."""
    before = path.stat()
    yield
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def flip(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def damage(path, at):
    with unnoticed(path):
        path.write_bytes(flip(path.read_bytes(), at))


def contents(origin):
    """What an `Origin` holds, by key."""
    names = origin.keys()
    return {name: origin.ask(f"GET /{name}").body for name in names}
