"""The AWS SDKs and the AWS CLI's CRT transfer client, with their default settings. `run` builds them."""

import random

import pytest
import requests
from harness import require
from harness.gateway import CHECKOUT
from harness.workout import MANY_KEYS, ODD_KEYS, digests, serve, work_out

BUILT = CHECKOUT / "target/clients"


@pytest.fixture(scope="module", params=["http", "https", "upstream"])
def served(request, tmp_path_factory):
    with serve(tmp_path_factory.mktemp("sdks"), request.param) as served:
        yield served


def test_the_sdk_for_go_does_the_workout(served, tmp_path):
    work_out(served, [BUILT / "go/workout"], tmp_path)


def test_the_sdk_for_javascript_does_the_workout(served, tmp_path):
    work_out(served, [require("node"), BUILT / "js/workout.mjs"], tmp_path)


def test_the_sdk_for_java_does_the_workout(served, tmp_path):
    trust = ["-importcert", "-noprompt", "-keystore", "trusted", "-storepass", "unused", "-file"]
    served.run([require("keytool"), *trust, served.authority], tmp_path)
    options = "-Djavax.net.ssl.trustStore=trusted", "-Djavax.net.ssl.trustStorePassword=unused"
    java = [require("java"), f"-Duser.home={tmp_path}", *options, "-cp", f"{BUILT}/java:{BUILT}/java/*"]
    work_out(served, [*java, "Workout"], tmp_path)


def test_the_crt_transfer_client_syncs_streams_and_deletes(served, tmp_path):
    (tmp_path / ".aws").mkdir()
    (tmp_path / ".aws/config").write_text("[default]\ns3 =\n  preferred_transfer_client = crt\n")
    bucket, local = served.endpoint.new_bucket(), tmp_path / "local"
    files = {key: key.encode() for key in ODD_KEYS}
    files |= {"empty": b"", "large": random.Random(1).randbytes(21 << 20).hex().encode()}
    for name, body in files.items():
        (local / name).parent.mkdir(parents=True, exist_ok=True)
        (local / name).write_bytes(body)

    def aws(*arguments, **options):
        command = [BUILT / "aws/bin/aws", "--endpoint-url", served.endpoint.url, "s3", *arguments]
        return served.run(command, tmp_path, **options)

    def with_crt(*arguments, **options):
        done = aws("--debug", *arguments, **options)
        assert "[S3MetaRequest]" in done.stderr, "the CLI fell back to its classic client"
        return done

    with_crt("sync", local, f"s3://{bucket}")
    assert digests(served.root / bucket) == digests(local)
    assert "-" in served.endpoint.call("HEAD", f"/{bucket}/large").headers["etag"], "it went up in one piece"
    with_crt("sync", f"s3://{bucket}", "back")
    assert digests(tmp_path / "back") == digests(local)
    assert with_crt("cp", f"s3://{bucket}/large", "-").stdout.encode() == files["large"]
    with_crt("cp", "--recursive", "--exclude", "*", "--include", "1099*", "s3://many", "last")
    assert list(digests(tmp_path / "last")) == MANY_KEYS[-1:]

    # The CLI copies between buckets with its classic client, whatever the setting.
    second = served.endpoint.new_bucket()
    aws("cp", "--recursive", f"s3://{bucket}", f"s3://{second}")
    assert digests(served.root / second) == digests(local)
    link = aws("presign", f"s3://{bucket}/{ODD_KEYS[0]}").stdout.strip()
    assert requests.get(link, verify=served.authority, timeout=30).content == files[ODD_KEYS[0]]

    assert "(NoSuchBucket)" in with_crt("cp", local / "large", "s3://absent-bucket", status=1).stderr
    with_crt("rm", "--recursive", f"s3://{bucket}")
    assert digests(served.root / bucket) == {}
