"""Remembers each client's last write, for when the store's record cannot answer a repeat. No I/O.

The store may have evicted that record, and it never keeps a reply that holds a value. This log tells the
store which writes may be repeats, and supplies the replies that the store lacks.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from distcache.core.protocol import wire
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.servers.replies import RecentReplies
from distcache.servers.stores import records
from distcache.servers.stores.base import Repeat, StoreResult

# The log has two generations of so many clients. It keeps a reply of up to so many bytes.
GENERATION = 16384
MAX_REPLY_BYTES = 1024
_NOT_CARRIED_OUT = (Status.RETRY, Status.STORE_ERROR)
# These are plain numbers, since every write is compared with them.
_UNKNOWN, _CALL = int(Status.UNKNOWN), int(Op.CALL)
_NO_REPLY = (records.APPLIED_EARLIER, records.MAYBE_APPLIED)


class _Entry(NamedTuple):
    sequence: int
    # The count of the store's losses when it was applied, or None if its outcome is unknown.
    applied_in: int | None
    result: StoreResult | None


class WriteLog:
    """A client marks a resend with its age. So the log can vouch for one that is younger than its gaps."""

    def __init__(self) -> None:
        self.recent = RecentReplies()
        self._entries: dict[int, _Entry] = {}
        self._older: dict[int, _Entry] = {}
        self._losses = 0
        self._served: frozenset[int] = frozenset()
        # The log may lack the writes from before this time. And when the newer generation began.
        self._complete_since = self._generation_began = -math.inf

    def store_lost(self) -> None:
        """Stop vouching for any write, since the store may come back without it."""
        self._losses += 1

    def note_served(self, buckets: frozenset[int], now: float) -> None:
        """Take note of the buckets that the shim serves. A new one's earlier writes went to another shim."""
        if buckets is not self._served:
            if not buckets <= self._served:
                self._complete_since = now
            self._served = buckets

    def screen(self, write: Packet, now: float) -> Packet:
        """Return the write with a `Repeat` as its status, in place of the client's mark."""
        entry, age = self._entry_of(write), write.status
        if entry is not None and entry.sequence >= write.sequence:
            is_certain = entry.sequence > write.sequence or entry.applied_in == self._losses
            return write._replace(status=Repeat.CERTAIN if is_certain else Repeat.POSSIBLE)
        if not age:
            return write
        oldest = wire.WRITE_RECORD_SECONDS if age == wire.MAX_AGE else age
        return write._replace(status=Repeat.POSSIBLE if now - oldest <= self._complete_since else Repeat.NO)

    def settle(self, write: Packet, result: StoreResult, now: float) -> StoreResult:
        """Log the store's result, and return it. For a repeat, return the first result if that is known."""
        entry = self._entry_of(write)
        if result.status in _NOT_CARRIED_OUT or (entry is not None and entry.sequence > write.sequence):
            return result
        if result.status != _UNKNOWN:
            is_large = len(result.value) > MAX_REPLY_BYTES
            if is_brief := write.op == _CALL or is_large or records.holds_value(result.value):
                self.recent.put(write, result.value, now)
            # This is quicker than _Entry(), whose constructor is written in Python.
            fields = (write.sequence, self._losses, None if is_brief else result)
            self._put(write, tuple.__new__(_Entry, fields), now)
            return result
        if entry is None or entry.sequence < write.sequence:
            self._put(write, _Entry(write.sequence, None, None), now)
            return result
        # The store's own record says that it has the write, or it has not been lost since.
        if result == records.APPLIED_EARLIER or (result in _NO_REPLY and entry.applied_in == self._losses):
            if (reply := self.recent.get(write)) is None:
                return entry.result or records.APPLIED_EARLIER
            self.recent.put(write, reply, now)
            return StoreResult(Status.OK, reply)
        return result

    def _entry_of(self, write: Packet) -> _Entry | None:
        return self._entries.get(write.client) or self._older.get(write.client)

    def _put(self, write: Packet, entry: _Entry, now: float) -> None:
        self._entries[write.client] = entry
        if len(self._entries) >= GENERATION:
            self._complete_since = max(self._complete_since, self._generation_began)
            self._older, self._entries, self._generation_began = self._entries, {}, now
