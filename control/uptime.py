"""The clock by which the leader times the daemons, which leaves out the leader's own pauses.

A controller that is stopped, swapped out or on a suspended machine hears from nobody. By an ordinary clock it
would wake to find every spine silent and every deadline passed, and would empty the caches of healthy spines.
"""

from __future__ import annotations

import asyncio

from distcache.core.runtime import daemon

TICK_SECONDS = 0.5
# The most that one pause counts. It is below the timeouts for a silent agent, a fence and a seal. A pause can
# still end the shorter delays for a link that was reported down and for a spine that is fit to return.
LONGEST_GAP_SECONDS = 1.0


class Uptime:
    """Counts the seconds for which this process has been running."""

    def __init__(self) -> None:
        self._seconds = 0.0
        self._read_at = daemon.now()

    def now(self) -> float:
        previous, self._read_at = self._read_at, daemon.now()
        self._seconds += min(self._read_at - previous, LONGEST_GAP_SECONDS)
        return self._seconds

    async def tick(self) -> None:
        """Read the clock regularly, so that a long gap between two readings can only be a pause."""
        while True:
            await asyncio.sleep(TICK_SECONDS)
            self.now()
