"""Reads the link state and the counters of a switch's ports."""

from __future__ import annotations

from collections.abc import Mapping

from distcache.agents.tables import number
from distcache.tofino.driver import Driver


def down(driver: Driver, ports: Mapping[int, int]) -> list[int]:
    """Return the keys of `ports` whose device port is down."""
    entries = driver.read("$PORT", [{"$DEV_PORT": port} for port in ports.values()])
    return [name for name, entry in zip(ports, entries, strict=True) if not entry.data["$PORT_UP"]]


def received_bytes(driver: Driver, ports: Mapping[str, int]) -> dict[str, int]:
    """Return the bytes that each of these device ports has received, by its key in `ports`."""
    entries = driver.read("$PORT_STAT", [{"$DEV_PORT": port} for port in ports.values()])
    return {name: number(entry.data["$OctetsReceived"]) for name, entry in zip(ports, entries, strict=True)}
