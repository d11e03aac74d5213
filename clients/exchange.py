"""One call of the client, without I/O: what to send and resend, and what the answers mean."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from distcache.core import wire
from distcache.core.errors import (
    DistCacheError,
    InvalidRequestError,
    OutcomeUnknownError,
    RequestTimeoutError,
    StoreError,
    UnavailableError,
)
from distcache.core.keys import digest_of
from distcache.core.wire import Op, Status

# Requests of one mget that are on their way at a time.
WINDOW = 32
SLOWEST_RESEND = 0.5


@dataclass(frozen=True)
class Request:
    op: Op
    key: bytes
    value: bytes = b""

    @classmethod
    def checked(cls, op: Op, key: object, value: object = b"") -> Request:
        request = cls(op, _as_bytes("key", key), _as_bytes("value", value))
        if objection := wire.objection(request.key, request.value):
            raise InvalidRequestError(objection)
        return request


def _as_bytes(what: str, given: object) -> bytes:
    if isinstance(given, bytes | bytearray | memoryview):
        return bytes(given)
    if not isinstance(given, str):
        raise InvalidRequestError(f"the {what} is of type {type(given).__name__}; pass str or bytes")
    try:
        return given.encode()
    except UnicodeEncodeError:
        raise InvalidRequestError(f"the {what} cannot be written as UTF-8; pass bytes") from None


class Identity:
    """A sender with one write at a time. Shims keep its highest sequence, to apply each write once."""

    def __init__(self, client: int | None = None) -> None:
        self.client = int.from_bytes(os.urandom(8), "big") if client is None else client
        self.sequence = 0
        # Reads by who answered them, and resends.
        self.tally: Counter[int | str] = Counter()

    def advance(self) -> int:
        if self.sequence == wire.MAX_SEQUENCE:
            self.client, self.sequence = (self.client + 1) % 2**64, 0
        self.sequence += 1
        return self.sequence


@dataclass
class _Flight:
    position: int
    digest: bytes
    datagram: bytes
    deadline: float
    pause: float
    due: float
    # Transmissions that have not been refused, and so may have had an effect.
    open: int = 1
    reason: str = ""


class Exchange:
    """Either one write or any number of reads."""

    def __init__(
        self,
        identity: Identity,
        requests: Sequence[Request],
        service: str,
        timeout: float,
        resend_after: float,
    ) -> None:
        # A read's value, b"" for a write, None for an absent key.
        self.results: list[bytes | None] = [None] * len(requests)
        self._identity = identity
        self._requests = requests
        self._service = service
        self._timeout = timeout
        self._resend_after = resend_after
        self._launched = 0
        self._flights: dict[tuple[int, int], _Flight] = {}

    @property
    def finished(self) -> bool:
        return not self._flights and self._launched == len(self._requests)

    @property
    def wake_at(self) -> float:
        return min(flight.due for flight in self._flights.values())

    def poll(self, now: float) -> list[bytes]:
        """The datagrams to send now. Raises once a request is out of time."""
        datagrams = []
        for flight in self._flights.values():
            if flight.due <= now:
                if flight.deadline <= now:
                    raise self._failure(flight)
                flight.pause = min(2 * flight.pause, max(SLOWEST_RESEND, self._resend_after))
                flight.due = min(now + flight.pause, flight.deadline)
                flight.open += 1
                self._identity.tally["resends"] += 1
                datagrams.append(flight.datagram)
        while len(self._flights) < WINDOW and self._launched < len(self._requests):
            datagrams.append(self._launch(now))
        return datagrams

    def receive(self, datagram: bytes) -> None:
        try:
            reply = wire.decode(datagram)
        except wire.MalformedError:
            return
        flight = self._flights.get((reply.client, reply.sequence))
        if flight is None or reply.op != Op.REPLY or reply.digest != flight.digest:
            return
        reading = self._requests[flight.position].op == Op.GET
        if reply.status <= Status.ABSENT:
            del self._flights[reply.client, reply.sequence]
            self.results[flight.position] = reply.value if reply.status == Status.OK else None
            if reading:
                self._identity.tally[reply.copy] += 1
            return
        flight.reason = reply.value.decode(errors="replace")
        if reply.status == Status.INVALID:
            raise InvalidRequestError(flight.reason)
        if reply.status in (Status.RETRY, Status.STORE_ERROR):
            flight.open -= 1
        if reply.status == Status.STORE_ERROR:
            raise StoreError(flight.reason) if reading or flight.open == 0 else self._failure(flight)

    def unreachable(self, reason: str) -> None:
        """The local host reports that one transmission never arrived."""
        for flight in self._flights.values():
            flight.open -= 1
            flight.reason = reason

    def _launch(self, now: float) -> bytes:
        request = self._requests[self._launched]
        sequence = self._identity.advance()
        digest = digest_of(request.key)
        datagram = wire.request(
            request.op, self._identity.client, sequence, digest, request.key, request.value
        )
        deadline = now + self._timeout
        self._flights[self._identity.client, sequence] = _Flight(
            self._launched,
            digest,
            datagram,
            deadline,
            self._resend_after,
            min(now + self._resend_after, deadline),
        )
        self._launched += 1
        return datagram

    def _failure(self, flight: _Flight) -> DistCacheError:
        cause = flight.reason or f"no answer from {self._service} in {self._timeout:g} s"
        if self._requests[flight.position].op == Op.GET:
            if flight.reason:
                return UnavailableError(cause)
            return RequestTimeoutError(
                f"{cause}; check the address, and that the switches and shims are running"
            )
        if flight.open == 0:
            return UnavailableError(f"{cause}; the write was not applied")
        return OutcomeUnknownError(
            f"{cause}; the write may or may not have been applied: read the key to find out"
        )
