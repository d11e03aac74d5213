"""Maps a user's key to its digest and its buckets. The placement of stored data depends on these."""

import hashlib

BUCKETS = 4096
DIGEST_BYTES = 16
# A copy of a hash is made faster than a new one.
_new_hash = hashlib.blake2b(digest_size=DIGEST_BYTES).copy


def digest_of(key: bytes) -> bytes:
    """Return the digest by which switches know a key."""
    hasher = _new_hash()
    hasher.update(key)
    return hasher.digest()


def server_bucket(digest: bytes) -> int:
    """Return the bucket that selects the key's server: bits 0 to 11, from the most significant."""
    return (digest[0] << 4) | (digest[1] >> 4)


def spine_bucket(digest: bytes) -> int:
    """Return the bucket that selects the key's spine: bits 16 to 27.

    Disjoint bits of a cryptographic digest are an independent hash, so it is unrelated to the server bucket.
    """
    return (digest[2] << 4) | (digest[3] >> 4)


def key_text(key: bytes) -> str:
    """Return a key as text for terminals and metric labels.

    The text is one line, has no control character, and differs from that of every other key.
    """
    text = key.replace(b"\\", b"\\\\").decode(errors="backslashreplace")
    return "".join(
        c if c.isprintable() else f"\\u{{{ord(c):x}}}" if c > "\x7f" else ascii(c)[1:-1] for c in text
    )
