"""How every benchmark measures: DistCache and its peer run in turns, and each round gives one ratio."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

from distcache.clients.workloads import values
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
    # Medians over the rounds, or totals of a count.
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

    def total(self, pairs: Iterable[tuple[int, int]]) -> Figure:
        """Add up the rounds' counts of a rare event. In the ratio, a peer that had none counts as one."""
        ours, peer = map(sum, zip(*pairs, strict=True))
        return replace(self.figure([(ours, max(peer, 1))]), peer=peer)

    def measure(self, effort: Effort, ours: Callable[[], float], peer: Callable[[], float]) -> Figure:
        return self.figure(in_turns(effort, ours, peer))


def in_turns(effort: Effort, ours: Callable[[], T], peer: Callable[[], T]) -> list[tuple[T, T]]:
    return [(first, second) for first, second in all_in_turns(effort, [ours, peer])]


def all_in_turns(effort: Effort, sides: Sequence[Callable[[], T]]) -> list[list[T]]:
    """Run every side in each round, in an order that turns around. An extra first round only warms up."""
    rounds = []
    for number in range(effort.rounds + 1):
        step = 1 if number % 2 else -1
        rounds.append([side() for side in sides[::step]][::step])
    return rounds[1:]


def checked_version(key: bytes, value: object) -> int:
    """Return the version of a value of `values.make`. Raise unless it is an intact value of this key."""
    if not isinstance(value, bytes) or (version := values.version_of(key, value)) is None:
        raise WrongResultError(f"a read of {key.decode()} returned {value!r:.80}, which was never written")
    return version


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


def per_second(work: Callable[[], int]) -> float:
    """Return the operations for each second on the wall clock. `work` returns how many it caused."""
    start = time.perf_counter()
    return work() / (time.perf_counter() - start)
