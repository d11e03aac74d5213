"""Encodes a value that expires, or that is wider than a cache slot, for the slots of a switch.

The key's own slot holds an envelope, which a switch returns under the status ABSENT. What does not fit the
envelope is in parts, which the switches take for keys of their own. Only the envelope is kept coherent:
it has the digest of the whole value, so a reader can tell whether the parts belong to it.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from distcache.core.protocol.keys import DIGEST_BYTES, digest_of
from distcache.core.protocol.wire import MalformedError

SLOT_BYTES = 128
# The width of a cache node that is a software switch: whole blocks, whose length a stamp can still hold.
NODE_SLOT_BYTES = 1008
# The longest value that may be split into parts. Released clients accept no longer one.
MAX_IN_PARTS = 512

# the deadline in Unix milliseconds or zero, the value's length
_ENVELOPE = struct.Struct("!6sH")
_MAX_DEADLINE = 2**48 - 1
# The longest value that an envelope in such a slot holds whole, and how much it holds of one that has parts.
_INLINE_BYTES = SLOT_BYTES - _ENVELOPE.size
_HEAD_BYTES = _INLINE_BYTES - DIGEST_BYTES
MAX_PARTS = -(-(MAX_IN_PARTS - _HEAD_BYTES) // SLOT_BYTES)
# A part keeps its key's server bucket. Its spine and its sketch cells are its own.
_MASKS = [int.from_bytes(digest_of(b"part %d" % index), "big") >> 12 for index in range(MAX_PARTS)]


class Envelope(NamedTuple):
    """The decoded content of a key's own slot: the value's deadline, its length and its first bytes."""

    # In Unix seconds.
    deadline: float | None
    length: int
    # The digest of the whole value, if it has parts.
    content: bytes
    head: bytes

    @property
    def parts(self) -> int:
        """The number of parts that hold the rest of the value."""
        return -(-(self.length - len(self.head)) // SLOT_BYTES)

    def is_expired(self, wall: float) -> bool:
        return self.deadline is not None and wall >= self.deadline

    def join(self, parts: list[bytes]) -> bytes | None:
        """Return the value from its head and parts, or None if a part belongs to another value."""
        whole = self.head + b"".join(parts)
        return whole if not self.content or digest_of(whole) == self.content else None


def longest_whole(width: int, expires: bool) -> int:
    """Return the longest value that a slot of `width` bytes holds without parts."""
    return width - _ENVELOPE.size * expires


def longest_value(width: int, expires: bool = False) -> int:
    """Return the longest value that switches with slots of `width` bytes can serve, whole or in parts."""
    return max(MAX_IN_PARTS, longest_whole(width, expires))


def pack_envelope(value: bytes, deadline: float | None, width: int = SLOT_BYTES) -> bytes:
    """Encode the envelope of a value, for a slot of `width` bytes. `deadline` is in Unix seconds."""
    moment = 0 if deadline is None else min(max(1, int(deadline * 1000)), _MAX_DEADLINE)
    front = _ENVELOPE.pack(moment.to_bytes(6, "big"), len(value))
    return front + (value if _fits(value, width) else digest_of(value) + value[:_HEAD_BYTES])


def unpack_envelope(sealed: bytes) -> Envelope:
    """Decode an envelope, or raise MalformedError."""
    if len(sealed) >= _ENVELOPE.size:
        moment, length = _ENVELOPE.unpack_from(sealed)
        deadline, rest = int.from_bytes(moment, "big") / 1000 or None, sealed[_ENVELOPE.size :]
        if length == len(rest):
            return Envelope(deadline, length, b"", rest)
        if len(rest) == _INLINE_BYTES < length <= MAX_IN_PARTS:
            return Envelope(deadline, length, rest[:DIGEST_BYTES], rest[DIGEST_BYTES:])
    raise MalformedError("not an envelope")


def split(value: bytes, width: int = SLOT_BYTES) -> list[bytes]:
    """Return the parts that go with `pack_envelope`."""
    starts = () if _fits(value, width) else range(_HEAD_BYTES, len(value), SLOT_BYTES)
    return [value[start : start + SLOT_BYTES] for start in starts]


def _fits(value: bytes, width: int) -> bool:
    return len(value) <= longest_whole(width, expires=True)


def part_digests(digest: bytes) -> list[bytes]:
    """Return the digests under which switches cache the parts of a key's value.

    The mapping is its own inverse: given the digest of part n, item n of the result is the key's digest.
    """
    number = int.from_bytes(digest, "big")
    return [(number ^ mask).to_bytes(DIGEST_BYTES, "big") for mask in _MASKS]
