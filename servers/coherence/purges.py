"""Tracks the caches that may hold copies which the shim's directory does not know of.

That is so after the shim has restarted or has lost its store. Such a copy would miss every invalidation, so
no write is safe until the cache's agent has purged all of this server's keys. Nor is a read, if the store may
have a write that such a copy lacks.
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
        # The digests of the keys whose store may be ahead of such a copy, or None if any key's may be.
        self._ahead: set[bytes] | None = set()

    def require(self, caches: Iterable[CacheId], ahead: set[bytes] | None, now: float) -> None:
        """Wait for a purge of each cache. `ahead` has the keys that must not be read before, or is None."""
        before = self._ahead if self.pending else set()
        self._ahead = None if before is None or ahead is None else before | ahead
        self.pending.update(dict.fromkeys(caches, PendingPurge(next(self._numbers), now)))

    def hold_back_reads(self, digest: bytes) -> bool:
        """Return whether a read from the store could show a value that a copy of this key still lacks."""
        return bool(self.pending) and (self._ahead is None or digest in self._ahead)

    def confirm(self, cache: CacheId, purge: PendingPurge) -> None:
        """Record that the cache's agent has carried out this purge."""
        if self.pending.get(cache) == purge:
            del self.pending[cache]

    def forget(self, cache: CacheId) -> None:
        """Stop waiting for a cache that is out of service."""
        self.pending.pop(cache, None)

    def are_older_than(self, seconds: float, now: float) -> bool:
        return all(now - purge.since > seconds for purge in self.pending.values())
