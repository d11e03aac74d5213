"""How slots hold a value that expires, or that is wider than one of them.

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
MAX_CACHED = 512

# the deadline in Unix milliseconds or zero, the value's length
_ENVELOPE = struct.Struct("!6sH")
_LATEST = 2**48 - 1
_WHOLE_BYTES = SLOT_BYTES - _ENVELOPE.size
_HEAD_BYTES = _WHOLE_BYTES - DIGEST_BYTES
MAX_PARTS = -(-(MAX_CACHED - _HEAD_BYTES) // SLOT_BYTES)
# A part keeps its key's server bucket. Its spine and its sketch cells are its own.
_MASKS = [int.from_bytes(digest_of(b"part %d" % index), "big") >> 12 for index in range(MAX_PARTS)]


class Envelope(NamedTuple):
    # In Unix seconds.
    deadline: float | None
    length: int
    # The digest of the whole value, if it has parts.
    content: bytes
    head: bytes

    @property
    def parts(self) -> int:
        return -(-(self.length - len(self.head)) // SLOT_BYTES)

    def is_expired(self, wall: float) -> bool:
        return self.deadline is not None and wall >= self.deadline

    def join(self, parts: list[bytes]) -> bytes | None:
        """The value, unless a part is of another one."""
        whole = self.head + b"".join(parts)
        return whole if not self.content or digest_of(whole) == self.content else None


def seal(value: bytes, deadline: float | None) -> bytes:
    moment = 0 if deadline is None else min(max(1, int(deadline * 1000)), _LATEST)
    front = _ENVELOPE.pack(moment.to_bytes(6, "big"), len(value))
    return front + (value if len(value) <= _WHOLE_BYTES else digest_of(value) + value[:_HEAD_BYTES])


def unseal(sealed: bytes) -> Envelope:
    if len(sealed) >= _ENVELOPE.size:
        moment, length = _ENVELOPE.unpack_from(sealed)
        deadline, rest = int.from_bytes(moment, "big") / 1000 or None, sealed[_ENVELOPE.size :]
        if length == len(rest):
            return Envelope(deadline, length, b"", rest)
        if len(rest) == _WHOLE_BYTES < length <= MAX_CACHED:
            return Envelope(deadline, length, rest[:DIGEST_BYTES], rest[DIGEST_BYTES:])
    raise MalformedError("not an envelope")


def split(value: bytes) -> list[bytes]:
    """The parts that go with `seal(value)`."""
    starts = range(_HEAD_BYTES, len(value), SLOT_BYTES) if len(value) > _WHOLE_BYTES else ()
    return [value[start : start + SLOT_BYTES] for start in starts]


def part_digests(digest: bytes) -> list[bytes]:
    """Of a key's parts. Given the digest of part n instead, item n is the key's."""
    number = int.from_bytes(digest, "big")
    return [(number ^ mask).to_bytes(DIGEST_BYTES, "big") for mask in _MASKS]
