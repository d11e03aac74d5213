"""The two-phase protocol (paper, section 4.3), without I/O.

One rule carries it: a write goes to the store only while no copy of its key can be valid. The store
keeps its commands in order, so a fill that is queued behind a write sees that write.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from distcache.core import wire
from distcache.core.messages import CacheId, Holding
from distcache.core.wire import Packet, Status
from distcache.servers.copies import Copies, Holder, Round
from distcache.servers.store import Command, Fill, Outcome

MAX_WAITING_WRITES = 4096
# Far below wire.WRITE_MEMORY, so that a waiting duplicate cannot outlive the record of its original.
WRITE_PATIENCE = 5.0


@dataclass
class Outbox:
    """What the shim wants done. Its driver empties the lists."""

    datagrams: list[bytes] = field(default_factory=list)
    commands: list[Command] = field(default_factory=list)
    # Caches whose agent has to be called.
    calls: set[CacheId] = field(default_factory=set)
    counters: Counter[str] = field(default_factory=Counter)

    def refuse(self, request: Packet, status: Status, reason: str) -> None:
        self.counters["refused"] += 1
        self.datagrams.append(wire.reply(request, status, reason.encode()))

    def shed(self, request: Packet, reason: str) -> None:
        self.counters["shed_requests"] += 1
        self.refuse(request, Status.RETRY, reason)


class Coherence:
    def __init__(self, out: Outbox) -> None:
        self.leaf = 0
        self.held: dict[bytes, Copies] = {}
        # Of all keys together.
        self.holders = 0
        # Copies that will not be filled, until their agents have heard so.
        self.unwanted: defaultdict[CacheId, set[Holding]] = defaultdict(set)
        # Keys that are not worth their coherence.
        self.shunned: frozenset[bytes] = frozenset()
        self._out = out
        self._in_round: dict[bytes, Copies] = {}
        self._waiting = 0

    @property
    def busy(self) -> bool:
        """Whether `tick` has work."""
        return bool(self._in_round)

    def hold(self, cache: CacheId, width: int, holding: Holding, key: bytes | None) -> None:
        copies = self.held.setdefault(holding.digest, Copies(holding.digest, key))
        holder = Holder(cache, holding.tenancy)
        self.holders += holder not in copies.holders
        copies.holders[holder] = width
        if holding.digest in self.shunned:
            self.dismiss(copies, copies.holders)
        self._refill(copies)

    def shun(self, digests: Iterable[bytes]) -> None:
        self.shunned = frozenset(digests)
        for digest in sorted(self.shunned & self.held.keys()):
            self.dismiss(self.held[digest], self.held[digest].holders)

    def release(self, cache: CacheId, holding: Holding) -> None:
        self.unwanted.get(cache, set()).discard(holding)
        copies = self.held.get(holding.digest)
        if copies is None:
            return
        holder = Holder(cache, holding.tenancy)
        self.holders -= copies.holders.pop(holder, None) is not None
        if copies.round is not None:
            copies.round.awaited.discard(holder)
            self._settle(copies)
        if not copies.holders:
            del self.held[holding.digest]

    def forget(self, cache: CacheId) -> None:
        for holding in self.holdings(cache):
            self.release(cache, holding)
        self.unwanted.pop(cache, None)

    def dismiss(self, copies: Copies, holders: Iterable[Holder]) -> None:
        """They count as holders until their agents have evicted the key."""
        for holder in holders:
            self.unwanted[holder.cache].add(Holding(copies.digest, holder.tenancy))
            self._out.calls.add(holder.cache)

    def holdings(self, cache: CacheId) -> list[Holding]:
        return [
            Holding(digest, holder.tenancy)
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
        self._waiting += 1
        copies.writes[identity] = (request, now + WRITE_PATIENCE)
        if not copies.invalidating:
            copies.fill = None
            copies.version += 1
            self._out.counters["invalidations"] += 1
            self._begin(copies, Round(wire.invalid_stamp(copies.version), None, set(copies.holders)), now)

    def filled(self, fill: Fill, outcome: Outcome, now: float) -> None:
        copies = self.held.get(fill.digest)
        if copies is None or copies.fill is not fill:
            return
        copies.fill = None
        # The last version is kept for an invalidation. Eviction then ends the tenancies, and the count.
        usable = outcome.status in (Status.OK, Status.ABSENT) and copies.version + 1 < wire.MAX_VERSION
        takers = {
            holder for holder, width in copies.holders.items() if usable and len(outcome.value) <= width
        }
        self.dismiss(copies, copies.holders.keys() - takers)
        if takers:
            copies.version += 1
            copies.may_be_valid = True
            stamp = wire.valid_stamp(copies.version, outcome.value if outcome.status == Status.OK else None)
            self._out.counters["updates"] += 1
            self._begin(
                copies, Round(stamp, outcome.value.ljust(max(copies.holders.values()), b"\0"), takers), now
            )

    def acknowledged(self, packet: Packet) -> None:
        stamp, tour = wire.decode_coherence(packet)
        copies = self.held.get(packet.digest)
        if copies is not None and copies.round is not None:
            copies.round.acknowledge(stamp, tour)
            self._settle(copies)

    def tick(self, now: float) -> None:
        for copies in self._in_round.values():
            if copies.round is not None and copies.round.due <= now:
                self._out.counters["resends"] += 1
                self._out.datagrams += copies.round.packets(copies.digest, self.leaf, now)
                for identity, (request, deadline) in list(copies.writes.items()):
                    if deadline <= now:
                        del copies.writes[identity]
                        self._waiting -= 1
                        self._out.refuse(request, Status.RETRY, "a switch that holds the key does not answer")

    def _begin(self, copies: Copies, round_: Round, now: float) -> None:
        copies.round = round_
        self._in_round[copies.digest] = copies
        self._out.datagrams += round_.packets(copies.digest, self.leaf, now)

    def _settle(self, copies: Copies) -> None:
        """End the round if nobody is awaited. An invalidation's end lets the writes through."""
        if copies.round is None or copies.round.awaited:
            return
        invalidated = copies.invalidating
        copies.round = None
        del self._in_round[copies.digest]
        if invalidated:
            copies.may_be_valid = False
            self._out.commands += [request for request, _ in copies.writes.values()]
            self._waiting -= len(copies.writes)
            copies.writes.clear()
            self._refill(copies)

    def _refill(self, copies: Copies) -> None:
        if copies.digest in self.shunned:
            copies.fill = None
        elif copies.key is not None and copies.holders and not copies.invalidating:
            copies.fill = Fill(copies.digest, copies.key)
            self._out.commands.append(copies.fill)
