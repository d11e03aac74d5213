"""How a figure is taken: ours and the peer's in turns, and the ratio within each round."""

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
    rounds: int
    # Of each side, in each round.
    seconds: float


@dataclass(frozen=True)
class Goal:
    bound: Literal["at most", "at least"]
    ratio: float

    def is_met(self, ratio: float) -> bool:
        return ratio <= self.ratio if self.bound == "at most" else ratio >= self.ratio

    def __str__(self) -> str:
        return f"{self.bound} {self.ratio:g}"


@dataclass(frozen=True)
class Figure:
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
class Row:
    what: str
    beside: str
    unit: str
    goal: Goal | None = None

    def figure(self, pairs: Iterable[tuple[float, float]]) -> Figure:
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
    """Who goes first changes with each round. One round before them is only to warm up."""
    pairs = []
    for number in range(effort.rounds + 1):
        first, second = (ours(), peer()) if number % 2 else (peer(), ours())
        pairs.append((first, second) if number % 2 else (second, first))
    return pairs[1:]


def median_microseconds(seconds: float, call: Callable[[], object], expected: object) -> float:
    """Times calls that follow one another. Raises unless each returns what is expected."""
    times, clock = [], time.perf_counter
    end = (now := clock()) + seconds
    while now < end:
        if (result := call()) != expected:
            raise WrongResultError(f"a timed call returned {result!r}, and not {expected!r}")
        before, now = now, clock()
        times.append(now - before)
    return 1e6 * statistics.median(times)


def cpu_seconds(*pids: int) -> float:
    """User and system time of all their threads, from Linux's exact clock of each process."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)


def per_cpu_second(pid: int, work: Callable[[], int]) -> float:
    """`work` returns how many operations it had the process do."""
    before = cpu_seconds(pid)
    return work() / (cpu_seconds(pid) - before)
