"""Files that are held open between reads never hide a change, and are let go."""

import os
import time
from contextlib import suppress
from pathlib import Path

import pytest
from harness import read, s3_error, wait_until


def held(gateway):
    names = set()
    for link in Path(f"/proc/{gateway.process.pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            names.add(link.readlink())
    return {name.name for name in names if name.parent == gateway.root / "old"}


@pytest.mark.parametrize("metadata", ["xattr", "sidecar"])
def test_the_next_read_sees_every_change_to_a_file_that_is_held(launch, metadata):
    gateway = launch(backend={"metadata": metadata})
    s3, folder, names = gateway.client(), gateway.root / "old", {"edited", "replaced", "removed", "tagged"}
    folder.mkdir()
    for name in names:
        (folder / name).write_bytes(b"old")

    def hold(name):
        wait_until(lambda: read(s3, "old", name) == b"old" and name in held(gateway), "it is held", 20)
        return folder / name

    # Only a file whose ctime has settled is held.
    time.sleep(3)
    before = s3.head_object(Bucket="old", Key="edited")["ETag"]
    hold("edited").write_bytes(b"longer")
    assert read(s3, "old", "edited") == b"longer"
    assert s3.head_object(Bucket="old", Key="edited")["ETag"] != before
    (folder / "new").write_bytes(b"new")
    os.replace(folder / "new", hold("replaced"))
    assert read(s3, "old", "replaced") == b"new"
    hold("removed").unlink()
    with s3_error(404, "NoSuchKey"):
        read(s3, "old", "removed")
    hold("tagged")
    tags = [{"Key": "a", "Value": "b"}]
    s3.put_object_tagging(Bucket="old", Key="tagged", Tagging={"TagSet": tags})
    assert s3.get_object_tagging(Bucket="old", Key="tagged")["TagSet"] == tags
    wait_until(lambda: not held(gateway), "all are closed")
