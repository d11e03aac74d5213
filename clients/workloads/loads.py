"""Distributions of requests over keys, for the planner, the evaluation and `distcache load`.

A key is known by its rank, and rank 0 is the hottest. This module needs numpy.
"""

from __future__ import annotations

import abc
import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcache.clients.workloads import key_names
from distcache.clients.workloads.key_counts import KeyCounts
from distcache.clients.workloads.traces import Summary
from distcache.clients.workloads.workload import Workload, spread_writes
from distcache.core.errors import ConfigError

Ranks = NDArray[np.int64]
Floats = NDArray[np.float64]

PAPER_KEYS = 100_000_000
PAPER_EXPONENT = 0.99
# Beyond this, a double no longer tells neighbouring ranks apart well enough.
MAX_KEYS = 10**11
SHORTEST_KEY = 16
VALUE_BYTES = 64
# Ranks are drawn this many at a time, so that their arrays stay in the processor's cache.
_BATCH = 1 << 14
# Terms of Zipf's normalising sum that are added one by one. The rest is an integral, off by under 1e-11.
_SUMMED = 100_000


@dataclass(frozen=True, kw_only=True)
class Demand(abc.ABC):
    """The popularity of each key, which is all that the planner needs."""

    name: str
    keys: int
    write_ratio: float = field(default=0.0, compare=False)
    """The share of writes that the load's file states. An experiment uses that of its `Setting` instead."""
    notes: tuple[str, ...] = field(default=(), compare=False)
    """Where this load departs from its file."""
    trace: Summary | None = field(default=None, compare=False)
    """How its trace was read, if it has one."""

    def __post_init__(self) -> None:
        if not 1 <= self.keys <= MAX_KEYS:
            raise ConfigError(f"a load has 1 to {MAX_KEYS:,} keys, not {self.keys:,}")

    @abc.abstractmethod
    def shares(self, count: int) -> Floats:
        """Return the probabilities of the hottest `count` keys, or of all if there are fewer."""

    def write_ratios(self, count: int) -> Floats | None:
        """Return the share of writes of each of the hottest `count` keys, or None if all have the same."""
        return None

    def mix(self, count: int, write_ratio: float, uniform_writes: bool = False) -> tuple[Floats, Floats]:
        """Return each of the hottest `count` keys' share of all requests, and the share of writes in that.

        With `uniform_writes` only the reads follow this distribution, and every key is written equally often.
        """
        shares = self.shares(count)
        if uniform_writes:
            writes = write_ratio / self.keys
            shares = shares * (1 - write_ratio) + writes
            return shares, np.divide(writes, shares, np.zeros(len(shares)), where=shares > 0)
        ratios = self.write_ratios(count)
        return shares, np.full(len(shares), write_ratio) if ratios is None else ratios

    def too_long(self, count: int) -> Ranks:
        """Return those of the hottest `count` keys whose values no switch holds."""
        return np.empty(0, np.int64)

    @abc.abstractmethod
    def longer_than(self, count: int, length: int) -> Ranks:
        """Return those of the hottest `count` keys whose values have more than `length` bytes."""


@dataclass(frozen=True, kw_only=True)
class Profile(Demand):
    """The counts of a whole trace, without the order of its requests."""

    counts: KeyCounts = field(repr=False, compare=False)
    requests: int
    own_writes: bool
    """Whether each key is written as in the trace, and not by `write_ratio`."""
    longest_cached: int
    """The longest value that the switches serve, in bytes."""

    def shares(self, count: int) -> Floats:
        return self.counts.requests[:count] / self.requests

    def write_ratios(self, count: int) -> Floats | None:
        return self.counts.writes[:count] / self.counts.requests[:count] if self.own_writes else None

    def too_long(self, count: int) -> Ranks:
        return self.longer_than(count, self.longest_cached)

    def longer_than(self, count: int, length: int) -> Ranks:
        return np.flatnonzero(self.counts.value_bytes[:count] > length)


@dataclass(frozen=True, kw_only=True)
class Load(Demand):
    """A distribution from which requests can be drawn, with the sizes of their keys and values."""

    key_bytes: int = SHORTEST_KEY
    value_bytes: int = VALUE_BYTES
    stated_value_bytes: int | None = field(default=None, compare=False)
    """The size that the file states, if `value_bytes` had to be cut to one slot."""
    shift: tuple[float, int] | None = None
    """A period in seconds, and by how many keys the hot set moves in each. `draw` does not apply it."""

    def longer_than(self, count: int, length: int) -> Ranks:
        return np.arange(min(count, self.keys) if self.value_bytes > length else 0)

    def identity(self) -> dict[str, Any]:
        """Return the fields that distinguish this load from every other, in JSON's types."""
        values = {one.name: getattr(self, one.name) for one in fields(self) if one.compare}
        return {**values, "shift": self.shift and list(self.shift)}

    @abc.abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Ranks:
        """Return the ranks of the keys of `count` requests."""

    def workload(self, count: int, seed: int) -> Workload:
        """Draw `count` requests on new keys, with this load's share of writes."""
        keys = key_names.for_ranks(self.draw(count, np.random.default_rng(seed)).tolist(), self.key_bytes)
        return Workload(self.name, keys, spread_writes(count, self.write_ratio))


@dataclass(frozen=True, kw_only=True)
class Zipf(Load):
    """Requests rank r in proportion to (r + 1) ** -exponent, so an exponent of 0 is uniform."""

    exponent: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.exponent < math.inf:
            raise ConfigError(f"a Zipf exponent is a number from 0 up, not {self.exponent}")

    def draw(self, count: int, rng: np.random.Generator) -> Ranks:
        if self.exponent == 0:
            return rng.integers(self.keys, size=count)
        ranks = np.empty(count, np.int64)
        done = 0
        while done < count:
            accepted = self._attempt(min(_BATCH, count - done), rng)
            ranks[done : done + len(accepted)] = accepted - 1
            done += len(accepted)
        return ranks

    def shares(self, count: int) -> Floats:
        summed = min(self.keys, _SUMMED)
        start, end = self._area(np.array([summed, self.keys]) + 0.5)
        total: float = self._weights(summed).sum() + (end - start)
        return self._weights(min(count, self.keys)) / total

    def _attempt(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw `count` candidates, and return those that are accepted, as ranks from 1.

        This is rejection-inversion (Hörmann and Derflinger, 1996), which is exact and needs no table.
        The area under x ** -exponent within a half of k is at least k's weight. A point of that area
        stands for k, and is kept if it lies in the part, at the right, that is just as large as the weight.
        """
        first, last = self._area(np.array([1.5, self.keys + 0.5]))
        areas = rng.uniform(first - 1, last, count)
        nearest: Floats = np.clip(np.rint(self._position(areas)), 1, self.keys)
        return nearest[areas >= self._area(nearest + 0.5) - nearest**-self.exponent]

    def _weights(self, count: int) -> Floats:
        return np.arange(1, count + 1, dtype=np.float64) ** -self.exponent

    def _area(self, positions: Floats) -> Floats:
        """Return the area under x ** -exponent from 1 to each position."""
        power = 1 - self.exponent
        return np.expm1(power * np.log(positions)) / power if power else np.log(positions)

    def _position(self, areas: Floats) -> Floats:
        """Return the position at which `_area` reaches each of these areas."""
        power = 1 - self.exponent
        return np.exp(np.log1p(power * areas) / power if power else areas)


@dataclass(frozen=True, kw_only=True)
class Hotspot(Load):
    """The first `hot_keys` share `hot_share` of the requests evenly, and the others share the rest."""

    hot_keys: int
    hot_share: float

    def draw(self, count: int, rng: np.random.Generator) -> Ranks:
        hot = rng.integers(self.hot_keys, size=count)
        cold = rng.integers(self.hot_keys, self.keys, size=count)
        return np.where(rng.random(count) < self.hot_share, hot, cold)

    def shares(self, count: int) -> Floats:
        shares = np.full(min(count, self.keys), (1 - self.hot_share) / (self.keys - self.hot_keys))
        shares[: self.hot_keys] = self.hot_share / self.hot_keys
        return shares


@dataclass(frozen=True, kw_only=True)
class Trace(Load):
    """Recorded requests. Each draw replays them in order from a random start, and wraps around."""

    ranks: Ranks = field(repr=False, compare=False)
    digest: str

    def draw(self, count: int, rng: np.random.Generator) -> Ranks:
        start = int(rng.integers(len(self.ranks)))
        to_end = self.ranks[start : start + count]
        laps, rest = divmod(count - len(to_end), len(self.ranks))
        return np.concatenate([to_end, np.tile(self.ranks, laps), self.ranks[:rest]])

    def shares(self, count: int) -> Floats:
        return np.bincount(self.ranks)[:count] / len(self.ranks)


def zipf(exponent: float, keys: int = PAPER_KEYS) -> Zipf:
    return Zipf(name=f"Zipf {exponent:g}" if exponent else "uniform", keys=keys, exponent=exponent)


def uniform(keys: int = PAPER_KEYS) -> Zipf:
    return zipf(0.0, keys)


def replay(name: str, requests: Iterable[bytes]) -> Trace:
    """Return a load that replays these keys. They are ranked by frequency, and ties by first request."""
    numbers: dict[bytes, int] = {}
    numbered = np.fromiter((numbers.setdefault(key, len(numbers)) for key in requests), np.int64)
    ranks = np.argsort(np.argsort(-np.bincount(numbered), kind="stable"))[numbered]
    digest = hashlib.sha256(ranks.astype("<i8").tobytes()).hexdigest()[:16]
    return Trace(name=name, keys=len(numbers), ranks=ranks, digest=digest)
