"""The workout of tests/blackbox/harness/workout.py, with minio-py."""

import io
import os
import sys
from pathlib import Path

from minio import Minio, S3Error
from minio.commonconfig import CopySource
from minio.deleteobjects import DeleteObject

bucket = sys.argv[1]
keys = Path("keys").read_text().splitlines()
scheme, host = os.environ["AWS_ENDPOINT_URL"].split("://")
client = Minio(
    host,
    access_key=os.environ["AWS_ACCESS_KEY_ID"],
    secret_key=os.environ["AWS_SECRET_ACCESS_KEY"],
    region=os.environ["AWS_REGION"],
    secure=scheme == "https",
)

client.make_bucket(bucket)
client.put_object(bucket, "empty", io.BytesIO(), 0)
client.fput_object(bucket, "small", "small", content_type="text/x-proof", metadata={"colour": "blue"})
small = client.stat_object(bucket, "small")
print("type", small.content_type)
print("colour", small.metadata["x-amz-meta-colour"])

client.fput_object(bucket, "large", "large")
client.copy_object(bucket, "large-copy", CopySource(bucket, "large"))
client.fget_object(bucket, "large", "downloaded")
Path("range").write_bytes(client.get_object(bucket, "large", offset=8388600, length=100).read())

for key in keys:
    client.put_object(bucket, key, io.BytesIO(key.encode()), len(key.encode()))
    client.copy_object(bucket, f"copied/{key}", CopySource(bucket, key))
client.remove_object(bucket, keys[0])
for failure in client.remove_objects(bucket, map(DeleteObject, keys[1:])):
    sys.exit(str(failure))

for entry in client.list_objects("many"):
    print("many", entry.object_name)
for entry in client.list_objects(bucket, "copied/", recursive=True):
    print("listed", entry.object_name)

print("get", client.presigned_get_object(bucket, f"copied/{keys[0]}"))
print("put", client.presigned_put_object(bucket, "presigned"))

try:
    client.get_object(bucket, "absent")
except S3Error as error:
    print("missing", error.code)
try:
    client.remove_bucket(bucket)
except S3Error as error:
    print("occupied", error.code)
