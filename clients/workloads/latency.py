"""Counts requests and their latency, in bounded memory."""

from __future__ import annotations

import math
from collections import Counter

# Buckets are this factor apart, and a percentile is the upper end of its bucket.
_STEP = 1.01
_SHORTEST = 1e-6


class Histogram:
    """The latencies of some requests, in seconds, and how many of those requests have failed."""

    def __init__(self) -> None:
        self.requests = 0
        self.failed = 0
        self.longest = 0.0
        self._buckets: Counter[int] = Counter()

    def add(self, seconds: float, failed: bool) -> None:
        self.requests += 1
        self.failed += failed
        self.longest = max(self.longest, seconds)
        self._buckets[math.ceil(math.log(max(seconds, _SHORTEST), _STEP))] += 1

    def percentile(self, percent: float) -> float:
        """Return the latency that this share of the requests did not exceed. It is at most 1% too high."""
        left = self.requests * percent / 100
        for bucket in sorted(self._buckets):
            if (left := left - self._buckets[bucket]) <= 0:
                return min(_STEP**bucket, self.longest)
        return self.longest
