"""From a user's key to the switch key and its buckets. Stored data depends on these."""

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


def key_text(key: bytes) -> str:
    """For terminals and labels: on one line, with no control character, and unlike that of any other key."""
    text = key.replace(b"\\", b"\\\\").decode(errors="backslashreplace")
    return "".join(
        c if c.isprintable() else f"\\u{{{ord(c):x}}}" if c > "\x7f" else ascii(c)[1:-1] for c in text
    )
