"""Clients that read and write a few keys through the real Exchange, and record what they saw."""

from __future__ import annotations

import asyncio
import itertools
import math
import random
from collections import defaultdict
from collections.abc import Callable

from distcache.clients.exchange import Exchange, Identity, Request
from distcache.clients.workloads.checkers.linearizability import EXPIRY, Operation
from distcache.core.errors import DistCacheError
from distcache.core.protocol.wire import Op
from distcache.core.runtime import daemon
from distcache.core.topology import Host
from distcache.verify.simulation.clocks import Clocks
from distcache.verify.simulation.wires import Wires

TIMEOUT = 0.8
RESEND_AFTER = 0.1
# With their weights: short, one full slot, in parts, too wide for a switch, in pieces.
_SIZES = {0: 50, 128: 6, 129: 3, 400: 6, 513: 1, 10000: 1}
# The share of writes with a time to live.
_MORTAL = 0.15
# The share of bursts that go to the counter.
_COUNTING = 0.2

History = defaultdict[bytes, list[Operation]]


class Client:
    def __init__(
        self, host: Host, wires: Wires, rng: random.Random, history: History, clocks: Clocks
    ) -> None:
        self.identity = Identity(rng.getrandbits(64))
        self.operations = 0
        self._host = host
        self._wires = wires
        self._rng = rng
        self._history = history
        self._wall = clocks.of(host.name)
        self._values = itertools.count()
        self._answered = asyncio.Event()
        wires.receivers[host.name] = self._receive
        self._inbox: list[bytes] = []

    async def work(self, keys: list[bytes], counter: bytes, is_over: Callable[[], bool]) -> None:
        """In bursts on one key, which is when operations race."""
        rng = self._rng
        while not is_over():
            await asyncio.sleep(rng.expovariate(4))
            key = counter if rng.random() < _COUNTING else keys[int(len(keys) * rng.random() ** 2)]
            for _ in range(rng.randint(1, 4)):
                draw = rng.random()
                if key == counter and draw >= 0.5:
                    await self._increment(key)
                else:
                    await self.perform(Op.GET if draw < 0.68 else Op.SET if draw < 0.96 else Op.DELETE, key)

    async def perform(self, op: Op, key: bytes) -> bool:
        """Whether it was answered."""
        value = b""
        if op == Op.SET:
            # Its name is all through it, so that a mixture of two values is no value.
            name = b"%s/%d " % (self._host.name.encode(), next(self._values))
            size = max(len(name), self._rng.choices(tuple(_SIZES), tuple(_SIZES.values()))[0])
            value = (name * (size // len(name) + 1))[:size]
        start, request, deadline = daemon.now(), Request(op, key, value), math.inf
        if op == Op.SET and self._rng.random() < _MORTAL:
            moment = int(1000 * (start + self._rng.uniform(0.05, 1.5)))
            request, deadline = Request.command(key, [b"set", value, b"pxat", b"%d" % moment]), moment / 1000
            # Its expiry is a deletion, at some time from then on.
            self._history[key].append(Operation(EXPIRY, True, None, deadline))
        written = value if op == Op.SET else None
        try:
            result = await self._exchange(request)
        except DistCacheError:
            # Even a refused write: the network may hold a duplicate of it.
            if op != Op.GET:
                self._history[key].append(Operation(self._host.name, True, written, start, expires=deadline))
            return False
        seen = result if op == Op.GET else written
        self._history[key].append(
            Operation(self._host.name, op != Op.GET, seen, start, daemon.now(), deadline)
        )
        return True

    async def _increment(self, key: bytes) -> None:
        start = daemon.now()
        try:
            reply = await self._exchange(Request.command(key, [b"incr"]))
        except DistCacheError:
            self._history[key].append(Operation(self._host.name, True, None, start))
        else:
            count = (reply or b"").strip(b":\r\n")
            self._history[key].append(Operation(self._host.name, True, count, start, daemon.now()))

    async def _exchange(self, request: Request) -> bytes | None:
        self.operations += 1
        exchange = Exchange(self.identity, [request], "sim", TIMEOUT, RESEND_AFTER, self._wall)
        while not exchange.finished:
            for datagram in exchange.poll(daemon.now()):
                self._wires.send(self._host, datagram)
            await daemon.wait(self._answered, exchange.wake_at - daemon.now() + 1e-9)
            while self._inbox:
                exchange.receive(self._inbox.pop(0))
        return exchange.results[0]

    def _receive(self, datagram: bytes) -> None:
        self._inbox.append(datagram)
        self._answered.set()
