"""The hit ratios of ideal caches on a list of reads, as yardsticks for a real one.

Each is one pool of slots that starts empty, and takes a key in no time and at no cost.
"""

from __future__ import annotations

import heapq
from array import array
from collections import Counter, OrderedDict
from collections.abc import Sequence


def optimum(reads: Sequence[int], slots: int) -> float:
    """Return the hit ratio of Belady's rule with bypass, which no cache that fills on a miss can beat.

    It knows the future, and keeps the keys whose next reads come soonest.
    """
    never = len(reads)
    following, upcoming = array("I", [0]) * never, dict[int, int]()
    for position in reversed(range(never)):
        following[position] = upcoming.get(reads[position], never)
        upcoming[reads[position]] = position
    # A cached key is known by the position of its next read. The heap has those negated, and past ones too.
    cached, heap, hits = set[int](), list[int](), 0
    for position, due in enumerate(following):
        if position in cached:
            cached.remove(position)
            hits += 1
        if due == never:
            continue
        cached.add(due)
        if len(cached) > slots:
            cached.remove(-heapq.heappushpop(heap, -due))
        else:
            heapq.heappush(heap, -due)
        if len(heap) > 8 * slots:
            heap = [-later for later in sorted(cached, reverse=True)]
    return hits / never


def best_fixed_set(reads: Sequence[int], slots: int) -> float:
    """Return the hit ratio of a cache that keeps the most read keys for good, each from its first read."""
    return sum(count - 1 for _, count in Counter(reads).most_common(slots)) / len(reads)


def lru(reads: Sequence[int], slots: int) -> float:
    """Return the hit ratio of a cache that takes every key, and evicts the least recently used."""
    cached, hits = OrderedDict[int, None](), 0
    for key in reads:
        if key in cached:
            cached.move_to_end(key)
            hits += 1
        else:
            cached[key] = None
            if len(cached) > slots:
                cached.popitem(last=False)
    return hits / len(reads)
