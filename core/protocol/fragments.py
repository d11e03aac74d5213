"""Splits a value that fits no datagram into fragments, which travel under a label of its content."""

from __future__ import annotations

import struct
from typing import NamedTuple

from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of

# With the longest key and a label, a fragment still fits a datagram.
FRAGMENT_BYTES = 7680
# The longest value, and room for the words or the reply around it.
MAX_LENGTH = wire.MAX_VALUE + 4096

# length, content digest, and a number: a fragment's index, or the op of a commit
_LABEL = struct.Struct("!I16sH")


class Label(NamedTuple):
    """Identifies a fragmented value by its length and digest, so that two values never mix."""

    length: int
    content: bytes

    @classmethod
    def of(cls, value: bytes) -> Label:
        return cls(len(value), digest_of(value))

    @property
    def fragments(self) -> int:
        """The number of fragments."""
        return -(-self.length // FRAGMENT_BYTES)

    def pack(self, number: int = 0) -> bytes:
        """Encode the label with a number: a fragment's index, or the op of a commit."""
        return _LABEL.pack(*self, number)


def unpack(value: bytes, longest: int = MAX_LENGTH) -> tuple[Label, int, bytes]:
    """Return the label at the start of a datagram's value, its number, and the bytes that follow."""
    if len(value) < _LABEL.size:
        raise wire.MalformedError("a label is cut short")
    length, content, number = _LABEL.unpack_from(value)
    if not 0 < length <= longest:
        raise wire.MalformedError(f"a length of {length} bytes is not between 1 and {longest}")
    return Label(length, content), number, value[_LABEL.size :]


def fragment(value: bytes, index: int) -> bytes:
    return value[index * FRAGMENT_BYTES : (index + 1) * FRAGMENT_BYTES]
