"""The workout of tests/blackbox/harness/workout.py, with s3fs through fsspec."""

import sys
from pathlib import Path

import fsspec

bucket = sys.argv[1]
keys = Path("keys").read_text().splitlines()
s3 = fsspec.filesystem("s3")

s3.mkdir(bucket)
s3.touch(f"{bucket}/empty")
s3.put("small", f"{bucket}/small", ContentType="text/x-proof", Metadata={"colour": "blue"})
print("type", s3.info(f"{bucket}/small")["ContentType"])
print("colour", s3.metadata(f"{bucket}/small")["colour"])

# An append copies what is there as the first part of a new upload.
large = Path("large").read_bytes()
for mode, piece in ("wb", large[: 8 << 20]), ("ab", large[8 << 20 :]):
    with fsspec.open(f"s3://{bucket}/large", mode) as file:
        file.write(piece)
s3.copy(f"{bucket}/large", f"{bucket}/large-copy")
s3.get(f"{bucket}/large", "downloaded")
Path("range").write_bytes(s3.cat_file(f"{bucket}/large", start=8388600, end=8388700))

for key in keys:
    s3.pipe_file(f"{bucket}/{key}", key.encode())
    s3.cp_file(f"{bucket}/{key}", f"{bucket}/copied/{key}")
s3.rm_file(f"{bucket}/{keys[0]}")
s3.rm(f"{bucket}/odd", recursive=True)

for path in s3.ls("many"):
    print("many", path.removeprefix("many/"))
for path in s3.find(f"{bucket}/copied"):
    print("listed", path.removeprefix(f"{bucket}/"))

print("get", s3.sign(f"{bucket}/copied/{keys[0]}"))
print("put", s3.url(f"{bucket}/presigned", client_method="put_object"))

try:
    s3.cat_file(f"{bucket}/absent", start=0, end=1)
except FileNotFoundError as error:
    print("missing", error.__cause__.response["Error"]["Code"])
try:
    s3.rmdir(bucket)
except OSError as error:
    print("occupied", error.__cause__.response["Error"]["Code"])
