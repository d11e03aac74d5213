"""Decides when a shim's replies tell the client leaves to send a key's reads to its spine alone.

The hint spares the server the reads that miss in the leaf. But those misses are also how the leaf learns that
the key is hot, so some of them are let through, unless the leaf is short of slots.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

from distcache.core.protocol.wire import Hint
from distcache.servers.coherence.rounds import Holder

# The reads a second that a key may miss in its leaf before it gets the hint. It is several times the default
# `hot_threshold`, so a leaf that has room still takes the key.
MISSES_A_SECOND = 16.0
# A leaf counts as short of slots for this long after it has evicted a key of its own accord. The hint then
# comes at once, so that the leaf spends its slots on keys that no spine holds.
CROWDED_SECONDS = 2.0


def hint_for(spines: Iterable[Holder], third_layer: Collection[int]) -> Hint:
    """Return the hint for a key that only these spines hold. It names their layer if they share one."""
    in_third = {holder.cache.node in third_layer for holder in spines}
    if not third_layer or len(in_third) != 1:
        return Hint.SPINE_ONLY
    return Hint.THIRD_ONLY if in_third.pop() else Hint.SECOND_ONLY


class MissBudget:
    """A token bucket for one key. It can go into debt, as reads keep coming until a hint has arrived."""

    def __init__(self) -> None:
        self._tokens = MISSES_A_SECOND
        self._counted_at = 0.0

    def is_spent(self, misses: int, now: float) -> bool:
        """Count these misses, and return whether the key has had more than its share."""
        earned = max(0.0, now - self._counted_at) * MISSES_A_SECOND
        self._tokens = max(-MISSES_A_SECOND, min(MISSES_A_SECOND, self._tokens + earned) - misses)
        self._counted_at = now
        return self._tokens < 0
