"""Estimates what coherence costs a cached key, from the rate of its writes. Times are in service times.

The rounds are those of a saturated server, since their cost to any other limits nothing. The constants are
fitted to points that `distcache eval` measured.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distcache.core.protocol.coherence_protocols import CoherenceProtocol
from distcache.experiments.planner.fluid_solver import Floats

# Under store-first, a round's fill waits this long in its server's queue, and for the last round's packets.
FILL_WAIT = 25.0
# Its one packet replaces only one spine copy. A further copy is invalid for two service times, and its reads
# then reach the leaf in a burst. Leaving room for those bursts costs as much as a gap of this length.
FURTHER_COPY_GAP = 8.0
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
    passed_on: Floats
    """The share of the reads at each spine copy but the first that go on to the key's leaf."""


def estimate(protocol: CoherenceProtocol, write_rates: Floats, packets: NDArray[np.int64]) -> Rounds:
    """Return the rounds of keys that have these writes in a service time, and these packets in a round.

    A write starts a round unless one is waiting, and the writes of the cycle that follows join that round.
    """
    none = np.zeros_like(write_rates)
    if protocol is CoherenceProtocol.STORE_FIRST:
        per_write = 1 / (1 + write_rates * (FILL_WAIT + packets))
        return Rounds(per_write, none, 1 - 1 / (1 + write_rates * FURTHER_COPY_GAP))
    return Rounds(1 / (1 + write_rates * INVALIDATION), 1 - 1 / (1 + write_rates * GAP), none)
