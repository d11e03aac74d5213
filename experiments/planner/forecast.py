"""Forecasts each mechanism's throughput on a cluster, by the fluid model. Nothing here is measured."""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcache.clients.workloads.loads import Demand
from distcache.core.errors import ConfigError
from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE, CoherenceProtocol
from distcache.core.protocol.mechanisms import Mechanism
from distcache.experiments.planner import fluid
from distcache.experiments.planner.hashing import Hashing, HotKeys
from distcache.experiments.planner.shape import ClusterShape

# The advice is the smallest cache that comes this near to the best.
NEAR_BEST = 0.95
_SIZES = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10000)
# The search ends when this many steps, which make the cache ten times as large, gain under 1%.
_FLAT_SIZES = 3
# Limits on the keys that one layer holds, in the search and at the size given.
_MOST_SEARCHED = 500_000
_MOST_CACHED = 2_200_000
_FEWEST_PLACED = 20_000


@dataclass(frozen=True)
class Expectation:
    """The throughput at one cache size, for the median placement. `lowest` and `highest` span them all."""

    cache_size: int
    throughput: float
    lowest: float
    highest: float
    bottleneck: str
    extra_copies: int


@dataclass(frozen=True)
class Forecast:
    """One mechanism's throughput at the given cache size, and at the size that is advised."""

    mechanism: str
    expected: Expectation
    advised: Expectation
    larger_may_help: bool
    """Throughput was still rising at the largest cache that was tried."""


class Planner:
    """Forecasts throughput for one cluster under one load."""

    def __init__(
        self,
        cluster: ClusterShape,
        load: Demand,
        write_ratio: float,
        coherence: CoherenceProtocol = DEFAULT_COHERENCE,
        uniform_writes: bool = False,
    ) -> None:
        self._coherence = coherence
        self._uniform_writes = uniform_writes
        self._cluster = cluster
        self._write_ratio = write_ratio
        self._load = load
        self._hashings: dict[int, list[Hashing]] = {}
        self.expect = functools.cache(self._expect)

    def forecast(self, mechanism: Mechanism, cache_size: int) -> Forecast:
        expected = self.expect(mechanism, cache_size)
        tried = [self.expect(mechanism, 0)]
        largest = min(self._cluster.cache_slots or _SIZES[-1], _MOST_SEARCHED // self._cluster.widest_layer)
        for size in _SIZES:
            if size > largest or not mechanism.caches or self._settled(tried):
                break
            tried.append(self.expect(mechanism, size))
        rising = (
            len(tried) > 1 and not self._settled(tried) and tried[-1].throughput > 1.01 * tried[-2].throughput
        )
        tried = sorted([*tried, expected], key=lambda one: one.cache_size)
        best = max(one.throughput for one in tried)
        advised = next(one for one in tried if one.throughput >= NEAR_BEST * best)
        return Forecast(mechanism.value, expected, advised, rising)

    def _settled(self, tried: Sequence[Expectation]) -> bool:
        """Return whether a larger cache is not worth trying."""
        cluster = self._cluster
        rates = [one.throughput for one in tried]
        if rates[-1] >= 0.99 * cluster.spine_capacities.sum():
            return True
        return len(rates) > _FLAT_SIZES and max(rates[-_FLAT_SIZES:]) < 1.01 * max(rates[:-_FLAT_SIZES])

    def _expect(self, mechanism: Mechanism, cache_size: int) -> Expectation:
        if cache_size > (most := _MOST_CACHED // self._cluster.widest_layer):
            raise ConfigError(
                f"at this size the model takes up to {most:,} keys a switch; lower --cache-size"
            )
        cluster = self._cluster
        if (keys := _keys_to_place(cluster, cache_size)) not in self._hashings:
            hot = HotKeys.of(
                self._load,
                keys,
                self._write_ratio,
                self._uniform_writes,
                self._coherence,
                cluster.appliance_bytes,
            )
            self._hashings[keys] = [
                Hashing(cluster, hot, self._coherence, seed) for seed in range(cluster.placements)
            ]
        outcomes = []
        for hashing in self._hashings[keys]:
            model, extra_copies = hashing.model(mechanism, cache_size)
            bound = fluid.bound(model)
            outcomes.append((bound.throughput, bound.bottleneck, extra_copies))
        rate, bottleneck, extra_copies = statistics.median_low(outcomes)
        return Expectation(cache_size, rate, min(outcomes)[0], max(outcomes)[0], bottleneck, extra_copies)


def _keys_to_place(cluster: ClusterShape, cache_size: int) -> int:
    """Return enough keys to fill every cache, rounded up so that near sizes share a `Hashing`."""
    size = 10 ** math.ceil(math.log10(max(cache_size, 10)))
    rack_weights = np.bincount(cluster.server_racks, cluster.server_weights)
    least = min(rack_weights.min(), *(cluster.key_shares(one).min() for one in cluster.upper_layers))
    return int(min(max((size + 5 * math.sqrt(size)) / least, _FEWEST_PLACED), 1.5 * _MOST_CACHED))
