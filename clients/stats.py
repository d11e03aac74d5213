"""The counters that both clients report from `stats()`."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from distcache.core.protocol.wire import Copy


@dataclass(frozen=True)
class Stats:
    """Who answered this client's reads, and how many datagrams it had to send again."""

    spine_hits: int
    leaf_hits: int
    server_reads: int
    resends: int
    # Calls that an AsyncClient refused, as too many were waiting.
    shed: int = 0

    @classmethod
    def of(cls, tally: Counter[int | str]) -> Stats:
        kinds = (Copy.SPINE, Copy.LEAF, Copy.SERVER, "resends", "shed_requests")
        return cls(*(tally[kind] for kind in kinds))


def hits_between(before: Stats, after: Stats) -> int:
    """Return how many reads switches answered between two readings of one client's counters."""
    return after.spine_hits + after.leaf_hits - before.spine_hits - before.leaf_hits


def reads_between(before: Stats, after: Stats) -> int:
    """Return how many reads switches and servers answered between two readings of one client's counters."""
    return hits_between(before, after) + after.server_reads - before.server_reads
