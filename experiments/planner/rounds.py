"""Estimates what coherence costs a cached key, from the rate of its writes. Times are in service times.

The figures are for a saturated server, since the cost to any other limits nothing. The constants are fitted
to points that `distcache eval` measured.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distcache.core.protocol.coherence_protocols import CoherenceProtocol

Floats = NDArray[np.float64]

# Under store-first, a round's fill waits this long in its server's queue, and for the last round's packets.
FILL_WAIT = 25.0
# Under two-phase, writes share an invalidation for this long...
INVALIDATION = 2.0
# ...and for this long the key's reads find no copy.
GAP = 1.0


@dataclass(frozen=True)
class Rounds:
    """What each cached key's writes cause."""

    per_write: Floats
    """Rounds of coherence for each write, which is less than 1 as far as writes share them."""
    missed: Floats
    """The share of the key's reads that find its copies invalid, and go to its server."""


def estimate(protocol: CoherenceProtocol, write_rates: Floats, packets: NDArray[np.int64]) -> Rounds:
    """Return the rounds of keys that have these writes in a service time, and these packets in a round.

    A write starts a round unless one is waiting, and the writes of the cycle that follows join that round.
    """
    if protocol is CoherenceProtocol.STORE_FIRST:
        return Rounds(1 / (1 + write_rates * (FILL_WAIT + packets)), np.zeros_like(write_rates))
    return Rounds(1 / (1 + write_rates * INVALIDATION), 1 - 1 / (1 + write_rates * GAP))
