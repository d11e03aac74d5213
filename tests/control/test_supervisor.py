import pytest

from distcache.control import growth, supervisor
from distcache.core.errors import ConfigError
from distcache.core.protocol.messages import MigrationStage, RefusedError
from support.clusters import configs, layout
from support.supervised import SupervisedCluster


def test_a_healthy_cluster_keeps_its_epoch():
    cluster = SupervisedCluster()
    assert (cluster.run(10), cluster.state.epoch, cluster.concerns()) == ({}, 1, "")


def test_dead_spines_go_out_and_return_under_a_new_term():
    cluster = SupervisedCluster()
    cluster.silent = {"spine1", "spine2"}
    cluster.down_links = {(leaf, spine) for leaf in ("edge", "rack-a", "rack-b") for spine in cluster.silent}
    assert cluster.run(0.7) == {"spine1": "out", "spine2": "out"}
    assert (cluster.chosen(), cluster.awaited()) == ({2}, ["localhost:102"])
    cluster.silent, cluster.down_links = set(), set()
    assert cluster.run(1) == {} and cluster.state.spines["spine1"].term > 1


@pytest.mark.parametrize(("fault", "seconds"), [("setting_up", 30), ("silent", 3)])
def test_a_returning_spine_has_time_to_set_its_switch_up_while_its_agent_answers(fault, seconds):
    cluster = SupervisedCluster()
    cluster.silent = {"spine1"}
    assert cluster.run(4) == {"spine1": "out"}
    cluster.silent = set()
    assert any(cluster.run(0.1) == {} for _ in range(20))
    getattr(cluster, fault).add("spine1")
    assert cluster.run(seconds - 0.5) == {}
    assert cluster.run(4) == {"spine1": "out"}


def test_a_spine_that_is_set_up_again_within_its_term_is_fenced_as_usual():
    cluster = SupervisedCluster()
    cluster.run(1)
    cluster.setting_up = {"spine1"}
    assert cluster.run(4) == {"spine1": "out"}


def test_shims_wait_for_a_spine_that_a_client_leaf_may_still_choose():
    cluster = SupervisedCluster()
    cluster.silent = {"spine1", "edge"}
    assert cluster.run(30) == {"spine1": "leaving"}
    assert cluster.chosen() == {1, 2} and len(cluster.awaited()) == 3 and "being fenced" in cluster.concerns()
    cluster.silent = {"edge"}
    assert cluster.run(0.1) == {"spine1": "out"}


def test_availability_goes_on_and_says_so_until_the_spine_is_empty():
    cluster = SupervisedCluster(partition="availability")
    cluster.silent = {"spine1", "edge"}
    assert cluster.run(6) == {"spine1": "out"} and "may be stale" in cluster.concerns()
    cluster.silent = set()
    assert cluster.run(1) == {} and cluster.concerns() == ""


def test_a_leaf_with_no_link_at_all_costs_no_spine():
    cluster = SupervisedCluster()
    cluster.down_links = {("rack-a", f"spine{n}") for n in (1, 2, 3)}
    assert cluster.run(5) == {}


def test_with_no_fully_linked_spine_each_rack_gets_the_path_that_is_left():
    cluster = SupervisedCluster(spines=2)
    cluster.down_links = {("rack-a", "spine1"), ("rack-b", "spine2")}
    assert cluster.run(1) == {"spine1": "out", "spine2": "out"}
    edge = configs(cluster.state)["edge"]
    assert [server.via for server in edge.servers] == [1, 0]
    assert [edge.routes[server.address] for server in edge.servers] == [edge.uplinks[1], edge.uplinks[0]]


def test_a_drained_spine_stays_out_and_the_last_one_stays_in():
    cluster = SupervisedCluster(spines=2)
    cluster.change(supervisor.with_drained(cluster.state, "spine1", True))
    assert (cluster.run(10), cluster.concerns()) == ({"spine1": "out"}, "")
    for name, message in (("spine2", "no spine but spine2"), ("edge", "is a leaf"), ("x", "is unknown")):
        with pytest.raises(RefusedError, match=message):
            supervisor.with_drained(cluster.state, name, True)


def test_buckets_change_owner_only_after_their_server_has_sealed_them():
    cluster = SupervisedCluster()
    cluster.change(growth.adopt(cluster.state, layout(servers="abc")))
    cluster.run(0.1)
    assert {migration.stage for migration in cluster.state.migrations.values()} == {MigrationStage.SEALED}
    cluster.silent = {"a"}
    cluster.run(3)
    assert (
        cluster.state.migrations.keys() == {"a"}
        and cluster.state.migrations["a"].stage == MigrationStage.COPYING
    )
    assert cluster.state.server_buckets.count("a") == 2048
    cluster.silent = set()
    cluster.run(1)
    assert not cluster.state.migrations and cluster.state.server_buckets.count("c") == 1365


@pytest.mark.parametrize(("smaller", "message"), [({"servers": "a"}, "lacks b"), ({"spines": 2}, "drain")])
def test_a_topology_that_would_lose_something_is_refused(smaller, message):
    with pytest.raises(ConfigError, match=message):
        growth.adopt(SupervisedCluster().state, layout(**smaller))


def test_nothing_is_remembered_of_a_node_that_has_left():
    cluster = SupervisedCluster()
    cluster.down_links = {("edge", "spine1"), ("edge", "spine2")}
    cluster.run(1)
    cluster.detector.keep_only(configs(cluster.state).keys() - {"spine1"})
    assert "spine1" not in repr(vars(cluster.detector))
    assert cluster.detector.down_links(cluster.state, cluster.now) == [("edge", "spine2")]
    assert cluster.detector.done("spine2")
