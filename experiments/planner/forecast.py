"""Forecasts each mechanism's throughput on a cluster, by the fluid model. Nothing here is measured."""

from __future__ import annotations

import functools
import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distcache.clients.workloads.loads import Demand, Floats
from distcache.control import advisor, buckets
from distcache.core.errors import ConfigError
from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE, CoherenceProtocol
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.mechanisms import MAX_REPLICATED, Mechanism, ReadRouting, SpineHash
from distcache.core.protocol.messages import Layer
from distcache.core.topology import Topology
from distcache.core.topology.spec import MAX_NODES
from distcache.experiments.planner import fluid

Indices = NDArray[np.int64]

# The advice is the smallest cache that comes this near to the best.
NEAR_BEST = 0.95
_SIZES = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10000)
# The search ends when this many steps, which make the cache ten times as large, gain under 1%.
_FLAT_SIZES = 3
# Limits on the keys that one layer holds, in the search and at the size given, and on servers.
_MOST_SEARCHED = 500_000
_MOST_CACHED = 2_200_000
_MOST_SERVERS = 1 << 20
_FEWEST_PLACED = 20_000
_NO_POSITION = np.iinfo(np.int64).max


@dataclass(frozen=True)
class ClusterShape:
    """A cluster's servers and switches, as the planner sees them. Capacities are in servers' worth."""

    server_racks: Indices
    leaf_capacities: Floats
    spine_capacities: Floats
    server_weights: Floats
    """The share of the keys that each server stores."""
    cache_slots: int = _SIZES[-1]
    names: Sequence[str] | None = None
    third_layer: int = 0
    """How many of the spines, which are the last, form a third layer."""

    @classmethod
    def even(
        cls,
        racks: int,
        rack_servers: int,
        spines: int | None = None,
        spine_speed: float | None = None,
        layers: int = 2,
    ) -> ClusterShape:
        """Return the paper's shape: a leaf is as fast as its rack, and a spine as `spine_speed` racks.

        By default each upper layer has as many spines as there are racks, and is as fast as all racks.
        """
        spines = spines or racks
        servers = racks * rack_servers
        if servers > _MOST_SERVERS:
            raise ConfigError(f"that is {servers:,} servers, and the model takes up to {_MOST_SERVERS:,}")
        capacities = np.full(racks, float(rack_servers))
        weights = (
            _weights([f"{n:04}" for n in range(servers)])
            if servers <= BUCKETS
            else np.full(servers, 1 / servers)
        )
        return cls(
            np.arange(servers) // rack_servers,
            capacities,
            np.full(spines * (layers - 1), rack_servers * (spine_speed or racks / spines)),
            weights,
            third_layer=spines * (layers - 2),
        )

    @classmethod
    def of(cls, topology: Topology) -> ClusterShape:
        """Return a topology's shape. A switch of capacity 1 is as fast as the mean rack."""
        leaves = [leaf for leaf in topology.leaves if leaf.caches]
        racks = {leaf.name: index for index, leaf in enumerate(leaves)}
        spines = sorted(topology.spines, key=lambda spine: spine.layer == 3)
        mean_rack = len(topology.servers) / len(leaves)
        return cls(
            np.array([racks[server.leaf] for server in topology.servers]),
            np.array([leaf.capacity * mean_rack for leaf in leaves]),
            np.array([spine.capacity * mean_rack for spine in spines]),
            _weights([server.name for server in topology.servers]),
            topology.cache_slots,
            [server.name for server in topology.servers] + [switch.name for switch in (*leaves, *spines)],
            len(topology.third_layer),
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
    def upper_layers(self) -> list[range]:
        """The spines of each upper layer."""
        first_of_third = self.spines - self.third_layer
        return [layer for layer in (range(first_of_third), range(first_of_third, self.spines)) if layer]

    @property
    def layers(self) -> int:
        return 1 + len(self.upper_layers)

    @property
    def widest_layer(self) -> int:
        return max(self.racks, *map(len, self.upper_layers))

    def key_shares(self, layer: range) -> Floats:
        """Return the share of all keys that each spine of an upper layer has."""
        capacities = self.spine_capacities[layer]
        shares: Floats = capacities / capacities.sum()
        return shares

    @property
    def placements(self) -> int:
        """How many random placements a forecast rests on. It is odd, so that the median is one of them."""
        return 5 if self.widest_layer <= 256 else 3 if self.widest_layer <= 1024 else 1

    def notes(self) -> list[str]:
        if max(self.racks, self.spines) <= MAX_NODES and self.servers <= BUCKETS:
            return []
        most = f"{MAX_NODES} racks, {MAX_NODES} spines and {BUCKETS:,} servers"
        return [f"This is more than a deployment can have: {most}."]


def _weights(servers: Sequence[str]) -> Floats:
    held = Counter(buckets.to_servers(servers))
    return np.array([held[server] / BUCKETS for server in servers])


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
        self._hashings: dict[int, list[_Hashing]] = {}
        self.expect = functools.cache(self._expect)

    def forecast(self, mechanism: Mechanism, cache_size: int) -> Forecast:
        expected = self.expect(mechanism, cache_size)
        tried = [self.expect(mechanism, 0)]
        largest = min(self._cluster.cache_slots, _MOST_SEARCHED // self._cluster.widest_layer)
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
            hot = _HotKeys.of(self._load, keys, self._write_ratio, self._uniform_writes, self._coherence)
            self._hashings[keys] = [
                _Hashing(cluster, hot, self._coherence, seed) for seed in range(cluster.placements)
            ]
        outcomes = []
        for hashing in self._hashings[keys]:
            model, extra_copies = hashing.model(mechanism, cache_size)
            bound = fluid.bound(model)
            outcomes.append((bound.throughput, bound.bottleneck, extra_copies))
        rate, bottleneck, extra_copies = statistics.median_low(outcomes)
        return Expectation(cache_size, rate, min(outcomes)[0], max(outcomes)[0], bottleneck, extra_copies)


def _keys_to_place(cluster: ClusterShape, cache_size: int) -> int:
    """Return enough keys to fill every cache, rounded up so that near sizes share a `_Hashing`."""
    size = 10 ** math.ceil(math.log10(max(cache_size, 10)))
    rack_weights = np.bincount(cluster.server_racks, cluster.server_weights)
    least = min(rack_weights.min(), *(cluster.key_shares(one).min() for one in cluster.upper_layers))
    return int(min(max((size + 5 * math.sqrt(size)) / least, _FEWEST_PLACED), 1.5 * _MOST_CACHED))


@dataclass(frozen=True)
class _HotKeys:
    """The keys that are placed one by one. `shares` and `write_ratios` are indexed by rank."""

    shares: Floats
    write_ratios: Floats
    candidates: Indices
    """The ranks of those that a switch would cache, the most read first."""
    read_mostly: Indices
    """The candidates that stay off the no-cache list, where the controller keeps one."""

    @classmethod
    def of(
        cls, load: Demand, count: int, write_ratio: float, uniform_writes: bool, coherence: CoherenceProtocol
    ) -> _HotKeys:
        shares, ratios = load.mix(count, write_ratio, uniform_writes)
        if uniform_writes or load.write_ratios(count) is None:
            candidates = np.arange(len(shares))
        else:
            reads = shares * (1 - ratios)
            candidates = np.argsort(-reads, kind="stable")[: np.count_nonzero(reads)]
        candidates = candidates[~np.isin(candidates, load.too_long(count))]
        read_mostly = 1 - ratios >= advisor.NO_CACHE_BELOW[coherence] * ratios
        return cls(shares, ratios, candidates, candidates[read_mostly[candidates]])


class _Hashing:
    """One outcome of the hashes: each hot key's server, and its own spine in each upper layer.

    Colder keys spread evenly. With the same seed, a key has the same place however many keys are placed.
    """

    def __init__(self, cluster: ClusterShape, hot: _HotKeys, coherence: CoherenceProtocol, seed: int) -> None:
        self._coherence = coherence
        self._cluster = cluster
        self._hot = hot
        self._shares = hot.shares
        self._seed = seed

        def draw(stream: int, weights: Floats) -> Indices:
            return np.random.default_rng([seed, stream]).choice(len(weights), len(hot.shares), p=weights)

        self._servers = draw(0, cluster.server_weights)
        # A row for each upper layer. Stream 2 is that of the extra copies.
        self._homes = np.array(
            [
                layer.start + draw(stream, cluster.key_shares(layer))
                for stream, layer in zip((1, 3), cluster.upper_layers, strict=False)
            ]
        )
        self._racks = cluster.server_racks[self._servers]
        self._rack_positions = _positions(self._racks, hot.candidates)
        self._home_positions = np.array([_positions(homes, hot.candidates) for homes in self._homes])

    def model(self, mechanism: Mechanism, cache_size: int) -> tuple[fluid.Model, int]:
        """Return the fluid model of a mechanism under this hashing, and its number of extra copies."""
        cluster, hot = self._cluster, self._hot
        rack_positions, home_positions = self._rack_positions, self._home_positions
        if mechanism.adapts and len(hot.read_mostly) < len(hot.candidates):
            rack_positions = _positions(self._racks, hot.read_mostly)
            home_positions = np.array([_positions(homes, hot.read_mostly) for homes in self._homes])
        in_leaf = rack_positions < (cache_size if mechanism.chooses_keys(Layer.LEAF) else 0)
        ranks, spines = self._spine_copies(mechanism, cache_size, home_positions)
        extras = self._extra_copies(np.unique(ranks)) if mechanism.adapts else []
        ranks, spines = np.hstack([[ranks, spines], np.array(extras, np.int64).reshape(-1, 2).T])
        cached = in_leaf.copy()
        cached[ranks] = True
        at_random = mechanism.traits.routing is ReadRouting.RANDOM
        split = self._homes[:, cached] if at_random else np.empty((0, cached.sum()), np.int64)
        placement = fluid.Placement(
            self._shares[cached],
            self._servers[cached],
            in_leaf[cached],
            np.cumsum(cached)[ranks] - 1,
            spines,
            np.tile(np.arange(cached.sum()), len(split)),
            split.ravel(),
        )
        uncached = np.bincount(self._servers, self._shares * ~cached, cluster.servers)
        model = fluid.Model(
            cluster.server_racks,
            np.ones(cluster.servers),
            cluster.leaf_capacities,
            cluster.spine_capacities,
            uncached + max(0, 1 - self._shares.sum()) * cluster.server_weights,
            placement,
            hot.write_ratios[cached],
            cluster.names,
            spines_only=mechanism.traits.routing is ReadRouting.SPINE,
            coherence=self._coherence,
        )
        return model, len(extras)

    def _spine_copies(
        self, mechanism: Mechanism, cache_size: int, positions: Indices
    ) -> tuple[Indices, Indices]:
        """Return the key's rank and the spine for each spine copy, without the extra ones."""
        count = self._cluster.spines
        if not mechanism.chooses_keys(Layer.SPINE):
            everywhere = self._hot.candidates[
                : min(cache_size, MAX_REPLICATED) if mechanism.replicates else 0
            ]
            return np.repeat(everywhere, count), np.tile(np.arange(count), len(everywhere))
        homes = self._homes
        if mechanism.traits.spine_hash is SpineHash.SAME_AS_LEAF:
            homes = np.atleast_2d(self._racks % count)
            positions = np.atleast_2d(
                self._rack_positions
                if count >= self._cluster.racks
                else _positions(homes[0], self._hot.candidates)
            )
        layers, ranks = np.nonzero(positions < cache_size)
        return ranks, homes[layers, ranks]

    def _extra_copies(self, ranks: Indices) -> list[tuple[int, int]]:
        """Return the rank and the spine of each extra copy.

        There are enough that none carries over half a spine's capacity, as far as writes leave them useful.
        """
        capacities = self._cluster.spine_capacities
        count, own = len(capacities), len(self._homes)
        wanted = np.ceil(self._shares[ranks] * 2 * count)
        rng = np.random.default_rng([self._seed, 2])
        extras = []
        for rank, needed in zip(ranks[wanted > own], wanted[wanted > own], strict=True):
            writes = self._hot.write_ratios[rank]
            copies = min(
                needed, advisor.affordable(1 - writes, writes, count, self._cluster.servers, self._coherence)
            )
            if copies <= own:
                continue
            weights = capacities * ~np.isin(np.arange(count), self._homes[:, rank])
            chosen = rng.choice(count, int(copies) - own, replace=False, p=weights / weights.sum())
            extras += [(rank, spine) for spine in chosen]
        return extras


def _positions(switches: Indices, candidates: Indices) -> Indices:
    """Return how many candidates come before each key in its switch, or `_NO_POSITION` for other keys."""
    theirs = switches[candidates]
    order = np.argsort(theirs.astype(np.uint16), kind="stable")
    counts = np.bincount(theirs)
    positions = np.full(len(switches), _NO_POSITION)
    positions[candidates[order]] = np.arange(len(order)) - np.repeat(counts.cumsum() - counts, counts)
    return positions
