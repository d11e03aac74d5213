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
from typing import NamedTuple

from distcache.clients import steps
from distcache.clients.steps import Subrequest
from distcache.core.errors import (
    DistCacheError,
    InvalidRequestError,
    OutcomeUnknownError,
    RequestTimeoutError,
    UnavailableError,
)
from distcache.core.protocol import commands, fragments, refusals, wire
from distcache.core.protocol.keys import digest_of, key_text
from distcache.core.protocol.wire import Copy, Op, Packet, Status

# Datagrams on their way at a time. With fragments it is fewer, so that they fit a default socket buffer.
WINDOW = 32
FRAGMENT_WINDOW = 8
MAX_RESEND_INTERVAL = 0.5
_READS = frozenset((Op.GET, Op.QUERY))
_FRAGMENT_OPS = frozenset((Op.UPLOAD, Op.DOWNLOAD))
_WRITES = frozenset((Op.SET, Op.DELETE, Op.COMMAND, Op.COMMIT))
_NOT_APPLIED = "; the write was not applied"
_MAYBE_APPLIED = "; the write may or may not have been applied: read the key to find out"


class Request(NamedTuple):
    """One operation on one key. The class methods validate what a user has given."""

    op: Op
    key: bytes
    value: bytes = b""

    @classmethod
    def checked(cls, op: Op, key: object, value: object = b"") -> Request:
        request = cls(op, as_bytes("key", key), as_bytes("value", value))
        if reason := wire.validation_error(request.key, request.value):
            raise InvalidRequestError(reason)
        return request

    @classmethod
    def command(cls, key: object, words: list[bytes]) -> Request:
        """Return the request for a Redis command, whose result is in RESP2.

        `words` are the command's name and its arguments after the key.
        """
        if (op := commands.op_of(words)) is None:
            name = words[0][:64].decode(errors="replace")
            raise InvalidRequestError(f"{name!r} is not one of the commands on a single string")
        packed = commands.pack(words)
        request = cls.checked(op, key, max(words, key=len))._replace(value=packed)
        if len(words) > commands.MAX_WORDS or len(packed) > fragments.MAX_LENGTH:
            raise InvalidRequestError(
                f"a command has at most {commands.MAX_WORDS} words, of {fragments.MAX_LENGTH} bytes in all"
            )
        return request


def as_bytes(what: str, given: object) -> bytes:
    """Convert a user's argument to bytes. `what` names it in the error."""
    if type(given) is bytes:
        return given
    if isinstance(given, bytes | bytearray | memoryview):
        return bytes(given)
    if not isinstance(given, str):
        raise InvalidRequestError(f"the {what} is of type {type(given).__name__}; pass str or bytes")
    try:
        return given.encode()
    except UnicodeEncodeError:
        raise InvalidRequestError(f"the {what} cannot be written as UTF-8; pass bytes") from None


def failure(op: int, cause: str, *, known: bool, may_be_applied: bool = False) -> DistCacheError:
    """Return the error for a request that is given up. `known` says that the cause is more than silence."""
    if op in _READS:
        if known:
            return UnavailableError(cause)
        return RequestTimeoutError(f"{cause}; check the address, and that the switches and shims are running")
    error = (
        OutcomeUnknownError(cause + _MAYBE_APPLIED)
        if may_be_applied
        else UnavailableError(cause + _NOT_APPLIED)
    )
    error.write_cause = cause
    return error


def series_failure(error: DistCacheError, failed: Request, position: int, count: int) -> DistCacheError:
    """Return the error for `count` requests, of which the one at `position` has failed with `error`.

    Writes go one after another. Once one has been applied, no error that says "nothing was changed" is true.
    """
    unknown = isinstance(error, OutcomeUnknownError)
    if failed.op in _READS or count == 1 or not (position or unknown):
        return error
    cause = error.write_cause or str(error)
    verb = "deleted" if failed.op == Op.DELETE else "written"
    key = f"key {position + 1} of {count}, '{key_text(failed.key[:64])}',"
    account = [f"{key} {'may or may not have been' if unknown else 'was not'} {verb}"]
    if position:
        account.insert(0, f"the first {position} keys were {verb}" if position > 1 else f"key 1 was {verb}")
    if position + 1 < count:
        account.append(f"no later key was {verb}")
    partial = OutcomeUnknownError(f"stopped part of the way: {'; '.join(account)}. The cause: {cause}")
    partial.__cause__ = error
    return partial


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
                flight.call.unrefused += flight.writes
                self._identity.tally["resends"] += 1
                datagrams.append(flight.datagram)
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
        return begun == self._ended or (requests[begun].op in _READS and requests[begun - 1].op in _READS)

    def _next_number(self) -> tuple[int, int]:
        sequence = self._identity.advance()
        return self._identity.client, sequence

    def _begin(self, now: float) -> bytes | None:
        op, key, value = request = self._requests[self._begun]
        call = _Call(self._begun, request, digest_of(key), now + self._timeout, self._next_number())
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
        call.unrefused += writes
        due = min(now + pause, call.deadline)
        self._flights[number] = _InFlight(call, index, digest, writes, datagram, pause, due)
        return datagram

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
            raise self.in_context(InvalidRequestError(call.reason))
        if reply.status in (Status.RETRY, Status.STORE_ERROR):
            call.unrefused -= flight.writes
        if reply.status == Status.STORE_ERROR:
            refused = refusals.to_error(refusals.decode(reply.value))
            raise self.in_context(refused if call.unrefused == 0 else self._failure(call))

    def _failure(self, call: _Call) -> DistCacheError:
        cause = call.reason or f"no answer from {self._service} in {self._timeout:g} s"
        # A write whose long reply is being fetched has been applied, and still counts as unrefused.
        return failure(call.request.op, cause, known=bool(call.reason), may_be_applied=call.unrefused != 0)
