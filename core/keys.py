"""From a user's key to the switch key and its buckets. Stored data depends on every line of this."""

import hashlib

BUCKETS = 4096
DIGEST_BYTES = 16


def digest_of(key: bytes) -> bytes:
    """The bytes by which switches know a key."""
    return hashlib.blake2b(key, digest_size=DIGEST_BYTES).digest()


def server_bucket(digest: bytes) -> int:
    """Bits 0 to 11, from the most significant."""
    return (digest[0] << 4) | (digest[1] >> 4)


def spine_bucket(digest: bytes) -> int:
    """Bits 16 to 27. Disjoint bits of a cryptographic digest are an independent hash."""
    return (digest[2] << 4) | (digest[3] >> 4)
