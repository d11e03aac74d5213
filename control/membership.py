"""Decides which keys move when servers join, leave or are given up. It has no I/O.

One set of migrations runs at a time. A change of the topology calls off those that it makes pointless, and
the next set starts once nothing of the last is left.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from distcache.control import buckets, growth
from distcache.control.state import MigrationState, State
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.messages import MigrationStage
from distcache.core.topology import Leaving, Topology


class Move(NamedTuple):
    """Buckets that pass from one server to another."""

    source: str
    target: str
    buckets: int
    # Whether they pass without their keys.
    given_up: bool = False

    @property
    def share(self) -> float:
        """The fraction of the cluster's keys that lie in these buckets."""
        return self.buckets / BUCKETS


def share_of(state: State, server: str) -> float:
    """Return the fraction of the cluster's keys that the server holds."""
    return state.server_buckets.count(server) / BUCKETS


def moves(state: State, topology: Topology) -> list[Move]:
    """Predict what moves under this topology. Raise ConfigError if the controller would refuse it."""
    state = _without_pointless(growth.adopt(state, topology, spines_are_drained=True))
    found: list[Move] = []
    while True:
        for source, migration in state.migrations.items():
            if migration.stage != MigrationStage.CLEANING:
                found += _listed({source: migration.targets})
                state = replace(state, server_buckets=buckets.moved(state.server_buckets, migration.targets))
        found += _listed(_of_given_up(state), given_up=True)
        state = advance(replace(state, migrations={}, cancelled={}, takeover=None))
        if not state.is_moving:
            return found


def advance(state: State) -> State:
    """Call off what the topology has made pointless, and start what it needs. The caller raises the epoch."""
    state = _without_pointless(state)
    if state.migrations or state.cancelled:
        return state
    if given_up := _of_given_up(state):
        owners, taken = state.server_buckets, []
        for targets in given_up.values():
            owners = buckets.moved(owners, targets)
            taken += [bucket for theirs in targets.values() for bucket in theirs]
        return growth.with_takeover(replace(state, server_buckets=owners), taken)
    if state.takeover:
        return state
    migrations = {
        source: MigrationState(MigrationStage.COPYING, state.epoch + 1, targets)
        for source, targets in buckets.transfers(state.server_buckets, _staying(state)).items()
    }
    return replace(state, migrations=migrations)


def _without_pointless(state: State) -> State:
    """Cancel the migrations that are not wanted any more, unless their buckets have changed hands."""
    staying, given_up = set(_staying(state)), state.given_up
    # The keys of a dead server fail until its buckets have new owners, so that must not wait for a long copy.
    is_urgent = not given_up.isdisjoint(state.server_buckets)
    migrations, cancelled = {}, dict(state.cancelled)
    for source, migration in state.migrations.items():
        if migration.stage == MigrationStage.CLEANING:
            if source not in given_up:
                migrations[source] = migration
            continue
        empties = sum(map(len, migration.targets.values())) == state.server_buckets.count(source)
        is_removal_undone = empties and source in staying
        if is_urgent or is_removal_undone or not staying.issuperset(migration.targets):
            cancelled[source] = replace(migration, since=state.epoch + 1)
        else:
            migrations[source] = migration
    return replace(state, migrations=migrations, cancelled=cancelled)


def _staying(state: State) -> list[str]:
    return [server.name for server in state.topology.servers if not server.leaving]


def _of_given_up(state: State) -> buckets.Transfers:
    """Return who gets the buckets of the servers that are given up."""
    names = [server.name for server in state.topology.servers if server.leaving == Leaving.GIVE_UP]
    if not names:
        return {}
    everything = buckets.transfers(state.server_buckets, _staying(state))
    return {source: targets for source, targets in everything.items() if source in names}


def _listed(transfers: buckets.Transfers, given_up: bool = False) -> Iterator[Move]:
    for source, targets in transfers.items():
        for target, theirs in targets.items():
            yield Move(source, target, len(theirs), given_up)
