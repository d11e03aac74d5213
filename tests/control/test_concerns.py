"""The kinds of concern that the failure detector reports. test_health.py has the others."""

from dataclasses import replace

import pytest

from distcache.control import growth, supervisor
from distcache.core.protocol.messages import ClusterStatus, Concern, ConcernKind, Health
from support.clusters import layout
from support.supervised import SupervisedCluster


@pytest.fixture
def cluster():
    healthy = SupervisedCluster()
    healthy.run(1)
    return healthy


def status(cluster):
    return cluster.detector.status(cluster.state)


def kinds(cluster):
    return [(concern.kind, *concern.subjects) for concern in status(cluster).typed_concerns]


def report(cluster, name, **fields):
    health = Health(cluster.state.epoch, "", **fields)
    cluster.detector.record_health(cluster.state, name, health, cluster.now)


def test_a_healthy_cluster_has_none(cluster):
    assert kinds(cluster) == []


def test_a_down_link_names_both_ends_and_takes_its_spine_out(cluster):
    cluster.down_links = {("rack-a", "spine2")}
    cluster.run(2)
    assert kinds(cluster) == [(ConcernKind.LINK_DOWN, "rack-a", "spine2"), (ConcernKind.SPINE_OUT, "spine2")]


@pytest.mark.parametrize(
    ("partition", "kind"),
    [("consistency", ConcernKind.SPINE_FENCING), ("availability", ConcernKind.SPINE_UNFENCED)],
)
def test_a_spine_whose_fence_nobody_confirms(partition, kind):
    cluster = SupervisedCluster(partition=partition)
    cluster.silent = {"spine1", "edge"}
    cluster.run(10)
    silent = [(ConcernKind.DAEMON_PROBLEM, name) for name in ("spine1", "edge")]
    assert kinds(cluster) == [(kind, "spine1"), *silent]


def test_a_drained_spine_is_a_concern_only_until_it_is_out(cluster):
    cluster.change(supervisor.with_drained(cluster.state, "spine1", True))
    assert kinds(cluster)[0] == (ConcernKind.SPINE_DRAINING, "spine1")
    cluster.run(1)
    assert kinds(cluster) == []


@pytest.mark.parametrize("name", ["rack-a", "a"], ids=["agent", "shim"])
def test_a_daemon_at_an_earlier_epoch_is_behind_and_a_silent_one_has_a_problem(cluster, name):
    cluster.stuck[name] = cluster.state.epoch
    cluster.state = replace(cluster.state, epoch=cluster.state.epoch + 1)
    cluster.run(0.1)
    assert kinds(cluster) == [(ConcernKind.DAEMON_BEHIND, name)]
    cluster.silent = {name}
    cluster.run(0.1)
    assert kinds(cluster) == [(ConcernKind.DAEMON_PROBLEM, name)]


def test_a_stores_advisory_comes_last_and_blocks_nothing(cluster):
    report(cluster, "a", warning="its store is full", advisory=True)
    report(cluster, "b", warning="its store is read-only")
    assert kinds(cluster) == [(ConcernKind.DAEMON_PROBLEM, "b"), (ConcernKind.STORE_ADVISORY, "a")]
    assert status(cluster).advisories == ["a: its store is full"]
    assert [concern.subjects for concern in status(cluster).blocking_concerns] == [["b"]]


def test_a_blocked_migration_is_an_advisory(cluster):
    cluster.change(growth.adopt(cluster.state, layout(servers="abc")))
    cluster.run(0.1)
    report(cluster, "a", obstacle="c is full")
    text = "the migration from a is held up: c is full"
    assert status(cluster).typed_concerns[-1] == Concern(ConcernKind.MIGRATION_BLOCKED, ["a"], text, True)


def test_the_concerns_of_a_controller_that_sends_only_texts_are_of_unknown_kind():
    old = ClusterStatus(True, 3, concerns=["spine1 is out of service", "a: full"], advisories=["a: full"])
    blocking = Concern(ConcernKind.UNKNOWN, [], "spine1 is out of service")
    assert old.typed_concerns == [blocking, Concern(ConcernKind.UNKNOWN, [], "a: full", advisory=True)]
    assert old.blocking_concerns == [blocking]


def test_a_kind_of_a_later_release_is_unknown():
    assert ConcernKind(999) is ConcernKind.UNKNOWN
