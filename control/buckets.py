"""Partitions the keys among the servers and among the spines, by giving each hash bucket an owner."""

from __future__ import annotations

import bisect
import functools
import hashlib
from collections.abc import Iterable, Sequence

from distcache.core.protocol.keys import BUCKETS

# Points on the ring for the fastest spine.
VIRTUAL_NODES = 512


def to_servers(names: Iterable[str]) -> list[str]:
    """Return each bucket's server, in equal runs. The order of the names does not matter."""
    ordered = sorted(names)
    return [ordered[bucket * len(ordered) // BUCKETS] for bucket in range(BUCKETS)]


def transfers(owners: Sequence[str], servers: Iterable[str]) -> dict[str, dict[str, list[int]]]:
    """Return the buckets to migrate, by source and target, so that each empty server gets its share."""
    held: dict[str, list[int]] = {name: [] for name in sorted(servers)}
    for bucket, owner in enumerate(owners):
        held[owner].append(bucket)
    targets = [name for name, theirs in held.items() if not theirs]
    sources = [name for name, theirs in held.items() if theirs]
    moved: dict[str, dict[str, list[int]]] = {}
    for target in targets:
        for _ in range(BUCKETS // len(held)):
            source = max(sources, key=lambda name: len(held[name]))
            moved.setdefault(source, {}).setdefault(target, []).append(held[source].pop())
    return moved


@functools.lru_cache(maxsize=32)
def to_spines(capacities: tuple[tuple[str, float], ...], serving: tuple[str, ...]) -> tuple[str, ...]:
    """Return each bucket's spine, by consistent hashing that is weighted by capacity.

    Leaving a spine out moves its buckets and no others.
    """
    if not serving:
        return ()
    fastest = max(capacity for _, capacity in capacities)
    ring = sorted(
        (_position(f"{name}#{index}"), name)
        for name, capacity in capacities
        if name in serving
        for index in range(max(1, round(VIRTUAL_NODES * capacity / fastest)))
    )
    step = 2**64 // BUCKETS
    return tuple(ring[bisect.bisect(ring, (bucket * step, "")) % len(ring)][1] for bucket in range(BUCKETS))


def _position(label: str) -> int:
    return int.from_bytes(hashlib.blake2b(label.encode(), digest_size=8).digest(), "big")
