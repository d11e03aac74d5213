"""Self-identifying values: each tells the key that it belongs to and the version of the write that stored it.

A value is its version, a checksum of key, version and length, and noise that the checksum selects. So a
checker needs no copy of what was written, and notices a value that is truncated, has its fragments out of
order, is mixed from two versions or belongs to another key.
"""

from __future__ import annotations

import hashlib
import struct
import zlib

from distcache.core.protocol import wire
from distcache.core.protocol.slots import SLOT_BYTES

_HEADER = struct.Struct(">II")
HEADER_BYTES = _HEADER.size
# A value's noise is a slice of this table. Hashing for each value would slow the evaluation's generator.
_OFFSETS = 1 << 20
_NOISE = hashlib.shake_128().digest(_OFFSETS + wire.MAX_VALUE)


def make(key: bytes, version: int, size: int | None = None) -> bytes:
    """Return the value of this key and version. Without a `size`, its length varies up to one slot.

    A value shorter than `HEADER_BYTES` is noise alone: it does not tell its version, and may equal another's.
    """
    checksum = zlib.crc32(key, version)
    if size is None:
        size = HEADER_BYTES + checksum % (SLOT_BYTES - HEADER_BYTES + 1)
    offset = checksum % _OFFSETS
    if size < HEADER_BYTES:
        return _NOISE[offset : offset + size]
    return _HEADER.pack(version, checksum ^ size) + _NOISE[offset : offset + size - HEADER_BYTES]


def version_of(key: bytes, value: bytes) -> int | None:
    """Return the version that the value identifies, or None unless it is an intact value of this key."""
    if len(value) < HEADER_BYTES:
        return None
    version: int = _HEADER.unpack_from(value)[0]
    return version if value == make(key, version, len(value)) else None


def describe(key: bytes, value: bytes | None) -> str:
    """Return a short description of a value, for a message."""
    if value is None:
        return "nothing"
    version = version_of(key, value)
    return repr(value[:64]) if version is None else f"version {version}"
