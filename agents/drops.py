"""Drives features/drops.p4: the counters of the packets that the switch has refused."""

from distcache.agents.tables import read_counters
from distcache.tofino.driver import Driver

# The REFUSAL_ constants of p4_16/include/metadata.p4, from 1.
REASONS = ("malformed", "forbidden", "unsupported", "expired", "no_route", "wrong_node", "over_rate")


def read(driver: Driver) -> dict[str, int]:
    counts = read_counters(driver, "pipe.Ingress.drops.packets", range(1, len(REASONS) + 1))
    return dict(zip(REASONS, counts, strict=True))
