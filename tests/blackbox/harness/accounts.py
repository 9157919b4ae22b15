"""The accounts that every generated configuration holds."""

from typing import NamedTuple


class Account(NamedTuple):
    """Field names are the keys of an `[[accounts]]` table."""

    name: str
    id: str
    canonical_id: str
    access_key: str
    secret_key: str


ALICE = Account("alice", "111111111111", "alice-canonical", "AKIAALICE00000000000", "alice/secret+for+tests")
BOB = Account("bob", "222222222222", "bob-canonical", "AKIABOB0000000000000", "bob/secret+for+tests")
