"""Drives features/coherence.p4, whose one table is constant."""

from distcache.tofino.driver import Driver


def can_replace(driver: Driver) -> bool:
    """Return whether the running program knows REPLACE packets. That of the first release drops them."""
    return "pipe.Ingress.coherence.steps" in driver.tables()
