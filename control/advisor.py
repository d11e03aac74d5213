"""Places the copies that no single switch can decide on, from the counts of the whole cluster.

A mechanism's `ControllerAdvice` picks the rules. REPLICATE puts the hottest keys in every spine. ADAPT gives
the hottest keys more spine copies, and puts write-heavy keys on the no-cache list. Both of its rules compare
measured rates with one another, so nobody has to state how fast a switch is.

It has no I/O: advising.py collects the counts and delivers the advice.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE, CoherenceProtocol
from distcache.core.protocol.keys import own_spines
from distcache.core.protocol.mechanisms import MAX_REPLICATED, Mechanism
from distcache.core.protocol.messages import KeyRate, LoadReport, ReplicaSet

# A key goes on the no-cache list below this many reads for each write. Under two phases a write to a cached
# key costs its server three packets in place of one, and reads miss meanwhile. Under store-first a busy
# server shares each round among many writes, so the copies pay as long as there are some reads.
NO_CACHE_BELOW = {CoherenceProtocol.TWO_PHASE: 3.0, CoherenceProtocol.STORE_FIRST: 0.05}
# It leaves the list once it has this many times as many.
NO_CACHE_MARGIN = 1.5
# A key that has copies keeps them until it has cooled by this factor.
HYSTERESIS = 1.3
# Reads a second. Below this a copy is not worth its entry, and its rate is mostly noise.
LEAST_COPY_READS = 10.0
MAX_WRITTEN = 1024
# How many of its hottest keys each switch is asked for, under ADAPT.
REPORTED_KEYS = 16


@dataclass(frozen=True)
class Advice:
    """The replica sets for the switches, and the no-cache list for the shims."""

    replica_sets: list[ReplicaSet] = field(default_factory=list)
    no_cache: frozenset[bytes] = frozenset()


class Advisor:
    """Turns each round's load reports into advice. It remembers the last advice, to avoid churn."""

    def __init__(
        self, mechanism: Mechanism, cache_size: int, coherence: CoherenceProtocol = DEFAULT_COHERENCE
    ) -> None:
        self.advice = Advice()
        self._coherence = coherence
        self._replicates = mechanism.replicates
        self._replicated = min(cache_size, MAX_REPLICATED)
        # How many of its hottest keys each switch must report.
        self.reported_keys = self._replicated if self._replicates else REPORTED_KEYS

    def written(self, reports: Iterable[KeyRate]) -> list[KeyRate]:
        """Return those of the shims' most written keys that the switches must be asked about."""
        return [] if self._replicates else heapq.nlargest(MAX_WRITTEN, reports, key=lambda key: key.writes)

    def decide(
        self,
        spine_buckets: Sequence[int],
        servers: int,
        spines: Sequence[LoadReport],
        leaves: Sequence[LoadReport],
        written: Sequence[KeyRate],
        third_buckets: Sequence[int] = (),
    ) -> Advice:
        """Return the new advice, given the switches' load reports and the keys that `written` picked."""
        reads: defaultdict[bytes, float] = defaultdict(float)
        for report in (*spines, *leaves):
            for key in report.keys:
                reads[key.digest] += key.reads
        # A read that reached the shim was counted by up to two switches, or by none.
        for key in written:
            reads[key.digest] = max(reads[key.digest] - key.reads, key.reads)
        serving = sorted({*spine_buckets, *third_buckets})
        if self._replicates:
            self.advice = Advice([ReplicaSet(digest, serving) for digest in self._hottest(reads) if serving])
            return self.advice

        below = NO_CACHE_BELOW[self._coherence]
        no_cache = frozenset(
            key.digest
            for key in written
            if reads[key.digest]
            < key.writes * below * (NO_CACHE_MARGIN if key.digest in self.advice.no_cache else 1)
        )
        replica_sets = []
        if serving:
            writes = {key.digest: key.writes for key in written}
            per_copy = max(LEAST_COPY_READS, sum(report.requests for report in spines) / len(serving) / 2)
            before = {replica_set.digest: replica_set.spines for replica_set in self.advice.replica_sets}
            loads = dict.fromkeys(serving, 0.0)
            wanted = {}
            own = {digest: own_spines(digest, spine_buckets, third_buckets) for digest in reads}
            for digest in sorted(reads.keys() - no_cache, key=lambda digest: (-reads[digest], digest)):
                need, had = reads[digest] / per_copy, len(before.get(digest, ()))
                copies = max(math.ceil(need), min(had, math.ceil(need * HYSTERESIS)))
                most = affordable(
                    reads[digest], writes.get(digest, 0.0), len(serving), servers, self._coherence
                )
                wanted[digest] = copies = max(len(own[digest]), min(copies, most))
                for spine in before.get(digest, own[digest])[:copies]:
                    if spine in loads:
                        loads[spine] += reads[digest] / copies
            for digest, copies in wanted.items():
                if copies > len(own[digest]):
                    kept = [*own[digest], *before.get(digest, ())]
                    replica_sets.append(
                        ReplicaSet(digest, _choose_spines(kept, copies, reads[digest] / copies, loads))
                    )
        self.advice = Advice(replica_sets, no_cache)
        return self.advice

    def _hottest(self, reads: dict[bytes, float]) -> list[bytes]:
        incumbents = {replica_set.digest for replica_set in self.advice.replica_sets}

        def rank(digest: bytes) -> tuple[float, bytes]:
            return reads[digest] * (HYSTERESIS if digest in incumbents else 1), digest

        return sorted(heapq.nlargest(self._replicated, reads, key=rank))


def affordable(reads: float, writes: float, spines: int, servers: int, coherence: CoherenceProtocol) -> int:
    """Return the most spine copies that a key's writes allow.

    With more, coherence would load the key's server more than its reads load a copy.
    Each load is taken against the mean of its layer. A write costs the server its own packet and a round.
    """
    copies = 1
    while copies < spines and reads * spines / (copies + 1) > writes * servers * (
        1 + coherence.packets_per_round(copies + 1)
    ):
        copies += 1
    return copies


def _choose_spines(kept: Iterable[int], copies: int, share: float, loads: dict[int, float]) -> list[int]:
    """Return the spines of `kept` that are in service, then the least loaded, whose loads gain `share`."""
    spines = [spine for spine in dict.fromkeys(kept) if spine in loads][:copies]
    for spine in heapq.nsmallest(copies - len(spines), loads.keys() - spines, key=lambda s: (loads[s], s)):
        loads[spine] += share
        spines.append(spine)
    return spines
