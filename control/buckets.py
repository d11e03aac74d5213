"""Partitions the keys among the servers and among the spines, by giving each hash bucket an owner."""

from __future__ import annotations

import bisect
import functools
import hashlib
from collections.abc import Iterable, Mapping, Sequence

from distcache.core.protocol.keys import BUCKETS

# Points on the ring for the fastest spine.
VIRTUAL_NODES = 512
# A server with less than this fraction of an equal share gets buckets from the others.
LEAST_SHARE = 0.9

# Buckets to move, by source and target.
Transfers = dict[str, dict[str, list[int]]]


def to_servers(names: Iterable[str]) -> list[str]:
    """Return each bucket's server, in equal runs. The order of the names does not matter."""
    ordered = sorted(names)
    return [ordered[bucket * len(ordered) // BUCKETS] for bucket in range(BUCKETS)]


def transfers(owners: Sequence[str], staying: Iterable[str]) -> Transfers:
    """Return what must move so that only these servers have buckets, and each has about its share."""
    held: dict[str, list[int]] = {name: [] for name in sorted(staying)}
    for bucket, owner in enumerate(owners):
        if owner in held:
            held[owner].append(bucket)
    moving: Transfers = {}

    def move(bucket: int, target: str) -> None:
        moving.setdefault(owners[bucket], {}).setdefault(target, []).append(bucket)
        held[target].append(bucket)

    for bucket, owner in enumerate(owners):
        if owner not in held:
            move(bucket, min(held, key=lambda name: len(held[name])))
    share = BUCKETS // len(held)
    for target in [name for name, theirs in held.items() if len(theirs) < LEAST_SHARE * share]:
        while len(held[target]) < share:
            move(max(held.values(), key=len).pop(), target)
    return moving


def moved(owners: Sequence[str], targets: Mapping[str, Iterable[int]]) -> list[str]:
    """Return each bucket's server after these targets have got their buckets."""
    new = {bucket: target for target, theirs in targets.items() for bucket in theirs}
    return [new.get(bucket, owner) for bucket, owner in enumerate(owners)]


@functools.lru_cache(maxsize=32)
def to_spines(capacities: tuple[tuple[str, float], ...], serving: tuple[str, ...]) -> tuple[str, ...]:
    """Return each bucket's spine, by consistent hashing that is weighted by capacity.

    Leaving a spine out moves its buckets and no others.
    """
    if not serving:
        return ()
    wanted, step = set(serving), 2**64 // BUCKETS
    ring = [point for point in _ring(capacities) if point[1] in wanted]
    positions = [position for position, _ in ring]
    return tuple(
        ring[bisect.bisect_left(positions, bucket * step) % len(ring)][1] for bucket in range(BUCKETS)
    )


@functools.lru_cache(maxsize=8)
def _ring(capacities: tuple[tuple[str, float], ...]) -> list[tuple[int, str]]:
    fastest = max(capacity for _, capacity in capacities)
    return sorted(
        (_position(f"{name}#{index}"), name)
        for name, capacity in capacities
        for index in range(max(1, round(VIRTUAL_NODES * capacity / fastest)))
    )


def _position(label: str) -> int:
    return int.from_bytes(hashlib.blake2b(label.encode(), digest_size=8).digest(), "big")
