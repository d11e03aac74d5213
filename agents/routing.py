"""Drives features/routing.p4: IPv4 routes, and a leaf's next hops to the spines."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

from distcache.agents import outer_headers, tables
from distcache.core.protocol.link_probes import probe_number
from distcache.core.protocol.messages import AgentConfig, Hop
from distcache.tofino.driver import Driver, Entry, Key, Op, Prefix, Update

_ROUTES = "pipe.Ingress.routing.routes"
_UPLINKS = "pipe.Ingress.routing.uplinks"


def install(driver: Driver, config: AgentConfig, ports: Mapping[str, int]) -> list[Update]:
    """Write the routes, and return the deletions to make once nothing uses the old ones."""
    if config.appliance:
        return outer_headers.install(driver, config.appliance, config.mac, ports[config.ports[0].name])

    forward = partial(_forward, config, ports)
    routes = [forward(_to_host(host), hop) for host, hop in config.routes.items()]
    if config.open_port:
        data = {"port": ports[config.open_port], "source": tables.mac(config.mac)}
        routes.append(Entry({"destination": Prefix(0, 0)}, data, "Ingress.routing.forward_to_client_leaf"))
    stale = tables.install(driver, _ROUTES, routes)
    if _UPLINKS in driver.tables():
        uplinks = [forward({"spine": spine}, hop) for spine, hop in config.uplinks.items()]
        if config.probe_numbers and (config.cache is not None or config.shared_by):
            uplinks += [forward({"spine": probe_number(spine)}, hop) for spine, hop in config.uplinks.items()]
        stale += tables.install(driver, _UPLINKS, uplinks)
    return stale


def redirect(
    driver: Driver, config: AgentConfig, ports: Mapping[str, int], before: Mapping[str, Hop]
) -> None:
    """Write the routes whose hops differ from those `before`, which led to the same hosts."""
    changed = ((host, hop) for host, hop in config.routes.items() if hop != before[host])
    driver.write(
        [Update(Op.MODIFY, _ROUTES, _forward(config, ports, _to_host(host), hop)) for host, hop in changed]
    )


def _to_host(address: str) -> Key:
    return {"destination": Prefix(tables.ipv4(address), 32)}


def _forward(config: AgentConfig, ports: Mapping[str, int], key: Key, hop: Hop) -> Entry:
    data = {"port": ports[hop.port], "source": tables.mac(config.mac), "next_hop": tables.mac(hop.mac)}
    return Entry(key, data, "Ingress.routing.forward")
