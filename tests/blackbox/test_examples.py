"""The files in examples/ work as their comments say, and set-up provides what is missing."""

import os
import subprocess
from pathlib import Path

import pytest
from harness import ALICE, binary, keys, read, require, s3_error

CHECKOUT = Path(__file__).resolve().parents[2]


def stub(path, script):
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


def run_example(gateway, name, secrets, *, origin=None, bucket=None, templates=()):
    """Checks and serves an example with only its ports changed. Each secret is alice's."""
    text = (CHECKOUT / "examples" / name).read_text()
    for old, new in {9000: gateway.port, 9001: gateway.admin_port, 8333: origin and origin.port}.items():
        text = text.replace(f':{old}"', f':{new}"')
    gateway.config.write_text(text)
    (gateway.directory / "policies").mkdir()
    for path in (f"policies/{template}.json" for template in templates):
        (gateway.directory / path).write_text((CHECKOUT / path).read_text().replace("example-bucket", bucket))
    environment = {f"{secret}_SECRET": ALICE.secret_key for secret in secrets}
    subprocess.run([binary(), "check", "--config", gateway.config], env=environment, check=True)
    return gateway.start(env=environment)


def holder(name):
    return ALICE._replace(access_key=f"AKIA{name:0<16}")


def test_the_nas_configuration_passes_check_and_serves_its_share(launch):
    gateway = launch(start=False)
    (gateway.directory / "share/photos").mkdir(parents=True)
    run_example(gateway, "nas.toml", ["NAS"])
    gateway.client(holder("OFFICE")).put_object(Bucket="photos", Key="cat.txt", Body=b"cat")
    assert (gateway.directory / "share/photos/cat.txt").read_bytes() == b"cat"


def test_the_policy_proxy_holds_each_user_to_a_policy_and_hides_the_rest_of_the_store(launch):
    origin = launch(accounts={"alice": {"access_key": holder("STORE").access_key}})
    for name in "company-data", "payroll":
        (origin.root / name).mkdir()
        (origin.root / name / "secret").touch()
    secrets, templates = ["STORE", "ADMIN", "DANA", "AUDITOR"], ["home-prefix", "read-only"]
    gateway = run_example(
        launch(start=False), "policy-proxy.toml", secrets, origin=origin, bucket="team", templates=templates
    )
    store, admin, dana, auditor = (gateway.client(holder(name)) for name in secrets)

    dana.put_object(Bucket="team", Key="home/dana/notes", Body=b"notes")
    assert (origin.root / "company-data/team/home/dana/notes").read_bytes() == b"notes"
    assert (keys(auditor, "team"), read(auditor, "team", "home/dana/notes")) == (
        ["home/dana/notes"],
        b"notes",
    )
    assert [bucket["Name"] for bucket in admin.list_buckets()["Buckets"]] == ["team"]
    for client, code in (dana, "AccessDenied"), (auditor, "AccessDenied"), (store, "InvalidAccessKeyId"):
        with s3_error(403, code):
            client.put_object(Bucket="team", Key="home/erin/notes")


def test_the_edge_cache_serves_anyone_and_needs_the_origin_only_once(launch):
    origin = launch(accounts={"alice": {"access_key": holder("ORIGIN").access_key}})
    (origin.root / "prod-assets").mkdir()
    (origin.root / "prod-assets/logo.svg").write_bytes(b"<svg/>")
    gateway = run_example(
        launch(start=False),
        "edge-cache.toml",
        ["ORIGIN", "EDGE"],
        origin=origin,
        bucket="assets",
        templates=["public-read"],
    )
    for status in "bucketgate; fwd=", "bucketgate; hit":
        answer = gateway.call("GET", "/assets/logo.svg", account=None)
        assert answer.body == b"<svg/>" and answer.headers["cache-status"].startswith(status)
        origin.kill()
    assert gateway.call("GET", "/assets", account=None).status == 403


def test_the_serve_script_serves_a_relative_directory_with_a_release_build(launch, tmp_path):
    gateway = launch(start=False)
    (gateway.root / "photos").mkdir()
    (gateway.root / "photos/cat.txt").write_bytes(b"cat")
    # Stands in for minutes of compiling: notes the call, and runs the binary that the other tests use.
    stub(
        tmp_path / "cargo",
        f'echo "$@" >"$0.call"; until [ "$1" = -- ]; do shift; done; shift; exec "{binary()}" "$@"',
    )
    environment = {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "BUCKETGATE_ACCESS_KEY": ALICE.access_key,
        "BUCKETGATE_SECRET_KEY": ALICE.secret_key,
    }
    # The harness puts the binary after its wrapper, and the script has no use for it.
    wrapper = ["sh", "-c", 'shift; exec "$0" "$@"', CHECKOUT / "examples/serve"]
    gateway.start(["root", "--listen", gateway.host], wrapper=wrapper, env=environment, cwd=gateway.directory)
    assert read(gateway.client(), "photos", "cat.txt") == b"cat"
    assert "--release" in (tmp_path / "cargo.call").read_text() and gateway.stop() == 0


@pytest.mark.parametrize(
    "install, status, message",
    [
        ('cp "$0" "${0%/*}/widget"', 0, "Installing widget-tools"),
        ("exit 100", 1, "could not install widget-tools"),
        ("true", 1, "widget is still not on PATH"),
    ],
    ids=["installed", "refused", "not-in-the-package"],
)
def test_a_missing_command_is_installed_once_or_the_reason_is_given(tmp_path, install, status, message):
    stub(tmp_path / "sudo", 'exec "$@"')
    stub(tmp_path / "apt-get", f'case "$*" in *install*widget-tools) {install};; esac')
    script = 'source "$0"; provide_command widget widget-tools; provide_command widget widget-tools'
    done = subprocess.run(
        [require("bash"), "-euc", script, CHECKOUT / ".ci/provide.sh"],
        env={"PATH": f"{tmp_path}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout, done.stderr.count(message)) == (status, "", 1)
