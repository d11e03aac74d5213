"""Decides which keys deserve a slot in one cache node.

It has no I/O: hot-key reports, counts and the time go in, and decisions come out. The cache manager carries
them out. Whether one key replaces another is up to a policy of core/protocol/admission_policies.py, and,
in a cache that turns over, to turnover.py too.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from distcache.agents.turnover import Outcome, Turnover
from distcache.core.protocol.admission_policies import AdmissionPolicy
from distcache.core.protocol.messages import EvictionReason

# Seconds between two reviews of the cache. The sketch is cleared after each.
PERIOD = 1.0
# What is read from the chip in a period: one hit counter for each watched key, and four sketch cells for each
# candidate or key of a sampled pair. A real control channel manages a few thousand entries a second.
MAX_WATCHED = 1000
MAX_CANDIDATES = 200
# Between reviews, this many of the newest candidates are checked, at most ten times a second.
MAX_EARLY_CANDIDATES = 16
# The threshold doubles after a period with more reports than this.
MAX_REPORTS = 1000
# A cell of the sketch stops counting here.
SKETCH_LIMIT = 0xFFFF
# Each pipe has a sketch of its own, so a key's reads may be split this many ways.
_MAX_PIPES = 4
# A key that was evicted at its shim's request stays out for this long, unless the reason is transient.
HOLD_DOWN_SECONDS = 10.0
_TRANSIENT = frozenset((EvictionReason.FILL_FAILED, EvictionReason.MIGRATION, EvictionReason.VERSIONS_USED))
MAX_HELD_DOWN = 4096


class Swap(NamedTuple):
    """A decision to evict one key and insert another."""

    victim: bytes
    newcomer: bytes
    rate: float  # the newcomer's reads a second


@dataclass
class _ReadRate:
    """A cached key's reads a second, at the last two readings of its hit counter."""

    count: int
    read_at: float
    latest: float
    earlier: float
    # False while the rates are only a guess.
    measured: bool = True

    @property
    def rate(self) -> float:
        return max(self.latest, self.earlier)

    @property
    def recent(self) -> float:
        """The rate by which turnover ranks keys. It forgets a burst sooner than `rate` does."""
        return 0.8 * self.latest + 0.2 * self.earlier


class Admission:
    """Tracks the read rates of cached keys and of candidates, and picks the keys to insert and to evict."""

    def __init__(
        self, policy: AdmissionPolicy, size: int, least_threshold: int, now: float, turns_over: bool = False
    ) -> None:
        self.size = size
        self.least_threshold = least_threshold
        # The switch reports a key once it has this many reads in a period.
        self.threshold = least_threshold
        # Counts the reports that found neither a free slot nor room among the candidates.
        self.shed = 0
        # The keys that the controller has placed here. They do not count towards `size`.
        self.pinned: frozenset[bytes] = frozenset()
        self._policy = policy
        self._turnover = Turnover() if turns_over else None
        # In the order of their last readings.
        self._cached: dict[bytes, _ReadRate] = {}
        # The time that each took to reach the threshold. The hottest keys are reported first.
        self._candidates: dict[bytes, float] = {}
        # When each hold-down ends, and its reason.
        self._hold_downs: dict[bytes, tuple[float, EvictionReason]] = {}
        self._reports = 0
        self._flood_threshold = 0
        self._period_start = now

    def added(self, digest: bytes, now: float, rate: float, count: int = 0) -> None:
        """Record that a key has a slot, with a guess at its rate and the value of its hit counter."""
        self._cached[digest] = _ReadRate(count, now, rate, rate, measured=False)

    def removed(self, digest: bytes) -> None:
        del self._cached[digest]

    @property
    def room(self) -> int:
        """How many more keys may be admitted. It is negative if there are too many."""
        return self.size - len(self._cached) + sum(digest in self._cached for digest in self.pinned)

    def is_held_down(self, digest: bytes, now: float) -> bool:
        return self.hold_down_reason(digest, now) is not None

    def hold_down_reason(self, digest: bytes, now: float) -> EvictionReason | None:
        until, reason = self._hold_downs.get(digest, (now, None))
        return reason if until > now else None

    def rates(self, hottest: int, also: Iterable[bytes]) -> dict[bytes, float]:
        """Return the latest rates of the `hottest` keys, the pinned ones, and the cached ones of `also`."""
        chosen = heapq.nlargest(hottest, self._cached, key=lambda digest: self._cached[digest].latest)
        wanted = (*chosen, *sorted(self.pinned), *also)
        return {digest: self._cached[digest].latest for digest in wanted if digest in self._cached}

    def hold_down(self, digest: bytes, now: float, reason: EvictionReason) -> None:
        """Keep an evicted key out for a while, if the reason is likely to last."""
        if reason in _TRANSIENT:
            return
        self._hold_downs.pop(digest, None)
        self._hold_downs[digest] = (now + HOLD_DOWN_SECONDS, reason)
        if len(self._hold_downs) > MAX_HELD_DOWN:
            del self._hold_downs[next(iter(self._hold_downs))]

    def turn_over(self, reported: list[bytes], now: float) -> list[Swap]:
        """Return the swaps to make as soon as these keys are reported. Call it before `admit`."""
        if self._turnover is None or self.room > 0:
            return []
        newcomers = (
            digest
            for digest in dict.fromkeys(reported)
            if digest not in self._cached and not self.is_held_down(digest, now)
        )
        pairs = self._turnover.pair(newcomers, self._may_turn_over, now)
        return [Swap(pair.victim, pair.newcomer, self.threshold / PERIOD) for pair in pairs]

    def _may_turn_over(self, digest: bytes) -> bool:
        """Return whether the key was cold at the last review, and may be evicted."""
        reads = self._cached.get(digest)
        return (
            reads is not None
            and reads.measured
            and reads.read_at == self._period_start
            and reads.recent * PERIOD < 2 * self.threshold
            and digest not in self.pinned
        )

    def admit(self, reported: list[bytes], now: float) -> dict[bytes, float]:
        """Return the reported keys that get a free slot, with their rates. The rest become candidates."""
        self._reports += len(reported)
        admitted: dict[bytes, float] = {}
        room = self.room
        for digest in reported:
            if digest in self._cached or digest in admitted or self.is_held_down(digest, now):
                continue
            if len(admitted) < room:
                admitted[digest] = self.threshold / PERIOD
            elif self.size and len(self._candidates) < MAX_CANDIDATES:
                self._candidates.setdefault(digest, now - self._period_start)
            elif self.size and digest not in self._candidates:
                self.shed += 1
        return admitted

    def candidates(self) -> list[bytes]:
        """Return the keys that were reported in this period and wait for a slot, oldest first."""
        return [digest for digest in self._candidates if digest not in self._cached]

    def drop_candidates(self, unwanted: Callable[[bytes], bool]) -> None:
        self._candidates = {digest: time for digest, time in self._candidates.items() if not unwanted(digest)}

    def watched(self) -> list[bytes]:
        """Return the keys whose hit counters to read: all, or else the coldest and the longest unread."""
        if len(self._cached) <= MAX_WATCHED:
            return list(self._cached)
        unread = itertools.islice(self._cached, MAX_WATCHED // 2)
        return list(dict.fromkeys([*unread, *self.coldest(MAX_WATCHED // 2)]))

    def coldest(self, count: int) -> list[bytes]:
        """Return the coldest keys that are not pinned, coldest first."""
        return heapq.nsmallest(count, self._unpinned(), key=lambda digest: self._cached[digest].rate)

    def _unpinned(self) -> list[bytes]:
        return [digest for digest in self._cached if digest not in self.pinned]

    def observe(self, digest: bytes, count: int, wrap: int, now: float) -> None:
        """Update a key's rate from its hit counter, unless too little time has passed to tell."""
        last = self._cached[digest]
        elapsed = now - last.read_at
        if elapsed >= PERIOD / 2:
            del self._cached[digest]
            self._cached[digest] = _ReadRate(count, now, (count - last.count) % wrap / elapsed, last.latest)

    def observe_silence(self, now: float) -> None:
        """Record a period without packets, in which no hit counter can have changed."""
        for digest in self.watched():
            self.observe(digest, self._cached[digest].count, 1, now)

    def to_estimate(self) -> list[bytes]:
        """Return the keys to look up in the sketch at the end of a period, for `swaps`."""
        sample = self._turnover.sample() if self._turnover else []
        paired = [digest for pair in sample for digest in (pair.victim, pair.newcomer)]
        return list(dict.fromkeys(paired + self.candidates()))[:MAX_CANDIDATES]

    def swaps(self, by_pipe: Mapping[bytes, Sequence[int]], now: float) -> list[Swap]:
        """Return the swaps to make at the end of a period, given the sketch's counts of `to_estimate`."""
        elapsed = max(now - self._period_start, PERIOD)
        self._judge_turnover(by_pipe, now)
        counts = {digest: sum(by_pipe[digest]) for digest in self.candidates() if digest in by_pipe}
        rates = {digest: count / elapsed for digest, count in counts.items()}
        for digest, count in counts.items():
            if count >= SKETCH_LIMIT:
                rates[digest] = max(rates[digest], self.threshold / max(self._candidates[digest], 1e-3))
        # A key is evicted only on a fresh reading.
        victims = [digest for digest in self.coldest(MAX_WATCHED // 2) if self._cached[digest].read_at == now]
        return self._pair(victims, rates)

    def _judge_turnover(self, by_pipe: Mapping[bytes, Sequence[int]], now: float) -> None:
        """Compare the reads of the sampled pairs' keys since their reports.

        No pipe had counted more than the threshold at a key's first report, so what is above came later.
        """
        if self._turnover is None:
            return
        elapsed = max(now - self._period_start, PERIOD / 2)
        self._turnover.judge(
            [
                Outcome(
                    sum(by_pipe[pair.victim]) * max(0.0, now - pair.time) / elapsed,
                    sum(max(0, count - self.threshold) for count in by_pipe[pair.newcomer]),
                )
                for pair in self._turnover.sample()
            ]
        )

    def early_swaps(self, counts: Mapping[bytes, int]) -> list[Swap]:
        """Return the swaps for candidates that win even if they get no more reads in this period."""
        victims = (digest for digest in self.coldest(2 * len(counts)) if self._cached[digest].measured)
        return self._pair(victims, {digest: count / PERIOD for digest, count in counts.items()})

    def _pair(self, victims: Iterable[bytes], rates: Mapping[bytes, float]) -> list[Swap]:
        """Pair the coldest victims with the hottest candidates, and keep the pairs that the policy swaps."""
        pairs = zip(victims, sorted(rates, key=rates.__getitem__, reverse=True), strict=False)
        return [
            Swap(old, new, rates[new])
            for old, new in pairs
            if self._policy.should_replace(rates[new], self._cached[old].rate)
        ]

    def end_period(self, now: float) -> None:
        """Forget this period's candidates and pairs, and set the threshold for the next."""
        if self._reports > MAX_REPORTS:
            self._flood_threshold = 2 * self.threshold
        elif self._reports < MAX_REPORTS / 4:
            self._flood_threshold //= 2
        floors = [self.least_threshold, self._flood_threshold, self._useful_threshold()]
        if self._turnover is not None:
            self._turnover.follow(self._reports if self.room <= 0 else 0, self.threshold)
            floors.append(round(self._turnover.threshold))
            fresh = [digest for digest, reads in self._cached.items() if reads.read_at == now]
            self._turnover.start_period(sorted(fresh, key=lambda digest: self._cached[digest].recent))
        self.threshold = min(SKETCH_LIMIT, max(floors))
        self._reports = 0
        self._candidates.clear()
        self._period_start = now

    def _useful_threshold(self) -> int:
        """Return the count in one pipe below which a key cannot get a slot, and so need not be reported."""
        if self.room > 0:
            return 0
        coldest = min((self._cached[digest].latest for digest in self._unpinned()), default=None)
        if coldest is None:
            return SKETCH_LIMIT
        return int(min(self._policy.rate_to_beat(coldest) / _MAX_PIPES, SKETCH_LIMIT))
