"""The state that a controller makes when it has none."""

from collections import Counter
from dataclasses import replace

import pytest

from distcache.control import growth, recovery
from distcache.control.state import Phase, State
from distcache.core.errors import ConfigError
from distcache.core.protocol.messages import AgentConfig, MigrationStage, ShimPlacement
from support.clusters import configs, layout
from support.supervised import SupervisedCluster

GROWN = layout(servers="abc")


def states_of_a_growth():
    """Return the states in which `c` is added: at each stage, and at the end."""
    cluster = SupervisedCluster()
    cluster.change(growth.adopt(cluster.state, GROWN))
    states = [cluster.state]
    while cluster.state.migrations:
        cluster.run(0.1)
        states.append(cluster.state)
    return states


COPYING, SEALED, CLEANING, DONE = states_of_a_growth()


def configured_shims(state):
    return {name: ShimPlacement(configs(state)[name], []) for name in "abc"}


def agents(state):
    return [config for config in configs(state).values() if isinstance(config, AgentConfig)]


def unconfigured_shim(state, name, every=1):
    """Return the answer of a shim that remembers nothing, and has keys in some of its buckets."""
    return ShimPlacement(None, configs(state)[name].buckets[::every])


def test_a_new_cluster_gets_the_usual_first_state():
    shims = dict.fromkeys("abc", ShimPlacement(None, []))
    assert recovery.recover("new", GROWN, shims, []) == growth.initial_state("new", GROWN)


def test_the_shims_configurations_restore_a_grown_cluster():
    state = recovery.recover("new", GROWN, configured_shims(DONE), [])
    assert state.server_buckets == DONE.server_buckets != growth.initial_state("new", GROWN).server_buckets
    assert (state.cluster, state.migrations) == (DONE.cluster, {}) and state.epoch > DONE.epoch
    assert State.decode(state.encode()) == state
    # Each shim goes on waiting for the copies that it knows of, until the spine is fenced.
    assert {spine.phase for spine in state.spines.values()} == {Phase.LEAVING}
    assert all(configs(state)[name].caches == configs(DONE)[name].caches for name in "abc")


def test_the_agents_configurations_stand_in_for_the_shims():
    state = recovery.recover("new", GROWN, dict.fromkeys("abc", ShimPlacement(None, [])), agents(DONE))
    assert (state.cluster, state.server_buckets) == (DONE.cluster, DONE.server_buckets)


def test_a_shim_that_has_forgotten_gets_what_the_others_do_not_own():
    shims = configured_shims(DONE) | {"a": ShimPlacement(None, [])}
    assert recovery.recover("new", GROWN, shims, []).server_buckets == DONE.server_buckets


@pytest.mark.parametrize("every", [1, 2, 50])
def test_the_keys_alone_say_where_they_lie_and_the_shares_stay_equal(every):
    shims = {name: unconfigured_shim(DONE, name, every) for name in "abc"}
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
    shims = configured_shims(sources) | {"c": configured_shims(target)["c"]}
    state = recovery.recover("new", GROWN, shims, [])
    assert state.server_buckets == owners.server_buckets
    assert {name: migration.stage for name, migration in state.migrations.items()} == {"a": stage, "b": stage}


def without(name):
    return {other: shim for other, shim in configured_shims(DONE).items() if other != name}


@pytest.mark.parametrize(
    ("topology", "shims", "known", "words"),
    [
        (layout(servers="ab"), without("c"), [], "1365 buckets belong to a server that the topology lacks"),
        (layout(servers="abd"), without("c") | {"d": ShimPlacement(None, [])}, agents(DONE), "lacks c"),
        (layout(servers="abc", spines=2), configured_shims(DONE), [], "lacks the spine whose agent is at"),
        (
            GROWN,
            configured_shims(DONE) | {"a": configured_shims(DONE)["b"]},
            [],
            "at the address of a is that of b",
        ),
        (
            GROWN,
            without("a") | {"a": configured_shims(replace(DONE, cluster="x"))["a"]},
            [],
            "different clusters",
        ),
        (GROWN, dict.fromkeys("abc", ShimPlacement(None, [7])), [], "a and b both hold keys of bucket 7"),
    ],
)
def test_where_keys_could_be_lost_there_is_no_state(topology, shims, known, words):
    with pytest.raises(ConfigError, match=words):
        recovery.recover("new", topology, shims, known)
