import pytest

from distcache.control import growth, supervisor
from distcache.core.errors import ConfigError
from distcache.core.protocol.messages import MigrationStage, RefusedError
from support.clusters import configs, layout
from support.supervised import World


def test_a_healthy_cluster_keeps_its_epoch():
    world = World()
    assert (world.run(10), world.state.epoch, world.concerns()) == ({}, 1, "")


def test_dead_spines_go_out_and_return_under_a_new_term():
    world = World()
    world.silent = {"spine1", "spine2"}
    world.down_links = {(leaf, spine) for leaf in ("edge", "rack-a", "rack-b") for spine in world.silent}
    assert world.run(0.7) == {"spine1": "out", "spine2": "out"}
    assert (world.chosen(), world.awaited()) == ({2}, ["localhost:102"])
    world.silent, world.down_links = set(), set()
    assert world.run(1) == {} and world.state.spines["spine1"].term > 1


@pytest.mark.parametrize(("trouble", "seconds"), [("setting_up", 30), ("silent", 3)])
def test_a_returning_spine_has_time_to_set_its_switch_up_while_its_agent_answers(trouble, seconds):
    world = World()
    world.silent = {"spine1"}
    assert world.run(4) == {"spine1": "out"}
    world.silent = set()
    assert any(world.run(0.1) == {} for _ in range(20))
    getattr(world, trouble).add("spine1")
    assert world.run(seconds - 0.5) == {}
    assert world.run(4) == {"spine1": "out"}


def test_a_spine_that_is_set_up_again_within_its_term_is_fenced_as_usual():
    world = World()
    world.run(1)
    world.setting_up = {"spine1"}
    assert world.run(4) == {"spine1": "out"}


def test_shims_wait_for_a_spine_that_a_client_leaf_may_still_choose():
    world = World()
    world.silent = {"spine1", "edge"}
    assert world.run(30) == {"spine1": "leaving"}
    assert world.chosen() == {1, 2} and len(world.awaited()) == 3 and "being fenced" in world.concerns()
    world.silent = {"edge"}
    assert world.run(0.1) == {"spine1": "out"}


def test_availability_goes_on_and_says_so_until_the_spine_is_empty():
    world = World(partition="availability")
    world.silent = {"spine1", "edge"}
    assert world.run(6) == {"spine1": "out"} and "may be stale" in world.concerns()
    world.silent = set()
    assert world.run(1) == {} and world.concerns() == ""


def test_a_leaf_with_no_link_at_all_costs_no_spine():
    world = World()
    world.down_links = {("rack-a", f"spine{n}") for n in (1, 2, 3)}
    assert world.run(5) == {}


def test_with_no_whole_spine_each_rack_gets_the_path_that_is_left():
    world = World(spines=2)
    world.down_links = {("rack-a", "spine1"), ("rack-b", "spine2")}
    assert world.run(1) == {"spine1": "out", "spine2": "out"}
    edge = configs(world.state)["edge"]
    assert [server.via for server in edge.servers] == [1, 0]
    assert [edge.routes[server.address] for server in edge.servers] == [edge.uplinks[1], edge.uplinks[0]]


def test_a_drained_spine_stays_out_and_the_last_one_stays_in():
    world = World(spines=2)
    world.change(supervisor.with_drained(world.state, "spine1", True))
    assert (world.run(10), world.concerns()) == ({"spine1": "out"}, "")
    for name, message in (("spine2", "no spine but spine2"), ("edge", "is a leaf"), ("x", "is unknown")):
        with pytest.raises(RefusedError, match=message):
            supervisor.with_drained(world.state, name, True)


def test_buckets_change_hands_only_after_their_server_has_sealed_them():
    world = World()
    world.change(growth.adopt(world.state, layout(servers="abc")))
    world.run(0.1)
    assert {move.stage for move in world.state.migrations.values()} == {MigrationStage.SEALED}
    world.silent = {"a"}
    world.run(3)
    assert (
        world.state.migrations.keys() == {"a"} and world.state.migrations["a"].stage == MigrationStage.COPYING
    )
    assert world.state.server_buckets.count("a") == 2048
    world.silent = set()
    world.run(1)
    assert not world.state.migrations and world.state.server_buckets.count("c") == 1365


@pytest.mark.parametrize(("smaller", "message"), [({"servers": "a"}, "lacks b"), ({"spines": 2}, "drain")])
def test_a_topology_that_would_lose_something_is_refused(smaller, message):
    with pytest.raises(ConfigError, match=message):
        growth.adopt(World().state, layout(**smaller))


def test_nothing_is_remembered_of_a_node_that_has_left():
    world = World()
    world.down_links = {("edge", "spine1"), ("edge", "spine2")}
    world.run(1)
    world.evidence.keep_only(configs(world.state).keys() - {"spine1"})
    assert "spine1" not in repr(vars(world.evidence))
    assert world.evidence.down_links(world.state, world.now) == [("edge", "spine2")]
    assert world.evidence.done("spine2")
