"""Takes a topology into the controller's state: the first one, or one that has changed. It has no I/O."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Mapping

from distcache.control import buckets
from distcache.control.state import MigrationState, Phase, Spine, State
from distcache.core.errors import ConfigError
from distcache.core.protocol.messages import HASH_TAGS_ARE_FIXED, MigrationStage
from distcache.core.topology import Topology


def initial_state(cluster: str, topology: Topology) -> State:
    """Return the first state of a new cluster."""
    return adopt(
        State(cluster, 0, topology, buckets.to_servers(server.name for server in topology.servers)), topology
    )


def adopt(state: State, topology: Topology) -> State:
    """Return the state under a changed topology. Raise ConfigError if it lacks a node that is in use.

    New spines start out of service, and new servers with no bucket. The caller raises the epoch.
    """
    _check(state, topology)
    nodes = _numbered((spine.name for spine in topology.spines), {n: s.node for n, s in state.spines.items()})
    cables = {(cable.leaf, cable.spine) for cable in topology.cables}
    return dataclasses.replace(
        state,
        topology=topology,
        spines={
            name: state.spines.get(name, Spine(node, Phase.OUT, state.epoch + 1))
            for name, node in nodes.items()
        },
        leaves=_numbered((leaf.name for leaf in topology.leaves if leaf.caches), state.leaves),
        down_links=[cable for cable in state.down_links if cable in cables],
    )


def next_migrations(state: State) -> dict[str, MigrationState]:
    """Return the migrations that give every server its share of the buckets."""
    transfers = buckets.transfers(state.server_buckets, [server.name for server in state.topology.servers])
    return {
        source: MigrationState(MigrationStage.COPYING, state.epoch + 1, targets)
        for source, targets in transfers.items()
    }


def _check(state: State, topology: Topology) -> None:
    if topology.hash_tags != state.topology.hash_tags:
        raise ConfigError(HASH_TAGS_ARE_FIXED)
    kept = {server.name for server in topology.servers}
    if gone := [server.name for server in state.topology.servers if server.name not in kept]:
        raise ConfigError(
            f"the topology lacks {', '.join(gone)}, whose keys would be lost; servers can only be added"
        )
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
