"""A multipart upload in progress."""

import random

SMALLEST_PART = random.Random(0).randbytes(5 << 20)


class Upload:
    """`address` names the upload in boto3's terms; `parts` holds what completing it needs, by number."""

    def __init__(self, s3, bucket, key="k", **options):
        self.s3, self.parts = s3, {}
        self.id = s3.create_multipart_upload(Bucket=bucket, Key=key, **options)["UploadId"]
        self.address = {"Bucket": bucket, "Key": key, "UploadId": self.id}

    def add(self, number, data, **checksum):
        answer = self.s3.upload_part(**self.address, PartNumber=number, Body=data, **checksum)
        self.parts[number] = {"PartNumber": number, "ETag": answer["ETag"], **checksum}
        return self

    def complete(self, parts=None, **options):
        parts = [self.parts[number] for number in sorted(self.parts)] if parts is None else parts
        return self.s3.complete_multipart_upload(**self.address, MultipartUpload={"Parts": parts}, **options)

    def listed(self, **options):
        return self.s3.list_parts(**self.address, **options).get("Parts", [])
