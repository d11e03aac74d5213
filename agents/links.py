"""Reads the link state of a switch's ports."""

from __future__ import annotations

from collections.abc import Mapping

from distcache.tofino.driver import Driver


def down(driver: Driver, ports: Mapping[int, int]) -> list[int]:
    """Return the keys of `ports` whose device port is down."""
    entries = driver.read("$PORT", [{"$DEV_PORT": port} for port in ports.values()])
    return [name for name, entry in zip(ports, entries, strict=True) if not entry.data["$PORT_UP"]]
