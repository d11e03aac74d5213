"""Drives features/sampling.p4: how many replies a client leaf recirculates through its pipes."""

from __future__ import annotations

from distcache.agents import meters
from distcache.core.walks import BUDGETS, Budgets
from distcache.tofino.driver import Driver

_METER = "pipe.Ingress.dispatch.sampling.budgets"


def install(driver: Driver, pipes: int, budgets: Budgets = BUDGETS) -> None:
    """Divide the budgets among that many pipes, each of which has a meter of its own.

    A program that has none, such as the first release's, recirculates every reply.
    """
    if pipes and _METER in driver.tables():
        shares = {index: (budget.rate // pipes, budget.burst) for index, budget in enumerate(budgets)}
        meters.limit(driver, _METER, shares)
