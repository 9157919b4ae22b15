"""Runs the real binary and talks to it from outside, through boto3 or a bare socket."""

from .accounts import ALICE, BOB, Account
from .checks import assert_error, keys, read, s3_error, temporary_files, wait_until
from .gateway import Gateway, binary, free_port, require
from .signing import chunk_v4, presign_v2, presign_v4, sign_v2, sign_v4
from .wire import Connection, Request, Response

__all__ = [
    "ALICE",
    "BOB",
    "Account",
    "Connection",
    "Gateway",
    "Request",
    "Response",
    "assert_error",
    "binary",
    "chunk_v4",
    "free_port",
    "keys",
    "presign_v2",
    "presign_v4",
    "read",
    "require",
    "s3_error",
    "sign_v2",
    "sign_v4",
    "temporary_files",
    "wait_until",
]
