"""The fluid model: the highest throughput that a placement of keys can carry, if reads take the best routes.

A request costs 1 at the one spine that it crosses, which is any spine unless a spine answers it; 1 at its
storage leaf if it gets there; and 1 at its server if it gets there. Replies are free. Writes to a cached key
cause rounds of coherence, whose packets cost 1 at the server and at each switch whenever they visit its copy.
How many rounds there are is an estimate, from rounds.py, so with writes the result is not a strict bound.
A third layer needs nothing of its own here: it is more spines, and a further spine copy of each hot key.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE, CoherenceProtocol
from distcache.experiments.planner import rounds
from distcache.experiments.planner.fluid_solver import Flows, solve

_NAMED = 2
# The search for a rate that agrees with its own rounds ends this close to it, or after this many steps.
_AGREED = 0.002
_STEPS = 12


@dataclass(frozen=True)
class CachedKey:
    """One cached key: how much it is asked for, and where its copies are."""

    share: float
    """Its share of all requests, reads and writes alike."""
    server: int
    in_leaf: bool
    spines: tuple[int, ...] = ()
    """The spines that hold it."""
    split_with: tuple[int, ...] = ()
    """Spines that each get the same share of the reads as the leaf. A spine with no copy passes its share to
    the leaf, and a leaf to the server. With none, reads take the routes that are best."""


@dataclass(frozen=True)
class Placement:
    """`CachedKey`s as columns, since there may be a million."""

    shares: NDArray[np.float64]
    servers: NDArray[np.int64]
    in_leaf: NDArray[np.bool_]
    copy_keys: NDArray[np.int64]
    """For each spine copy, its key's place in the columns above..."""
    copy_spines: NDArray[np.int64]
    """...and its spine."""
    split_keys: NDArray[np.int64]
    """The same two columns for `split_with`."""
    split_spines: NDArray[np.int64]

    @classmethod
    def of(cls, keys: Sequence[CachedKey]) -> Placement:
        return cls(
            np.array([key.share for key in keys], np.float64),
            np.array([key.server for key in keys], np.int64),
            np.array([key.in_leaf for key in keys], np.bool_),
            np.array([index for index, key in enumerate(keys) for _ in key.spines], np.int64),
            np.array([spine for key in keys for spine in key.spines], np.int64),
            np.array([index for index, key in enumerate(keys) for _ in key.split_with], np.int64),
            np.array([spine for key in keys for spine in key.split_with], np.int64),
        )

    def copies(self) -> NDArray[np.int64]:
        """Return the number of each key's spine copies."""
        return np.bincount(self.copy_keys, minlength=len(self.shares))

    def packets_per_round(self, protocol: CoherenceProtocol) -> NDArray[np.int64]:
        counts, of_key = np.unique(self.copies(), return_inverse=True)
        return np.array([protocol.packets_per_round(count) for count in counts], np.int64)[of_key]


@dataclass(frozen=True)
class Model:
    """A cluster, its load and its cached keys.

    Servers, leaves and spines are each numbered from 0. The result has the unit of the capacities.
    """

    server_racks: ArrayLike
    """Each server's leaf."""
    server_capacities: ArrayLike
    leaf_capacities: ArrayLike
    spine_capacities: ArrayLike
    uncached: ArrayLike
    """For each server, the share of all requests that are for its uncached keys."""
    cached: Placement | Sequence[CachedKey] = ()
    """Their shares and `uncached` add up to 1."""
    write_ratio: ArrayLike = 0.0
    """The share of writes among a cached key's requests: one for all, or one for each."""
    names: Sequence[str] | None = None
    """The names of the servers, then the leaves, then the spines. Without them, numbers are shown."""
    spines_only: bool = False
    """Whether the reads of a key that a spine holds must go to a spine, whatever the loads."""
    coherence: CoherenceProtocol = DEFAULT_COHERENCE

    def placement(self) -> Placement:
        return self.cached if isinstance(self.cached, Placement) else Placement.of(self.cached)


@dataclass(frozen=True)
class Bound:
    """The highest throughput of a model, and the nodes that limit it."""

    throughput: float
    """The highest offered rate."""
    bottleneck: str
    """Such as "server 17", "leaf 3 and spine 5", "12 servers" or "all spines"."""

    @property
    def at_servers(self) -> bool:
        return "server" in self.bottleneck


def bound(model: Model, loss: float = 0.0) -> Bound:
    """Solve the model. `loss` is the fraction of requests that may be shed, wherever that helps most.

    Rounds depend on the rate, and the rate on the rounds, so with writes this looks for a fixed point.
    """
    keys = model.placement()
    found = _solve(model, keys, None, loss)
    writes = keys.shares * np.asarray(model.write_ratio, np.float64)
    if not writes.any():
        return found
    # Each write's share of its server's time, at a rate of 1.
    writes /= np.asarray(model.server_capacities, np.float64)[keys.servers]
    packets = keys.packets_per_round(model.coherence)
    # This is the secant method, on the logarithm of the rate. It starts at the rate with no rounds.
    guess, last = math.log(found.throughput), None
    for _ in range(_STEPS):
        found = _solve(model, keys, rounds.estimate(model.coherence, writes * math.exp(guess), packets), loss)
        if abs(error := math.log(found.throughput) - guess) < _AGREED:
            break
        slope = -1.0 if last is None else min(-0.25, (error - last[1]) / (guess - last[0]))
        last, guess = (guess, error), guess - error / slope
    return found


def write_through_limit(model: Model) -> float:
    """Return the highest rate if coherence were free: a write costs what any request to its server does.

    No cache that passes every write to its server can carry more with this placement, and lose nothing.
    """
    return _solve(model, model.placement(), None, 0.0).throughput


def _solve(model: Model, keys: Placement, coherence: rounds.Rounds | None, loss: float) -> Bound:
    routes = _Routes(model, keys)
    throughput, limiting = solve(routes.flows(coherence), routes.capacities, loss)
    return Bound(float(throughput), routes.describe(limiting))


class _Routes:
    """Turns a model into flows and their routes.

    The nodes are the servers, the leaves, the spines, and last the spine layer as a whole.
    """

    def __init__(self, model: Model, keys: Placement) -> None:
        self._model = model
        self._keys = keys
        servers, leaves, spines = (
            np.asarray(layer, np.float64)
            for layer in (model.server_capacities, model.leaf_capacities, model.spine_capacities)
        )
        self.capacities = np.concatenate([servers, leaves, spines, [spines.sum()]])
        self._first_leaf = len(servers)
        self._first_spine = len(servers) + len(leaves)
        self._layer = len(self.capacities) - 1
        self._leaf_of = np.asarray(model.server_racks, np.int64) + self._first_leaf
        self._copies = keys.copies()
        self._splits = np.bincount(keys.split_keys, minlength=len(keys.shares))
        self._demands: list[NDArray[np.float64]] = []
        self._route_flows: list[NDArray[np.int64]] = []
        self._costs: list[Sequence[NDArray[np.int64]]] = []

    def flows(self, coherence: rounds.Rounds | None) -> Flows:
        """Return the flows of all requests, and of these rounds. With None, coherence is free."""
        uncached = np.asarray(self._model.uncached, np.float64)
        if abs((total := uncached.sum() + self._keys.shares.sum()) - 1) > 1e-6:
            raise ValueError(f"the shares of a model add up to {total}, not 1")
        writes = self._keys.shares * np.asarray(self._model.write_ratio, np.float64)
        reads = self._keys.shares - writes
        missed = reads * (coherence.missed if coherence else 0)
        at_servers = uncached + np.bincount(self._keys.servers, writes + missed, len(uncached))
        self._reach_server(self._routes(self._flows(at_servers)), np.arange(len(uncached)))
        passed_on = self._passed_on(coherence)
        self._free_reads(reads - missed, passed_on)
        self._split_reads(reads - missed, passed_on)
        if coherence:
            self._rounds(writes * coherence.per_write)
        routes, nodes, costs = (np.concatenate(column) for column in zip(*self._costs, strict=True))
        route_flows = np.concatenate(self._route_flows)
        matrix = sparse.csr_array((costs, (routes, nodes)), shape=(len(route_flows), len(self.capacities)))
        return Flows(np.concatenate(self._demands), route_flows, matrix)

    def describe(self, nodes: NDArray[np.int64]) -> str:
        if self._layer in nodes:
            return "all spines"
        parts = []
        for one, many, first, end in (
            ("server", "servers", 0, self._first_leaf),
            ("leaf", "leaves", self._first_leaf, self._first_spine),
            ("spine", "spines", self._first_spine, self._layer),
        ):
            these = nodes[(first <= nodes) & (nodes < end)]
            if len(these) > _NAMED:
                parts.append(f"{'all' if len(these) == end - first else len(these)} {many}")
            else:
                names = self._model.names
                parts += [f"{one} {names[node] if names else node - first}" for node in these]
        return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))

    def _passed_on(self, coherence: rounds.Rounds | None) -> NDArray[np.float64]:
        """Return, for each spine copy, the share of its reads that find it invalid and go on to the leaf."""
        keys = self._keys
        shares = (np.zeros(len(keys.shares)) + (coherence.passed_on if coherence else 0))[keys.copy_keys]
        shares[np.unique(keys.copy_keys, return_index=True)[1]] = 0
        return shares

    def _free_reads(self, reads: NDArray[np.float64], passed_on: NDArray[np.float64]) -> None:
        keys = self._keys
        # What every spine holds is answered by whichever has room, and so loads only the layer.
        everywhere = self._copies == self._layer - self._first_spine
        free = self._splits == 0
        self._routes(self._flows(reads[free & everywhere]))
        choosing = free & ~everywhere
        flows = np.full(len(reads), -1)
        flows[choosing] = self._flows(reads[choosing])
        downward = choosing & (self._copies == 0) if self._model.spines_only else choosing
        self._reach_leaf(self._routes(flows[downward]), downward)
        copies = choosing[keys.copy_keys]
        routes = self._routes(flows[keys.copy_keys[copies]])
        self._charge(routes, self._first_spine + keys.copy_spines[copies])
        self._pass_on(routes, keys.copy_keys[copies], passed_on[copies])

    def _split_reads(self, reads: NDArray[np.float64], passed_on: NDArray[np.float64]) -> None:
        keys = self._keys
        split, shares = self._splits > 0, reads / (self._splits + 1)
        self._reach_leaf(self._routes(self._flows(shares[split])), split)
        routes = self._routes(self._flows(shares[keys.split_keys]))
        self._charge(routes, self._first_spine + keys.split_spines)
        if len(routes):
            _, asked, held = np.intersect1d(
                keys.split_keys * self._layer + keys.split_spines,
                keys.copy_keys * self._layer + keys.copy_spines,
                return_indices=True,
            )
            # A spine with no copy passes all its reads on.
            onward = np.ones(len(routes))
            onward[asked] = passed_on[held]
            self._pass_on(routes, keys.split_keys, onward)

    def _rounds(self, demands: NDArray[np.float64]) -> None:
        keys, copies = self._keys, self._copies
        packets = keys.packets_per_round(self._model.coherence)
        routes = self._routes(self._flows(demands), packets * (copies > 0))
        self._charge(routes, keys.servers, packets)
        # Each spine copy is visited twice, and its leaf on each of those ways. Store-first makes the last
        # spine's two visits one, and passes the leaf before and after it.
        self._charge(routes, self._leaf_of[keys.servers], np.maximum(packets, 2 * copies))
        visits = np.full(len(keys.copy_keys), 2)
        held, first_copies = np.unique(keys.copy_keys, return_index=True)
        visits[first_copies] -= 2 * copies[held] - packets[held]
        self._charge(routes[keys.copy_keys], self._first_spine + keys.copy_spines, visits)

    def _pass_on(
        self, routes: NDArray[np.int64], which: NDArray[np.int64], shares: NDArray[np.float64]
    ) -> None:
        """Lead these shares of the routes' reads from their spines on to the keys' leaves."""
        some = shares > 0
        self._reach_leaf(routes[some], which[some], shares[some])

    def _reach_leaf(
        self, routes: NDArray[np.int64], which: NDArray[np.bool_] | NDArray[np.int64], share: ArrayLike = 1
    ) -> None:
        """Lead the routes of some keys' reads to their leaf, and on to the server if the leaf has no copy."""
        servers, held = self._keys.servers[which], self._keys.in_leaf[which]
        costs = np.broadcast_to(share, len(routes))
        self._charge(routes, self._leaf_of[servers], costs)
        self._charge(routes[~held], servers[~held], costs[~held])

    def _reach_server(self, routes: NDArray[np.int64], servers: NDArray[np.int64]) -> None:
        self._charge(routes, self._leaf_of[servers])
        self._charge(routes, servers)

    def _flows(self, demands: NDArray[np.float64]) -> NDArray[np.int64]:
        first = sum(map(len, self._demands))
        self._demands.append(demands)
        return np.arange(first, first + len(demands))

    def _routes(self, flows: NDArray[np.int64], layer_cost: ArrayLike = 1) -> NDArray[np.int64]:
        """Give each of the flows one more route, and return the routes' numbers."""
        first = sum(map(len, self._route_flows))
        self._route_flows.append(flows)
        routes = np.arange(first, first + len(flows))
        self._charge(routes, self._layer, layer_cost)
        return routes

    def _charge(self, routes: NDArray[np.int64], nodes: ArrayLike, cost: ArrayLike = 1) -> None:
        self._costs.append(np.broadcast_arrays(routes, nodes, cost))
