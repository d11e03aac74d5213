"""Works out a switch's ports, routes and peers in a cluster whose links are tunnels. It has no I/O.

An upper and a lower node are joined as by a cable. Shims call their lower node. Client leaves call every
cache node, which takes them all on one open port and needs no entry for any of them. An appliance has one
port for everything.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from distcache.control.state import State
from distcache.core.port_modes import CHIP_PORTS
from distcache.core.protocol.identities import client_leaf_mac, default_mac
from distcache.core.protocol.leases import UNLISTED_CHIP, UNLISTED_CLIENT_PORT
from distcache.core.protocol.messages import ApplianceConfig, Hop, Port, Role, TunnelPeer
from distcache.core.topology.link_ends import shared_port
from distcache.core.topology.model import Appliance, Switch


@dataclass
class Wiring:
    """The fields of an `AgentConfig` that depend on the links. With cables, it has no peers."""

    mac: str
    ports: list[Port] = field(default_factory=list)
    routes: dict[str, Hop] = field(default_factory=dict)
    uplinks: dict[int, Hop] = field(default_factory=dict)
    tunnels: list[TunnelPeer] = field(default_factory=list)
    open_port: str = ""
    appliance: ApplianceConfig | None = None

    def add_port(self, name: str, role: Role) -> None:
        # A tunnel has no line rate, so any mode of one lane will do.
        if (port := Port(name, role, "10G", "none")) not in self.ports:
            self.ports.append(port)

    def add_peer(self, peer: TunnelPeer, role: Role) -> Hop:
        self.add_port(peer.port, role)
        self.tunnels.append(peer)
        return Hop(peer.port, peer.mac)


def of_switch(state: State, switch: Switch) -> Wiring:
    """Return the wiring of a switch of the topology."""
    topology = state.topology
    uplinks = {cable.spine: cable.port for cable in topology.cables if cable.leaf == switch.name}
    if not switch.caches:
        (client,) = (host for host in topology.clients if host.leaf == switch.name)
        return _of_client_leaf(state, switch.chip, client.address, client.port, uplinks)
    if switch.appliance:
        return _of_appliance(state, switch, switch.appliance)
    wiring = Wiring(default_mac(switch.name), open_port=shared_port(switch.chip))
    wiring.add_port(wiring.open_port, Role.CLIENT_LEAVES)
    if switch.name in state.spines:
        downlinks = {cable.leaf: cable.spine_port for cable in topology.cables if cable.spine == switch.name}
        _add_lower_nodes(wiring, state, downlinks, Role.DOWNLINK)
        return wiring
    _add_upper_nodes(wiring, state, uplinks)
    for server in topology.servers:
        if server.leaf == switch.name:
            peer = TunnelPeer(default_mac(server.name), server.port, host_address=server.address)
            wiring.routes[server.address] = wiring.add_peer(peer, Role.SERVER)
    return wiring


def of_unlisted_leaf(state: State, address: str) -> Wiring:
    """Return the wiring of a client leaf that is in no topology, whose client has this address."""
    others = [port for port in CHIP_PORTS[UNLISTED_CHIP].default_names() if port != UNLISTED_CLIENT_PORT]
    uplinks = {name: others[spine.node] for name, spine in state.spines.items()}
    return _of_client_leaf(state, UNLISTED_CHIP, address, UNLISTED_CLIENT_PORT, uplinks)


def _of_appliance(state: State, switch: Switch, wire: Appliance) -> Wiring:
    endpoints = {leaf.name: str(leaf.tunnel) for leaf in state.topology.leaves}
    lower_nodes = {server.address: endpoints[server.leaf] for server in state.topology.servers}
    settings = ApplianceConfig(str(switch.tunnel), wire.gateway_mac, lower_nodes)
    return Wiring(switch.mac, [Port(wire.port, Role.DOWNLINK, wire.speed, wire.fec)], appliance=settings)


def _of_client_leaf(state: State, chip: str, address: str, port: str, uplinks: Mapping[str, str]) -> Wiring:
    mac = client_leaf_mac(address)
    wiring = Wiring(mac, routes={address: Hop(port, mac)})
    wiring.add_port(port, Role.CLIENT)
    _add_upper_nodes(wiring, state, uplinks)
    _add_lower_nodes(wiring, state, dict.fromkeys(state.leaves, shared_port(chip)), Role.UPLINK)
    return wiring


def _add_upper_nodes(wiring: Wiring, state: State, ports: Mapping[str, str]) -> None:
    for spine in state.topology.spines:
        hop = wiring.add_peer(_peer(spine, ports[spine.name]), Role.UPLINK)
        wiring.uplinks[state.spines[spine.name].node] = hop


def _add_lower_nodes(wiring: Wiring, state: State, ports: Mapping[str, str], role: Role) -> None:
    racks = (leaf for leaf in state.topology.leaves if leaf.caches)
    hops = {leaf.name: wiring.add_peer(_peer(leaf, ports[leaf.name]), role) for leaf in racks}
    wiring.routes |= {server.address: hops[server.leaf] for server in state.topology.servers}


def _peer(node: Switch, port: str) -> TunnelPeer:
    if node.appliance:
        return TunnelPeer(node.mac, port, node.tunnel or "", unprotected=True)
    return TunnelPeer(default_mac(node.name), port, node.tunnel or "")
