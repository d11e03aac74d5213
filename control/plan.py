"""From a topology to what each agent and shim is told. No I/O."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

from distcache.control import buckets
from distcache.control.state import State
from distcache.core.errors import ConfigError
from distcache.core.messages import (
    AgentConfig,
    CacheConfig,
    CacheId,
    CachePeer,
    Hop,
    Layer,
    Port,
    Role,
    Server,
    ShimConfig,
)
from distcache.core.topology import Cable, Host, Switch, Topology

# What a request adds to the load of the fastest switch. Slower ones add more, in steps of 1/16.
UNIT_COST = 16
MAX_COST = 0xFFFF


@dataclass(frozen=True)
class Order:
    """One daemon's configuration, and where to send it."""

    name: str
    endpoint: str
    config: AgentConfig | ShimConfig


def plan(topology: Topology, state: State) -> list[Order]:
    unplaced = [f"`agent` for {switch.name}" for switch in topology.switches if switch.agent is None]
    unplaced += [f"`shim` for {server.name}" for server in topology.servers if server.shim is None]
    if unplaced:
        raise ConfigError(f"the topology does not say where these daemons listen; add {', '.join(unplaced)}")
    planner = _Planner(topology, state)
    return [Order(switch.name, str(switch.agent), planner.agent(switch)) for switch in topology.switches] + [
        Order(server.name, str(server.shim), planner.shim(server.name, server.leaf))
        for server in topology.servers
    ]


def ports(topology: Topology, switch: Switch) -> list[Port]:
    cables = topology.cables
    ends: list[tuple[str, Role, Cable | Host]] = [
        *((cable.spine_port, Role.DOWNLINK, cable) for cable in cables if cable.spine == switch.name),
        *((cable.port, Role.UPLINK, cable) for cable in cables if cable.leaf == switch.name),
        *((host.port, Role.SERVER, host) for host in topology.servers if host.leaf == switch.name),
        *((host.port, Role.CLIENT, host) for host in topology.clients if host.leaf == switch.name),
    ]
    return [Port(name, role, wire.speed, wire.fec) for name, role, wire in ends]


class _Planner:
    def __init__(self, topology: Topology, state: State) -> None:
        self._topology = topology
        self._state = state
        self._switches = {switch.name: switch for switch in topology.switches}
        self._fastest = max(switch.capacity for switch in topology.switches if switch.caches)
        self._servers = [
            Server(host.name, host.address, state.leaves[host.leaf], str(host.shim))
            for host in topology.servers
        ]
        position = {server.name: index for index, server in enumerate(self._servers)}
        self._server_buckets = [position[name] for name in state.server_buckets]
        owners = buckets.to_spines({spine.name: spine.capacity for spine in topology.spines})
        self._spine_buckets = [state.spines[name] for name in owners]

    def shim(self, name: str, leaf: str) -> ShimConfig:
        holders = (self._switches[leaf], *self._topology.spines)
        caches = [CachePeer(self._cache_id(switch), str(switch.agent)) for switch in holders]
        return ShimConfig(self._state.epoch, name, self._state.leaves[leaf], caches)

    def agent(self, switch: Switch) -> AgentConfig:
        topology = self._topology
        uplinks = self._uplinks(switch)
        cache = None
        if switch.caches:
            cost = min(MAX_COST, round(UNIT_COST * self._fastest / switch.capacity))
            cache = CacheConfig(self._cache_id(switch), topology.cache_size, topology.hot_threshold, cost)
        return AgentConfig(
            epoch=self._state.epoch,
            program=switch.program,
            mac=switch.mac,
            service_address=topology.service,
            ports=ports(topology, switch),
            routes=self._leaf_routes(switch, uplinks) if uplinks else self._spine_routes(switch),
            uplinks=uplinks,
            servers=self._servers,
            server_buckets=self._server_buckets,
            spine_buckets=self._spine_buckets,
            cache=cache,
        )

    def _cache_id(self, switch: Switch) -> CacheId:
        if switch.program == "spine":
            return CacheId(Layer.SPINE, self._state.spines[switch.name])
        return CacheId(Layer.LEAF, self._state.leaves[switch.name])

    def _uplinks(self, switch: Switch) -> dict[int, Hop]:
        return {
            self._state.spines[cable.spine]: Hop(cable.port, self._switches[cable.spine].mac)
            for cable in self._topology.cables
            if cable.leaf == switch.name
        }

    def _spine_routes(self, spine: Switch) -> dict[str, Hop]:
        topology = self._topology
        cables = [cable for cable in topology.cables if cable.spine == spine.name]
        down = {cable.leaf: Hop(cable.spine_port, self._switches[cable.leaf].mac) for cable in cables}
        return {host.address: down[host.leaf] for host in topology.servers + topology.clients}

    def _leaf_routes(self, leaf: Switch, uplinks: dict[int, Hop]) -> dict[str, Hop]:
        """Plain IPv4 keeps to one spine for each destination, so that TCP stays in order."""
        ways_up = [uplinks[spine] for spine in sorted(uplinks)]
        return {
            host.address: Hop(host.port, host.mac)
            if host.leaf == leaf.name
            else ways_up[zlib.crc32(host.address.encode()) % len(ways_up)]
            for host in self._topology.servers + self._topology.clients
        }
