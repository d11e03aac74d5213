"""Servers that leave, are given up or change racks, and migrations that are called off."""

import json
from collections import Counter
from dataclasses import replace

import pytest

from distcache.control import growth, membership, recovery
from distcache.control.state import State
from distcache.core.errors import ConfigError
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.messages import MigrationStage, ShimPlacement
from distcache.core.topology import Leaving
from support.clusters import configs, layout
from support.supervised import SupervisedCluster


def marked(servers="abc", **leaving):
    plain = layout(servers=servers)
    hosts = (replace(host, leaving=leaving.get(host.name)) for host in plain.servers)
    return replace(plain, servers=tuple(hosts))


def changed(cluster, topology):
    cluster.change(growth.adopt(cluster.state, topology))
    assert State.decode(json.loads(json.dumps(cluster.state.encode()))) == cluster.state
    return cluster


def shares(cluster):
    return Counter(cluster.state.server_buckets)


def lines(cluster):
    return cluster.detector.status(cluster.state).migrations


def test_a_leaving_server_is_emptied_and_only_then_can_be_left_out():
    cluster = SupervisedCluster(servers="abc")
    before = cluster.state.server_buckets
    predicted = membership.moves(cluster.state, marked(c=Leaving.MIGRATE))
    assert {(move.source, move.target) for move in predicted} == {("c", "a"), ("c", "b")}
    assert sum(move.share for move in predicted) == membership.share_of(cluster.state, "c")
    changed(cluster, marked(c=Leaving.MIGRATE))
    with pytest.raises(ConfigError, match="lacks c, whose keys would be lost"):
        growth.adopt(cluster.state, layout())
    cluster.run(1)
    assert shares(cluster) == {"a": 2048, "b": 2048}
    assert all(old in (new, "c") for old, new in zip(before, cluster.state.server_buckets, strict=True))
    assert changed(cluster, layout()).run(1) == {} and not cluster.concerns()


@pytest.mark.parametrize("stage", [MigrationStage.COPYING, MigrationStage.SEALED])
@pytest.mark.parametrize(
    ("servers", "there", "back"),
    [("ab", marked(), marked(c=Leaving.MIGRATE)), ("abc", marked(c=Leaving.MIGRATE), marked())],
    ids=["growth", "removal"],
)
def test_going_back_calls_a_migration_off_and_moves_nothing(servers, there, back, stage):
    cluster = SupervisedCluster(servers=servers)
    before = cluster.state.server_buckets
    changed(cluster, there).run(0.1 * (stage == MigrationStage.SEALED))
    assert {migration.stage for migration in cluster.state.migrations.values()} == {stage}
    (source, migration), *_ = cluster.state.migrations.items()
    assert membership.moves(cluster.state, back) == []
    target = next(iter(migration.targets))
    cluster.silent = {target}
    changed(cluster, back).run(2)
    assert configs(cluster.state)[source].migration is None and "called off" in lines(cluster)[0]
    assert configs(cluster.state)[target].cancelled[0].buckets == migration.targets[target]
    cluster.silent = set()
    cluster.run(0.2)
    assert not cluster.state.is_moving and cluster.state.server_buckets == before


def test_a_growth_that_is_half_done_goes_back_or_on_as_the_file_says():
    cluster = SupervisedCluster()
    cluster.silent = {"a"}
    changed(cluster, marked()).run(1)
    assert 0 < shares(cluster)["c"] < 1000
    cluster.silent = set()
    changed(cluster, marked(c=Leaving.MIGRATE))
    changed(cluster, marked()).run(2)
    assert set(shares(cluster).values()) == {1365, 1366}
    changed(cluster, marked(c=Leaving.MIGRATE)).run(1)
    assert shares(cluster) == {"a": 2048, "b": 2048}


def test_the_buckets_of_a_server_that_is_given_up_are_held_back_until_the_switches_know():
    cluster = SupervisedCluster(servers="abc")
    cluster.run(0.1)
    cluster.silent, cluster.stuck = {"c"}, {"edge": cluster.state.epoch}
    predicted = membership.moves(cluster.state, marked(c=Leaving.GIVE_UP))
    assert all(move.given_up for move in predicted) and sum(move.buckets for move in predicted) == 1365
    changed(cluster, marked(c=Leaving.GIVE_UP)).run(2)
    assert "c" not in configs(cluster.state) and "33% of the keys have a new server" in lines(cluster)[0]
    assert sum(len(configs(cluster.state)[name].held_back) for name in "ab") == 1365
    cluster.stuck = {}
    cluster.run(0.3)
    assert (
        not cluster.state.is_moving and not cluster.concerns() and shares(cluster) == {"a": 2048, "b": 2048}
    )


@pytest.mark.parametrize("dead", "ac")
@pytest.mark.parametrize("seconds", [0, 0.1, 0.2])
def test_either_end_of_a_migration_can_be_given_up_at_any_stage(dead, seconds):
    cluster = changed(SupervisedCluster(), marked())
    cluster.run(seconds)
    assert cluster.state.migrations
    cluster.silent = {dead}
    changed(cluster, marked(**{dead: Leaving.GIVE_UP}))
    for migration in cluster.state.migrations.values():
        assert migration.stage == MigrationStage.CLEANING
        assert configs(cluster.state)["b"].migration.targets[0].given_up == (dead == "c")
    cluster.run(2)
    assert not cluster.state.is_moving and dead not in shares(cluster)
    assert min(shares(cluster).values()) > 0.9 * BUCKETS / 2


def test_a_server_that_changes_racks_serves_nothing_until_the_switches_know():
    cluster = SupervisedCluster(servers="abc")
    a, b, c = cluster.state.topology.servers
    moved = replace(cluster.state.topology, servers=(a, replace(c, leaf=a.leaf, port="9/0"), b))
    cluster.change(growth.adopt(cluster.state, moved))
    assert configs(cluster.state)["c"].held_back == configs(cluster.state)["c"].buckets
    cluster.run(0.2)
    assert not configs(cluster.state)["c"].held_back


@pytest.mark.parametrize("heard", ["a", "c", "ac"])
def test_a_controller_without_state_finishes_a_cancellation_that_any_shim_has_heard_of(heard):
    cluster = changed(SupervisedCluster(), marked())
    old = configs(cluster.state)
    new = configs(changed(cluster, marked(c=Leaving.MIGRATE)).state)
    shims = {name: ShimPlacement((new if name in heard else old)[name], []) for name in "abc"}
    state = recovery.recover("new", cluster.state.topology, shims, [])
    assert (
        "a" not in state.migrations and state.cancelled["a"].targets == cluster.state.cancelled["a"].targets
    )


@pytest.mark.parametrize("heard", [[], ["a"], ["edge"], ["a", "b", "edge"]])
def test_a_controller_without_state_holds_back_all_buckets_of_a_server_that_is_given_up(heard):
    cluster = SupervisedCluster(servers="abc")
    old = configs(cluster.state)
    new = configs(changed(cluster, marked(c=Leaving.GIVE_UP)).state)
    known = {name: (new if name in heard else old)[name] for name in ("a", "b", "edge")}
    shims = {name: ShimPlacement(known[name], []) for name in "ab"}
    state = membership.advance(recovery.recover("new", cluster.state.topology, shims, [known["edge"]]))
    assert state.takeover.buckets == old["c"].buckets and "c" not in state.server_buckets
