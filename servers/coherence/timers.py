"""Timers by digest, for keys that expire."""

from __future__ import annotations

import heapq
import math


class Timers:
    """A key has at most one timer. Setting it again moves it."""

    def __init__(self) -> None:
        self._times: dict[bytes, float] = {}
        # It also has timers that were moved or cancelled, but never many more than live ones.
        self._heap: list[tuple[float, bytes]] = []

    @property
    def first(self) -> float:
        """A time before which no timer is due."""
        return self._heap[0][0] if self._heap else math.inf

    def set(self, digest: bytes, time: float) -> None:
        self._times[digest] = time
        heapq.heappush(self._heap, (time, digest))
        if len(self._heap) > 2 * len(self._times) + 64:
            self._heap = sorted((time, digest) for digest, time in self._times.items())

    def cancel(self, digest: bytes) -> None:
        self._times.pop(digest, None)

    def take_due(self, now: float) -> list[bytes]:
        due = []
        while self.first <= now:
            time, digest = heapq.heappop(self._heap)
            if self._times.get(digest) == time:
                del self._times[digest]
                due.append(digest)
        return due
