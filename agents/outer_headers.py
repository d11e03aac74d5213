"""Drives features/outer_headers.p4: who may send what to an appliance, and where its datagrams go."""

from __future__ import annotations

from distcache.agents import tables, tunnels
from distcache.core.errors import ConfigError
from distcache.core.protocol.messages import ApplianceConfig
from distcache.tofino.driver import Driver, Entry, Op, Ternary, Update

_SOURCE = "Ingress.tunnel_source"
_ROUTING = "Ingress.tunnel_routing"
_ANY = Ternary(0, 0)


def install(driver: Driver, config: ApplianceConfig, mac: str, port: int) -> list[Update]:
    """Write the senders and the routes, and return the deletions to make once nothing uses the old routes."""
    endpoints = {name: _resolved(name) for name in dict.fromkeys(config.lower_nodes.values())}
    own = {"bad_checksum": 0, **_resolved(config.endpoint)}

    def sender(action: str, priority: int, address: Ternary, udp_port: Ternary) -> Entry:
        source = {"source_address": address, "source_udp_port": udp_port}
        return Entry({**own, **source, "$MATCH_PRIORITY": priority}, {}, f"{_SOURCE}.{action}")

    # The lowest priority wins.
    senders = [
        sender("lower_node", 0, Ternary(node["address"], 2**32 - 1), Ternary(node["udp_port"], 2**16 - 1))
        for node in endpoints.values()
    ]
    senders.append(sender("reader", 1, _ANY, _ANY))
    driver.write(tables.install(driver, f"pipe.{_SOURCE}.senders", senders))

    way_out = {"port": port, "identity": tables.mac(mac), "gateway": tables.mac(config.gateway_mac)}
    driver.write([Update(Op.SET_DEFAULT, f"pipe.{_ROUTING}.uplink", Entry({}, way_out, f"{_ROUTING}.leave"))])
    routes = (
        Entry({"destination": tables.ipv4(server)}, endpoints[node], f"{_ROUTING}.send_to")
        for server, node in config.lower_nodes.items()
    )
    return tables.install(driver, f"pipe.{_ROUTING}.endpoints", routes)


def _resolved(endpoint: str) -> dict[str, int]:
    """Return an endpoint as table fields. A spine that cannot reach every lower node is of no use."""
    address, udp_port = tunnels.resolve(endpoint)
    if not address:
        raise ConfigError(f"cannot resolve the `tunnel` {endpoint}; give it as an IPv4 address")
    return {"address": address, "udp_port": udp_port}
