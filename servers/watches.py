"""Tracks the keys that clients watch, in the order in which commands go to the store. No I/O.

A WATCH returns a token for each key: a stamp from here, and a summary of the value from the store. A
transaction is aborted if the key has been written since the stamp, or if the summary differs. The second
check finds keys that have expired or were evicted.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable

from distcache.core.protocol.calls import ORIGIN_BYTES
from distcache.core.protocol.keys import digest_of

# A transaction that watches a key which has dropped out is aborted, and its client tries again.
MAX_WATCHED = 1 << 16
# the origin of the stamp, and its number
_STAMP = struct.Struct(f"!{ORIGIN_BYTES}sQ")
STAMP_BYTES = _STAMP.size


class Watches:
    """`origin` tells this object from that of any other shim or run, whose stamps then count as outdated."""

    def __init__(self, origin: bytes) -> None:
        # By key: the number of the first stamp since its last write.
        self.unchanged_since: dict[bytes, int] = {}
        self._origin = digest_of(origin)[:ORIGIN_BYTES]
        self._number = 0

    def watch(self, keys: Iterable[bytes]) -> bytes:
        """Start to track these keys, and return a stamp for this moment."""
        self._number += 1
        since = self.unchanged_since
        for key in keys:
            since[key] = since.pop(key, self._number)
        if len(since) > MAX_WATCHED:
            self.unchanged_since = dict([*since.items()][-MAX_WATCHED // 2 :])
        return _STAMP.pack(self._origin, self._number)

    def note_written(self, keys: Iterable[bytes]) -> None:
        for key in keys:
            self.unchanged_since.pop(key, None)

    def is_unchanged(self, key: bytes, token: bytes) -> bool:
        if len(token) < STAMP_BYTES or key not in self.unchanged_since:
            return False
        origin, number = _STAMP.unpack_from(token)
        return bool(origin == self._origin and self.unchanged_since[key] <= number)
