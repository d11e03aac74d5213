"""How every benchmark measures: DistCache and its peer run in turns, and each round gives one ratio."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, TypeVar

from distcache.core.errors import DistCacheError

T = TypeVar("T")


class WrongResultError(DistCacheError):
    """What was timed is not what the figure would claim."""


@dataclass(frozen=True)
class Effort:
    """How long to measure."""

    rounds: int
    # How long each side runs in each round.
    seconds: float


@dataclass(frozen=True)
class Goal:
    """A bound on the ratio of our result to the peer's."""

    bound: Literal["at most", "at least"]
    ratio: float

    def is_met(self, ratio: float) -> bool:
        return ratio <= self.ratio if self.bound == "at most" else ratio >= self.ratio

    def __str__(self) -> str:
        return f"{self.bound} {self.ratio:g}"


@dataclass(frozen=True)
class Figure:
    """The result of one comparison. The names of the fields are keys of `distcache bench --json`."""

    what: str
    beside: str
    unit: str
    # Medians over the rounds.
    ours: float
    peer: float
    ratio: float
    # The lowest and the highest ratio of a round.
    spread: tuple[float, float]
    goal: str | None
    met: bool | None


@dataclass(frozen=True)
class Comparison:
    """A comparison that has yet to be measured: what, beside which peer, in which unit, and to what goal."""

    what: str
    beside: str
    unit: str
    goal: Goal | None = None

    def figure(self, pairs: Iterable[tuple[float, float]]) -> Figure:
        """Summarize the rounds, each a pair of our result and the peer's."""
        ours, peers = zip(*pairs, strict=True)
        ratios = [a / b for a, b in zip(ours, peers, strict=True)]
        ratio, goal = statistics.median(ratios), self.goal
        return Figure(
            self.what,
            self.beside,
            self.unit,
            statistics.median(ours),
            statistics.median(peers),
            ratio,
            (min(ratios), max(ratios)),
            str(goal) if goal else None,
            goal.is_met(ratio) if goal else None,
        )

    def measure(self, effort: Effort, ours: Callable[[], float], peer: Callable[[], float]) -> Figure:
        return self.figure(in_turns(effort, ours, peer))


def in_turns(effort: Effort, ours: Callable[[], T], peer: Callable[[], T]) -> list[tuple[T, T]]:
    """Run both sides in each round, alternating which goes first. An extra first round only warms up."""
    pairs = []
    for number in range(effort.rounds + 1):
        first, second = (ours(), peer()) if number % 2 else (peer(), ours())
        pairs.append((first, second) if number % 2 else (second, first))
    return pairs[1:]


def median_microseconds(seconds: float, call: Callable[[], object], expected: object) -> float:
    """Return the median time of back-to-back calls. Raise unless each returns what is expected."""
    times, clock = [], time.perf_counter
    end = (now := clock()) + seconds
    while now < end:
        if (result := call()) != expected:
            raise WrongResultError(f"a timed call returned {result!r}, and not {expected!r}")
        before, now = now, clock()
        times.append(now - before)
    return 1e6 * statistics.median(times)


def cpu_seconds(*pids: int) -> float:
    """Return the user and system time of all their threads, from Linux's exact clock of each process."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)


def per_cpu_second(pid: int, work: Callable[[], int]) -> float:
    """Return a process's operations for each second of its CPU time. `work` returns how many it caused."""
    before = cpu_seconds(pid)
    return work() / (cpu_seconds(pid) - before)
