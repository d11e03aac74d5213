"""What both coherence protocols do in the same way: fills, expiry, wide values, and sending rounds.

A fill reads a key from the store on behalf of the switches. The store keeps its commands in order, so a fill
that is queued behind a write sees that write.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable

from distcache.core.protocol import slots, wire
from distcache.core.protocol.messages import EvictionReason
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.servers.coherence.directory import Directory, Key
from distcache.servers.coherence.rounds import Content, Holder, Round
from distcache.servers.coherence.timers import Timers
from distcache.servers.outbox import Outbox
from distcache.servers.responder import Responder
from distcache.servers.stores.base import Fill, StoreResult

# The most requests that may wait for coherence. One counts once more for each 16 KiB of its value. Reads are
# shed once half as many wait, since a hot key whose round is stuck would otherwise shut all writes out.
MAX_WAITING = 4096
# Copies are invalidated this long before their key expires.
EXPIRY_LEAD = 0.1
SILENT_SWITCH = "a switch that holds the key does not answer"

_COUNTERS = {Op.INVALIDATE: "invalidations", Op.UPDATE: "updates", Op.REPLACE: "replacements"}


class Coherence(Directory[Key]):
    """Events come in through its methods, and packets, store commands and evictions go to the outbox."""

    def __init__(self, out: Outbox, responder: Responder, wall: Callable[[], float]) -> None:
        super().__init__(out)
        # The node number of this server's leaf.
        self.leaf = 0
        # The widest slots that a packet may pass on its way to the holders, or zero if all are alike.
        self.fabric_width = 0
        # When `tick` has work next, or earlier.
        self.wake_at = math.inf
        # By digest. They go to the store behind the outbox's commands, so a burst of writes needs only one.
        self.unsent_fills: dict[bytes, Fill] = {}
        # The digests of the keys whose store may have a write that a copy lacks.
        self.behind_store: set[bytes] = set()
        self._responder = responder
        self._wall = wall
        self._timers = Timers()
        self._suspended = Counter[bytes]()
        self._in_round: dict[bytes, Key] = {}
        # The weight of the requests that wait.
        self._waiting = 0

    # What a protocol decides.

    @abstractmethod
    def submit(self, cached: Key, request: Packet, now: float) -> None:
        """Take a read or a write of a key in the directory. The responder answers it, sooner or later."""

    @abstractmethod
    def note_change(self, cached: Key, now: float) -> None:
        """Remove the copies' present value, and give them that of a new fill. The key must be known."""

    @abstractmethod
    def filled(self, fill: Fill, result: StoreResult, now: float) -> None:
        """Act on the result of a fill, which may no longer count."""

    @abstractmethod
    def abandon(self, reason: str) -> set[bytes]:
        """Refuse all that waits, and return the digests of the keys whose store may be ahead of a copy.

        The object is of no further use. The caller must have the caches purged.
        """

    @abstractmethod
    def _refill(self, cached: Key) -> None:
        """See to it that a fill gives the key's holders the store's value."""

    @abstractmethod
    def _update_part(self, part: Key, content: Content, now: float) -> None:
        """Update the slots of one part of a wide value. Readers check parts, so any order will do."""

    @abstractmethod
    def _expiry_due(self, cached: Key, now: float) -> None:
        """Follow a key that is about to expire or has done so."""

    @abstractmethod
    def _round_ended(self, cached: Key, round_: Round, now: float) -> None:
        """Go on, since every holder of the round has acknowledged it or has left the directory."""

    @abstractmethod
    def _round_overdue(self, cached: Key, round_: Round, now: float) -> None:
        """Send the round again, or another in its place."""

    # Events.

    def learn_key(self, cached: Key, key: bytes) -> None:
        """Take note of the key that a request has shown for a digest, which makes a fill possible."""
        cached.key = key
        self._refill(cached)

    def suspend(self, cached: Key, key: bytes, now: float) -> None:
        """Have the key's copies invalidated, and keep them so until `resume` has been called as often."""
        cached.key = key
        self._suspended[cached.digest] += 1
        if self._suspended[cached.digest] == 1 and not cached.is_invalid:
            self.note_change(cached, now)

    def resume(self, digest: bytes) -> None:
        self._suspended[digest] -= 1
        if not self._suspended[digest]:
            del self._suspended[digest]
            if (cached := self.directory.get(digest)) is not None and cached.key is not None:
                self._refill(cached)

    def take_fills(self, now: float) -> Iterable[Fill]:
        """Return the fills to send to the store now, behind all other commands."""
        fills, self.unsent_fills = self.unsent_fills, {}
        self._out.counters["fills"] += len(fills)
        for digest in fills.keys() & self.directory.keys():
            self.directory[digest].fill_sent_at = now
        return fills.values()

    def acknowledged(self, packet: Packet, now: float) -> None:
        stamp, path = wire.decode_coherence(packet)
        self._out.counters["leaf_tours"] += not path.spine_generation
        cached = self.directory.get(packet.digest)
        if cached is not None and cached.round is not None:
            cached.round.acknowledge(stamp, path)
            self._end_if_acknowledged(cached, now)

    def tick(self, now: float) -> None:
        """Act on the timers and the rounds that are due."""
        for digest in self._timers.take_due(now):
            if (cached := self.directory[digest]).key is not None:
                self._expiry_due(cached, now)
            elif (part := self.part(digest)) is not None:
                self._update_part(cached, Content(part), now)
        for cached in list(self._in_round.values()):
            if cached.round is not None and cached.round.resend_at <= now:
                self._out.counters["resends"] += 1
                self._round_overdue(cached, cached.round, now)
        resends = (cached.round.resend_at for cached in self._in_round.values() if cached.round is not None)
        self.wake_at = min(self._timers.first, min(resends, default=math.inf))

    def _holder_added(self, cached: Key) -> None:
        if cached.key is not None:
            self._refill(cached)
        elif self.part(cached.digest) is not None:
            self._set_timer(cached.digest, 0.0)

    def _holder_removed(self, cached: Key, holder: Holder, now: float) -> None:
        if cached.round is not None:
            cached.round.awaited.discard(holder)
            self._end_if_acknowledged(cached, now)
        if not cached.holders:
            self._timers.cancel(cached.digest)

    # Fills.

    def _queue_fill(self, cached: Key) -> None:
        assert cached.key is not None
        cached.fill = self.unsent_fills.setdefault(cached.digest, Fill(cached.digest, cached.key))

    def _content_of(self, cached: Key, result: StoreResult, now: float) -> Content | None:
        """Return what the key's slots should hold after this fill, or None if they must not answer.

        It also asks for the eviction of a key that cannot be cached, sets the key's timer, and updates the
        slots of a wide value's parts.
        """
        status, value, lifetime = result
        if cached.digest in self._suspended:
            return None
        if status > Status.ABSENT:
            self.evict(cached, cached.holders, EvictionReason.FILL_FAILED)
        elif len(value) > slots.longest_value(cached.width, expires=lifetime is not None):
            self.evict(cached, cached.holders, EvictionReason.TOO_LONG)
        elif lifetime is None:
            self._timers.cancel(cached.digest)
            return self._pack(cached, value if status == Status.OK else None, None, now)
        elif (left := cached.fill_sent_at + lifetime / 1000 - now) > 2 * EXPIRY_LEAD:
            self._set_timer(cached.digest, now + left - EXPIRY_LEAD)
            return self._pack(cached, value, self._wall() + left, now)
        else:
            # The key is about to expire. By then it is gone, and its absence can be cached.
            self._set_timer(cached.digest, now + (lifetime + 2) / 1000)
        return None

    def _pack(self, cached: Key, value: bytes | None, deadline: float | None, now: float) -> Content:
        """Return the content of the key's own slot. A wide or expiring value goes in an envelope.

        It is made for the widest holder. A narrower one that cannot take it is evicted, and so passes its
        reads on, which costs the others less than the parts would.
        """
        width = max(slots.SLOT_BYTES, cached.width)
        if value is None or (deadline is None and len(value) <= width):
            cached.parts = []
            return Content(value)
        cached.parts = slots.split(value, width)
        for digest, part in zip(slots.part_digests(cached.digest), cached.parts, strict=False):
            if digest in self.directory:
                self._update_part(self.directory[digest], Content(part), now)
        return Content(slots.pack_envelope(value, deadline, width), is_envelope=True)

    def _takers(self, cached: Key, content: Content) -> set[Holder]:
        """Return the holders that can take the content, and ask for the eviction of the others."""
        if not cached.has_versions_left:
            # Its next insertion gets a new slot generation, and starts the count again.
            self.evict(cached, cached.holders, EvictionReason.VERSIONS_USED)
            return set()
        takers = {holder for holder, width in cached.holders.items() if len(content.data or b"") <= width}
        self.evict(cached, cached.holders.keys() - takers, EvictionReason.TOO_LONG)
        return takers

    # Rounds and timers.

    def _begin_round(self, cached: Key, round_: Round, now: float) -> None:
        """Send a round, which takes the place of any that is under way."""
        self._out.counters[_COUNTERS[round_.op]] += 1
        cached.round, self._in_round[cached.digest] = round_, cached
        self._send(cached, round_, now)

    def _send(self, cached: Key, round_: Round, now: float) -> None:
        self._out.datagrams += round_.packets(
            cached.digest, self.leaf, max(self.fabric_width, cached.width), now
        )
        self.wake_at = min(self.wake_at, round_.resend_at)

    def _end_if_acknowledged(self, cached: Key, now: float) -> None:
        if (round_ := cached.round) is not None and not round_.awaited:
            self._end_round(cached)
            self._round_ended(cached, round_, now)

    def _end_round(self, cached: Key) -> None:
        cached.round = None
        del self._in_round[cached.digest]

    def _set_timer(self, digest: bytes, time: float) -> None:
        self._timers.set(digest, time)
        self.wake_at = min(self.wake_at, time)

    # Waiting requests.

    def _admit(self, request: Packet) -> bool:
        """Count a request among those that wait, or shed it. Return whether it may wait."""
        if self._waiting >= (MAX_WAITING // 2 if request.op in wire.READ_OPS else MAX_WAITING):
            self._out.counters["shed_requests"] += 1
            self._responder.refuse(request, Status.RETRY, "too many requests are waiting for the switches")
            return False
        self._waiting += weight_of(request)
        return True


def weight_of(request: Packet) -> int:
    return 1 + (len(request.value) >> 14)
