"""Drives features/loads.p4: a client leaf's record of the caches' loads."""

from distcache.agents.tables import REGISTER_INDEX
from distcache.tofino.driver import Driver, Entry, Op, Update

_BEST = "Ingress.dispatch.least_loaded.best"
LOAD_UNKNOWN = 0xFFFFFFFF


def forget_best(driver: Driver, any_spine: int) -> None:
    """Start the search for the least loaded spine afresh: the last winner may be out of service."""
    cell = Entry({REGISTER_INDEX: 0}, {f"{_BEST}.load": LOAD_UNKNOWN, f"{_BEST}.spine": any_spine})
    driver.write([Update(Op.MODIFY, f"pipe.{_BEST}", cell)])
