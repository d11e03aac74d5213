"""Counts the chip's resources that a program uses, from the compiler's logs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class ResourceUsage:
    """The resources that a program uses in one pipe, summed over its stages."""

    stages: int
    match_entries: int
    """Bytes of the exact and ternary match crossbars."""
    hash_bits: int
    srams: int
    action_slots: int
    """Bytes of the action data bus. The open compiler leaves its own count of slots at zero."""
    tcams: int
    map_rams: int
    stateful_alus: int


# The paper's Table 1, for Tofino 1. It has no program with both leaves.
PAPER = {
    "spine": {"match_entries": 149, "hash_bits": 751, "srams": 250, "action_slots": 98},
    "storage_leaf": {"match_entries": 120, "hash_bits": 721, "srams": 252, "action_slots": 108},
    "client_leaf": {"match_entries": 76, "hash_bits": 209, "srams": 91, "action_slots": 32},
}


def count_usage(resources: dict[str, Any]) -> ResourceUsage:
    """Sum up the compiler's resources.json."""
    stages = resources["resources"]["mau"]["mau_stages"]

    def total(resource: str, units: str) -> int:
        return sum(len(stage[resource][units]) for stage in stages)

    return ResourceUsage(
        stages=1 + max(stage["stage_number"] for stage in stages if stage["logical_tables"]["ids"]),
        match_entries=total("xbar_bytes", "bytes"),
        hash_bits=total("hash_bits", "bits"),
        srams=total("rams", "srams"),
        action_slots=total("action_bus_bytes", "bytes"),
        tcams=total("tcams", "tcams"),
        map_rams=total("map_rams", "maprams"),
        stateful_alus=total("meter_alus", "meters"),
    )
