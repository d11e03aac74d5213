"""Takes a topology into the controller's state: the first one, or one that has changed. It has no I/O."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Mapping

from distcache.control import buckets
from distcache.control.state import Phase, Spine, State, Takeover
from distcache.core.errors import ConfigError
from distcache.core.protocol.messages import HASH_TAGS_ARE_FIXED
from distcache.core.topology import Topology, virtual
from distcache.core.topology.changes import removed_servers


def initial_state(cluster: str, topology: Topology) -> State:
    """Return the first state of a new cluster."""
    staying = (server.name for server in topology.servers if not server.leaving)
    return adopt(State(cluster, 0, topology, buckets.to_servers(staying)), topology)


def adopt(state: State, topology: Topology, spines_are_drained: bool = False) -> State:
    """Return the state under a changed topology. Raise ConfigError if it lacks a node that is in use.

    New spines start out of service, and new servers with no bucket. The caller raises the epoch.
    """
    # A state without spines is that of switches which are all new.
    if state.spines:
        virtual.check_unchanged(state.topology, topology)
    if topology.tunnels != state.topology.tunnels:
        raise ConfigError(
            "`links` cannot be changed in a cluster; back the keys up, and restore them to a new one"
        )
    _check_servers(state, topology)
    if not spines_are_drained:
        _check_spines(state, topology)
    # The last leaf of a server that has changed racks may still hold its keys.
    racks = {server.name: server.leaf for server in topology.servers}
    relocated = {s.name for s in state.topology.servers if racks.get(s.name, s.leaf) != s.leaf}
    state = with_takeover(state, (b for b, owner in enumerate(state.server_buckets) if owner in relocated))
    nodes = _numbered((spine.name for spine in topology.spines), {n: s.node for n, s in state.spines.items()})
    # A virtual switch's number is its place on its chip, which decides its slots.
    known_leaves = {} if topology.virtual else state.leaves
    cables = {(cable.leaf, cable.spine) for cable in topology.cables}
    return dataclasses.replace(
        state,
        topology=topology,
        spines={
            name: state.spines.get(name, Spine(node, Phase.OUT, state.epoch + 1))
            for name, node in nodes.items()
        },
        leaves=_numbered((leaf.name for leaf in topology.leaves if leaf.caches), known_leaves),
        down_links=[cable for cable in state.down_links if cable in cables],
        dropping_links=[cable for cable in state.dropping_links if cable in cables],
    )


def with_takeover(state: State, taken: Iterable[int]) -> State:
    """Hold these buckets back from their servers until the switches have followed the next epoch."""
    if not (new := set(taken)):
        return state
    earlier = state.takeover.buckets if state.takeover else ()
    return dataclasses.replace(state, takeover=Takeover(state.epoch + 1, sorted(new.union(earlier))))


def _check_servers(state: State, topology: Topology) -> None:
    if topology.hash_tags != state.topology.hash_tags:
        raise ConfigError(HASH_TAGS_ARE_FIXED)
    in_use = state.servers_in_use
    if gone := [server.name for server in removed_servers(state.topology, topology) if server.name in in_use]:
        raise ConfigError(
            f"the topology lacks {', '.join(gone)}, whose keys would be lost; remove servers with "
            "`distcache deploy` or `lab up`, or first mark them with `leaving: migrate`"
        )


def _check_spines(state: State, topology: Topology) -> None:
    spines = {spine.name for spine in topology.spines}
    if busy := [name for name in state.in_phase(Phase.SERVING, Phase.LEAVING) if name not in spines]:
        raise ConfigError(
            f"the topology lacks {busy[0]}, which is in service; run `distcache switch drain` first"
        )


def _numbered(names: Iterable[str], known: Mapping[str, int]) -> dict[str, int]:
    """Give each name a node number: the one that it has, or else the lowest that is free."""
    wanted = list(names)
    taken = {known[name] for name in wanted if name in known}
    free = (number for number in itertools.count() if number not in taken)
    return {name: known[name] if name in known else next(free) for name in wanted}
