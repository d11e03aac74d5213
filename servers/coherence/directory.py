"""The directory: which caches hold which of a shim's keys, and which copies are to be evicted."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from distcache.core.protocol import slots, wire
from distcache.core.protocol.messages import CacheId, DirectoryEntry, EvictionReason, Layer
from distcache.servers.coherence.hints import CROWDED_SECONDS, MissBudget
from distcache.servers.coherence.rounds import Holder, Round
from distcache.servers.outbox import Outbox
from distcache.servers.stores.base import Fill


class CachedKey(ABC):
    """The directory's record of a key that some switch holds. Each protocol adds its own state."""

    def __init__(self, digest: bytes, key: bytes | None) -> None:
        self.digest = digest
        # Agents know only the digest, so the key may be unknown until the next request for it.
        self.key = key
        # Each holder, with the longest value that it can store.
        self.holders: dict[Holder, int] = {}
        # Whether the key's leaf is not among them.
        self.is_spine_only = False
        self.misses = MissBudget()
        # It grows from round to round. A switch ignores a packet whose stamp is not above its own.
        self.version = 0
        self.round: Round | None = None
        # The one fill whose result counts.
        self.fill: Fill | None = None
        # When that fill went to the store. A lifetime is counted from then, so it ends early and never late.
        self.fill_sent_at = 0.0
        # The parts of the last value that was sent, if it is wider than a slot (core/protocol/slots.py).
        self.parts: list[bytes] = []

    @property
    @abstractmethod
    def is_served(self) -> bool:
        """Whether its copies are meant to answer reads."""

    @property
    @abstractmethod
    def is_invalid(self) -> bool:
        """Whether no copy answers reads, and none will before another fill."""

    @property
    def width(self) -> int:
        """The width of its widest holder."""
        return max(self.holders.values(), default=0)

    @property
    def has_versions_left(self) -> bool:
        """Whether it can be updated again. The last version is kept for an invalidation."""
        return self.version + 1 < wire.MAX_VERSION


Key = TypeVar("Key", bound=CachedKey)


class Directory(ABC, Generic[Key]):
    """A copy is in the directory from before it can be valid until after its table entry is gone."""

    def __init__(self, out: Outbox) -> None:
        # Is told of each digest that enters the directory or leaves it.
        self.watch_key: Callable[[bytes, bool], None] = lambda *_: None
        # Every key that a switch holds, by its digest.
        self.directory: dict[bytes, Key] = {}
        # The holders of all keys together.
        self.holder_count = 0
        # Keys that are written too often for caching to pay.
        self.no_cache: frozenset[bytes] = frozenset()
        # The caches whose programs do not know REPLACE packets.
        self.without_replace: set[CacheId] = set()
        self._out = out
        self._leaf_crowded_until = 0.0
        # The copies that their agents have yet to evict.
        self._evictions: defaultdict[CacheId, dict[DirectoryEntry, EvictionReason]] = defaultdict(dict)

    @abstractmethod
    def _new_key(self, digest: bytes, key: bytes | None) -> Key: ...

    @abstractmethod
    def _holder_added(self, cached: Key) -> None: ...

    @abstractmethod
    def _holder_removed(self, cached: Key, holder: Holder, now: float) -> None:
        """Stop waiting for a holder. If it was the last, the key has left the directory."""

    def register(self, cache: CacheId, width: int, entry: DirectoryEntry, key: bytes | None) -> None:
        """Add a holder, whose slot is invalid so far, and fill it if the key is known."""
        if (cached := self.directory.get(entry.digest)) is None:
            cached = self.directory[entry.digest] = self._new_key(entry.digest, key)
            self.watch_key(entry.digest, True)
        holder = Holder(cache, entry.generation)
        self.holder_count += holder not in cached.holders
        cached.holders[holder] = width
        cached.is_spine_only = _is_spine_only(cached)
        if entry.digest in self.no_cache:
            self.evict(cached, cached.holders, EvictionReason.WRITE_HEAVY)
        self._holder_added(cached)

    def unregister(self, cache: CacheId, entry: DirectoryEntry, now: float) -> None:
        """Remove a holder that can no longer answer for the key."""
        asked_for = self._evictions.get(cache, {}).pop(entry, None)
        cached, holder = self.directory.get(entry.digest), Holder(cache, entry.generation)
        if cached is None or cached.holders.pop(holder, None) is None:
            return
        if cache.layer == Layer.LEAF and asked_for is None:
            self._leaf_crowded_until = now + CROWDED_SECONDS
        self.holder_count -= 1
        cached.is_spine_only = _is_spine_only(cached)
        if not cached.holders:
            del self.directory[entry.digest]
            self.watch_key(entry.digest, False)
        self._holder_removed(cached, holder, now)

    def needs_hint(self, cached: Key, misses: int, now: float) -> bool:
        """Count these misses of a key, and return whether its reply should send its reads to the spine."""
        return cached.is_spine_only and (
            cached.misses.is_spent(misses, now) or now < self._leaf_crowded_until
        )

    def directory_of(self, cache: CacheId) -> list[DirectoryEntry]:
        return [
            DirectoryEntry(digest, holder.generation)
            for digest, cached in self.directory.items()
            for holder in cached.holders
            if holder.cache == cache
        ]

    def forget(self, cache: CacheId, now: float) -> None:
        """Unregister all that a cache holds, once it is out of service."""
        for entry in self.directory_of(cache):
            self.unregister(cache, entry, now)
        self._evictions.pop(cache, None)
        self.without_replace.discard(cache)

    def part(self, digest: bytes) -> bytes | None:
        """Return what the slot of that digest should hold, if it is a part of a cached key's wide value."""
        # The mapping is its own inverse: part n of the digest of part n is the key's digest.
        for index, owner in enumerate(slots.part_digests(digest)):
            if owner in self.directory and index < len(self.directory[owner].parts):
                return self.directory[owner].parts[index]
        return None

    def evict(self, cached: Key, holders: Iterable[Holder], reason: EvictionReason) -> None:
        """Ask for these copies to be evicted. They stay in the directory until their agents have done so."""
        for holder in holders:
            self._evictions[holder.cache][DirectoryEntry(cached.digest, holder.generation)] = reason
            self._out.calls.add(holder.cache)

    def evictions(self, cache: CacheId) -> dict[EvictionReason, list[DirectoryEntry]]:
        """Return what the cache's agent has yet to evict."""
        by_reason: dict[EvictionReason, list[DirectoryEntry]] = {}
        for entry, reason in sorted(self._evictions.get(cache, {}).items()):
            by_reason.setdefault(reason, []).append(entry)
        return by_reason

    def set_no_cache(self, digests: Iterable[bytes]) -> None:
        """Replace the no-cache list, and evict the keys on it."""
        self.no_cache = frozenset(digests)
        for digest in sorted(self.no_cache & self.directory.keys()):
            self.evict(self.directory[digest], self.directory[digest].holders, EvictionReason.WRITE_HEAVY)


def _is_spine_only(cached: CachedKey) -> bool:
    return all(holder.cache.layer == Layer.SPINE for holder in cached.holders)
