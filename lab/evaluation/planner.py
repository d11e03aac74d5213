"""What to expect of each mechanism on a cluster, by the fluid model. Nothing here is measured."""

from __future__ import annotations

import functools
import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distcache.control import advisor, buckets
from distcache.core.errors import ConfigError
from distcache.core.keys import BUCKETS
from distcache.core.mechanisms import MAX_REPLICATED, Mechanism
from distcache.core.messages import Layer
from distcache.core.topology import Topology
from distcache.core.topology.spec import MAX_NODES
from distcache.lab.evaluation import fluid
from distcache.lab.evaluation.loads import Floats, Load

Indices = NDArray[np.int64]

# The advice is the smallest cache that comes this near to the best.
NEAR_BEST = 0.95
_SIZES = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10000)
# The search ends when so many sizes in a row, which is ten times the keys, gain under a hundredth.
_PATIENCE = 3
# Limits on the keys that one layer holds, in the search and at the size given, and on servers.
_MOST_SEARCHED = 500_000
_MOST_CACHED = 2_200_000
_MOST_SERVERS = 1 << 20
_FEWEST_PLACED = 20_000


@dataclass(frozen=True)
class Cluster:
    """Capacities are in servers' worth."""

    server_racks: Indices
    leaf_capacities: Floats
    spine_capacities: Floats
    server_weights: Floats
    """The share of the keys that each server stores."""
    cache_slots: int = _SIZES[-1]
    names: Sequence[str] | None = None

    @classmethod
    def even(cls, racks: int, rack_servers: int) -> Cluster:
        """As in the paper: as many spines as racks, and every switch as fast as a rack."""
        servers = racks * rack_servers
        if servers > _MOST_SERVERS:
            raise ConfigError(f"that is {servers:,} servers, and the model takes up to {_MOST_SERVERS:,}")
        capacities = np.full(racks, float(rack_servers))
        weights = (
            _weights([f"{n:04}" for n in range(servers)])
            if servers <= BUCKETS
            else np.full(servers, 1 / servers)
        )
        return cls(np.arange(servers) // rack_servers, capacities, capacities, weights)

    @classmethod
    def of(cls, topology: Topology) -> Cluster:
        """A switch of capacity 1 is as fast as the mean rack."""
        leaves = [leaf for leaf in topology.leaves if leaf.caches]
        racks = {leaf.name: index for index, leaf in enumerate(leaves)}
        mean_rack = len(topology.servers) / len(leaves)
        return cls(
            np.array([racks[server.leaf] for server in topology.servers]),
            np.array([leaf.capacity * mean_rack for leaf in leaves]),
            np.array([spine.capacity * mean_rack for spine in topology.spines]),
            _weights([server.name for server in topology.servers]),
            topology.cache_slots,
            [server.name for server in topology.servers]
            + [switch.name for switch in (*leaves, *topology.spines)],
        )

    @property
    def servers(self) -> int:
        return len(self.server_racks)

    @property
    def racks(self) -> int:
        return len(self.leaf_capacities)

    @property
    def spines(self) -> int:
        return len(self.spine_capacities)

    @property
    def widest_layer(self) -> int:
        return max(self.racks, self.spines)

    @property
    def placements(self) -> int:
        """How many a forecast rests on. An odd number, so that the median is one of them."""
        return 5 if self.widest_layer <= 256 else 3 if self.widest_layer <= 1024 else 1

    def notes(self) -> list[str]:
        if self.widest_layer <= MAX_NODES and self.servers <= BUCKETS:
            return []
        return [
            f"This is more than a deployment can have: {MAX_NODES} switches a layer and {BUCKETS:,} servers."
        ]


def _weights(servers: Sequence[str]) -> Floats:
    held = Counter(buckets.to_servers(servers))
    return np.array([held[server] / BUCKETS for server in servers])


@dataclass(frozen=True)
class Expectation:
    """At one cache size. It describes the median placement, and `lowest` and `highest` the others."""

    cache_size: int
    throughput: float
    lowest: float
    highest: float
    bottleneck: str
    extra_copies: int


@dataclass(frozen=True)
class Forecast:
    mechanism: str
    expected: Expectation
    advised: Expectation
    larger_may_help: bool
    """Throughput was still rising at the largest cache that was tried."""


class Planner:
    def __init__(self, cluster: Cluster, load: Load, write_ratio: float) -> None:
        self._cluster = cluster
        self._write_ratio = write_ratio
        self._load = load
        self._hashings: dict[int, list[_Hashing]] = {}
        self.expect = functools.cache(self._expect)

    def forecast(self, mechanism: Mechanism, cache_size: int) -> Forecast:
        expected = self.expect(mechanism, cache_size)
        tried = [self.expect(Mechanism.NOCACHE, 0)]
        largest = min(self._cluster.cache_slots, _MOST_SEARCHED // self._cluster.widest_layer)
        for size in _SIZES:
            if size > largest or mechanism is Mechanism.NOCACHE or self._settled(tried):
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
        cluster = self._cluster
        rates = [one.throughput for one in tried]
        if rates[-1] >= 0.99 * cluster.spine_capacities.sum():
            return True
        return len(rates) > _PATIENCE and max(rates[-_PATIENCE:]) < 1.01 * max(rates[:-_PATIENCE])

    def _expect(self, mechanism: Mechanism, cache_size: int) -> Expectation:
        if cache_size > (most := _MOST_CACHED // self._cluster.widest_layer):
            raise ConfigError(
                f"at this size the model takes up to {most:,} keys a switch; lower --cache-size"
            )
        cluster = self._cluster
        if (keys := _keys_to_place(cluster, cache_size)) not in self._hashings:
            shares = self._load.shares(keys)
            self._hashings[keys] = [_Hashing(cluster, shares, seed) for seed in range(cluster.placements)]
        outcomes = []
        for hashing in self._hashings[keys]:
            model, extra_copies = hashing.model(mechanism, cache_size, self._write_ratio)
            bound = fluid.bound(model)
            outcomes.append((bound.throughput, bound.bottleneck, extra_copies))
        rate, bottleneck, extra_copies = statistics.median_low(outcomes)
        return Expectation(cache_size, rate, min(outcomes)[0], max(outcomes)[0], bottleneck, extra_copies)


def _keys_to_place(cluster: Cluster, cache_size: int) -> int:
    """Enough to fill every cache, rounded up so that near sizes share a `_Hashing`."""
    size = 10 ** math.ceil(math.log10(max(cache_size, 10)))
    rack_weights = np.bincount(cluster.server_racks, cluster.server_weights)
    least = min(rack_weights.min(), cluster.spine_capacities.min() / cluster.spine_capacities.sum())
    return int(min(max((size + 5 * math.sqrt(size)) / least, _FEWEST_PLACED), 1.5 * _MOST_CACHED))


class _Hashing:
    """One outcome of the hashes: a server and a home spine for each hot key. Colder keys spread evenly.

    With the same seed, a key has the same place however many keys are placed.
    """

    def __init__(self, cluster: Cluster, shares: Floats, seed: int) -> None:
        self._cluster = cluster
        self._shares = shares
        self._seed = seed
        spine_weights = cluster.spine_capacities / cluster.spine_capacities.sum()
        self._servers, self._homes = (
            np.random.default_rng([seed, layer]).choice(len(weights), len(shares), p=weights)
            for layer, weights in enumerate((cluster.server_weights, spine_weights))
        )
        self._racks = cluster.server_racks[self._servers]
        self._rack_places = _places(self._racks)
        self._home_places = _places(self._homes)

    def model(self, mechanism: Mechanism, cache_size: int, write_ratio: float) -> tuple[fluid.Model, int]:
        """And how many extra copies it has."""
        cluster = self._cluster
        too_many_writes = 1 - write_ratio < advisor.SHUN_BELOW * write_ratio
        if mechanism is Mechanism.NOCACHE or (mechanism is Mechanism.ADAPTIVE and too_many_writes):
            cache_size = 0
        in_leaf = self._rack_places < cache_size
        ranks, spines = self._spine_copies(mechanism, cache_size)
        extras = self._extra_copies(ranks, write_ratio) if mechanism is Mechanism.ADAPTIVE else []
        ranks, spines = np.hstack([[ranks, spines], np.array(extras, np.int64).reshape(-1, 2).T])
        cached = in_leaf.copy()
        cached[ranks] = True
        placement = fluid.Placement(
            self._shares[cached],
            self._servers[cached],
            in_leaf[cached],
            np.cumsum(cached)[ranks] - 1,
            spines,
            self._homes[cached] if mechanism is Mechanism.RANDOM else np.full(cached.sum(), -1),
        )
        uncached = np.bincount(self._servers, self._shares * ~cached, cluster.servers)
        model = fluid.Model(
            cluster.server_racks,
            np.ones(cluster.servers),
            cluster.leaf_capacities,
            cluster.spine_capacities,
            uncached + max(0, 1 - self._shares.sum()) * cluster.server_weights,
            placement,
            write_ratio,
            cluster.names,
        )
        return model, len(extras)

    def _spine_copies(self, mechanism: Mechanism, cache_size: int) -> tuple[Indices, Indices]:
        """The rank and the spine of each."""
        count = self._cluster.spines
        if not mechanism.chooses_keys(Layer.SPINE):
            everywhere = min(cache_size, len(self._shares), MAX_REPLICATED) if mechanism.is_advised else 0
            return np.divmod(np.arange(everywhere * count), count)
        homes, places = self._homes, self._home_places
        if mechanism is Mechanism.ONE_HASH:
            homes = self._racks % count
            places = self._rack_places if count >= self._cluster.racks else _places(homes)
        ranks = np.flatnonzero(places < cache_size)
        return ranks, homes[ranks]

    def _extra_copies(self, ranks: Indices, write_ratio: float) -> list[tuple[int, int]]:
        """Enough that no copy carries over half a spine's capacity, as far as writes leave them useful."""
        capacities = self._cluster.spine_capacities
        count = len(capacities)
        most = advisor.affordable(1 - write_ratio, write_ratio, count, self._cluster.servers)
        wanted = np.ceil(self._shares[ranks] * 2 * count).clip(max=most)
        rng = np.random.default_rng([self._seed, 2])
        extras = []
        for rank, copies in zip(ranks[wanted > 1], wanted[wanted > 1], strict=True):
            weights = capacities * (np.arange(count) != self._homes[rank])
            chosen = rng.choice(count, int(copies) - 1, replace=False, p=weights / weights.sum())
            extras += [(rank, spine) for spine in chosen]
        return extras


def _places(switches: Indices) -> Indices:
    """For each key, how many hotter keys its switch has."""
    order = np.argsort(switches.astype(np.uint16), kind="stable")
    counts = np.bincount(switches)
    places = np.empty_like(switches)
    places[order] = np.arange(len(order)) - np.repeat(counts.cumsum() - counts, counts)
    return places
