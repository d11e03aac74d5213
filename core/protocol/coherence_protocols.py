"""The coherence protocols, of which a topology picks one with its `coherence` key.

Both run on the same data plane, and servers/coherence has the shim's side of each.
"""

from __future__ import annotations

from enum import Enum


class CoherenceProtocol(str, Enum):
    """How a write reaches the copies. The value is its name in topology files, in results and on the wire."""

    # Write the store, replace the copies, and then answer.
    STORE_FIRST = "store-first"
    # Invalidate the copies, write the store, answer, and then update the copies (paper, section 4.3).
    TWO_PHASE = "two-phase"

    def packets_per_round(self, spine_copies: int) -> int:
        """Return how many packets the server sends to give a cached key's copies a new value."""
        both_phases = 2 * max(1, spine_copies)
        return both_phases - 1 if self is CoherenceProtocol.STORE_FIRST else both_phases


DEFAULT_COHERENCE = CoherenceProtocol.STORE_FIRST
