"""Maps a user's key to its digest and its buckets. The placement of stored data depends on these."""

import hashlib
from collections.abc import Callable, Sequence

BUCKETS = 4096
DIGEST_BYTES = 16
# A copy of a hash is made faster than a new one.
_new_hash = hashlib.blake2b(digest_size=DIGEST_BYTES).copy


def digest_of(key: bytes) -> bytes:
    """Return the digest by which switches know a key."""
    hasher = _new_hash()
    hasher.update(key)
    return hasher.digest()


def hash_tag(key: bytes) -> bytes:
    """Return what stands between a key's first `{` and the next `}`, as in Redis Cluster, or nothing."""
    tag, end, _ = key.partition(b"{")[2].partition(b"}")
    return tag if end else b""


def tagged_digest_of(key: bytes) -> bytes:
    """Return a key's digest in a cluster with hash tags. Only its server bucket is that of the tag."""
    digest = digest_of(key)
    if not (tag := hash_tag(key)):
        return digest
    of_tag = digest_of(tag)
    return bytes([of_tag[0], of_tag[1] & 0xF0 | digest[1] & 0x0F]) + digest[2:]


def digest_function(hash_tags: bool) -> Callable[[bytes], bytes]:
    """Return the function that gives a key's digest in a cluster with or without hash tags."""
    return tagged_digest_of if hash_tags else digest_of


class Hashing:
    """What a client has learned of how its cluster hashes keys. It assumes no hash tags until it is told."""

    def __init__(self) -> None:
        self.digest_of = digest_function(hash_tags=False)

    def note_wrong(self, key: bytes, digest: bytes) -> None:
        """Take the other function, since a shim has refused this digest for that key."""
        self.digest_of = digest_function(hash_tags=digest == digest_of(key))


def server_bucket(digest: bytes) -> int:
    """Return the bucket that selects the key's server: bits 0 to 11, from the most significant."""
    return (digest[0] << 4) | (digest[1] >> 4)


def spine_bucket(digest: bytes) -> int:
    """Return the bucket that selects the key's spine: bits 16 to 27.

    Disjoint bits of a cryptographic digest are an independent hash, so it is unrelated to the server bucket.
    """
    return (digest[2] << 4) | (digest[3] >> 4)


def third_bucket(digest: bytes) -> int:
    """Return the bucket that selects the key's spine in the third layer: bits 96 to 107.

    No sketch or Bloom row uses them, so the keys of one spine do not crowd a part of its cells.
    """
    return (digest[12] << 4) | (digest[13] >> 4)


def own_spines(digest: bytes, spine_buckets: Sequence[int], third_buckets: Sequence[int]) -> list[int]:
    """Return the key's spine under each map that is not empty. A spine that both name is listed once."""
    maps = ((spine_buckets, spine_bucket), (third_buckets, third_bucket))
    return list(dict.fromkeys(owners[bucket(digest)] for owners, bucket in maps if owners))


def key_text(key: bytes) -> str:
    """Return a key as text for terminals and metric labels.

    The text is one line, has no control character, and differs from that of every other key.
    """
    text = key.replace(b"\\", b"\\\\").decode(errors="backslashreplace")
    return "".join(
        c if c.isprintable() else f"\\u{{{ord(c):x}}}" if c > "\x7f" else ascii(c)[1:-1] for c in text
    )
