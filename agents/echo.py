"""Drives features/echo.p4: the clients in whose name a client leaf sends link probes back."""

from __future__ import annotations

from distcache.agents import tables
from distcache.core.protocol.messages import AgentConfig, Role
from distcache.tofino.driver import Driver, Entry

_CLIENTS = "pipe.Ingress.echo.clients"


def is_present(driver: Driver) -> bool:
    """Return whether the running program sends probes back. That of the first release does not."""
    return _CLIENTS in driver.tables()


def install(driver: Driver, config: AgentConfig) -> None:
    ports = {port.name for port in config.ports if port.role == Role.CLIENT}
    addresses = (tables.ipv4(address) for address, hop in config.routes.items() if hop.port in ports)
    entries = (Entry({"address": each}, {"client": each}, "Ingress.echo.bounce") for each in addresses)
    driver.write(tables.install(driver, _CLIENTS, entries))
