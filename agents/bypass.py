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


class Leases:
    """A client leaf's table of leases. It is read once, so a new one is made after any DriverError."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._spines = {tables.number(entry.key["spine"]) for entry in driver.read(_LEASES)}

    def install(self, spines: Iterable[int], lease: Period) -> None:
        """Let the leaf read from these spines during the lease, and from no other."""
        data, wanted = {"start": lease.start % _TIMESTAMP_RANGE, "length": lease.length}, set(spines)
        self.keep_only(wanted)
        entries = (Entry({"spine": spine}, data, "Ingress.bypass.lease") for spine in sorted(wanted))
        self._driver.write([Update(Op.UPSERT, _LEASES, entry) for entry in entries])
        self._spines = wanted

    def keep_only(self, spines: Iterable[int]) -> None:
        """End the lease for all but these spines."""
        if ended := self._spines.difference(spines):
            self._driver.write(
                [Update(Op.DELETE, _LEASES, Entry({"spine": spine})) for spine in sorted(ended)]
            )
            self._spines -= ended
