"""Which keys deserve a slot. No I/O: reports, counts and the time go in, and decisions come out."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from distcache.core.protocol.messages import EvictionReason

PERIOD = 1.0
# What is read from the chip in a period: one hit counter for each watched key and four sketch cells
# for each candidate. A real control channel manages a few thousand entries a second.
MAX_WATCHED = 1000
MAX_CANDIDATES = 200
# Between reviews, so many of the newest candidates are looked at, at most ten times a second.
MAX_GLANCED = 16
# More reports in a period than this, and the threshold doubles.
MAX_REPORTS = 1000
SKETCH_LIMIT = 0xFFFF
# A key that its shim has had evicted is left out for this long, unless the reason is one that passes.
BAR_SECONDS = 10.0
_PASSING = frozenset((EvictionReason.FILL_FAILED, EvictionReason.MIGRATION, EvictionReason.VERSIONS_USED))
MAX_BARRED = 4096


@dataclass
class _Heat:
    """A cached key's reads a second, at its last two readings."""

    count: int
    read_at: float
    latest: float
    earlier: float
    # False while the rates are only a guess.
    measured: bool = True

    @property
    def rate(self) -> float:
        return max(self.latest, self.earlier)


def outranks(candidate: float, resident: float) -> bool:
    """The hysteresis: twice as hot, after taking three standard deviations off the candidate's count."""
    return candidate - 3 * math.sqrt(candidate) > 2 * resident


class Policy:
    def __init__(self, size: int, least_threshold: int, now: float) -> None:
        self.size = size
        self.least_threshold = least_threshold
        self.threshold = least_threshold
        # Reports that found neither a free slot nor room among the candidates.
        self.shed = 0
        # Keys that the controller has placed here. They are kept beside the `size` that the policy picks.
        self.pinned: frozenset[bytes] = frozenset()
        # In the order of their last readings.
        self._heats: dict[bytes, _Heat] = {}
        # With the time that each took to reach the threshold. The hottest report first.
        self._candidates: dict[bytes, float] = {}
        # Until when, and why.
        self._barred: dict[bytes, tuple[float, EvictionReason]] = {}
        self._reports = 0
        self._flood_threshold = 0
        self._period_start = now

    def added(self, digest: bytes, now: float, rate: float, count: int = 0) -> None:
        self._heats[digest] = _Heat(count, now, rate, rate, measured=False)

    def removed(self, digest: bytes) -> None:
        del self._heats[digest]

    @property
    def room(self) -> int:
        return self.size - len(self._heats) + sum(digest in self._heats for digest in self.pinned)

    def is_barred(self, digest: bytes, now: float) -> bool:
        return self.barred_for(digest, now) is not None

    def barred_for(self, digest: bytes, now: float) -> EvictionReason | None:
        until, reason = self._barred.get(digest, (now, None))
        return reason if until > now else None

    def rates(self, hottest: int, also: Iterable[bytes]) -> dict[bytes, float]:
        chosen = heapq.nlargest(hottest, self._heats, key=lambda digest: self._heats[digest].latest)
        wanted = (*chosen, *sorted(self.pinned), *also)
        return {digest: self._heats[digest].latest for digest in wanted if digest in self._heats}

    def bar(self, digest: bytes, now: float, reason: EvictionReason) -> None:
        """Keep an evicted key out for a while, if the reason is likely to last."""
        if reason in _PASSING:
            return
        self._barred.pop(digest, None)
        self._barred[digest] = (now + BAR_SECONDS, reason)
        if len(self._barred) > MAX_BARRED:
            del self._barred[next(iter(self._barred))]

    def admit(self, reported: list[bytes], now: float) -> dict[bytes, float]:
        """The reported keys that get a free slot now, with their rates. The rest wait for `swaps`."""
        self._reports += len(reported)
        admitted: dict[bytes, float] = {}
        room = self.room
        for digest in reported:
            if digest in self._heats or digest in admitted or self.is_barred(digest, now):
                continue
            if len(admitted) < room:
                admitted[digest] = self.threshold / PERIOD
            elif self.size and len(self._candidates) < MAX_CANDIDATES:
                self._candidates.setdefault(digest, now - self._period_start)
            elif self.size and digest not in self._candidates:
                self.shed += 1
        return admitted

    def candidates(self) -> list[bytes]:
        return [digest for digest in self._candidates if digest not in self._heats]

    def drop_candidates(self, unwanted: Callable[[bytes], bool]) -> None:
        self._candidates = {digest: time for digest, time in self._candidates.items() if not unwanted(digest)}

    def watched(self) -> list[bytes]:
        """Whose hit counts to read: all of a small cache, or else the coldest and the longest unread."""
        if len(self._heats) <= MAX_WATCHED:
            return list(self._heats)
        unread = itertools.islice(self._heats, MAX_WATCHED // 2)
        return list(dict.fromkeys([*unread, *self.coldest(MAX_WATCHED // 2)]))

    def coldest(self, count: int) -> list[bytes]:
        return heapq.nsmallest(count, self._picked(), key=lambda digest: self._heats[digest].rate)

    def _picked(self) -> list[bytes]:
        return [digest for digest in self._heats if digest not in self.pinned]

    def observe(self, digest: bytes, count: int, wrap: int, now: float) -> None:
        heat = self._heats[digest]
        elapsed = now - heat.read_at
        if elapsed >= PERIOD / 2:
            del self._heats[digest]
            self._heats[digest] = _Heat(count, now, (count - heat.count) % wrap / elapsed, heat.latest)

    def observe_silence(self, now: float) -> None:
        """No packet has come since the last period, so there is nothing to read."""
        for digest in self.watched():
            self.observe(digest, self._heats[digest].count, 1, now)

    def swaps(self, counts: Mapping[bytes, int], now: float) -> list[tuple[bytes, bytes, float]]:
        """Victim, newcomer and the newcomer's rate, from the candidates' counts in this period."""
        elapsed = max(now - self._period_start, PERIOD)
        rates = {digest: count / elapsed for digest, count in counts.items()}
        for digest, count in counts.items():
            if count >= SKETCH_LIMIT:
                rates[digest] = max(rates[digest], self.threshold / max(self._candidates[digest], 1e-3))
        # Only a fresh reading can condemn a key.
        victims = [digest for digest in self.coldest(MAX_WATCHED // 2) if self._heats[digest].read_at == now]
        pairs = zip(victims, sorted(rates, key=rates.__getitem__, reverse=True), strict=False)
        return [(old, new, rates[new]) for old, new in pairs if outranks(rates[new], self._heats[old].rate)]

    def early_swaps(self, counts: Mapping[bytes, int]) -> list[tuple[bytes, bytes, float]]:
        """As `swaps`, for candidates that have won already with the part of the period that has passed."""
        victims = (digest for digest in self.coldest(2 * len(counts)) if self._heats[digest].measured)
        pairs = zip(victims, sorted(counts, key=counts.__getitem__, reverse=True), strict=False)
        rates = {digest: count / PERIOD for digest, count in counts.items()}
        return [(old, new, rates[new]) for old, new in pairs if outranks(rates[new], self._heats[old].rate)]

    def end_period(self, now: float) -> None:
        """Sets the threshold for the next one."""
        if self._reports > MAX_REPORTS:
            self._flood_threshold = 2 * self.threshold
        elif self._reports < MAX_REPORTS / 4:
            self._flood_threshold //= 2
        worth_hearing = 0.0
        if self.room <= 0:
            # A winner has twice the coldest key's reads, but they may be spread over four pipes.
            latest = (self._heats[digest].latest for digest in self._picked())
            worth_hearing = min(latest, default=2 * SKETCH_LIMIT) / 2
        self.threshold = min(
            SKETCH_LIMIT, max(self.least_threshold, self._flood_threshold, int(worth_hearing))
        )
        self._reports = 0
        self._candidates.clear()
        self._period_start = now
