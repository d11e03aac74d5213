"""The two layers' partitions, as the owner of each bucket."""

from __future__ import annotations

import bisect
import hashlib
from collections.abc import Collection, Iterable, Mapping

from distcache.core.keys import BUCKETS

# Points on the ring for the fastest spine.
VIRTUAL_NODES = 512


def to_servers(names: Iterable[str]) -> list[str]:
    """Equal runs of buckets. The order of the file does not matter."""
    ordered = sorted(names)
    return [ordered[bucket * len(ordered) // BUCKETS] for bucket in range(BUCKETS)]


def to_spines(capacities: Mapping[str, float], without: Collection[str] = ()) -> list[str]:
    """Consistent hashing, weighted by capacity. Leaving a spine out moves its buckets and no others."""
    fastest = max(capacities.values())
    ring = sorted(
        (_position(f"{name}#{index}"), name)
        for name, capacity in capacities.items()
        if name not in without
        for index in range(max(1, round(VIRTUAL_NODES * capacity / fastest)))
    )
    step = 2**64 // BUCKETS
    return [ring[bisect.bisect(ring, (bucket * step, "")) % len(ring)][1] for bucket in range(BUCKETS)]


def _position(label: str) -> int:
    return int.from_bytes(hashlib.blake2b(label.encode(), digest_size=8).digest(), "big")
