"""The paper's protocol for all of a shim's keys: invalidate the copies, write the store, then update them."""

from __future__ import annotations

from collections.abc import Callable

from distcache.core.protocol import wire
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.servers.coherence.base import SILENT_SWITCH, Coherence, weight_of
from distcache.servers.coherence.rounds import Content, Round
from distcache.servers.coherence.two_phase_key import KeyState, TwoPhaseKey, WaitingWrite
from distcache.servers.outbox import Outbox
from distcache.servers.responder import Responder
from distcache.servers.stores.base import Fill, StoreResult

# It is far below wire.WRITE_RECORD_SECONDS, so a waiting duplicate cannot outlive its original's record.
WRITE_TIMEOUT = 5.0
# A fill answers coalesced reads only if its key lives this many more milliseconds. That is longer than a
# store may take before it counts as lost.
_COALESCED_LIFETIME = 10_000


class TwoPhase(Coherence[TwoPhaseKey]):
    """No write has gone to the store since a key's current fill was sent."""

    def __init__(self, out: Outbox, responder: Responder, wall: Callable[[], float]) -> None:
        super().__init__(out, responder, wall)
        # The reads that a fill will answer too, by the fill's `id`.
        self._coalesced_reads: dict[int, list[Packet]] = {}

    def _new_key(self, digest: bytes, key: bytes | None) -> TwoPhaseKey:
        return TwoPhaseKey(digest, key)

    def submit(self, cached: TwoPhaseKey, request: Packet, now: float) -> None:
        if request.op not in wire.READ_OPS:
            self._write(cached, request, now)
        elif request.op != Op.GET or cached.fill is None:
            self._out.commands.append(request)
        # A hot key's reads would otherwise flood its store after each write, and delay the next fill.
        elif self._admit(request):
            self._coalesced_reads.setdefault(id(cached.fill), []).append(request)

    def _write(self, cached: TwoPhaseKey, request: Packet, now: float) -> None:
        """Send a write to the store, at once if no copy is valid and otherwise after an invalidation."""
        if cached.state is KeyState.INVALID:
            self._out.commands.append(request)
            self._refill(cached)
        elif self._admit(request):
            if cached.is_served:
                self._begin_round(cached, cached.begin_invalidation(), now)
            cached.waiting_writes.append(WaitingWrite(request, now + WRITE_TIMEOUT))

    def note_change(self, cached: TwoPhaseKey, now: float) -> None:
        self._expiry_due(cached, now)

    def filled(self, fill: Fill, result: StoreResult, now: float) -> None:
        """Update the copies with a fill's result, unless a write or a newer fill has overtaken it."""
        for read in self._coalesced_reads.pop(id(fill), ()):
            self._waiting -= weight_of(read)
            # A read that came late may have begun after the key had expired, so it asks the store itself.
            if result.lifetime is not None and result.lifetime < _COALESCED_LIFETIME:
                self._out.commands.append(read)
            else:
                self._responder.respond(read, result, now)
        cached = self.directory.get(fill.digest)
        if cached is None or cached.fill is not fill:
            return
        cached.fill = None
        if (content := self._content_of(cached, result, now)) is not None:
            self._update(cached, content, now)
        elif cached.is_served:
            self._begin_round(cached, cached.begin_invalidation(), now)

    def abandon(self, reason: str) -> set[bytes]:
        writes = [write.request for cached in self._in_round.values() for write in cached.waiting_writes]
        for request in writes + [read for reads in self._coalesced_reads.values() for read in reads]:
            self._responder.refuse(request, Status.RETRY, reason)
        return set()

    def _refill(self, cached: TwoPhaseKey) -> None:
        """Queue a fill, which replaces any earlier one. An invalidation does so itself when it ends."""
        if cached.digest in self.no_cache:
            cached.fill = None
        elif cached.key is not None and cached.holders and cached.state is not KeyState.INVALIDATING:
            self._queue_fill(cached)

    def _update(self, cached: TwoPhaseKey, content: Content, now: float) -> None:
        if takers := self._takers(cached, content):
            self._begin_round(cached, cached.begin_update(content, takers), now)

    def _update_part(self, part: TwoPhaseKey, content: Content, now: float) -> None:
        self._update(part, content, now)

    def _expiry_due(self, cached: TwoPhaseKey, now: float) -> None:
        if cached.is_served:
            self._begin_round(cached, cached.begin_invalidation(), now)
        else:
            self._refill(cached)

    def _round_ended(self, cached: TwoPhaseKey, round_: Round, now: float) -> None:
        """After an invalidation the writes go ahead, and then a fill."""
        for request in cached.finish_round():
            self._out.commands.append(request)
            self._waiting -= weight_of(request)
        if cached.state is KeyState.INVALID:
            self._refill(cached)

    def _round_overdue(self, cached: TwoPhaseKey, round_: Round, now: float) -> None:
        self._send(cached, round_, now)
        while cached.waiting_writes and cached.waiting_writes[0].deadline <= now:
            request = cached.waiting_writes.popleft().request
            self._waiting -= weight_of(request)
            self._responder.refuse(request, Status.RETRY, SILENT_SWITCH)
