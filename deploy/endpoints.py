"""Gives a deployment's daemons their default endpoints. A node keeps the ports that it has had."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from distcache.core.address import Address
from distcache.core.topology import Host, Switch, Topology
from distcache.core.topology.machines import Login
from distcache.core.topology.model import Controller

METRICS_OFFSET = 100
_CONTROLLER_PORT, _SHIM_PORT, _STORE_PORT, _AGENT_PORT = 7700, 7701, 7704, 7710
# For servers that share a machine: the first port of the further shims, and of virtual racks' further stores.
_FURTHER_SHIM_PORT, _FURTHER_STORE_PORT = 7740, 7750
# With tunnels, how far a store's port lies above its shim's.
_STORE_OFFSET = 200


def with_defaults(layout: Topology, previous: Topology | None) -> Topology:
    """Return the topology with every `agent`, `tunnel`, `shim` and `listen` filled in."""
    ports = _Ports(layout, previous)
    return replace(
        layout,
        spines=tuple(map(ports.switch, layout.spines)),
        leaves=tuple(map(ports.switch, layout.leaves)),
        servers=tuple(map(ports.server, layout.servers)),
        controllers=tuple(map(ports.controller, layout.controllers)),
    )


def store_ports(layout: Topology) -> dict[str, int]:
    """Return the port of the store that each server would get. The shims' endpoints must be filled in."""
    if layout.tunnels:
        return {s.name: Address.parse(str(s.shim)).port + _STORE_OFFSET for s in layout.servers}
    return _server_ports(layout, _STORE_PORT, _FURTHER_STORE_PORT)


class _Ports:
    """Fills in one node after another."""

    def __init__(self, layout: Topology, previous: Topology | None) -> None:
        self._layout = layout
        self._earlier = _endpoints(previous) if previous else {}
        self._earlier_tunnels = _tunnels(previous) if previous else {}
        # A node that the file no longer has may still be running.
        self._taken = {*self._earlier.values(), *_endpoints(layout).values()}
        self._taken |= {*self._earlier_tunnels.values(), *_tunnels(layout).values()}
        self._switches: Counter[str | None] = Counter()
        self._shim_ports = _server_ports(layout, _SHIM_PORT, _FURTHER_SHIM_PORT)

    def switch(self, switch: Switch) -> Switch:
        agent = switch.agent or self._free(switch, itertools.count(_AGENT_PORT + self._switches[switch.ssh]))
        self._switches[switch.ssh] += 1
        if switch.tunnel or not (self._layout.tunnels and switch.caches):
            return replace(switch, agent=agent)
        # A node's UDP port has the number of its agent's TCP port, so that a firewall needs one range.
        tunnel = Address(_host_of(switch), Address.parse(agent).port)
        if (kept := self._earlier_tunnels.get(switch.name)) and kept.host == tunnel.host:
            tunnel = kept
        return replace(switch, agent=agent, tunnel=str(tunnel))

    def server(self, server: Host) -> Host:
        if server.shim:
            return server
        if self._layout.tunnels:
            choices = itertools.chain([_SHIM_PORT], itertools.count(_FURTHER_SHIM_PORT))
            return replace(server, shim=self._free(server, choices))
        return replace(server, shim=self._usual(server, self._shim_ports[server.name]))

    def controller(self, controller: Controller) -> Controller:
        return replace(controller, listen=controller.listen or self._usual(controller, _CONTROLLER_PORT))

    def _usual(self, node: Host | Controller, port: int) -> str:
        return f"{_host_of(node)}:{self._earlier[node.name].port if node.name in self._earlier else port}"

    def _free(self, node: Switch | Host, choices: Iterable[int]) -> str:
        """Return the node's earlier endpoint if it can keep that, or else the first choice that is free."""
        host = _host_of(node)
        if (kept := self._earlier.get(node.name)) is not None and kept.host == host:
            return str(kept)
        addresses = (Address(host, port) for port in itertools.chain([kept.port] if kept else [], choices))
        self._taken.add(address := next(filter(self._is_free, addresses)))
        return str(address)

    def _is_free(self, address: Address) -> bool:
        """Return whether neither it nor its metrics or store would meet those of another endpoint."""
        distances = (0, METRICS_OFFSET, _STORE_OFFSET)
        near = {address.port + sign * distance for distance in distances for sign in (1, -1)}
        return _CONTROLLER_PORT not in near and self._taken.isdisjoint(Address(address.host, p) for p in near)


def _host_of(node: Switch | Host | Controller) -> str:
    return Login.parse(str(node.ssh)).host


def _server_ports(layout: Topology, usual: int, further: int) -> dict[str, int]:
    """Return a port for each server. Those of virtual racks share a machine, and need one each."""
    ports = {server.name: usual for server in layout.servers}
    if layout.virtual:
        ports |= {server.name: port for port, server in enumerate(layout.servers[1:], further)}
    return ports


def _endpoints(layout: Topology) -> dict[str, Address]:
    given = {switch.name: switch.agent for switch in layout.switches}
    given |= {server.name: server.shim for server in layout.servers}
    given |= {controller.name: controller.listen for controller in layout.controllers}
    return {name: Address.parse(endpoint) for name, endpoint in given.items() if endpoint}


def _tunnels(layout: Topology) -> dict[str, Address]:
    return {switch.name: Address.parse(switch.tunnel) for switch in layout.switches if switch.tunnel}
