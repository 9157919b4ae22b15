"""restic keeps a repository in a versioned bucket."""

import random
import subprocess

from harness import ALICE, require


def contents(top):
    return {path.relative_to(top): path.is_file() and path.read_bytes() for path in top.rglob("*")}


def test_restic_backs_up_checks_and_restores_identically(gateway, s3, bucket, tmp_path):
    # With versions, each lock and pack that restic removes leaves a marker that its listings must not show.
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    source, generator = tmp_path / "source", random.Random(5)
    (source / "d/empty").mkdir(parents=True)
    for number, size in enumerate([0, 1, 20 << 20, *range(1000, 100_000, 1000)]):
        (source / f"d/{number} é+&").write_bytes(generator.randbytes(size))
    environment = {
        "HOME": str(tmp_path),
        "AWS_ACCESS_KEY_ID": ALICE.access_key,
        "AWS_SECRET_ACCESS_KEY": ALICE.secret_key,
        "RESTIC_REPOSITORY": f"s3:{gateway.url}/{bucket}",
        "RESTIC_PASSWORD": "for tests",
    }

    def restic(*arguments):
        command = [require("restic"), "--no-cache", *arguments]
        done = subprocess.run(
            command, env=environment, cwd=source, capture_output=True, text=True, timeout=120
        )
        # restic retries what fails, and says so only here.
        assert (done.returncode, done.stderr) == (0, ""), done.stdout
        return done.stdout

    restic("init")
    restic("backup", ".")
    (source / "d/2 é+&").write_bytes(generator.randbytes(6 << 20))
    restic("backup", ".")
    restic("forget", "--keep-last", "1", "--prune")
    assert "no errors were found" in restic("check", "--read-data")
    restic("restore", "latest", "--target", tmp_path / "restored")
    assert contents(tmp_path / "restored") == contents(source)
