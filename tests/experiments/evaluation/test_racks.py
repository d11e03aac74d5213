"""The emulated racks as a controller's state, and the configurations that follow from it."""

from dataclasses import replace
from pathlib import Path

from distcache.control.plan import Planner
from distcache.core import topology
from distcache.core.protocol.messages import CacheId, Layer, Role
from distcache.experiments.evaluation import racks, testbed
from distcache.experiments.evaluation.setting import Setting

LAYOUT = topology.load(Path(__file__).parents[3] / "examples/testbed.yaml").real()
CABLES = LAYOUT.cables + LAYOUT.testbed.more_cables


def state_of(layout=LAYOUT, **setting):
    return racks.emulated_state(testbed.Testbed(layout, CABLES, None, None, None), Setting(**setting))


def test_the_chips_use_every_cable_even_for_few_racks():
    state = state_of(racks=2, rack_servers=3)
    planner, (spine, leaf) = Planner(state), LAYOUT.switches
    at_spine = planner.shared_chip(spine, state.topology.spines)
    at_leaf = planner.shared_chip(leaf, state.topology.leaves)
    assert [port.name for port in at_spine.ports] == [cable.spine_port for cable in CABLES]
    assert [port.name for port in at_leaf.ports if port.role == Role.UPLINK] == [c.port for c in CABLES]
    assert [server.leaf for server in at_leaf.servers] == [0, 0, 0, 1, 1, 1]
    assert {at_leaf.routes[server.address].port for server in at_leaf.servers} == {LAYOUT.servers[0].port}
    assert {hop.port for hop in at_spine.routes.values()} == {CABLES[0].spine_port}


def test_a_shim_waits_for_its_leaf_and_the_spines_in_service():
    state = racks.with_spines(state_of(racks=3, rack_servers=2), {0, 2})
    config = Planner(state).shim(state.topology.servers[2])
    spines = [CacheId(Layer.SPINE, node) for node in (0, 2)]
    assert [peer.id for peer in config.caches] == [CacheId(Layer.LEAF, 1), *spines]


def test_caches_take_their_size_from_the_setting_and_their_policy_from_the_testbed():
    state = state_of(replace(LAYOUT, admission="another"), racks=2, cache_size=7, mechanism="partition")
    caches = [Planner(state).cache(switch) for switch in state.topology.switches if switch.caches]
    assert [(cache.size, cache.admission) for cache in caches] == [(0, "another")] * 2 + [(7, "another")] * 2
