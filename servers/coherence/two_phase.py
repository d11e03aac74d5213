"""The two-phase protocol (paper, section 4.3), without I/O.

One rule carries it: a write goes to the store only while no copy of its key can be valid. The store
keeps its commands in order, so a fill that is queued behind a write sees that write.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable

from distcache.core.protocol import slots, wire
from distcache.core.protocol.messages import CacheId, DirectoryEntry, EvictionReason
from distcache.core.protocol.wire import Packet, Status
from distcache.servers.coherence.directory import Copies, Holder, Round
from distcache.servers.coherence.timers import Alarms
from distcache.servers.outbox import Outbox
from distcache.servers.stores.base import Fill, StoreResult

# A write counts once more for each 16 KiB of its value.
MAX_WAITING_WRITES = 4096
# Far below wire.WRITE_MEMORY, so that a waiting duplicate cannot outlive the record of its original.
WRITE_PATIENCE = 5.0
# Copies are invalidated this long before their key expires.
EXPIRY_LEAD = 0.1


class Coherence:
    def __init__(self, out: Outbox, wall: Callable[[], float]) -> None:
        self.leaf = 0
        self.held: dict[bytes, Copies] = {}
        # Of all keys together.
        self.holders = 0
        # Copies that will not be filled, until their agents have heard so.
        self.unwanted: defaultdict[CacheId, dict[DirectoryEntry, EvictionReason]] = defaultdict(dict)
        # Keys that are not worth their coherence.
        self.no_cache: frozenset[bytes] = frozenset()
        # When `tick` has work next, or earlier.
        self.wake_at = math.inf
        self._out = out
        self._wall = wall
        self._alarms = Alarms()
        self._asking: list[Copies] = []
        self._in_round: dict[bytes, Copies] = {}
        self._waiting = 0

    @property
    def busy(self) -> bool:
        """Whether a round is under way."""
        return bool(self._in_round)

    def register(self, cache: CacheId, width: int, holding: DirectoryEntry, key: bytes | None) -> None:
        copies = self.held.setdefault(holding.digest, Copies(holding.digest, key))
        holder = Holder(cache, holding.generation)
        self.holders += holder not in copies.holders
        copies.holders[holder] = width
        if holding.digest in self.no_cache:
            self.dismiss(copies, copies.holders, EvictionReason.WRITE_HEAVY)
        self._refill(copies)
        if copies.key is None and self.part(holding.digest) is not None:
            self._ring_at(holding.digest, 0.0)

    def part(self, digest: bytes) -> bytes | None:
        """What the slot of that digest should hold, if it is a part of a held key's value."""
        for index, owner in enumerate(slots.part_digests(digest)):
            if owner in self.held and index < len(self.held[owner].parts):
                return self.held[owner].parts[index]
        return None

    def set_no_cache(self, digests: Iterable[bytes]) -> None:
        self.no_cache = frozenset(digests)
        for digest in sorted(self.no_cache & self.held.keys()):
            self.dismiss(self.held[digest], self.held[digest].holders, EvictionReason.WRITE_HEAVY)

    def unregister(self, cache: CacheId, holding: DirectoryEntry) -> None:
        self.unwanted.get(cache, {}).pop(holding, None)
        copies = self.held.get(holding.digest)
        if copies is None:
            return
        holder = Holder(cache, holding.generation)
        self.holders -= copies.holders.pop(holder, None) is not None
        if copies.round is not None:
            copies.round.awaited.discard(holder)
            self._settle(copies)
        if not copies.holders:
            del self.held[holding.digest]
            self._alarms.cancel(holding.digest)

    def forget(self, cache: CacheId) -> None:
        for holding in self.directory_of(cache):
            self.unregister(cache, holding)
        self.unwanted.pop(cache, None)

    def dismiss(self, copies: Copies, holders: Iterable[Holder], reason: EvictionReason) -> None:
        """They count as holders until their agents have evicted the key."""
        for holder in holders:
            self.unwanted[holder.cache][DirectoryEntry(copies.digest, holder.generation)] = reason
            self._out.calls.add(holder.cache)

    def evictions(self, cache: CacheId) -> dict[EvictionReason, list[DirectoryEntry]]:
        """Return what the cache's agent has yet to be told to evict."""
        by_reason: dict[EvictionReason, list[DirectoryEntry]] = {}
        for holding, reason in sorted(self.unwanted.get(cache, {}).items()):
            by_reason.setdefault(reason, []).append(holding)
        return by_reason

    def directory_of(self, cache: CacheId) -> list[DirectoryEntry]:
        return [
            DirectoryEntry(digest, holder.generation)
            for digest, copies in self.held.items()
            for holder in copies.holders
            if holder.cache == cache
        ]

    def abandon(self, reason: str) -> None:
        """Forget every copy. The caller admits no write until the caches have been swept."""
        for copies in self._in_round.values():
            for request, _ in copies.writes.values():
                self._out.refuse(request, Status.RETRY, reason)
        self.held.clear()
        self.unwanted.clear()
        self._in_round.clear()
        self._alarms = Alarms()
        self.holders = self._waiting = 0

    def learn_key(self, copies: Copies, key: bytes) -> None:
        copies.key = key
        self._refill(copies)

    def write(self, copies: Copies, request: Packet, now: float) -> None:
        if not copies.may_be_valid:
            self._out.commands.append(request)
            self._refill(copies)
            return
        identity = (request.client, request.sequence)
        if identity in copies.writes:
            return
        if self._waiting >= MAX_WAITING_WRITES:
            self._out.shed(request, "too many writes are waiting for the switches")
            return
        self._waiting += _weight(request)
        copies.writes[identity] = (request, now + WRITE_PATIENCE)
        self._invalidate(copies, now)

    def asked(self, now: float) -> None:
        """The fills in the outbox go to the store."""
        while self._asking:
            self._asking.pop().asked = now

    def filled(self, fill: Fill, outcome: StoreResult, now: float) -> None:
        copies = self.held.get(fill.digest)
        if copies is None or copies.fill is not fill:
            return
        copies.fill = None
        status, value, lifetime = outcome
        if status > Status.ABSENT:
            self.dismiss(copies, copies.holders, EvictionReason.FILL_FAILED)
        elif len(value) > slots.MAX_CACHED:
            self.dismiss(copies, copies.holders, EvictionReason.TOO_LONG)
        elif lifetime is None:
            self._alarms.cancel(copies.digest)
            self._publish(copies, value if status == Status.OK else None, None, now)
        elif (left := copies.asked + lifetime / 1000 - now) > 2 * EXPIRY_LEAD:
            self._ring_at(copies.digest, now + left - EXPIRY_LEAD)
            self._publish(copies, value, self._wall() + left, now)
        elif copies.may_be_valid:
            self._invalidate(copies, now)
        else:
            # By then the key is gone, and its absence can be cached.
            self._ring_at(copies.digest, now + (lifetime + 2) / 1000)

    def _publish(self, copies: Copies, value: bytes | None, deadline: float | None, now: float) -> None:
        if value is None or (deadline is None and len(value) <= slots.SLOT_BYTES):
            copies.parts = []
            self._update(copies, value, False, now)
            return
        copies.parts = slots.split(value)
        for digest, part in zip(slots.part_digests(copies.digest), copies.parts, strict=False):
            if digest in self.held:
                self._update(self.held[digest], part, False, now)
        self._update(copies, slots.seal(value, deadline), True, now)

    def acknowledged(self, packet: Packet) -> None:
        stamp, tour = wire.decode_coherence(packet)
        self._out.counters["leaf_tours"] += not tour.spine_generation
        copies = self.held.get(packet.digest)
        if copies is not None and copies.round is not None:
            copies.round.acknowledge(stamp, tour)
            self._settle(copies)

    def tick(self, now: float) -> None:
        for digest in self._alarms.take_due(now):
            copies = self.held[digest]
            if copies.key is None:
                if (part := self.part(digest)) is not None:
                    self._update(copies, part, False, now)
            elif copies.may_be_valid:
                self._invalidate(copies, now)
            else:
                self._refill(copies)
        for copies in self._in_round.values():
            if copies.round is not None and copies.round.due <= now:
                self._out.counters["resends"] += 1
                self._out.datagrams += copies.round.packets(copies.digest, self.leaf, now)
                for identity, (request, deadline) in list(copies.writes.items()):
                    if deadline <= now:
                        del copies.writes[identity]
                        self._waiting -= _weight(request)
                        self._out.refuse(request, Status.RETRY, "a switch that holds the key does not answer")
        resends = (copies.round.due for copies in self._in_round.values() if copies.round is not None)
        self.wake_at = min(self._alarms.first, min(resends, default=math.inf))

    def _invalidate(self, copies: Copies, now: float) -> None:
        if not copies.invalidating:
            copies.fill = None
            copies.version += 1
            self._out.counters["invalidations"] += 1
            self._begin(copies, Round(wire.invalid_stamp(copies.version), None, set(copies.holders)), now)

    def _update(self, copies: Copies, content: bytes | None, sealed: bool, now: float) -> None:
        # The last version is kept for an invalidation. Eviction then ends the tenancies, and the count.
        usable, blocks = copies.version + 1 < wire.MAX_VERSION, content or b""
        takers = {holder for holder, width in copies.holders.items() if usable and len(blocks) <= width}
        reason = EvictionReason.TOO_LONG if usable else EvictionReason.VERSIONS_USED
        self.dismiss(copies, copies.holders.keys() - takers, reason)
        if takers:
            copies.version += 1
            copies.may_be_valid = True
            stamp = wire.valid_stamp(copies.version, content, sealed)
            self._out.counters["updates"] += 1
            self._begin(copies, Round(stamp, blocks.ljust(max(copies.holders.values()), b"\0"), takers), now)

    def _ring_at(self, digest: bytes, time: float) -> None:
        self._alarms.set(digest, time)
        self.wake_at = min(self.wake_at, time)

    def _begin(self, copies: Copies, round_: Round, now: float) -> None:
        copies.round = round_
        self._in_round[copies.digest] = copies
        self._out.datagrams += round_.packets(copies.digest, self.leaf, now)
        self.wake_at = min(self.wake_at, round_.due)

    def _settle(self, copies: Copies) -> None:
        """End the round if nobody is awaited. An invalidation's end lets the writes through."""
        if copies.round is None or copies.round.awaited:
            return
        invalidated = copies.invalidating
        copies.round = None
        del self._in_round[copies.digest]
        if invalidated:
            copies.may_be_valid = False
            for request, _ in copies.writes.values():
                self._out.commands.append(request)
                self._waiting -= _weight(request)
            copies.writes.clear()
            self._refill(copies)

    def _refill(self, copies: Copies) -> None:
        if copies.digest in self.no_cache:
            copies.fill = None
        elif copies.key is not None and copies.holders and not copies.invalidating:
            copies.fill = Fill(copies.digest, copies.key)
            self._out.commands.append(copies.fill)
            self._asking.append(copies)


def _weight(write: Packet) -> int:
    return 1 + (len(write.value) >> 14)
