"""The state that a controller makes when it has none."""

from collections import Counter
from dataclasses import replace

import pytest

from distcache.control import growth, recovery
from distcache.control.state import Phase, State
from distcache.core.errors import ConfigError
from distcache.core.protocol.messages import AgentConfig, MigrationStage, ShimPlacement
from support.clusters import configs, layout
from support.supervised import World

GROWN = layout(servers="abc")


def states_of_a_growth():
    """Return the states in which `c` is added: at each stage, and at the end."""
    world = World()
    world.change(growth.adopt(world.state, GROWN))
    states = [world.state]
    while world.state.migrations:
        world.run(0.1)
        states.append(world.state)
    return states


COPYING, SEALED, CLEANING, DONE = states_of_a_growth()


def remembering(state):
    return {name: ShimPlacement(configs(state)[name], []) for name in "abc"}


def agents(state):
    return [config for config in configs(state).values() if isinstance(config, AgentConfig)]


def holding(state, name, every=1):
    """Return the answer of a shim that remembers nothing, and has keys in some of its buckets."""
    return ShimPlacement(None, configs(state)[name].buckets[::every])


def test_a_new_cluster_is_founded_as_ever():
    shims = dict.fromkeys("abc", ShimPlacement(None, []))
    assert recovery.recover("new", GROWN, shims, []) == growth.found("new", GROWN)


def test_the_shims_memory_restores_a_grown_cluster():
    state = recovery.recover("new", GROWN, remembering(DONE), [])
    assert state.server_buckets == DONE.server_buckets != growth.found("new", GROWN).server_buckets
    assert (state.cluster, state.migrations) == (DONE.cluster, {}) and state.epoch > DONE.epoch
    assert State.decode(state.encode()) == state
    # Each shim goes on waiting for the copies that it knows of, until the spine is fenced.
    assert {spine.phase for spine in state.spines.values()} == {Phase.LEAVING}
    assert all(configs(state)[name].caches == configs(DONE)[name].caches for name in "abc")


def test_the_agents_memory_stands_in_for_the_shims():
    state = recovery.recover("new", GROWN, dict.fromkeys("abc", ShimPlacement(None, [])), agents(DONE))
    assert (state.cluster, state.server_buckets) == (DONE.cluster, DONE.server_buckets)


def test_a_shim_that_has_forgotten_gets_what_the_others_do_not_own():
    shims = remembering(DONE) | {"a": ShimPlacement(None, [])}
    assert recovery.recover("new", GROWN, shims, []).server_buckets == DONE.server_buckets


@pytest.mark.parametrize("every", [1, 2, 50])
def test_the_keys_alone_say_where_they_lie_and_the_shares_stay_equal(every):
    shims = {name: holding(DONE, name, every) for name in "abc"}
    owners = recovery.recover("new", GROWN, shims, []).server_buckets
    assert all(owners[bucket] == name for name, shim in shims.items() for bucket in shim.occupied)
    assert max(Counter(owners).values()) - min(Counter(owners).values()) <= 1


@pytest.mark.parametrize(
    ("sources", "target", "stage", "owners"),
    [
        (COPYING, COPYING, MigrationStage.COPYING, COPYING),
        (SEALED, SEALED, MigrationStage.COPYING, COPYING),
        (SEALED, CLEANING, MigrationStage.CLEANING, DONE),
        (CLEANING, SEALED, MigrationStage.CLEANING, DONE),
        (CLEANING, DONE, MigrationStage.CLEANING, DONE),
    ],
)
def test_a_migration_goes_on_from_the_newest_that_any_daemon_has_heard(sources, target, stage, owners):
    shims = remembering(sources) | {"c": remembering(target)["c"]}
    state = recovery.recover("new", GROWN, shims, [])
    assert state.server_buckets == owners.server_buckets
    assert {name: move.stage for name, move in state.migrations.items()} == {"a": stage, "b": stage}


def without(name):
    return {other: shim for other, shim in remembering(DONE).items() if other != name}


@pytest.mark.parametrize(
    ("topology", "shims", "known", "words"),
    [
        (layout(servers="ab"), without("c"), [], "1365 buckets belong to a server that the topology lacks"),
        (layout(servers="abd"), without("c") | {"d": ShimPlacement(None, [])}, agents(DONE), "lacks c"),
        (layout(servers="abc", spines=2), remembering(DONE), [], "lacks the spine whose agent is at"),
        (GROWN, remembering(DONE) | {"a": remembering(DONE)["b"]}, [], "at the address of a is that of b"),
        (GROWN, without("a") | {"a": remembering(replace(DONE, cluster="x"))["a"]}, [], "different clusters"),
        (GROWN, dict.fromkeys("abc", ShimPlacement(None, [7])), [], "a and b both hold keys of bucket 7"),
    ],
)
def test_where_keys_could_be_lost_there_is_no_state(topology, shims, known, words):
    with pytest.raises(ConfigError, match=words):
        recovery.recover("new", topology, shims, known)
