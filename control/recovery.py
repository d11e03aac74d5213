"""Rebuilds a controller's state from the daemons' persisted configurations and the keys in the stores.

A new cluster is the case in which there are none of either. It has no I/O: bootstrap.py asks the daemons.
"""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from distcache.control import buckets, growth
from distcache.control.state import MigrationState, Phase, Spine, State
from distcache.core.errors import ConfigError
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.messages import (
    HASH_TAGS_ARE_FIXED,
    AgentConfig,
    Layer,
    Migration,
    MigrationStage,
    ShimConfig,
    ShimPlacement,
)
from distcache.core.topology import Topology

# An agent that could not be asked may be some epochs ahead of those that were.
EPOCH_MARGIN = 1000
_RUNBOOK = "see 'A controller has lost its state' in the runbook"


def recover(
    new_cluster: str, topology: Topology, shims: Mapping[str, ShimPlacement], agents: Iterable[AgentConfig]
) -> State:
    """Return a state in which every key lies where it does now. Raise ConfigError if there is none.

    `shims` has an answer from every live server, and `agents` the configurations of those that answered.
    """
    persisted = _of_one_cluster(shims, agents)
    if any(each.config and each.config.hash_tags != topology.hash_tags for each in shims.values()):
        raise ConfigError(HASH_TAGS_ARE_FIXED)
    state = dataclasses.replace(
        growth.initial_state(new_cluster, topology), server_buckets=_owners(topology, persisted, shims)
    )
    if not persisted and not any(placement.occupied for placement in shims.values()):
        return state
    if persisted:
        state = dataclasses.replace(
            state, cluster=persisted[-1].cluster, epoch=persisted[-1].epoch + EPOCH_MARGIN
        )
    configs = [config for config in persisted if isinstance(config, ShimConfig)]
    leaf_of = {server.name: server.leaf for server in topology.servers}
    state = dataclasses.replace(
        state,
        spines=_known_spines(state, configs[-1]) if configs else {},
        leaves={leaf_of[config.name]: config.leaf for config in configs},
        migrations={
            config.name: _resumed_migration(state, config.name, config.migration)
            for config in configs
            if config.migration
        },
    )
    state = growth.with_takeover(_with_cancelled(state, configs), _unserved(state, configs))
    # Any spine may still hold keys and be read from, so each is fenced before it serves again.
    state = growth.adopt(state, topology)
    spines = {name: dataclasses.replace(spine, phase=Phase.LEAVING) for name, spine in state.spines.items()}
    return dataclasses.replace(state, spines=spines)


def _of_one_cluster(
    shims: Mapping[str, ShimPlacement], agents: Iterable[AgentConfig]
) -> list[ShimConfig | AgentConfig]:
    """Return the configurations of the cluster that the shims belong to, the oldest first."""
    configs = {name: placement.config for name, placement in shims.items() if placement.config}
    for name, config in configs.items():
        if config.name != name:
            raise ConfigError(
                f"the shim at the address of {name} is that of {config.name}; check the topology"
            )
    members = {config.cluster: name for name, config in configs.items()}
    if len(members) > 1:
        raise ConfigError(f"{' and '.join(members.values())} belong to different clusters; {_RUNBOOK}")
    everything: list[ShimConfig | AgentConfig] = [*configs.values(), *agents]
    everything.sort(key=lambda config: config.epoch)
    cluster = next(iter(members), everything[-1].cluster if everything else "")
    return [config for config in everything if config.cluster == cluster]


def _owners(
    topology: Topology, persisted: Sequence[ShimConfig | AgentConfig], shims: Mapping[str, ShimPlacement]
) -> list[str]:
    """Return each bucket's server: by the newest configuration, or else by the store that has its keys."""
    owners: dict[int, str] = {}
    for config in persisted:
        if isinstance(config, ShimConfig):
            owners |= dict.fromkeys(config.buckets, config.name)
            if config.migration and config.migration.stage == MigrationStage.CLEANING:
                for name, theirs in _targets(topology, config.migration).items():
                    owners |= dict.fromkeys(theirs, name)
        else:
            owners |= {bucket: config.servers[at].name for bucket, at in enumerate(config.server_buckets)}
    if missing := sorted(set(owners.values()) - {server.name for server in topology.servers}):
        raise ConfigError(f"the topology lacks {', '.join(missing)}, whose keys would be lost; {_RUNBOOK}")
    by_keys: dict[int, str] = {}
    for name, placement in shims.items():
        for bucket in placement.occupied:
            if bucket not in owners and by_keys.setdefault(bucket, name) != name:
                raise ConfigError(
                    f"the stores of {by_keys[bucket]} and {name} both hold keys of bucket {bucket}, "
                    f"and only one can serve them; {_RUNBOOK}"
                )
    owners |= by_keys
    # A shim that remembers its buckets has no others.
    unconfigured = [name for name, placement in shims.items() if placement.config is None]
    if given_up := [server.name for server in topology.servers if server.name not in shims]:
        return [owners.get(bucket, given_up[0]) for bucket in range(BUCKETS)]
    if len(owners) < BUCKETS and not unconfigured:
        raise ConfigError(
            f"{BUCKETS - len(owners)} buckets belong to a server that the topology lacks; {_RUNBOOK}"
        )
    return _assign_unowned(
        owners, buckets.to_servers(server.name for server in topology.servers), unconfigured
    )


def _assign_unowned(owners: dict[int, str], usual: list[str], unconfigured: list[str]) -> list[str]:
    """Give each bucket that has no owner to its usual one, unless that has its share already."""
    room = Counter(usual)
    room.subtract(owners.values())
    for bucket, name in enumerate(usual):
        if bucket not in owners:
            owners[bucket] = (
                name if room[name] > 0 and name in unconfigured else max(unconfigured, key=room.__getitem__)
            )
            room[owners[bucket]] -= 1
    return [owners[bucket] for bucket in range(BUCKETS)]


def _with_cancelled(state: State, configs: Sequence[ShimConfig]) -> State:
    """Take up the cancellations that a target or a source has heard of, unless a newer migration followed."""
    migrations, cancelled = dict(state.migrations), dict[str, dict[str, list[int]]]()
    by_name = {config.name: config for config in configs}
    for config in configs:
        for each in config.cancelled:
            if (source := by_name.get(each.source)) and source.migration and source.epoch >= each.since:
                continue
            targets = cancelled.setdefault(each.source, {})
            targets |= migrations.pop(each.source).targets if each.source in migrations else {}
            targets[config.name] = each.buckets
        for incoming in config.incoming:
            source = by_name.get(incoming.source)
            has_stopped = source is not None and source.epoch > config.epoch and source.migration is None
            if has_stopped and state.server_buckets[incoming.buckets[0]] == incoming.source:
                cancelled.setdefault(incoming.source, {})[config.name] = incoming.buckets
    servers = {server.name for server in state.topology.servers}
    return dataclasses.replace(
        state,
        migrations=migrations,
        cancelled={
            source: MigrationState(MigrationStage.COPYING, state.epoch + 1, targets)
            for source, targets in cancelled.items()
            if source in servers
        },
    )


def _unserved(state: State, configs: Sequence[ShimConfig]) -> Iterator[int]:
    """Yield the buckets that have passed to a shim without a migration, and that it does not serve yet."""
    for config in configs:
        known = {*config.buckets, *(bucket for each in config.incoming for bucket in each.buckets)}
        known.difference_update(config.held_back)
        yield from (
            b for b, owner in enumerate(state.server_buckets) if owner == config.name and b not in known
        )


def _known_spines(state: State, newest: ShimConfig) -> dict[str, Spine]:
    """Return the spines that were in service, under the numbers by which the shims know their copies."""
    names = {spine.agent: spine.name for spine in state.topology.spines}
    spines = {}
    for peer in newest.caches:
        if peer.id.layer == Layer.SPINE:
            if peer.agent not in names:
                raise ConfigError(f"the topology lacks the spine whose agent is at {peer.agent}; {_RUNBOOK}")
            spines[names[peer.agent]] = Spine(peer.id.node, Phase.LEAVING, state.epoch + 1, peer.id.term)
    return spines


def _resumed_migration(state: State, source: str, migration: Migration) -> MigrationState:
    """Return the migration that this source was at, to be taken up again."""
    targets = _targets(state.topology, migration)
    if state.server_buckets[migration.targets[0].buckets[0]] == source:
        return MigrationState(MigrationStage.COPYING, state.epoch + 1, targets)
    receipt = migration.since if migration.stage == MigrationStage.SEALED else migration.receipt
    return MigrationState(MigrationStage.CLEANING, state.epoch + 1, targets, receipt)


def _targets(topology: Topology, migration: Migration) -> dict[str, list[int]]:
    """Return the buckets of a migration, by the name of the server that gets them."""
    names = {server.shim: server.name for server in topology.servers}
    if unknown := [target.shim for target in migration.targets if target.shim not in names]:
        raise ConfigError(f"the topology lacks the server whose shim is at {unknown[0]}; {_RUNBOOK}")
    return {names[target.shim]: target.buckets for target in migration.targets}
