"""Drives features/replies.p4, which counts its hits on a cache node with tunnels."""

from distcache.agents.tables import read_counters
from distcache.tofino.driver import Driver


def hits(driver: Driver) -> int:
    """Return how many reads the switch has answered."""
    return read_counters(driver, "pipe.Ingress.replies.hits", [0])[0]
