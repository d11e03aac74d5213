"""Runs the clients' own logic over the simulated network, in the two ways in which the product runs it."""

from __future__ import annotations

import asyncio
import random
from collections import Counter
from collections.abc import Callable

from distcache.clients.dispatcher import Dispatcher, Settings
from distcache.clients.exchange import Exchange, Identity
from distcache.clients.fast_path import SingleReader
from distcache.clients.jobs import Job
from distcache.clients.requests import Request
from distcache.core.errors import DistCacheError
from distcache.core.protocol.wire import Op
from distcache.core.runtime import daemon

TIMEOUT = 0.8
RESEND_AFTER = 0.1
# The name under which a tally counts the reads that the fast path has settled.
FAST_PATH_READS = "fast_path_reads"
_SERVICE = "sim"
# A wake-up comes this much late, so that its time has surely come.
_GRAIN = 1e-9


class Transport:
    """Carries one request at a time. `tally` counts who answered the reads."""

    def __init__(self, send: Callable[[bytes], None]) -> None:
        self.tally: Counter[int | str] = Counter()
        self._send = send
        self._inbox: list[bytes] = []
        self._arrived = asyncio.Event()

    async def request(self, request: Request) -> bytes | None:
        """Return the request's result, or raise the error that the client would."""
        raise NotImplementedError

    def receive(self, datagram: bytes) -> None:
        self._inbox.append(datagram)
        self._arrived.set()

    async def _wait_until(self, time: float) -> None:
        """Wait until then, or until there is a datagram."""
        if not self._inbox:
            self._arrived.clear()
            await daemon.wait(self._arrived, time - daemon.now() + _GRAIN)


class BlockingTransport(Transport):
    """Works as the blocking client does: a read tries the fast path, and an exchange may take over."""

    def __init__(self, send: Callable[[bytes], None], rng: random.Random, wall: Callable[[], float]) -> None:
        super().__init__(send)
        self._identity = Identity(rng.getrandbits(64), self.tally)
        self._reader = SingleReader(rng.getrandbits(64), self.tally, wall)
        self._wall = wall

    async def request(self, request: Request) -> bytes | None:
        exchange = Exchange(self._identity, [request], _SERVICE, TIMEOUT, RESEND_AFTER, self._wall)
        if request.op == Op.GET:
            start = daemon.now()
            self._send(self._reader.begin(request.key))
            await self._wait_until(start + RESEND_AFTER)
            if self._inbox and (result := self._reader.finish(self._inbox.pop(0))) is not False:
                self.tally[FAST_PATH_READS] += 1
                return result
            exchange.begin_with(self._reader.reply, start)
        while not exchange.finished:
            for datagram in exchange.poll(daemon.now()):
                self._send(datagram)
            await self._wait_until(exchange.wake_at)
            while self._inbox:
                exchange.receive(self._inbox.pop(0))
        return exchange.results[0]


class DispatcherTransport(Transport):
    """Works as the proxy does, or without `fail_fast` as the asyncio client does."""

    def __init__(
        self, send: Callable[[bytes], None], rng: random.Random, wall: Callable[[], float], fail_fast: bool
    ) -> None:
        super().__init__(send)
        settings = Settings(TIMEOUT, RESEND_AFTER, window=64, backlog=64, fail_fast=fail_fast)
        self._dispatcher = Dispatcher(_SERVICE, settings, self.tally, wall, lambda: rng.getrandbits(64))

    async def request(self, request: Request) -> bytes | None:
        dispatcher, start = self._dispatcher, daemon.now()
        job = Job(*request, start, start + TIMEOUT)
        dispatcher.submit([job], start)
        while True:
            dispatcher.launch(daemon.now())
            outgoing, dispatcher.outgoing = dispatcher.outgoing, []
            for datagram in outgoing:
                self._send(datagram)
            if job.done:
                break
            await self._wait_until(min(job.due, daemon.now() + RESEND_AFTER))
            arrived, self._inbox = self._inbox, []
            dispatcher.receive(arrived, daemon.now())
            dispatcher.tick(daemon.now())
        dispatcher.ended.clear()
        if isinstance(job.result, DistCacheError):
            raise job.result
        self.tally[FAST_PATH_READS] += job.exchange is None
        return job.result
