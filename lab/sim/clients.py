"""Clients that read and write a few keys through the real Exchange, and record what they saw."""

from __future__ import annotations

import asyncio
import itertools
import random
from collections import defaultdict
from collections.abc import Callable

from distcache.clients.exchange import Exchange, Identity, Request
from distcache.core import daemon
from distcache.core.errors import DistCacheError
from distcache.core.topology import Host
from distcache.core.wire import Op
from distcache.lab.sim.history import Operation
from distcache.lab.sim.wires import Wires

TIMEOUT = 0.8
RESEND_AFTER = 0.1

History = defaultdict[bytes, list[Operation]]


class Client:
    def __init__(self, host: Host, wires: Wires, rng: random.Random, history: History) -> None:
        self.identity = Identity(rng.getrandbits(64))
        self.operations = 0
        self._host = host
        self._wires = wires
        self._rng = rng
        self._history = history
        self._values = itertools.count()
        self._answered = asyncio.Event()
        wires.receivers[host.name] = self._receive
        self._inbox: list[bytes] = []

    async def work(self, keys: list[bytes], is_over: Callable[[], bool]) -> None:
        """In bursts on one key, which is when operations race."""
        rng = self._rng
        while not is_over():
            await asyncio.sleep(rng.expovariate(4))
            key = keys[int(len(keys) * rng.random() ** 2)]
            for _ in range(rng.randint(1, 4)):
                draw = rng.random()
                await self.perform(Op.GET if draw < 0.68 else Op.SET if draw < 0.96 else Op.DELETE, key)

    async def perform(self, op: Op, key: bytes) -> bool:
        """Whether it was answered."""
        value = b""
        if op == Op.SET:
            # Now and then too long for a switch.
            value = (b"%s/%d" % (self._host.name.encode(), next(self._values))).ljust(
                self._rng.choices((0, 128, 129), (30, 4, 1))[0]
            )
        self.operations += 1
        start, exchange = (
            daemon.now(),
            Exchange(self.identity, [Request(op, key, value)], "sim", TIMEOUT, RESEND_AFTER),
        )
        written = value if op == Op.SET else None
        try:
            while not exchange.finished:
                for datagram in exchange.poll(daemon.now()):
                    self._wires.send(self._host, datagram)
                await daemon.wait(self._answered, exchange.wake_at - daemon.now() + 1e-9)
                while self._inbox:
                    exchange.receive(self._inbox.pop(0))
        except DistCacheError:
            # Even a refused write: the network may hold a duplicate of it.
            if op != Op.GET:
                self._history[key].append(Operation(self._host.name, True, written, start))
            return False
        seen = exchange.results[0] if op == Op.GET else written
        self._history[key].append(Operation(self._host.name, op != Op.GET, seen, start, daemon.now()))
        return True

    def _receive(self, datagram: bytes) -> None:
        self._inbox.append(datagram)
        self._answered.set()
