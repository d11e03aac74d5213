"""From the state to what each agent and shim is told. No I/O."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from distcache.control import buckets, paths
from distcache.control.state import Phase, State
from distcache.core.errors import ConfigError
from distcache.core.protocol.mechanisms import Mechanism
from distcache.core.protocol.messages import (
    AgentConfig,
    CacheConfig,
    CacheId,
    CachePeer,
    Hop,
    IncomingMigration,
    Layer,
    Migration,
    Port,
    Role,
    Server,
    ShimConfig,
    Target,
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


def check(topology: Topology) -> None:
    unplaced = [f"`agent` for {switch.name}" for switch in topology.switches if switch.agent is None]
    unplaced += [f"`shim` for {server.name}" for server in topology.servers if server.shim is None]
    if unplaced:
        raise ConfigError(f"the topology does not say where these daemons listen; add {', '.join(unplaced)}")


def plan(state: State) -> list[Order]:
    planner = _Planner(state)
    return [
        *(Order(switch.name, str(switch.agent), planner.agent(switch)) for switch in state.topology.switches),
        *(Order(server.name, str(server.shim), planner.shim(server)) for server in state.topology.servers),
    ]


def spine_buckets(state: State) -> list[int]:
    capacities = tuple((spine.name, spine.capacity) for spine in state.topology.spines)
    owners = buckets.to_spines(capacities, tuple(state.in_phase(Phase.SERVING)))
    return [state.spines[name].node for name in owners]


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
    def __init__(self, state: State) -> None:
        self._state = state
        self._topology = topology = state.topology
        self._switches = {switch.name: switch for switch in topology.switches}
        self._fastest = max(switch.capacity for switch in topology.switches if switch.caches)
        self._servers = {
            host.name: Server(host.name, host.address, state.leaves[host.leaf], str(host.shim))
            for host in topology.servers
        }
        position = {name: index for index, name in enumerate(self._servers)}
        self._server_buckets = [position[name] for name in state.server_buckets]
        self._owned: dict[str, list[int]] = {name: [] for name in self._servers}
        for bucket, name in enumerate(state.server_buckets):
            self._owned[name].append(bucket)
        self._spine_buckets = spine_buckets(state)

    def shim(self, server: Host) -> ShimConfig:
        state = self._state
        holders = (
            self._switches[name] for name in (server.leaf, *state.in_phase(Phase.SERVING, Phase.LEAVING))
        )
        migration = None
        if (move := state.migrations.get(server.name)) is not None:
            targets = [Target(self._servers[name].shim, theirs) for name, theirs in move.targets.items()]
            migration = Migration(move.stage, move.since, targets, move.receipt)
        return ShimConfig(
            epoch=state.epoch,
            name=server.name,
            leaf=state.leaves[server.leaf],
            caches=[CachePeer(self._cache_id(switch), str(switch.agent)) for switch in holders],
            buckets=self._owned[server.name],
            prefer_availability=self._topology.partition == "availability",
            migration=migration,
            cluster=state.cluster,
            incoming=[
                IncomingMigration(source, move.targets[server.name], move.receipt)
                for source, move in state.migrations.items()
                if server.name in move.targets
            ],
        )

    def agent(self, switch: Switch) -> AgentConfig:
        topology = self._topology
        ways_up = {
            cable.spine: Hop(cable.port, self._switches[cable.spine].mac)
            for cable in topology.cables
            if cable.leaf == switch.name
        }
        cache = None
        if switch.caches:
            cost = min(MAX_COST, round(UNIT_COST * self._fastest / switch.capacity))
            identity = self._cache_id(switch)
            chooses = Mechanism(topology.mechanism).chooses_keys(Layer(identity.layer))
            cache = CacheConfig(identity, topology.cache_size * chooses, topology.hot_threshold, cost)
        return AgentConfig(
            epoch=self._state.epoch,
            program=switch.program,
            mac=switch.mac,
            service_address=topology.service,
            ports=ports(topology, switch),
            routes=self._leaf_routes(switch, ways_up) if ways_up else self._spine_routes(switch),
            uplinks={self._state.spines[spine].node: hop for spine, hop in ways_up.items()},
            servers=self._servers_from(switch),
            server_buckets=self._server_buckets,
            spine_buckets=self._spine_buckets,
            cache=cache,
            cluster=self._state.cluster,
            mechanism=topology.mechanism,
        )

    def _cache_id(self, switch: Switch) -> CacheId:
        if (spine := self._state.spines.get(switch.name)) is not None:
            return CacheId(Layer.SPINE, spine.node, spine.term)
        return CacheId(Layer.LEAF, self._state.leaves[switch.name])

    def _servers_from(self, switch: Switch) -> list[Server]:
        """A spine in service reaches every leaf. With none, each server gets one that reaches its rack."""
        if self._spine_buckets or switch.name not in self._state.client_leaves:
            return list(self._servers.values())
        return [
            dataclasses.replace(self._servers[host.name], via=self._state.spines[spine].node)
            for host, spine in self._spines_towards(switch, self._topology.servers)
        ]

    def _spines_towards(self, leaf: Switch, hosts: Sequence[Host]) -> list[tuple[Host, str]]:
        best = {
            other: paths.best_spines(self._state, leaf.name, other) for other in {host.leaf for host in hosts}
        }
        return [(host, paths.pick(best[host.leaf], host.address)) for host in hosts]

    def _spine_routes(self, spine: Switch) -> dict[str, Hop]:
        topology = self._topology
        cables = [cable for cable in topology.cables if cable.spine == spine.name]
        down = {cable.leaf: Hop(cable.spine_port, self._switches[cable.leaf].mac) for cable in cables}
        return {host.address: down[host.leaf] for host in topology.servers + topology.clients}

    def _leaf_routes(self, leaf: Switch, ways_up: dict[str, Hop]) -> dict[str, Hop]:
        return {
            host.address: Hop(host.port, host.mac) if host.leaf == leaf.name else ways_up[spine]
            for host, spine in self._spines_towards(leaf, self._topology.servers + self._topology.clients)
        }
