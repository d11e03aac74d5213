"""Runs the agents' admission logic in virtual time, on a model of a switch that counts exactly."""

import itertools
from collections import defaultdict

from distcache.agents.admission import Admission
from distcache.core.protocol.admission_policies import policy_named


class Chip:
    """Counts as a switch would, and carries out the decisions of one Admission as a cache manager does."""

    def __init__(self, size, policy="", is_leaf=True, pipes=1, fill_seconds=0.0):
        chosen = policy_named(policy)
        self.admission = Admission(chosen, size, 4, 0.0, is_leaf and chosen.turns_leaves_over)
        self.now = 0.0
        self.hits = {}
        self.insertions = self.evictions = 0
        self._fill_seconds = fill_seconds
        self._valid_from = {}
        self._sketches = [defaultdict(int) for _ in range(pipes)]
        self._next_sketch = itertools.cycle(self._sketches).__next__

    def second(self, reads):
        """Spread the reads over a second, review the cache, and return the hit ratio."""
        hits = sum(self.read(key, self.now + position / len(reads)) for position, key in enumerate(reads))
        self.review()
        return hits / max(1, len(reads))

    def read(self, key, now):
        """Count a read, and return whether it finds a valid copy."""
        admission, sketch = self.admission, self._next_sketch()
        sketch[key] += 1
        if key in self.hits:
            self.hits[key] += 1
            return now >= self._valid_from[key]
        if sketch[key] == admission.threshold:
            self._swap(admission.turn_over([key], now), now)
            for admitted, rate in admission.admit([key], now).items():
                self._add(admitted, now, rate)
        return False

    def review(self):
        admission = self.admission
        self.now += 1
        for key in admission.watched():
            admission.observe(key, self.hits[key], 2**32, self.now)
        counts = {key: [sketch[key] for sketch in self._sketches] for key in admission.to_estimate()}
        self._swap(admission.swaps(counts, self.now), self.now)
        admission.end_period(self.now)
        for sketch in self._sketches:
            sketch.clear()

    def _swap(self, swaps, now):
        for victim, newcomer, rate in swaps:
            self.admission.removed(victim)
            del self.hits[victim]
            self.evictions += 1
            self._add(newcomer, now, rate)

    def _add(self, key, now, rate):
        self.hits[key], self._valid_from[key] = 0, now + self._fill_seconds
        self.admission.added(key, now, rate)
        self.insertions += 1
