"""The two-phase protocol for all of a shim's keys: invalidate the copies, write the store, update the copies.

A fill reads a key from the store on behalf of the switches, and its result becomes an update. The store keeps
its commands in order, so a fill that is queued behind a write sees that write.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable

from distcache.core.protocol import slots, wire
from distcache.core.protocol.messages import CacheId, DirectoryEntry, EvictionReason
from distcache.core.protocol.wire import Packet, Status
from distcache.servers.coherence.key_state import CachedKey, KeyState, WaitingWrite
from distcache.servers.coherence.rounds import Holder, Round
from distcache.servers.coherence.timers import Timers
from distcache.servers.outbox import Outbox
from distcache.servers.stores.base import Fill, StoreResult

# A write counts once more for each 16 KiB of its value.
MAX_WAITING_WRITES = 4096
# It is far below wire.WRITE_RECORD_SECONDS, so a waiting duplicate cannot outlive its original's record.
WRITE_TIMEOUT = 5.0
# Copies are invalidated this long before their key expires.
EXPIRY_LEAD = 0.1


class Coherence:
    """Events come in through its methods, and packets, store commands and evictions go to the outbox."""

    def __init__(self, out: Outbox, wall: Callable[[], float]) -> None:
        # The node number of this server's leaf.
        self.leaf = 0
        # Every key that a switch holds, by its digest.
        self.directory: dict[bytes, CachedKey] = {}
        # The holders of all keys together.
        self.holder_count = 0
        # Keys that are written too often for caching to pay.
        self.no_cache: frozenset[bytes] = frozenset()
        # When `tick` has work next, or earlier.
        self.wake_at = math.inf
        self._out = out
        self._wall = wall
        self._timers = Timers()
        # The copies that their agents have yet to evict.
        self._evictions: defaultdict[CacheId, dict[DirectoryEntry, EvictionReason]] = defaultdict(dict)
        # The keys whose fills are still in the outbox.
        self._unsent_fills: list[CachedKey] = []
        self._in_round: dict[bytes, CachedKey] = {}
        self._waiting_weight = 0

    @property
    def busy(self) -> bool:
        """Whether a round is under way."""
        return bool(self._in_round)

    # The directory.

    def register(self, cache: CacheId, width: int, entry: DirectoryEntry, key: bytes | None) -> None:
        """Add a holder, whose slot is invalid so far, and fill it if the key is known."""
        cached = self.directory.setdefault(entry.digest, CachedKey(entry.digest, key))
        holder = Holder(cache, entry.generation)
        self.holder_count += holder not in cached.holders
        cached.holders[holder] = width
        if entry.digest in self.no_cache:
            self.evict(cached, cached.holders, EvictionReason.WRITE_HEAVY)
        self._refill(cached)
        if cached.key is None and self.part(entry.digest) is not None:
            self._set_timer(entry.digest, 0.0)

    def unregister(self, cache: CacheId, entry: DirectoryEntry) -> None:
        """Remove a holder that can no longer answer for the key. No round waits for it any longer."""
        self._evictions.get(cache, {}).pop(entry, None)
        cached = self.directory.get(entry.digest)
        if cached is None:
            return
        holder = Holder(cache, entry.generation)
        self.holder_count -= cached.holders.pop(holder, None) is not None
        if cached.round is not None:
            cached.round.awaited.discard(holder)
            self._finish_if_acknowledged(cached)
        if not cached.holders:
            del self.directory[entry.digest]
            self._timers.cancel(entry.digest)

    def directory_of(self, cache: CacheId) -> list[DirectoryEntry]:
        return [
            DirectoryEntry(digest, holder.generation)
            for digest, cached in self.directory.items()
            for holder in cached.holders
            if holder.cache == cache
        ]

    def forget(self, cache: CacheId) -> None:
        """Unregister all that a cache holds, once it is out of service."""
        for entry in self.directory_of(cache):
            self.unregister(cache, entry)
        self._evictions.pop(cache, None)

    def clear(self, reason: str) -> None:
        """Forget every copy, and refuse the waiting writes. The caller must have the caches purged."""
        for cached in self._in_round.values():
            for write in cached.waiting_writes.values():
                self._out.refuse(write.request, Status.RETRY, reason)
        self.directory.clear()
        self._evictions.clear()
        self._in_round.clear()
        self._timers = Timers()
        self.holder_count = self._waiting_weight = 0

    def part(self, digest: bytes) -> bytes | None:
        """Return what the slot of that digest should hold, if it is a part of a cached key's wide value."""
        # The mapping is its own inverse: part n of the digest of part n is the key's digest.
        for index, owner in enumerate(slots.part_digests(digest)):
            if owner in self.directory and index < len(self.directory[owner].parts):
                return self.directory[owner].parts[index]
        return None

    # Evictions.

    def evict(self, cached: CachedKey, holders: Iterable[Holder], reason: EvictionReason) -> None:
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

    # Events.

    def learn_key(self, cached: CachedKey, key: bytes) -> None:
        """Take note of the key that a request has shown for a digest, which makes a fill possible."""
        cached.key = key
        self._refill(cached)

    def write(self, cached: CachedKey, request: Packet, now: float) -> None:
        """Send a write to the store, at once if no copy is valid and otherwise after an invalidation."""
        if cached.state is KeyState.INVALID:
            self._out.commands.append(request)
            self._refill(cached)
            return
        identity = (request.client, request.sequence)
        if identity in cached.waiting_writes:
            return
        if self._waiting_weight >= MAX_WAITING_WRITES:
            self._out.shed(request, "too many writes are waiting for the switches")
            return
        if cached.is_served:
            self._invalidate(cached, now)
        self._waiting_weight += _weight(request)
        cached.waiting_writes[identity] = WaitingWrite(request, now + WRITE_TIMEOUT)

    def fills_sent(self, now: float) -> None:
        """Record that the fills in the outbox are going to the store."""
        while self._unsent_fills:
            self._unsent_fills.pop().fill_sent_at = now

    def filled(self, fill: Fill, result: StoreResult, now: float) -> None:
        """Update the copies with a fill's result, unless a write or a newer fill has overtaken it."""
        cached = self.directory.get(fill.digest)
        if cached is None or cached.fill is not fill:
            return
        cached.fill = None
        status, value, lifetime = result
        if status > Status.ABSENT:
            self.evict(cached, cached.holders, EvictionReason.FILL_FAILED)
        elif len(value) > slots.MAX_CACHED:
            self.evict(cached, cached.holders, EvictionReason.TOO_LONG)
        elif lifetime is None:
            self._timers.cancel(cached.digest)
            self._publish(cached, value if status == Status.OK else None, None, now)
        elif (left := cached.fill_sent_at + lifetime / 1000 - now) > 2 * EXPIRY_LEAD:
            self._set_timer(cached.digest, now + left - EXPIRY_LEAD)
            self._publish(cached, value, self._wall() + left, now)
        elif cached.is_served:
            self._invalidate(cached, now)
        else:
            # The key is about to expire. By then it is gone, and its absence can be cached.
            self._set_timer(cached.digest, now + (lifetime + 2) / 1000)

    def acknowledged(self, packet: Packet) -> None:
        stamp, path = wire.decode_coherence(packet)
        self._out.counters["leaf_tours"] += not path.spine_generation
        cached = self.directory.get(packet.digest)
        if cached is not None and cached.round is not None:
            cached.round.acknowledge(stamp, path)
            self._finish_if_acknowledged(cached)

    def tick(self, now: float) -> None:
        """Act on the timers that are due, resend the rounds that are, and time their writes out."""
        for digest in self._timers.take_due(now):
            self._on_timer(self.directory[digest], now)
        for cached in self._in_round.values():
            if cached.round is not None and cached.round.resend_at <= now:
                self._out.counters["resends"] += 1
                self._out.datagrams += cached.round.packets(cached.digest, self.leaf, now)
                self._time_out_writes(cached, now)
        resends = (cached.round.resend_at for cached in self._in_round.values() if cached.round is not None)
        self.wake_at = min(self._timers.first, min(resends, default=math.inf))

    def _on_timer(self, cached: CachedKey, now: float) -> None:
        """Fill a part that has just got a slot, or follow a key that is about to expire or has done so."""
        if cached.key is None:
            if (part := self.part(cached.digest)) is not None:
                self._update(cached, part, False, now)
        elif cached.is_served:
            self._invalidate(cached, now)
        else:
            self._refill(cached)

    def _time_out_writes(self, cached: CachedKey, now: float) -> None:
        for identity, (request, deadline) in list(cached.waiting_writes.items()):
            if deadline <= now:
                del cached.waiting_writes[identity]
                self._waiting_weight -= _weight(request)
                self._out.refuse(request, Status.RETRY, "a switch that holds the key does not answer")

    # Transitions.

    def _refill(self, cached: CachedKey) -> None:
        """Queue a fill, which replaces any earlier one. An invalidation does so itself when it ends."""
        if cached.digest in self.no_cache:
            cached.fill = None
        elif cached.key is not None and cached.holders and cached.state is not KeyState.INVALIDATING:
            cached.fill = Fill(cached.digest, cached.key)
            self._out.commands.append(cached.fill)
            self._unsent_fills.append(cached)

    def _publish(self, cached: CachedKey, value: bytes | None, deadline: float | None, now: float) -> None:
        """Update the key's slot, and those of its parts. A wide or expiring value goes in an envelope."""
        if value is None or (deadline is None and len(value) <= slots.SLOT_BYTES):
            cached.parts = []
            self._update(cached, value, False, now)
            return
        cached.parts = slots.split(value)
        for digest, part in zip(slots.part_digests(cached.digest), cached.parts, strict=False):
            if digest in self.directory:
                self._update(self.directory[digest], part, False, now)
        self._update(cached, slots.pack_envelope(value, deadline), True, now)

    def _update(self, cached: CachedKey, content: bytes | None, is_envelope: bool, now: float) -> None:
        """Update the holders that can take the content, and evict the others."""
        if not cached.has_versions_left:
            # Its next insertion gets a new slot generation, and starts the count again.
            self.evict(cached, cached.holders, EvictionReason.VERSIONS_USED)
            return
        wide_enough = {holder for holder, width in cached.holders.items() if len(content or b"") <= width}
        self.evict(cached, cached.holders.keys() - wide_enough, EvictionReason.TOO_LONG)
        if wide_enough:
            self._out.counters["updates"] += 1
            self._send(cached, cached.begin_update(content, is_envelope, wide_enough), now)

    def _invalidate(self, cached: CachedKey, now: float) -> None:
        self._out.counters["invalidations"] += 1
        self._send(cached, cached.begin_invalidation(), now)

    def _finish_if_acknowledged(self, cached: CachedKey) -> None:
        """End the round if it awaits nobody. After an invalidation the writes go ahead, then a fill."""
        if cached.round is None or cached.round.awaited:
            return
        del self._in_round[cached.digest]
        for request in cached.finish_round():
            self._out.commands.append(request)
            self._waiting_weight -= _weight(request)
        if cached.state is KeyState.INVALID:
            self._refill(cached)

    def _send(self, cached: CachedKey, round_: Round, now: float) -> None:
        self._in_round[cached.digest] = cached
        self._out.datagrams += round_.packets(cached.digest, self.leaf, now)
        self.wake_at = min(self.wake_at, round_.resend_at)

    def _set_timer(self, digest: bytes, time: float) -> None:
        self._timers.set(digest, time)
        self.wake_at = min(self.wake_at, time)


def _weight(write: Packet) -> int:
    return 1 + (len(write.value) >> 14)
