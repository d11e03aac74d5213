"""Decides when a shim's replies tell the client leaves to send a key's reads to its spine alone.

The hint spares the server the reads that miss in the leaf. But those misses are also how the leaf learns that
the key is hot, so some of them are let through.
"""

from __future__ import annotations

# The reads a second that a key may miss in its leaf before it gets the hint. It is several times the default
# `hot_threshold`, so a leaf that has room still takes the key.
MISSES_A_SECOND = 16.0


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
