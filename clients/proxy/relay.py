"""Carries the requests of all the proxy's connections over one socket.

A read takes a short way, which knows only a plain answer that comes at once. Anything else is left to an
Exchange. Reads of one key that are asked for together share a datagram: it is sent after all of them began
and answered before any ends, so each is linearizable.
"""

from __future__ import annotations

import asyncio
import functools
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from distcache.clients.exchange import Exchange, Identity, Request
from distcache.clients.lanes import open_socket
from distcache.clients.proxy import resp
from distcache.core import slots, wire
from distcache.core.address import Address
from distcache.core.datagrams import BATCH, Datagrams
from distcache.core.errors import DistCacheError, InvalidRequestError, StoreError, UnavailableError
from distcache.core.keys import digest_of
from distcache.core.wire import Op, Packet, Status

# Reads on their way. It is what a Linux socket holds by default, should a shim or a lab get them all.
WINDOW = 256
MAX_EXCHANGES = 8192
RESEND_AFTER = 0.1
_TICK = 0.02
_GET, _OK, _ABSENT, _REPLY = int(Op.GET), int(Status.OK), int(Status.ABSENT), int(Op.REPLY)
_recent_digest = functools.lru_cache(maxsize=4096)(digest_of)

Results = list[bytes | None]
Ended = Callable[[Results | DistCacheError], None]
# Is given a reply in RESP2 for each key.
Reader = Callable[[list[bytes]], None]


@dataclass(slots=True, eq=False)
class _Batch:
    readers: list[tuple[list[bytes], Reader]] = field(default_factory=list)
    replies: dict[bytes, bytes] = field(default_factory=dict)


def error_reply(error: DistCacheError) -> bytes:
    """What Redis itself has refused keeps its code, such as OOM."""
    code, _, rest = str(error).removeprefix("Redis refused: ").partition(" ")
    return (
        resp.error(rest, code) if isinstance(error, StoreError) and code.isupper() else resp.error(str(error))
    )


class Relay:
    """No callback is made before the method that was given it has returned."""

    def __init__(self, service: Address, timeout: float) -> None:
        self.counters: Counter[str] = Counter()
        # Why the last request failed, until one succeeds.
        self.problem = ""
        self._service = service
        self._timeout = timeout
        self._loop = asyncio.get_running_loop()
        self._socket = open_socket(service)
        self._datagrams = Datagrams(self._socket, on_error=self._unreachable)
        self._own = Identity()
        self._identities = [self._own]
        self._idle: list[Identity] = []
        self._exchanges: dict[int, tuple[Exchange, Identity, Ended]] = {}
        self._gathering = _Batch()
        self._unsent: deque[tuple[bytes, _Batch]] = deque()
        # By sequence: the digest, the key, its batch, and when it was sent.
        self._flights: dict[int, tuple[bytes, bytes, _Batch, float]] = {}
        self._progressed: dict[_Batch, None] = {}
        self._outgoing: list[bytes] = []
        self._socket_error = (-math.inf, "")
        self._flushing = False
        self._timer: asyncio.TimerHandle | None = None
        self._loop.add_reader(self._socket, self._receive)

    def tally(self) -> Counter[int | str]:
        return sum((identity.tally for identity in self._identities), Counter())

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()
        if self._timer is not None:
            self._timer.cancel()

    def read(self, keys: list[bytes], reader: Reader) -> None:
        self._gathering.readers.append((keys, reader))
        if not self._flushing:
            self._flush_soon()

    def perform(self, requests: Sequence[Request], ended: Ended, first_reply: Packet | None = None) -> None:
        if len(self._exchanges) >= MAX_EXCHANGES:
            self.counters["shed_requests"] += 1
            reason = f"{MAX_EXCHANGES} requests are waiting in the proxy, so this one was not sent"
            self._loop.call_soon(ended, UnavailableError(reason))
            return
        if not self._idle:
            self._identities.append(Identity())
            self._idle.append(self._identities[-1])
        identity = self._idle.pop()
        # Its replies are found by the client's number, which therefore must not change under way.
        identity.reserve(1 << 24)
        exchange = Exchange(identity, requests, str(self._service), self._timeout, RESEND_AFTER)
        self._exchanges[identity.client] = (exchange, identity, ended)
        self._drive(identity.client, first_reply, begins=True)
        self._flush_soon()

    def _flush_soon(self) -> None:
        if not self._flushing:
            self._flushing = True
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._deliver()
        if (batch := self._gathering).readers:
            self._gathering = _Batch()
            keys = [key for theirs, _ in batch.readers for key in theirs]
            distinct = dict.fromkeys(keys)
            self.counters["reads"] += len(keys)
            self.counters["shared_reads"] += len(keys) - len(distinct)
            self._unsent += [(key, batch) for key in distinct]
        if self._unsent:
            self._launch()
        self._flushing = False
        if self._outgoing:
            outgoing, self._outgoing = self._outgoing, []
            self._datagrams.send(outgoing)
        if self._progressed:
            self._flush_soon()
        if self._timer is None and (self._flights or self._exchanges):
            self._timer = self._loop.call_later(_TICK, self._tick)

    def _launch(self) -> None:
        own, flights, unsent, now = self._own, self._flights, self._unsent, self._loop.time()
        if not flights:
            own.reserve(1 << 24)
        client, sequence, send, request = own.client, own.sequence, self._outgoing.append, wire.request
        for _ in range(min(len(unsent), WINDOW - len(flights), wire.MAX_SEQUENCE - sequence)):
            key, batch = unsent.popleft()
            if len(key) > wire.MAX_KEY:
                self._settle(batch, key, InvalidRequestError(wire.objection(key, b"")))
                continue
            sequence += 1
            digest = _recent_digest(key)
            flights[sequence] = (digest, key, batch, now)
            send(request(_GET, client, sequence, digest, key))
        own.sequence = sequence

    def _receive(self) -> None:
        self._flushing = True
        while True:
            self._take(received := self._datagrams.receive())
            if len(received) < BATCH or not self._flights:
                break
        self._flush()

    def _take(self, datagrams: list[bytes]) -> None:
        own, flights, tally, progressed = self._own.client, self._flights, self._own.tally, self._progressed
        for datagram in datagrams:
            try:
                reply = wire.decode(datagram)
            except wire.MalformedError:
                continue
            op, status, copy, client, sequence, digest, _, _, value = reply
            if client != own:
                if client in self._exchanges:
                    self._drive(client, reply)
            elif op == _REPLY and (flight := flights.get(sequence)) is not None and flight[0] == digest:
                del flights[sequence]
                _, key, batch, _ = flight
                if status == _OK:
                    batch.replies[key] = b"$%d\r\n%b\r\n" % (len(value), value)
                elif status == _ABSENT and (encoded := _unsealed(value)):
                    batch.replies[key] = encoded
                else:
                    self._hand_over(batch, key, reply)
                    continue
                tally[copy] += 1
                progressed[batch] = None
                self.problem = ""

    def _deliver(self) -> None:
        while self._progressed:
            batch, _ = self._progressed.popitem()
            replies, readers, batch.readers = batch.replies, batch.readers, []
            for waiting in readers:
                keys, reader = waiting
                if keys[-1] in replies and all(map(replies.__contains__, keys)):
                    reader([replies[key] for key in keys])
                else:
                    batch.readers.append(waiting)

    def _hand_over(self, batch: _Batch, key: bytes, reply: Packet | None) -> None:
        self.perform([Request(Op.GET, key)], lambda ending: self._settle(batch, key, ending), reply)

    def _settle(self, batch: _Batch, key: bytes, ending: Results | DistCacheError) -> None:
        if isinstance(ending, DistCacheError):
            batch.replies[key] = error_reply(ending)
        else:
            batch.replies[key] = resp.NULL if ending[0] is None else resp.bulk(ending[0])
        self._progressed[batch] = None
        self._flush_soon()

    def _drive(self, client: int, reply: Packet | None = None, begins: bool = False) -> None:
        exchange, identity, ended = self._exchanges[client]
        now = self._loop.time()
        ending: Results | DistCacheError = exchange.results
        try:
            if reply is not None:
                exchange.begin_with(reply, now) if begins else exchange.take(reply)
            self._outgoing += exchange.poll(now)
            if not exchange.finished:
                return
            self.problem = ""
        except DistCacheError as error:
            self.counters["failed_requests"] += 1
            ending = error
            if now - self._socket_error[0] < self._timeout:
                ending = UnavailableError(f"{error} (the socket reports: {self._socket_error[1]})")
            if not isinstance(error, InvalidRequestError):
                self.problem = str(error)
        del self._exchanges[client]
        self._idle.append(identity)
        self._loop.call_soon(ended, ending) if begins else ended(ending)

    def _tick(self) -> None:
        self._timer, now = None, self._loop.time()
        for client in [client for client, (each, _, _) in self._exchanges.items() if each.wake_at <= now]:
            self._drive(client)
        for sequence, (_, key, batch, sent) in list(self._flights.items()):
            if now - sent >= RESEND_AFTER:
                del self._flights[sequence]
                self._own.tally["resends"] += 1
                self._hand_over(batch, key, None)
        self._flush_soon()

    def _unreachable(self, error: OSError) -> None:
        """Which datagram it is about cannot be told, so no write is known to have been spared."""
        self.counters["socket_errors"] += 1
        self._socket_error = (self._loop.time(), str(error.strerror))


def _unsealed(sealed: bytes) -> bytes | None:
    """The reply for an absent key, or for an envelope that needs nothing more."""
    if not sealed:
        return resp.NULL
    with suppress(wire.MalformedError):
        envelope = slots.unseal(sealed)
        if not envelope.parts and not envelope.is_expired(time.time()):
            return resp.bulk(envelope.head)
    return None
