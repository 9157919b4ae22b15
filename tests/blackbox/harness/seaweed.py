"""SeaweedFS, as an S3 origin that shares no code with ours."""

import json
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.request import urlopen

from .checks import wait_until
from .gateway import free_port, require


@contextmanager
def seaweed(directory, account):
    """Serves `account` on loopback alone, with telemetry off. Yields the endpoint."""
    key = {"accessKey": account.access_key, "secretKey": account.secret_key}
    identity = {
        "name": account.name,
        "credentials": [key],
        "actions": ["Admin", "Read", "Write", "List", "Tagging"],
    }
    (directory / "s3.json").write_text(json.dumps({"identities": [identity]}))
    services = "master", "volume", "filer", "s3"
    options = {f"{service}.port{kind}": free_port() for service in services for kind in ("", ".grpc")} | {
        "ip": "127.0.0.1",
        "ip.bind": "127.0.0.1",
        "dir": ".",
        "master.telemetry": "false",
        "master.peers": "none",
        "master.volumeSizeLimitMB": 64,
        "volume.max": 1000,
        "filer.localSocket": "filer.sock",
        "s3": "true",
        "s3.config": "s3.json",
        "s3.localSocket": "s3.sock",
        "s3.port.iceberg": 0,
        # As on Amazon.
        "s3.allowDeleteBucketNotEmpty": "false",
    }
    command = [require("weed"), "server", *(f"-{name}={value}" for name, value in options.items())]
    url, log = f"http://127.0.0.1:{options['s3.port']}", directory / "log"
    # Each bucket would otherwise get seven volumes.
    environment = {"HOME": directory, "WEED_MASTER_VOLUME_GROWTH_COPY_1": "1"}
    with log.open("w") as output:
        process = subprocess.Popen(command, cwd=directory, env=environment, stdout=output, stderr=output)

    def serves():
        assert process.poll() is None, f"SeaweedFS exited:\n{log.read_text()}"
        with suppress(OSError), urlopen(f"{url}/healthz", timeout=1):
            return True

    try:
        wait_until(serves, "SeaweedFS serves", timeout=60)
        yield url
    finally:
        process.kill()
        process.wait()
        # No option moves these.
        for service in services:
            Path(f"/tmp/seaweedfs-{service}-grpc-{options[f'{service}.port.grpc']}.sock").unlink(
                missing_ok=True
            )
