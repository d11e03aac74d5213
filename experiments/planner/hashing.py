"""Places the hot keys as the hashes and each mechanism would, and describes that to the fluid model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distcache.clients.workloads.loads import Demand, Floats
from distcache.control import advisor
from distcache.core.protocol.coherence_protocols import CoherenceProtocol
from distcache.core.protocol.mechanisms import MAX_REPLICATED, Mechanism, ReadRouting, SpineHash
from distcache.core.protocol.messages import Layer
from distcache.experiments.planner import fluid
from distcache.experiments.planner.fluid_solver import Indices
from distcache.experiments.planner.shape import ClusterShape

_NO_POSITION = np.iinfo(np.int64).max


@dataclass(frozen=True)
class HotKeys:
    """The keys that are placed one by one. `shares` and `write_ratios` are indexed by rank."""

    shares: Floats
    write_ratios: Floats
    candidates: Indices
    """The ranks of those that a switch would cache, the most read first."""
    read_mostly: Indices
    """The candidates that stay off the no-cache list, where the controller keeps one."""
    is_long: NDArray[np.bool_]
    """By rank, whether the value is too long for an appliance."""

    @classmethod
    def of(
        cls,
        load: Demand,
        count: int,
        write_ratio: float,
        uniform_writes: bool,
        coherence: CoherenceProtocol,
        appliance_bytes: int,
    ) -> HotKeys:
        shares, ratios = load.mix(count, write_ratio, uniform_writes)
        if uniform_writes or load.write_ratios(count) is None:
            candidates = np.arange(len(shares))
        else:
            reads = shares * (1 - ratios)
            candidates = np.argsort(-reads, kind="stable")[: np.count_nonzero(reads)]
        candidates = candidates[~np.isin(candidates, load.too_long(count))]
        read_mostly = 1 - ratios >= advisor.NO_CACHE_BELOW[coherence] * ratios
        is_long = np.zeros(len(shares), np.bool_)
        is_long[load.longer_than(count, appliance_bytes)] = True
        return cls(shares, ratios, candidates, candidates[read_mostly[candidates]], is_long)


class Hashing:
    """One outcome of the hashes: each hot key's server, and its own spine in each upper layer.

    Colder keys spread evenly. With the same seed, a key has the same place however many keys are placed.
    """

    def __init__(self, cluster: ClusterShape, hot: HotKeys, coherence: CoherenceProtocol, seed: int) -> None:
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
        self._home_positions = self._positions_in_spines(hot.candidates)

    def model(self, mechanism: Mechanism, cache_size: int) -> tuple[fluid.Model, int]:
        """Return the fluid model of a mechanism under this hashing, and its number of extra copies."""
        cluster, hot = self._cluster, self._hot
        rack_positions, home_positions = self._rack_positions, self._home_positions
        if mechanism.adapts and len(hot.read_mostly) < len(hot.candidates):
            rack_positions = _positions(self._racks, hot.read_mostly)
            home_positions = self._positions_in_spines(hot.read_mostly)
        in_leaf = rack_positions < (cache_size if mechanism.chooses_keys(Layer.LEAF) else 0)
        ranks, spines = self._spine_copies(mechanism, cache_size, home_positions)
        extras = self._extra_copies(np.unique(ranks)) if mechanism.adapts else []
        ranks, spines = np.hstack([[ranks, spines], np.array(extras, np.int64).reshape(-1, 2).T])
        fits = self._fits(ranks, spines)
        ranks, spines = ranks[fits], spines[fits]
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
        return model, int(fits[len(fits) - len(extras) :].sum())

    def _fits(self, ranks: Indices, spines: Indices) -> NDArray[np.bool_]:
        """Return whether each of the spines has slots that are wide enough for its key."""
        return ~(self._hot.is_long[ranks] & np.isin(spines, self._cluster.appliances))

    def _positions_in_spines(self, candidates: Indices) -> Indices:
        """Return `_positions` for each upper layer. A key that its spine cannot hold takes no slot."""
        return np.array(
            [
                _positions(homes, candidates[self._fits(candidates, homes[candidates])])
                for homes in self._homes
            ]
        )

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
