"""Turns the store's results into replies, and withholds those that coherence does not allow yet. No I/O."""

from __future__ import annotations

from distcache.core.protocol import fragments, wire
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.servers.outbox import Outbox
from distcache.servers.reassembly import ReassemblyBuffer
from distcache.servers.stores.base import StoreResult

# A plain number, since every result is compared with it.
_COMMAND = int(Op.COMMAND)


class Responder:
    """Answers each accepted request once. Requests are known by their client and sequence."""

    def __init__(self, out: Outbox, reassembly: ReassemblyBuffer) -> None:
        # The requests that the shim has accepted and not answered. A slow store must not get their repeats.
        self.awaited: set[tuple[int, int]] = set()
        # Those whose replies are withheld, each with its result once that has come.
        self.withheld: dict[tuple[int, int], StoreResult | None] = {}
        self._out = out
        self._reassembly = reassembly

    def respond(self, request: Packet, result: StoreResult, now: float) -> None:
        """Reply with the result, unless the reply is withheld or the request has been refused meanwhile."""
        identity = request.client, request.sequence
        status, value, _ = result
        if identity in self.withheld:
            self.withheld[identity] = StoreResult(status, value)
            return
        if identity not in self.awaited:
            return
        self.awaited.remove(identity)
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

    def refuse(self, request: Packet, status: Status, reason: str) -> None:
        """Refuse an accepted request. If its result has yet to come, that is dropped."""
        identity = request.client, request.sequence
        self.awaited.discard(identity)
        result = self.withheld.pop(identity, None)
        if result is not None and result.status in (Status.STORE_ERROR, Status.RETRY):
            # The store has not carried it out, which is more than the caller knows.
            status, reason = result.status, result.value.decode(errors="replace")
        self._out.refuse(request, status, reason)
