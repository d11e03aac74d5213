"""Drives features/bypass.p4: the upper nodes that a client leaf may read from, and until when."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from distcache.agents import tables
from distcache.tofino.driver import Driver, Entry, Op, Update

_LEASES = "pipe.Ingress.bypass.leases"
_TIMESTAMP_RANGE = 2**48


class Period(NamedTuple):
    """A stretch of time, in nanoseconds on the switch's clock."""

    start: int
    length: int


def is_present(driver: Driver) -> bool:
    """Return whether the running program is that of a client leaf with tunnels."""
    return _LEASES in driver.tables()


def clock(driver: Driver) -> int:
    """Return the time by which the switch ends a lease."""
    return tables.number(driver.read_default("soft.clock").data["now_ns"])


def install(driver: Driver, spines: Iterable[int], lease: Period) -> None:
    """Let the leaf read from these spines during the lease, and from no other."""
    data = {"start": lease.start % _TIMESTAMP_RANGE, "length": lease.length}
    entries = (Entry({"spine": spine}, data, "Ingress.bypass.lease") for spine in spines)
    driver.write(tables.install(driver, _LEASES, entries))


def keep_only(driver: Driver, spines: Iterable[int]) -> None:
    """End the lease for all but these spines."""
    kept = set(spines)
    ended = (entry.key for entry in driver.read(_LEASES) if entry.key["spine"] not in kept)
    driver.write([Update(Op.DELETE, _LEASES, Entry(key)) for key in ended])
