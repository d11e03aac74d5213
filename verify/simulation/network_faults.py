"""The network fault model: which messages are lost, repeated or delayed."""

from __future__ import annotations

import random


class NetworkFaults:
    """Each seed draws its own rates. Messages with different delays are also reordered."""

    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self._loss = rng.choice((0, 0.003, 0.02))
        self._duplication = rng.choice((0, 0.01, 0.05))
        self._lateness = rng.choice((0, 0.01, 0.04))
        self._late_by = rng.choice((0.03, 0.3))

    def calm(self) -> None:
        """End all loss, duplication and lateness."""
        self._loss = self._duplication = self._lateness = 0

    def delays(self) -> list[float]:
        """Return the delay of each copy of a message that arrives. A lost message has none."""
        draw = self._rng.random()
        return [] if draw < self._loss else [self._delay() for _ in range(1 + (draw > 1 - self._duplication))]

    def _delay(self) -> float:
        draw = self._rng.random()
        return self._rng.expovariate(1 / self._late_by) if draw < self._lateness else 0.0002 * draw
