"""Drives features/sampling.p4: how many replies a client leaf recirculates through its pipes."""

from __future__ import annotations

from distcache.agents import meters
from distcache.core.walks import BUDGETS, Budgets
from distcache.tofino.driver import Driver

_METER = "pipe.Ingress.dispatch.sampling.budgets"


def install(driver: Driver, budgets: Budgets = BUDGETS) -> None:
    """Set the budgets. The first release's program has none, and recirculates every reply."""
    if _METER in driver.tables():
        meters.limit(driver, _METER, dict(enumerate(budgets)))
