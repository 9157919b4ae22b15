"""Fixtures: one shared gateway with a fresh bucket per test, and `launch` for a gateway of one's own."""

import os

import pytest

pytest.register_assert_rewrite("harness")

from harness import BOB, Gateway  # noqa: E402


def pytest_configure():
    """Keeps boto3, and every client that a test starts, away from the user's credentials and proxies."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ.update(
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        BOTO_CONFIG=os.devnull,
        AWS_EC2_METADATA_DISABLED="true",
    )


@pytest.fixture(scope="session")
def gateway(tmp_path_factory):
    settings = {"domains": ["s3.example.test"], "max_buckets": 100_000}
    shared = Gateway(tmp_path_factory.mktemp("shared"), settings=settings)
    try:
        yield shared.start()
    finally:
        shared.kill()


@pytest.fixture
def launch(tmp_path_factory):
    """Makes gateways from `Gateway`'s options, started unless `start=False`, and ends them after the test."""
    made = []

    def make(start=True, **options):
        made.append(Gateway(tmp_path_factory.mktemp("gateway"), **options))
        return made[-1].start() if start else made[-1]

    yield make
    for each in made:
        each.kill()


@pytest.fixture(scope="session")
def s3(gateway):
    """Alice, with SigV4."""
    return gateway.client()


@pytest.fixture(scope="session")
def s3_v2(gateway):
    """Alice, with SigV2."""
    return gateway.client(signature="s3")


@pytest.fixture(scope="session")
def bob(gateway):
    return gateway.client(BOB)


@pytest.fixture(scope="session")
def anonymous(gateway):
    return gateway.client(None)


@pytest.fixture
def bucket(gateway):
    """The name of an empty bucket of alice's on the shared gateway."""
    return gateway.new_bucket()
