"""S3's digests in plain Python, since botocore needs a compiled library for two of the CRCs."""

import base64
import hashlib
import zlib
from functools import cache

ALGORITHMS = ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"]

# Width in bytes, and the reflected polynomial.
_CRCS = {"CRC32C": (4, 0x82F63B78), "CRC64NVME": (8, 0x9A6C9329AC4BC9B5)}


@cache
def _table(polynomial):
    table = list(range(256))
    for _ in range(8):
        table = [value >> 1 ^ polynomial * (value & 1) for value in table]
    return table


def _digest(algorithm, data):
    if algorithm == "CRC32":
        return zlib.crc32(data).to_bytes(4)
    if algorithm not in _CRCS:
        return hashlib.new(algorithm.lower(), data).digest()
    width, polynomial = _CRCS[algorithm]
    table = _table(polynomial)
    value = ones = 256**width - 1
    for byte in data:
        value = table[value & 255 ^ byte] ^ value >> 8
    return (value ^ ones).to_bytes(width)


@cache
def checksum(algorithm, data):
    """Base64, as in a header. `algorithm` may also be MD5."""
    return base64.b64encode(_digest(algorithm, data)).decode()


def composite_checksum(algorithm, parts):
    digests = b"".join(base64.b64decode(checksum(algorithm, part)) for part in parts)
    return f"{checksum(algorithm, digests)}-{len(parts)}"


def etag(data):
    return f'"{_digest("MD5", data).hex()}"'


def multipart_etag(parts):
    digests = b"".join(_digest("MD5", part) for part in parts)
    return f'"{_digest("MD5", digests).hex()}-{len(parts)}"'
