"""The wall clocks of the simulated machines, which disagree."""

from __future__ import annotations

import random
from collections.abc import Callable

from distcache.verify.simulation.loop import Loop


class Clocks:
    """Each machine's clock has a fixed, random offset from the virtual time."""

    def __init__(self, loop: Loop, rng: random.Random, skew: float) -> None:
        # In seconds: no clock is further from the true time.
        self.skew = skew
        self._loop = loop
        self._rng = rng
        self._offsets: dict[str, float] = {}

    def of(self, name: str) -> Callable[[], float]:
        """Return the clock of a client, a shim or a store."""
        if name not in self._offsets:
            self._offsets[name] = self._rng.uniform(-self.skew, self.skew)
        offset = self._offsets[name]
        return lambda: self._loop.now + offset
