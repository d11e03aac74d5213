"""Tracks the caches that may hold copies which the shim's directory does not know of.

That is so after the shim has restarted or has lost its store. Such a copy would miss every invalidation, so
no write is safe until the cache's agent has purged all of this server's keys.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple

from distcache.core.protocol.messages import CacheId


class PendingPurge(NamedTuple):
    # It tells this request from an earlier one, whose late confirmation must not count.
    number: int
    since: float


class Purges:
    def __init__(self) -> None:
        self.pending: dict[CacheId, PendingPurge] = {}
        self._numbers = itertools.count()

    def require(self, caches: Iterable[CacheId], now: float) -> None:
        self.pending.update(dict.fromkeys(caches, PendingPurge(next(self._numbers), now)))

    def confirm(self, cache: CacheId, purge: PendingPurge) -> None:
        """Record that the cache's agent has carried out this purge."""
        if self.pending.get(cache) == purge:
            del self.pending[cache]

    def forget(self, cache: CacheId) -> None:
        """Stop waiting for a cache that is out of service."""
        self.pending.pop(cache, None)

    def are_older_than(self, seconds: float, now: float) -> bool:
        return all(now - purge.since > seconds for purge in self.pending.values())
