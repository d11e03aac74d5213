"""A shim's answer to a PROBE: which buckets it owns, and whether its store works."""

from __future__ import annotations

import functools
import struct
from typing import NamedTuple

from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.wire import MalformedError

# a bit for each bucket, the milliseconds of the stall, the lengths of the name and of the outage
_FIXED = struct.Struct(f"!{BUCKETS // 8}sIBB")
_MAX_TEXT = 255
_MAX_STALL = 2**32 - 1
# The bits of the byte that follows the texts.
_FEATURES = _TAKES_BATCHES, _TAKES_CALLS, _HASH_TAGS = 1, 2, 4


class ProbeReport(NamedTuple):
    """What a shim says of itself in reply to a probe."""

    name: str
    buckets: frozenset[int]
    # Why the shim has no store, or nothing if it has one.
    outage: str = ""
    # The seconds for which the store has owed an answer and given none.
    stall: float = 0.0
    # Whether it knows the op BATCH.
    takes_batches: bool = False
    # Whether it knows the op CALL, and has a store that can carry one out.
    takes_calls: bool = False
    hash_tags: bool = False

    def pack(self) -> bytes:
        name, outage = self.name.encode()[:_MAX_TEXT], self.outage.encode()[:_MAX_TEXT]
        stall = min(max(0, round(1000 * self.stall)), _MAX_STALL)
        fixed = _FIXED.pack(_to_bitmap(self.buckets), stall, len(name), len(outage))
        features = (
            _TAKES_BATCHES * self.takes_batches
            | _TAKES_CALLS * self.takes_calls
            | _HASH_TAGS * self.hash_tags
        )
        return fixed + name + outage + bytes([features])


def unpack(value: bytes) -> ProbeReport:
    """Read a report. Bytes behind it are ignored, so that a later release can add fields."""
    if len(value) >= _FIXED.size:
        bitmap, stall, name_length, outage_length = _FIXED.unpack_from(value)
        texts = value[_FIXED.size :][: name_length + outage_length]
        if len(texts) == name_length + outage_length:
            name, outage = (
                text.decode(errors="replace") for text in (texts[:name_length], texts[name_length:])
            )
            features = int.from_bytes(value[_FIXED.size + len(texts) :][:1], "big")
            has = (bool(features & bit) for bit in _FEATURES)
            return ProbeReport(name, _from_bitmap(bitmap), outage, stall / 1000, *has)
    raise MalformedError("a report is cut short")


@functools.lru_cache(maxsize=16)
def _to_bitmap(buckets: frozenset[int]) -> bytes:
    bitmap = bytearray(BUCKETS // 8)
    for bucket in buckets.intersection(range(BUCKETS)):
        bitmap[bucket >> 3] |= 0x80 >> (bucket & 7)
    return bytes(bitmap)


@functools.lru_cache(maxsize=16)
def _from_bitmap(bitmap: bytes) -> frozenset[int]:
    return frozenset(
        8 * index + bit for index, byte in enumerate(bitmap) if byte for bit in range(8) if byte & 0x80 >> bit
    )
