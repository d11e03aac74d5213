"""The copies that no single switch can judge, from the counts of the whole cluster. No I/O.

`replication` puts the hottest keys in every spine. `adaptive` adds two rules to DistCache. Both rules
compare measured rates with one another, so nobody has to state how fast a switch is.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from distcache.core.protocol.keys import spine_bucket
from distcache.core.protocol.mechanisms import MAX_REPLICATED, Mechanism
from distcache.core.protocol.messages import KeyRate, LoadReport, ReplicaSet

# A cached key's write costs its server three packets in place of one, and reads miss meanwhile. So a key
# is shunned below the first number of reads for each write, and until it is above the second.
SHUN_BELOW = 3.0
SHUN_UNTIL = 4.5
# A key that has copies keeps them until it has cooled by this factor.
INERTIA = 1.3
# Reads a second. Below this a copy is not worth its entry, and its rate is mostly noise.
LEAST_COPY_READS = 10.0
MAX_WRITTEN = 1024
# How many of its hottest keys `adaptive` asks each switch for.
SURVEYED = 16


@dataclass(frozen=True)
class Advice:
    replica_sets: list[ReplicaSet] = field(default_factory=list)
    no_cache: frozenset[bytes] = frozenset()


class Advisor:
    def __init__(self, mechanism: Mechanism, cache_size: int) -> None:
        self.advice = Advice()
        self._replicates = mechanism.replicates
        self._replicated = min(cache_size, MAX_REPLICATED)
        self.surveyed = self._replicated if self._replicates else SURVEYED

    def written(self, reports: Iterable[KeyRate]) -> list[KeyRate]:
        """Of what the shims report, the keys to ask the switches about."""
        return [] if self._replicates else heapq.nlargest(MAX_WRITTEN, reports, key=lambda key: key.writes)

    def decide(
        self,
        spine_buckets: Sequence[int],
        servers: int,
        spines: Sequence[LoadReport],
        leaves: Sequence[LoadReport],
        written: Sequence[KeyRate],
    ) -> Advice:
        reads: defaultdict[bytes, float] = defaultdict(float)
        for survey in (*spines, *leaves):
            for key in survey.keys:
                reads[key.digest] += key.reads
        # A read that reached the shim was counted by up to two switches, or by none.
        for key in written:
            reads[key.digest] = max(reads[key.digest] - key.reads, key.reads)
        serving = sorted(set(spine_buckets))
        if self._replicates:
            self.advice = Advice([ReplicaSet(digest, serving) for digest in self._hottest(reads) if serving])
            return self.advice

        no_cache = frozenset(
            key.digest
            for key in written
            if reads[key.digest]
            < key.writes * (SHUN_UNTIL if key.digest in self.advice.no_cache else SHUN_BELOW)
        )
        replica_sets = []
        if serving:
            writes = {key.digest: key.writes for key in written}
            per_copy = max(LEAST_COPY_READS, sum(survey.requests for survey in spines) / len(serving) / 2)
            before = {spread.digest: spread.spines for spread in self.advice.replica_sets}
            burdens = dict.fromkeys(serving, 0.0)
            wanted = {}
            for digest in sorted(reads.keys() - no_cache, key=lambda digest: (-reads[digest], digest)):
                need, had = reads[digest] / per_copy, len(before.get(digest, ()))
                copies = max(math.ceil(need), min(had, math.ceil(need * INERTIA)))
                most = affordable(reads[digest], writes.get(digest, 0.0), len(serving), servers)
                wanted[digest] = copies = max(1, min(copies, most))
                for spine in before.get(digest, [spine_buckets[spine_bucket(digest)]])[:copies]:
                    if spine in burdens:
                        burdens[spine] += reads[digest] / copies
            for digest, copies in wanted.items():
                if copies > 1:
                    kept = [spine_buckets[spine_bucket(digest)], *before.get(digest, ())]
                    replica_sets.append(
                        ReplicaSet(digest, _filled(kept, copies, reads[digest] / copies, burdens))
                    )
        self.advice = Advice(replica_sets, no_cache)
        return self.advice

    def _hottest(self, reads: dict[bytes, float]) -> list[bytes]:
        incumbents = {spread.digest for spread in self.advice.replica_sets}

        def standing(digest: bytes) -> tuple[float, bytes]:
            return reads[digest] * (INERTIA if digest in incumbents else 1), digest

        return sorted(heapq.nlargest(self._replicated, reads, key=standing))


def affordable(reads: float, writes: float, spines: int, servers: int) -> int:
    """The most spine copies before their coherence loads the key's server more than its reads load a copy.

    Each load is taken against the mean of its layer. With k copies a write costs the server 1 + 2k packets.
    """
    copies = 1
    while copies < spines and reads * spines / (copies + 1) > writes * servers * (2 * copies + 3):
        copies += 1
    return copies


def _filled(kept: Iterable[int], copies: int, share: float, burdens: dict[int, float]) -> list[int]:
    """Those of `kept` that are in service, and then the least burdened."""
    spines = [spine for spine in dict.fromkeys(kept) if spine in burdens][:copies]
    for spine in heapq.nsmallest(
        copies - len(spines), burdens.keys() - spines, key=lambda s: (burdens[s], s)
    ):
        burdens[spine] += share
        spines.append(spine)
    return spines
