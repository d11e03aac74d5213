"""The way between a simulated shim and its store, which is the product's engine over memory."""

from __future__ import annotations

import random
from collections.abc import Callable

from distcache.servers.stores.memory import MemoryServer
from distcache.verify.simulation.loop import Loop, Process

_LATENCY = 0.0001


class SimulatedStore(MemoryServer):
    """A store that can also be slow, and remembers how often it has lost data."""

    is_slow = False
    losses = 0


class StoreChannel:
    """Delays each operation by a random service time, and keeps their order."""

    def __init__(self, loop: Loop, store: SimulatedStore, shim: Process, rng: random.Random) -> None:
        self._loop = loop
        self._store = store
        self._shim = shim
        self._rng = rng
        self._free_at = 0.0

    def is_shim_alive(self) -> bool:
        return self._shim.alive

    def to_server(self, call: Callable[[], None]) -> None:
        service_time = self._rng.uniform(_LATENCY, 0.1 if self._store.is_slow else 0.001)
        self._free_at = max(self._free_at, self._loop.now) + service_time
        self._loop.outside(self._free_at - self._loop.now, call)

    def to_shim(self, call: Callable[[], None]) -> None:
        self._loop.outside(_LATENCY, self._shim.call, call)
