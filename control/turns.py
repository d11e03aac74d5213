"""Spreads regular calls over their period, so that a large cluster's do not all come at once."""

from __future__ import annotations

from distcache.core.runtime import daemon

# Turns begin at multiples of this. Waking up costs more than a call, so calls are made in batches.
SLOT_SECONDS = 0.0625


def until_turn(period: float, turn: float) -> float:
    """Return the seconds until the next time that lies the fraction `turn` into a period."""
    start = turn * period // SLOT_SECONDS * SLOT_SECONDS
    return period - (daemon.now() - start) % period
