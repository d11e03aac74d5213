"""Builds every agent's and every shim's configuration from the cluster's state. It has no I/O.

No other module constructs these messages. The packet suite and the evaluation describe their fabrics as a
`State` too, so they test the configurations that a controller would send.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

from distcache.control import buckets, wiring
from distcache.control.cabling import Cabling
from distcache.control.paths import Paths
from distcache.control.state import Phase, State
from distcache.core.errors import ConfigError
from distcache.core.protocol.mechanisms import Mechanism
from distcache.core.protocol.messages import (
    AgentConfig,
    CacheConfig,
    CacheId,
    CachePeer,
    CancelledMigration,
    Hop,
    IncomingMigration,
    Layer,
    Migration,
    Server,
    ShimConfig,
    Target,
)
from distcache.core.protocol.slots import NODE_SLOT_BYTES
from distcache.core.topology import Host, Switch, Topology

# What a request adds to the load of the fastest switch. Slower ones add more, in steps of 1/16.
UNIT_COST = 16
MAX_COST = 0xFFFF


@dataclass(frozen=True)
class AddressedConfig:
    """One daemon's configuration, and where to send it."""

    name: str
    endpoint: str
    config: AgentConfig | ShimConfig


def check(topology: Topology) -> None:
    """Raise ConfigError unless the topology says where every agent and shim listens."""
    unplaced = [f"`agent` for {switch.name}" for switch in topology.switches if switch.agent is None]
    unplaced += [f"`shim` for {server.name}" for server in topology.servers if server.shim is None]
    if topology.tunnels:
        unplaced += [f"`tunnel` for {s.name}" for s in topology.switches if s.caches and s.tunnel is None]
    if unplaced:
        raise ConfigError(f"the topology does not say where these daemons listen; add {', '.join(unplaced)}")


def plan(state: State) -> list[AddressedConfig]:
    """Return every daemon's configuration under this state."""
    return Planner(state).orders()


def spine_buckets(state: State) -> list[int]:
    """Return the node number of each bucket's spine, or nothing while no spine is in service."""
    second, third = _upper_layers(state.topology)
    return _dealt(state, second) or _dealt(state, third)


def third_buckets(state: State) -> list[int]:
    """Return the same for the third layer's buckets, or nothing if there are two layers.

    While no spine of one upper layer is in service, the other has the buckets of both. Its spines keep the
    keys that they hold, and most keys still have two spine copies.
    """
    second, third = _upper_layers(state.topology)
    return _dealt(state, third) or _dealt(state, second) if third else []


def _upper_layers(topology: Topology) -> tuple[list[Switch], list[Switch]]:
    return [spine for spine in topology.spines if spine.layer != 3], list(topology.third_layer)


def _dealt(state: State, layer: Sequence[Switch]) -> list[int]:
    """Deal the buckets out among those of these spines that are in service."""
    capacities = tuple((spine.name, spine.capacity) for spine in layer)
    serving = tuple(name for name, _ in capacities if state.spines[name].phase == Phase.SERVING)
    return [state.spines[name].node for name in buckets.to_spines(capacities, serving)]


class Planner:
    """Builds the configurations of single nodes under one state.

    What an epoch leaves alone is shared with the last one's configurations, so that they compare quickly.
    """

    def __init__(self, state: State) -> None:
        self.state = state
        self._topology = topology = state.topology
        self._cabling = Cabling.of(topology)
        self._paths = Paths(state, self._cabling)
        self._fastest = max(switch.capacity for switch in topology.switches if switch.caches)
        self._servers = _servers(self._cabling, tuple(state.leaves.items()))
        position = {name: index for index, name in enumerate(self._servers)}
        self._server_buckets = [position[name] for name in state.server_buckets]
        self._owned: dict[str, list[int]] = {name: [] for name in self._servers}
        for bucket, name in enumerate(state.server_buckets):
            self._owned[name].append(bucket)
        self._spine_buckets, self._third_buckets = spine_buckets(state), third_buckets(state)
        # It is empty while one layer stands in for the other, as a hint could then name the wrong spine.
        self._third_layer = sorted(set(self._third_buckets) - set(self._spine_buckets))
        self._has_probe_numbers = state.has_probe_numbers
        self._peers = {
            switch.name: _peer(*dataclasses.astuple(self._cache_id(switch)), str(switch.agent))
            for switch in topology.switches
            if switch.caches
        }
        self._awaited_spines = [self._peers[name] for name in state.in_phase(Phase.SERVING, Phase.LEAVING)]

    def orders(self) -> list[AddressedConfig]:
        """Return the configurations of all agents and then of all shims, in the topology's order."""
        topology = self._topology
        return [
            *(
                AddressedConfig(switch.name, str(switch.agent), self.agent(switch))
                for switch in topology.switches
            ),
            *(
                AddressedConfig(server.name, str(server.shim), self.shim(server))
                for server in topology.live_servers
            ),
        ]

    def shim(self, server: Host) -> ShimConfig:
        state = self.state
        migration = None
        if (outgoing := state.migrations.get(server.name)) is not None:
            given_up, rate = state.given_up, self._topology.migration_rate
            targets = [
                Target(self._servers[name].shim, theirs, name in given_up)
                for name, theirs in outgoing.targets.items()
            ]
            migration = Migration(outgoing.stage, outgoing.since, targets, outgoing.receipt, rate)
        taken = state.takeover.buckets if state.takeover else ()
        return ShimConfig(
            epoch=state.epoch,
            name=server.name,
            leaf=state.leaves[server.leaf],
            caches=[self._peers[server.leaf], *self._awaited_spines],
            buckets=self._owned[server.name],
            prefer_availability=self._topology.partition == "availability",
            migration=migration,
            cluster=state.cluster,
            incoming=[
                IncomingMigration(source, incoming.targets[server.name], incoming.receipt)
                for source, incoming in state.migrations.items()
                if server.name in incoming.targets
            ],
            coherence=self._topology.coherence,
            hash_tags=self._topology.hash_tags,
            cancelled=[
                CancelledMigration(source, cancelled.targets[server.name], cancelled.since)
                for source, cancelled in state.cancelled.items()
                if server.name in cancelled.targets
            ],
            held_back=[bucket for bucket in taken if state.server_buckets[bucket] == server.name],
            third_layer=self._third_layer,
            value_bytes=NODE_SLOT_BYTES if self._topology.tunnels else 0,
        )

    def agent(self, switch: Switch) -> AgentConfig:
        topology, cache = self._topology, self.cache(switch) if switch.caches else None
        if topology.tunnels:
            return self._with_tunnels(switch.program, wiring.of_switch(self.state, switch), cache)
        if topology.virtual is None:
            return self._agent(switch, [switch], cache)
        spine_chip, leaf_chip = topology.real().switches
        chip, layer = (
            (spine_chip, topology.spines) if switch in topology.spines else (leaf_chip, topology.leaves)
        )
        shared_by = sum(each.caches for each in layer)
        return dataclasses.replace(self.shared_chip(chip, layer), cache=cache, shared_by=shared_by)

    def unlisted_leaf(self, address: str) -> AgentConfig:
        """Return the configuration of a client leaf that is in no topology, whose client has this address."""
        return self._with_tunnels("client_leaf", wiring.of_unlisted_leaf(self.state, address), None)

    def shared_chip(self, chip: Switch, emulated: Sequence[Switch]) -> AgentConfig:
        """Return the configuration of a chip that emulates several switches of one layer.

        It has the ports and hosts of them all, and otherwise the routes of the first. It has no cache of its
        own: `cache` gives the settings of each emulated switch.
        """
        return self._agent(chip, emulated, None)

    def cache(self, switch: Switch) -> CacheConfig:
        """Return the cache settings of a spine or a storage leaf."""
        topology, identity = self._topology, self._cache_id(switch)
        chooses = Mechanism(topology.mechanism).chooses_keys(Layer(identity.layer))
        return CacheConfig(
            id=identity,
            size=topology.cache_size if chooses else 0,
            threshold=topology.hot_threshold,
            cost=min(MAX_COST, round(UNIT_COST * self._fastest / switch.capacity)),
            admission=topology.admission,
        )

    def _agent(self, chip: Switch, switches: Sequence[Switch], cache: CacheConfig | None) -> AgentConfig:
        first = switches[0]
        uplinks = self._cabling.uplinks.get(first.name, {})
        cables = wiring.Wiring(
            mac=chip.mac,
            ports=self._cabling.ports(*(switch.name for switch in switches)),
            routes=self._leaf_routes(switches, uplinks)
            if uplinks
            else self._cabling.spine_routes(first.name),
            uplinks={self.state.spines[spine].node: hop for spine, hop in uplinks.items()},
        )
        return self._config(chip.program, cables, self._servers_from(first), cache)

    def _with_tunnels(self, program: str, links: wiring.Wiring, cache: CacheConfig | None) -> AgentConfig:
        """No server is pinned to a spine, since requests reach the lower nodes without one."""
        return self._config(program, links, list(self._servers.values()), cache)

    def _config(
        self, program: str, links: wiring.Wiring, servers: list[Server], cache: CacheConfig | None
    ) -> AgentConfig:
        topology = self._topology
        return AgentConfig(
            **vars(links),
            epoch=self.state.epoch,
            program=program,
            service_address=topology.service,
            servers=servers,
            server_buckets=self._server_buckets,
            spine_buckets=self._spine_buckets,
            cache=cache,
            cluster=self.state.cluster,
            mechanism=Mechanism(topology.mechanism).name_for_agents(topology.layers),
            third_buckets=self._third_buckets,
            probe_numbers=self._has_probe_numbers,
        )

    def _cache_id(self, switch: Switch) -> CacheId:
        if (spine := self.state.spines.get(switch.name)) is not None:
            return CacheId(Layer.SPINE, spine.node, spine.term)
        return CacheId(Layer.LEAF, self.state.leaves[switch.name])

    def _servers_from(self, switch: Switch) -> list[Server]:
        """Return the servers as this switch sees them.

        A spine in service reaches every leaf. While there is none, a client leaf gets each server pinned to
        a spine that reaches its rack.
        """
        if self._spine_buckets or switch.name not in self.state.client_leaves:
            return list(self._servers.values())
        spines, towards = self.state.spines, functools.partial(self._paths.spines, switch.name)
        return [
            dataclasses.replace(self._servers[host.name], via=spines[towards(host.leaf)[host.address]].node)
            for host in self._topology.servers
        ]

    def _leaf_routes(self, leaves: Sequence[Switch], uplinks: dict[str, Hop]) -> dict[str, Hop]:
        names, routes = {leaf.name for leaf in leaves}, dict[str, Hop]()
        for there, hops in self._cabling.host_hops.items():
            if there in names:
                routes |= hops
            else:
                routes |= {
                    host: uplinks[spine] for host, spine in self._paths.spines(leaves[0].name, there).items()
                }
        return routes


@functools.lru_cache(maxsize=4096)
def _peer(layer: int, node: int, term: int, agent: str) -> CachePeer:
    return CachePeer(CacheId(layer, node, term), agent)


@functools.lru_cache(maxsize=4)
def _servers(cabling: Cabling, leaves: tuple[tuple[str, int], ...]) -> dict[str, Server]:
    nodes = dict(leaves)
    return {
        host.name: Server(host.name, host.address, nodes[host.leaf], str(host.shim))
        for host in cabling.servers
    }
