"""Keeps recent replies for clients that repeat a write.

The store's record of a write leaves out a reply that holds a value, such as that of GETDEL.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from typing import NamedTuple

from distcache.core.protocol.wire import Packet

MAX_BYTES = 16 << 20
# A reply is kept for this long after it was last sent. A client that waits repeats its write far sooner.
KEEP_SECONDS = 5.0
# What an entry costs beside its reply.
_OVERHEAD = 200


class _Reply(NamedTuple):
    sequence: int
    reply: bytes
    sent: float


class RecentReplies:
    """It has one reply for each client, since a client has one write under way."""

    def __init__(self) -> None:
        self._replies: OrderedDict[int, _Reply] = OrderedDict()
        self._size = 0

    @property
    def wake_at(self) -> float:
        return next(iter(self._replies.values())).sent + KEEP_SECONDS if self._replies else math.inf

    def put(self, write: Packet, reply: bytes, now: float) -> None:
        self._drop(write.client)
        self._replies[write.client] = _Reply(write.sequence, reply, now)
        self._size += len(reply) + _OVERHEAD
        while self._size > MAX_BYTES:
            self._drop(next(iter(self._replies)))

    def get(self, write: Packet) -> bytes | None:
        kept = self._replies.get(write.client)
        return kept.reply if kept is not None and kept.sequence == write.sequence else None

    def tick(self, now: float) -> None:
        while self.wake_at <= now:
            self._drop(next(iter(self._replies)))

    def _drop(self, client: int) -> None:
        if (kept := self._replies.pop(client, None)) is not None:
            self._size -= len(kept.reply) + _OVERHEAD
