"""Sets the packet meters of any P4 control."""

from __future__ import annotations

from collections.abc import Mapping

from distcache.tofino.driver import Driver, Entry, Op, Update


def limit(driver: Driver, meter: str, limits: Mapping[int, tuple[int, int]]) -> None:
    """Set each cell's packets a second and burst size. With zero for both, no packet is green."""
    updates = []
    for index, (rate, burst) in limits.items():
        spec = {"CIR_PPS": rate, "PIR_PPS": rate, "CBS_PKTS": burst, "PBS_PKTS": burst}
        data = {f"$METER_SPEC_{name}": value for name, value in spec.items()}
        updates.append(Update(Op.MODIFY, meter, Entry({"$METER_INDEX": index}, data)))
    driver.write(updates)
