"""The store-first protocol for all of a shim's keys: write the store, replace the copies, then answer.

With a leaf's copy and one spine's, a replacement is a single REPLACE packet. Further copies, and those in
switches that do not know that packet, are invalidated before it and updated after the commit.
"""

from __future__ import annotations

from distcache.core.protocol import wire
from distcache.core.protocol.messages import CacheId, Layer
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.servers.coherence.base import SILENT_SWITCH, Coherence, weight_of
from distcache.servers.coherence.rounds import Content, Holder, Round
from distcache.servers.coherence.store_first_key import Group, Replacement, StoreFirstKey, one_of_each_layer
from distcache.servers.stores.base import Fill, StoreResult

# A replacement that has taken this long is stuck, and the key's requests are refused until it ends. That is
# longer than the controller needs to fence a dead spine.
STUCK_SECONDS = 2.0


class StoreFirst(Coherence[StoreFirstKey]):
    """store_first_key.py has the states of one key."""

    def _new_key(self, digest: bytes, key: bytes | None) -> StoreFirstKey:
        return StoreFirstKey(digest, key)

    # Requests.

    def submit(self, cached: StoreFirstKey, request: Packet, now: float) -> None:
        if _is_stuck(cached, now):
            self._responder.refuse(request, Status.RETRY, SILENT_SWITCH)
        elif request.op not in wire.READ_OPS:
            self._write(cached, request)
        elif request.op != Op.GET or cached.current is None:
            self._read_store(cached, request)
        elif self._admit(request):
            cached.current.coalesced_reads.append(request)

    def _write(self, cached: StoreFirstKey, write: Packet) -> None:
        if self._admit(write):
            self._send_withheld(self._group_for_write(cached), write)

    def note_change(self, cached: StoreFirstKey, now: float) -> None:
        self._group_for_write(cached)

    def _group_for_write(self, cached: StoreFirstKey) -> Group:
        group = self._open_group(cached)
        group.has_writes = True
        self.behind_store.add(cached.digest)
        return group

    def _read_store(self, cached: StoreFirstKey, read: Packet) -> None:
        """Send a read to the store. It may see a write that has not taken effect, and then waits for that."""
        if (group := cached.last_written) is None:
            self._out.commands.append(read)
        elif self._admit(read):
            self._send_withheld(group, read)

    def _send_withheld(self, group: Group, request: Packet) -> None:
        self._out.commands.append(request)
        self._responder.withhold(request)
        group.withheld.append(request)

    def _open_group(self, cached: StoreFirstKey) -> Group:
        """Return the group whose fill will go to the store behind all commands so far."""
        if cached.current is None:
            cached.current = Group()
            self._queue_fill(cached)
        # The current group is open until its fill has gone to the store.
        if cached.digest in self.unsent_fills:
            return cached.current
        cached.next = cached.next or Group()
        return cached.next

    # Fills and rounds.

    def _refill(self, cached: StoreFirstKey) -> None:
        self._open_group(cached)

    def _expiry_due(self, cached: StoreFirstKey, now: float) -> None:
        self._refill(cached)

    def filled(self, fill: Fill, result: StoreResult, now: float) -> None:
        cached = self.directory.get(fill.digest)
        if cached is None or cached.fill is not fill:
            return
        assert cached.current is not None
        cached.fill = None
        content = None if cached.digest in self.no_cache else self._content_of(cached, result, now)
        takers = set() if content is None else self._takers(cached, content)
        # Without a write, the copies have this value already.
        stale = set(cached.live) if cached.current.has_writes else set()
        cached.next_version()
        cached.replacement = Replacement(result, now, content, takers, stale, self._path(takers))
        self._advance(cached, now)

    def _path(self, takers: set[Holder]) -> set[Holder]:
        """Return the takers for a REPLACE packet. It passes the leaf, whether or not that holds the key."""
        if CacheId(Layer.LEAF, self.leaf) in self.without_replace:
            return set()
        return one_of_each_layer({holder for holder in takers if holder.cache not in self.without_replace})

    def _advance(self, cached: StoreFirstKey, now: float) -> None:
        if (round_ := cached.next_step()) is not None:
            self._begin_round(cached, round_, now)
        else:
            self._commit(cached, now)

    def _commit(self, cached: StoreFirstKey, now: float) -> None:
        """Answer the current group, update the copies that still lack the value, and start the next fill."""
        group, change = cached.current, cached.replacement
        assert group is not None and change is not None
        cached.current, cached.next, cached.replacement = cached.next, None, None
        if cached.last_written is None:
            self.behind_store.discard(cached.digest)
        lifetime = change.result.lifetime
        has_expired = lifetime is not None and now >= cached.fill_sent_at + lifetime / 1000
        if cached.current is not None and cached.holders:
            self._queue_fill(cached)
        self._release(cached, group, None if has_expired else change.result, now)
        if change.content is not None and change.takers:
            self._begin_round(cached, cached.content_round(Op.UPDATE, change.content, change.takers), now)
        elif change.content is None and cached.live:
            self._begin_round(cached, Round.invalidation(cached.version, cached.live), now)

    def _release(self, cached: StoreFirstKey, group: Group, result: StoreResult | None, now: float) -> None:
        """Let a group's replies go. Without a fill's result, its coalesced reads ask the store themselves."""
        self._waiting -= sum(map(weight_of, group.withheld + group.coalesced_reads))
        for request in group.withheld:
            self._responder.release(request, now)
        for read in group.coalesced_reads:
            if result is None:
                self._read_store(cached, read)
            else:
                self._responder.respond(read, result, now)

    def _update_part(self, part: StoreFirstKey, content: Content, now: float) -> None:
        if takers := self._takers(part, content):
            part.next_version()
            self._begin_round(part, part.content_round(Op.UPDATE, content, takers), now)

    def _round_ended(self, cached: StoreFirstKey, round_: Round, now: float) -> None:
        cached.finish_round(round_)
        if cached.replacement is not None:
            self._advance(cached, now)

    def _round_overdue(self, cached: StoreFirstKey, round_: Round, now: float) -> None:
        if round_.op is Op.REPLACE and cached.replacement is not None:
            # A switch on its way may have gone back to a program that drops it. Every program knows the rest.
            cached.replacement.path = set()
            self._end_round(cached)
            self._advance(cached, now)
            return
        self._send(cached, round_, now)
        if _is_stuck(cached, now):
            self._refuse_all(cached, SILENT_SWITCH)

    # Holders that leave.

    def _holder_removed(self, cached: StoreFirstKey, holder: Holder, now: float) -> None:
        cached.remove(holder)
        super()._holder_removed(cached, holder, now)
        if not cached.holders:
            groups, cached.current, cached.next = cached.groups, None, None
            self.behind_store.discard(cached.digest)
            for group in groups:
                self._release(cached, group, None, now)

    def abandon(self, reason: str) -> set[bytes]:
        for cached in self.directory.values():
            self._refuse_all(cached, reason)
        return self.behind_store

    def _refuse_all(self, cached: StoreFirstKey, reason: str) -> None:
        """Refuse the requests that wait. The writes are in the store, and still take effect at the commit."""
        for group in cached.groups:
            for request in group.withheld + group.coalesced_reads:
                self._waiting -= weight_of(request)
                self._responder.give_up(request, reason)
            group.withheld, group.coalesced_reads = [], []


def _is_stuck(cached: StoreFirstKey, now: float) -> bool:
    return cached.replacement is not None and now - cached.replacement.began > STUCK_SECONDS
