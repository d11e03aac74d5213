"""Turns the store's results into replies, and withholds those that coherence does not allow yet. No I/O."""

from __future__ import annotations

from collections.abc import Sequence, Set
from dataclasses import dataclass, field

from distcache.core.protocol import fragments, wire
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.servers.outbox import Outbox
from distcache.servers.reassembly import ReassemblyBuffer
from distcache.servers.stores.base import StoreResult

# A plain number, since every result is compared with it.
_COMMAND = int(Op.COMMAND)


@dataclass(eq=False)
class Barrier:
    """Holds back the replies that could show a write which the shim has learned of only after the store."""

    digests: Set[bytes]
    replies: list[tuple[Packet, StoreResult]] = field(default_factory=list)

    def covers(self, request: Packet) -> bool:
        """Return whether the request may have read one of the keys. A call may have read any."""
        return request.digest in self.digests or request.op in (Op.CALL, Op.READ_CALL)


class Responder:
    """Answers each accepted request once. Requests are known by their client and sequence."""

    def __init__(self, out: Outbox, reassembly: ReassemblyBuffer) -> None:
        # The requests that the shim has accepted and not answered. A slow store must not get their repeats.
        self.awaited: set[tuple[int, int]] = set()
        # Those whose replies are withheld, each with its result once that has come.
        self.withheld: dict[tuple[int, int], StoreResult | None] = {}
        # The oldest is first.
        self._barriers: list[Barrier] = []
        self._out = out
        self._reassembly = reassembly

    def respond(self, request: Packet, result: StoreResult, now: float) -> None:
        """Reply with the result, unless the reply is withheld or the request has been refused meanwhile."""
        identity = request.client, request.sequence
        status, value, _ = result
        if identity in self.withheld:
            self.withheld[identity] = StoreResult(status, value)
        elif not self._barriers or not _is_held(self._barriers, request, result):
            self._send(request, status, value, now)

    def _send(self, request: Packet, status: Status, value: bytes, now: float) -> None:
        try:
            self.awaited.remove((request.client, request.sequence))
        except KeyError:
            return
        if len(value) <= wire.MAX_PAYLOAD:
            self._out.datagrams.append(wire.reply(request, status, value))
        elif len(value) <= fragments.MAX_LENGTH:
            label = self._reassembly.put(value, now)
            self._out.datagrams.append(wire.reply(request, Status.LONG, label.pack()))
        else:
            reason = f"the stored value has {len(value)} bytes and the limit is {wire.MAX_VALUE}"
            # A write has been carried out by now, which STORE_ERROR would deny.
            self._out.refuse(
                request, Status.UNKNOWN if request.op == _COMMAND else Status.STORE_ERROR, reason
            )

    def withhold(self, request: Packet) -> None:
        self.withheld[request.client, request.sequence] = None

    def release(self, request: Packet, now: float) -> None:
        """Send a withheld reply now, or as soon as its result has come."""
        if (result := self.withheld.pop((request.client, request.sequence), None)) is not None:
            self.respond(request, result, now)

    def raise_barrier(self, digests: Set[bytes]) -> Barrier:
        self._barriers.append(Barrier(digests))
        return self._barriers[-1]

    def lift_barrier(self, barrier: Barrier, now: float) -> None:
        """Send its replies. They do not wait for newer barriers, whose writes they cannot show."""
        older = self._barriers[: self._barriers.index(barrier)]
        self._barriers.remove(barrier)
        for request, result in barrier.replies:
            if not _is_held(older, request, result):
                self._send(request, result.status, result.value, now)

    def abandon_barrier(self, barrier: Barrier, reason: str) -> None:
        """Refuse the replies that it covers, also those that a newer barrier has."""
        for each in self._barriers[self._barriers.index(barrier) :]:
            for request, _ in each.replies:
                if barrier.covers(request):
                    self.give_up(request, reason)
            each.replies = [reply for reply in each.replies if not barrier.covers(reply[0])]
        self._barriers.remove(barrier)

    def give_up(self, request: Packet, reason: str) -> None:
        """Refuse a request that has gone to the store."""
        self.refuse(request, Status.RETRY if request.op in wire.READ_OPS else Status.UNKNOWN, reason)

    def refuse(self, request: Packet, status: Status, reason: str) -> None:
        """Refuse an accepted request. If its result has yet to come, that is dropped."""
        identity = request.client, request.sequence
        self.awaited.discard(identity)
        result = self.withheld.pop(identity, None)
        if result is not None and result.status in (Status.STORE_ERROR, Status.RETRY):
            # The store has not carried it out, which is more than the caller knows.
            status, reason = result.status, result.value.decode(errors="replace")
        self._out.refuse(request, status, reason)


def _is_held(barriers: Sequence[Barrier], request: Packet, result: StoreResult) -> bool:
    """Leave the reply with the newest barrier that covers it. Return whether there is one."""
    for barrier in reversed(barriers):
        if barrier.covers(request):
            barrier.replies.append((request, result))
            return True
    return False
