"""Decides when a full cache gives its coldest keys' slots to reported keys at once, as LRU would.

That pays where keys are read in bursts, and is only churn where popularity is steady. One key has too few
reads to tell which is the case, but many keys together have enough. So each reported key is paired with one
of the coldest, whether or not they are swapped, and the sketch later shows which side was read more.
It has no I/O, and agents/admission.py drives it.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

# The most pairs in a period. A swap takes four table writes.
MAX_PAIRS = 200
# This many pairs of a period are looked up in the sketch.
MAX_SAMPLED = 24
# Swaps start once the newcomers have clearly had this many times the victims' reads, and stop once they no
# longer clearly have more. Where popularity is steady, swaps soon make the two sides alike.
START_RATIO = 1.25
# What a swap costs the store, and so comes off the newcomer's reads.
_FILL_READS = 1
# The weight that a period's evidence keeps in the next.
_MEMORY = 0.75


class Pair(NamedTuple):
    """A reported key, and the cached key that it replaces or would have replaced."""

    victim: bytes
    newcomer: bytes
    time: float


class Outcome(NamedTuple):
    """The reads that a pair's keys had between the report and the end of the period."""

    victim: float
    newcomer: float


class Turnover:
    """Pairs reported keys with cold ones, and keeps the evidence of whether swapping such pairs pays."""

    def __init__(self) -> None:
        self.pays = False
        # The report threshold that gives about as many reports as there may be pairs.
        self.threshold = 0.0
        self._victims: deque[bytes] = deque()
        self._pairs: list[Pair] = []
        self._gained = self._lost = 0.0

    def pair(
        self, newcomers: Iterable[bytes], is_evictable: Callable[[bytes], bool], now: float
    ) -> list[Pair]:
        """Pair each key with the coldest victim that is left. Return the pairs to swap."""
        start = len(self._pairs)
        for newcomer in newcomers:
            while self._victims and not is_evictable(self._victims[0]):
                self._victims.popleft()
            if self._victims:
                self._pairs.append(Pair(self._victims.popleft(), newcomer, now))
        return self._pairs[start:] if self.pays else []

    def sample(self) -> list[Pair]:
        """Return pairs from all through this period, to look up in the sketch."""
        count = min(len(self._pairs), MAX_SAMPLED)
        return [self._pairs[number * len(self._pairs) // count] for number in range(count)]

    def judge(self, outcomes: Sequence[Outcome]) -> None:
        """Add a period's outcomes to the evidence. Three standard deviations allow for chance."""
        self._gained = _MEMORY * self._gained + sum(outcome.newcomer - _FILL_READS for outcome in outcomes)
        self._lost = _MEMORY * self._lost + sum(outcome.victim for outcome in outcomes)
        ratio = 1.0 if self.pays else START_RATIO
        self.pays = self._gained - 3 * math.sqrt(abs(self._gained)) > ratio * self._lost
        # One change of the hot set must not outweigh many steady periods after it.
        self._gained = min(self._gained, 4 * self._lost + 2 * MAX_SAMPLED)

    def follow(self, reports: int, threshold: int) -> None:
        """Move `self.threshold`, after a period that had so many reports at that threshold."""
        step = min(2.0, max(0.25, math.sqrt(reports / MAX_PAIRS)))
        self.threshold = step * (max(self.threshold, threshold) if step > 1 else self.threshold)

    def start_period(self, victims: Sequence[bytes]) -> None:
        """Take the keys that may give up their slots in this period, coldest first."""
        self._victims = deque(victims[:MAX_PAIRS])
        self._pairs = []
