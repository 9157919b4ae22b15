"""Configuration for a gateway whose default backend is another S3 server."""

from .accounts import Account

# The origin knows none of the gateway's accounts, only this one.
UPSTREAM = Account("upstream", "999999999999", "upstream-canonical", "AKIAUPSTREAM00000000", "origin/secret")
# `Gateway`'s options for such an origin.
AS_ORIGIN = {"accounts": {"alice": {"access_key": UPSTREAM.access_key, "secret_key": UPSTREAM.secret_key}}}


def in_front_of(url, tables=""):
    """`Gateway`'s options."""
    backend = f"""
        [backends.origin]
        type = "s3"
        endpoint = "{url}"
        region = "us-east-1"
        addressing = "path"
        access_key = "{UPSTREAM.access_key}"
        secret_key = "{UPSTREAM.secret_key}"
        owner = "alice"
    """
    return {"settings": {"default_backend": "origin"}, "tables": backend + tables}
