"""How a value that fits no datagram travels: in pieces, under a label that names its content."""

from __future__ import annotations

import struct
from typing import NamedTuple

from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of

# With the longest key and a label, a piece still fits a datagram.
FRAGMENT_BYTES = 7680
# The longest value, and room for the words or the reply around it.
MAX_LENGTH = wire.MAX_VALUE + 4096

# length, content digest, and a number: a piece's index, or the op of a commit
_LABEL = struct.Struct("!I16sH")


class Label(NamedTuple):
    length: int
    content: bytes

    @classmethod
    def of(cls, whole: bytes) -> Label:
        return cls(len(whole), digest_of(whole))

    @property
    def fragments(self) -> int:
        return -(-self.length // FRAGMENT_BYTES)

    def pack(self, number: int = 0) -> bytes:
        return _LABEL.pack(*self, number)


def unpack(value: bytes) -> tuple[Label, int, bytes]:
    """The label, its number, and what follows."""
    if len(value) < _LABEL.size:
        raise wire.MalformedError("a label is cut short")
    length, content, number = _LABEL.unpack_from(value)
    if not 0 < length <= MAX_LENGTH:
        raise wire.MalformedError(f"a length of {length} bytes is not between 1 and {MAX_LENGTH}")
    return Label(length, content), number, value[_LABEL.size :]


def fragment(whole: bytes, index: int) -> bytes:
    return whole[index * FRAGMENT_BYTES : (index + 1) * FRAGMENT_BYTES]
