"""The client's side of the protocol, without I/O: what to send and resend, and what the replies mean.

An `Exchange` carries out the requests of one call. The blocking client drives one for each call, and the
dispatcher one for each request that leaves the fast path. steps.py has the requests of several round trips.
"""

from __future__ import annotations

import os
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from distcache.clients import steps
from distcache.clients.failures import failure, series_failure
from distcache.clients.requests import Request
from distcache.clients.steps import Subrequest
from distcache.core.errors import (
    DistCacheError,
    InvalidRequestError,
)
from distcache.core.protocol import refusals, wire
from distcache.core.protocol.keys import Hashing
from distcache.core.protocol.wire import READ_OPS, Copy, Op, Packet, Status

# Datagrams on their way at a time. With fragments it is fewer, so that they fit a default socket buffer.
WINDOW = 32
FRAGMENT_WINDOW = 8
MAX_RESEND_INTERVAL = 0.5
_FRAGMENT_OPS = frozenset((Op.UPLOAD, Op.DOWNLOAD))
_WRITES = frozenset((Op.SET, Op.DELETE, Op.COMMAND, Op.COMMIT, Op.BATCH, Op.CALL))


def random_client() -> int:
    """Return a client number that no other sender is likely to have."""
    return int.from_bytes(os.urandom(8), "big")


class Identity:
    """The client number and sequence of a sender that has one write under way at a time.

    Shims keep the highest sequence of each client number, to apply each write once.
    """

    def __init__(self, client: int | None = None, tally: Counter[int | str] | None = None) -> None:
        self.client = random_client() if client is None else client
        self.sequence = 0
        # Reads by who answered them, and resends.
        self.tally: Counter[int | str] = Counter() if tally is None else tally

    def reserve(self, count: int) -> None:
        """Make sure that the next `count` sequences have the same client number."""
        if self.sequence + count > wire.MAX_SEQUENCE:
            self.client, self.sequence = (self.client + 1) % 2**64, 0

    def advance(self) -> int:
        self.reserve(1)
        self.sequence += 1
        return self.sequence


@dataclass(slots=True)
class _Call:
    """A request that is under way."""

    position: int
    request: Request
    digest: bytes
    deadline: float
    # The client and sequence of the write, which stay the same however often it starts again.
    number: tuple[int, int]
    # Transmissions of the write that have not been refused, and so may have had an effect.
    unrefused: int = 0
    # Why the latest transmission was refused or not delivered.
    reason: str = ""
    # Who answered a read. It is the server if that gave any of it.
    source: int | None = None
    # For a request of several round trips: its steps, the current step's replies, and how many it needs.
    remaining_steps: steps.Steps[bytes | None] | None = None
    replies: dict[int, Packet] | None = None
    awaited: int = 0


@dataclass(slots=True)
class _InFlight:
    """A datagram that has been sent and awaits its reply."""

    call: _Call
    # Its position among the subrequests of its step.
    index: int
    digest: bytes
    writes: bool
    datagram: bytes
    # The current interval between resends, and when the next is due.
    pause: float
    due: float


class Exchange:
    """Carries out a list of requests: reads concurrently, and writes one at a time.

    The driver sends what `poll` returns, and passes on what it receives, until `finished` is set. A request
    that fails ends them all, with an exception from `poll` or `receive`.
    """

    def __init__(
        self,
        identity: Identity,
        requests: Sequence[Request],
        service: str,
        timeout: float,
        resend_after: float,
        wall: Callable[[], float] = time.time,
        hashing: Hashing | None = None,
    ) -> None:
        # A read's value, b"" for a write, None for an absent key, or a command's reply.
        self.results: list[bytes | None] = [None] * len(requests)
        self.finished = not requests
        self._identity = identity
        self._requests = requests
        self._service = service
        self._timeout = timeout
        self._resend_after = resend_after
        self._wall = wall
        self._hashing = hashing or Hashing()
        self._begun = self._ended = 0
        self._window = WINDOW
        self._unsent: deque[tuple[_Call, int, Subrequest]] = deque()
        self._flights: dict[tuple[int, int], _InFlight] = {}

    @property
    def wake_at(self) -> float:
        """The time of the next `poll`. One is also due after each `receive`."""
        return min([flight.due for flight in self._flights.values()], default=0.0)

    def poll(self, now: float) -> list[bytes]:
        """Return the datagrams to send now. Raise once a request is out of time."""
        datagrams = []
        for flight in self._flights.values():
            if flight.due <= now:
                if flight.call.deadline <= now:
                    raise self.in_context(self._failure(flight.call))
                flight.pause = min(2 * flight.pause, max(MAX_RESEND_INTERVAL, self._resend_after))
                flight.due = min(now + flight.pause, flight.call.deadline)
                self._identity.tally["resends"] += 1
                datagrams.append(self._transmission(flight, now))
        while len(self._flights) < self._window:
            if self._unsent:
                call, index, subrequest = self._unsent.popleft()
                if call.deadline <= now:
                    raise self.in_context(self._failure(call))
                number = call.number if subrequest.op in _WRITES else self._next_number()
                datagrams.append(self._launch(call, index, number, *subrequest, now))
            elif not self._may_begin():
                break
            elif (datagram := self._begin(now)) is not None:
                datagrams.append(datagram)
        return datagrams

    def receive(self, datagram: bytes) -> None:
        try:
            reply = wire.decode(datagram)
        except wire.MalformedError:
            return
        self.take(reply)

    def begin_with(self, reply: Packet | None, now: float) -> None:
        """Take over a read that the fast path sent at `now`, with its reply if any, in place of a `poll`."""
        self._begin(now)
        ((client, sequence),) = self._flights
        if reply is not None:
            self.take(reply._replace(client=client, sequence=sequence))

    def take(self, reply: Packet) -> None:
        """Apply a decoded reply. One that answers nothing in flight is ignored."""
        flight = self._flights.get((reply.client, reply.sequence))
        if flight is None or reply.op != Op.REPLY or reply.digest != flight.digest:
            return None
        call, status = flight.call, reply.status
        if status == Status.WRONG_DIGEST:
            return self._hash_again(flight)
        if status > Status.ABSENT and status not in (Status.LONG, Status.GONE):
            return self._refused(flight, reply)
        del self._flights[reply.client, reply.sequence]
        call.source = reply.copy if call.source is None or reply.copy == Copy.SERVER else call.source
        call.unrefused -= flight.writes and status == Status.GONE
        if call.replies is not None:
            call.replies[flight.index] = reply
            if len(call.replies) == call.awaited:
                self._step(call, [call.replies[index] for index in range(call.awaited)])
        elif status == Status.OK:
            self._end(call, reply.value)
        elif status == Status.ABSENT and not reply.value:
            self._end(call, None)
        else:
            self._begin_steps(call, reply)
        return None

    def unreachable(self, reason: str) -> None:
        """Note the local host's report that one transmission never arrived."""
        for flight in self._flights.values():
            flight.call.unrefused -= flight.writes
            flight.call.reason = reason

    def rejection(self, error: InvalidRequestError) -> DistCacheError:
        """Return the error for a transmission that has been rejected as invalid.

        A batch is sent again as single writes after that, which is safe only if no other transmission may
        have reached a shim that takes batches.
        """
        for flight in self._flights.values():
            if flight.call.request.op == Op.BATCH and flight.call.unrefused > flight.writes:
                return self.give_up(str(error))
        return self.in_context(error)

    def awaits(self, client: int, sequence: int) -> bool:
        """Return whether that datagram has been sent, and has had no answer other than a refusal."""
        return (client, sequence) in self._flights

    def give_up(self, reason: str = "") -> DistCacheError:
        """Return the error for ending now. It names `reason`, unless a shim or this host has given one."""
        call = next(iter(self._flights.values())).call if self._flights else self._unsent[0][0]
        call.reason = call.reason or reason
        return self.in_context(self._failure(call))

    def in_context(self, error: DistCacheError) -> DistCacheError:
        """Add to the error of the request under way what became of the writes around it."""
        return series_failure(error, self._requests[self._ended], self._ended, len(self._requests))

    def _may_begin(self) -> bool:
        requests, begun = self._requests, self._begun
        if begun == len(requests):
            return False
        return begun == self._ended or (requests[begun].op in READ_OPS and requests[begun - 1].op in READ_OPS)

    def _next_number(self) -> tuple[int, int]:
        sequence = self._identity.advance()
        return self._identity.client, sequence

    def _begin(self, now: float) -> bytes | None:
        op, key, value = request = self._requests[self._begun]
        call = _Call(
            self._begun, request, self._hashing.digest_of(key), now + self._timeout, self._next_number()
        )
        self._begun += 1
        if len(key) + len(value) <= wire.MAX_PAYLOAD:
            return self._launch(call, 0, call.number, op, call.digest, value, now)
        self._begin_steps(call, None)
        return None

    def _launch(
        self,
        call: _Call,
        index: int,
        number: tuple[int, int],
        op: int,
        digest: bytes,
        value: bytes,
        now: float,
    ) -> bytes:
        datagram = wire.request(op, *number, digest, call.request.key, value)
        writes, pause = op in _WRITES, self._resend_after
        due = min(now + pause, call.deadline)
        self._flights[number] = flight = _InFlight(call, index, digest, writes, datagram, pause, due)
        return self._transmission(flight, now)

    def _transmission(self, flight: _InFlight, now: float) -> bytes:
        """Count a transmission and return its datagram. A write that may have had an effect says so."""
        call = flight.call
        call.unrefused += flight.writes
        if flight.writes and call.unrefused > 1:
            return wire.as_resend(flight.datagram, now - (call.deadline - self._timeout))
        return flight.datagram

    def _hash_again(self, refused: _InFlight) -> None:
        """Start a request again with its other digest. No shim has accepted any of its transmissions."""
        call = refused.call
        self._hashing.note_wrong(call.request.key, call.digest)
        call.digest, call.unrefused = self._hashing.digest_of(call.request.key), 0
        self._flights = {
            number: flight for number, flight in self._flights.items() if flight.call is not call
        }
        self._unsent = deque(unsent for unsent in self._unsent if unsent[0] is not call)
        self._begin_steps(call, None)

    def _begin_steps(self, call: _Call, reply: Packet | None) -> None:
        op, key, value = call.request
        call.remaining_steps = steps.perform(
            Subrequest(op, call.digest, value), wire.MAX_PAYLOAD - len(key), reply, self._wall
        )
        self._step(call, None)

    def _step(self, call: _Call, replies: list[Packet] | None) -> None:
        assert call.remaining_steps is not None
        try:
            subrequests = (
                next(call.remaining_steps) if replies is None else call.remaining_steps.send(replies)
            )
        except StopIteration as stop:
            self._end(call, stop.value)
        else:
            call.replies, call.awaited = {}, len(subrequests)
            self._unsent += [(call, index, subrequest) for index, subrequest in enumerate(subrequests)]
            if subrequests[0].op in _FRAGMENT_OPS:
                self._window = FRAGMENT_WINDOW

    def _end(self, call: _Call, result: bytes | None) -> None:
        self.results[call.position] = result
        self._ended += 1
        self.finished = self._ended == len(self._requests)
        if call.request.op == Op.GET:
            self._identity.tally[call.source or Copy.SERVER] += 1

    def _refused(self, flight: _InFlight, reply: Packet) -> None:
        call = flight.call
        call.reason = reply.value.decode(errors="replace")
        if reply.status == Status.INVALID:
            raise self.rejection(InvalidRequestError(call.reason))
        if reply.status in (Status.RETRY, Status.STORE_ERROR):
            call.unrefused -= flight.writes
        if reply.status == Status.STORE_ERROR:
            refused = refusals.to_error(refusals.decode(reply.value))
            raise self.in_context(refused if call.unrefused == 0 else self._failure(call))

    def _failure(self, call: _Call) -> DistCacheError:
        cause = call.reason or f"no answer from {self._service} in {self._timeout:g} s"
        # A write whose long reply is being fetched has been applied, and still counts as unrefused.
        return failure(call.request.op, cause, known=bool(call.reason), may_be_applied=call.unrefused != 0)
