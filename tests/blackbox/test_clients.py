"""The clients that people use, with their default settings, on a tree that we did not make."""

import hashlib
import os
import random
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from disks import snapshot
from harness import ALICE, Gateway, keys, require
from harness.fronting import AS_ORIGIN, in_front_of

REAL_TREE = Path("/usr/share/doc")
# More than one page of a listing.
ENOUGH_FILES = 1100


@pytest.fixture(scope="module", params=["posix", "s3"])
def served(request, tmp_path_factory):
    """A gateway whose bucket `docs` is part of the real tree, symlinks and all, and a few files of ours.

    With the S3 backend the tree is smaller, and is at a second gateway. `root` is where the files are.
    """
    direct = request.param == "posix"
    gateway = Gateway(tmp_path_factory.mktemp("clients"), **({} if direct else AS_ORIGIN))
    enough = ENOUGH_FILES if direct else 50
    docs = gateway.root / "docs"
    docs.mkdir()
    count = 0
    for package in sorted(REAL_TREE.iterdir()):
        inside = [path for path in package.rglob("*") if path.is_file()]
        if count < enough and len(inside) < 300 and all(os.access(path, os.R_OK) for path in inside):
            subprocess.run(["cp", "-a", package, docs], check=True)
            count += len(inside)
    assert count >= 20, f"{REAL_TREE} is all but empty, and these tests need a real tree there"
    # Past the sizes at which the AWS CLI, boto3, s3cmd and s5cmd turn to multipart.
    (docs / "large.bin").write_bytes(random.Random(1).randbytes(51 << 20))
    (docs / "empty").touch()
    (docs / "a b+c%20&é.txt").write_text("an awkward name")
    with ExitStack() as running:
        running.callback(gateway.kill)
        gateway.start()
        if not direct:
            gateway = Gateway(tmp_path_factory.mktemp("front"), **in_front_of(gateway.url))
            gateway.root = docs.parent
            running.callback(gateway.kill)
            gateway.start()
        yield gateway


def digests(top):
    """The MD5 of each file that is an object: links are followed while they stay inside."""
    found = {}
    for directory, subdirectories, files in os.walk(top, followlinks=True):
        subdirectories[:] = [name for name in subdirectories if is_inside(Path(directory, name), top)]
        for path in (Path(directory, name) for name in files):
            if is_inside(path, top) and path.is_file():
                found[str(path.relative_to(top))] = hashlib.md5(path.read_bytes()).hexdigest()
    return found


def is_inside(path, top):
    return path.resolve().is_relative_to(top.resolve()) and not path.name.startswith(".bucketgate")


@pytest.fixture
def run(served, tmp_path):
    """Runs a client that knows the endpoint and the key, and has nothing else from this machine."""
    (tmp_path / ".s3cfg").write_text(
        f"[default]\nhost_base = {served.host}\nhost_bucket = {served.host}\nuse_https = False\n"
    )
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(tmp_path),
        "LC_ALL": "C.UTF-8",
        "AWS_ACCESS_KEY_ID": ALICE.access_key,
        "AWS_SECRET_ACCESS_KEY": ALICE.secret_key,
        "AWS_EC2_METADATA_DISABLED": "true",
        "RCLONE_CONFIG_S3_TYPE": "s3",
        "RCLONE_CONFIG_S3_PROVIDER": "Other",
        "RCLONE_CONFIG_S3_ENDPOINT": served.url,
        "RCLONE_CONFIG_S3_ACCESS_KEY_ID": ALICE.access_key,
        "RCLONE_CONFIG_S3_SECRET_ACCESS_KEY": ALICE.secret_key,
    }
    commands = {
        "aws": ["aws", "--endpoint-url", served.url, "s3"],
        "rclone": ["rclone"],
        "s3cmd": ["s3cmd"],
        "s3cmd-sigv2": ["s3cmd", "--signature-v2"],
        "s5cmd": ["s5cmd", "--endpoint-url", served.url],
    }

    def run_client(client, *arguments, status=0):
        program, *options = commands[client]
        command = [require(program), *options, *arguments]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
        assert done.returncode == status, done.stdout[-2000:] + done.stderr[-2000:]
        return done

    return run_client


def remote(client, bucket, key=""):
    return f"s3:{bucket}/{key}" if client == "rclone" else f"s3://{bucket}/{key}"


@pytest.mark.parametrize("client", ["aws", "rclone", "s3cmd-sigv2", "s5cmd"])
def test_a_sync_out_and_back_is_identical_and_a_second_moves_nothing(served, run, tmp_path, client):
    docs, local, second = served.root / "docs", tmp_path / "local", served.root / served.new_bucket()
    untouched, expected = snapshot(docs), digests(docs)
    local.mkdir()
    out = "sync", remote(client, "docs", "*" if client == "s5cmd" else ""), f"{local}/"
    back = "sync", f"{local}/", remote(client, second.name)

    run(client, *out)
    assert digests(local) == expected
    # S3's times are whole seconds, so a file uploaded in the second of its writing looks newer than its copy.
    time.sleep(1)
    run(client, *back)
    assert digests(second) == expected

    settled = snapshot(local), snapshot(second)
    run(client, *out)
    run(client, *back)
    assert (snapshot(local), snapshot(second)) == settled
    for bucket in "docs", second.name:
        assert " 0 differences found" in run("rclone", "check", local, remote("rclone", bucket)).stderr
    assert snapshot(docs) == untouched


def test_rclone_check_finds_a_difference_that_only_the_hash_shows(served, run, tmp_path):
    bucket = served.new_bucket()
    served.client().put_object(Bucket=bucket, Key="k", Body=b"ours")
    (tmp_path / "local").mkdir()
    (tmp_path / "local/k").write_bytes(b"mine")
    assert "md5 differ" in run("rclone", "check", tmp_path / "local", f"s3:{bucket}", status=1).stderr


@pytest.mark.parametrize(
    "client, make, copy, remove, drop",
    [
        ("aws", "mb", "cp", "rm", "rb"),
        ("rclone", "mkdir", "copyto", "deletefile", "rmdir"),
        ("s3cmd", "mb", "cp", "del", "rb"),
        ("s3cmd-sigv2", "mb", "cp", "del", "rb"),
        ("s5cmd", "mb", "cp", "rm", "rb"),
    ],
)
def test_a_client_makes_fills_lists_empties_and_drops_a_bucket(served, run, client, make, copy, remove, drop):
    bucket, name = f"made-by-{client}", "a b+c%20&é.txt"
    run(client, make, remote(client, bucket).rstrip("/"))
    run(client, copy, remote(client, "docs", name), remote(client, bucket, f"d/{name}"))
    assert (served.root / bucket / "d" / name).read_text() == "an awkward name"
    assert name in run(client, "ls", remote(client, bucket, "d/")).stdout
    run(client, remove, remote(client, bucket, f"d/{name}"))
    run(client, drop, remote(client, bucket).rstrip("/"))
    assert not (served.root / bucket).exists()


def test_boto3_lists_the_tree_and_moves_a_large_file_in_parts(served, tmp_path):
    s3, bucket, docs = served.client(), served.new_bucket(), served.root / "docs"
    expected = digests(docs)
    assert keys(s3, "docs") == sorted(expected)
    s3.download_file("docs", "large.bin", tmp_path / "large.bin")
    s3.upload_file(tmp_path / "large.bin", bucket, "uploaded")
    s3.copy({"Bucket": "docs", "Key": "large.bin"}, bucket, "copied")
    assert digests(served.root / bucket) == dict.fromkeys(["uploaded", "copied"], expected["large.bin"])
    assert s3.head_object(Bucket=bucket, Key="uploaded")["ETag"].endswith('-7"')
