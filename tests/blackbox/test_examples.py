"""The files in examples/ work as their comments say, and set-up provides what is missing."""

import os
import subprocess
from pathlib import Path

import pytest
from harness import ALICE, binary, read, require

CHECKOUT = Path(__file__).resolve().parents[2]


def stub(path, script):
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


def test_the_nas_configuration_passes_check_and_serves_its_share(launch):
    gateway = launch(start=False)
    text = (CHECKOUT / "examples/nas.toml").read_text()
    ports = {":9000": f":{gateway.port}", ":9001": f":{gateway.admin_port}"}
    for old, new in ports.items():
        text = text.replace(old, new)
    gateway.config.write_text(text)
    (gateway.directory / "share/photos").mkdir(parents=True)
    office = ALICE._replace(access_key="AKIAOFFICE0000000000")
    environment = {"NAS_SECRET": office.secret_key}

    subprocess.run([binary(), "check", "--config", gateway.config], env=environment, check=True)
    gateway.start(env=environment).client(office).put_object(Bucket="photos", Key="cat.txt", Body=b"cat")
    assert (gateway.directory / "share/photos/cat.txt").read_bytes() == b"cat"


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
