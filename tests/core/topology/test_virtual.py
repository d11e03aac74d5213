"""`testbed.virtual`: the topology that it gives, its stored form, and what it refuses."""

import pytest

from distcache.control import growth
from distcache.control.plan import Planner
from distcache.core import topology
from distcache.core.errors import ConfigError

REAL = """\
version: 1
spines: [{name: upper}]
leaves:
  - name: lower
    servers: [{name: db, address: 198.19.128.1, shim: "127.0.0.1:1"}]
    clients: [{name: app}]
testbed: {}
"""
SETTING = "spines: 3, racks: 2, endpoints: {spine2: '127.0.0.1:2', db-2: '127.0.0.1:3'}"
VIRTUAL = REAL.replace("testbed: {}", f"testbed: {{virtual: {{{SETTING}}}}}")


def test_the_switches_and_servers_are_the_virtual_ones():
    layout = topology.parse(VIRTUAL)
    assert [(s.name, s.program, layout.real_switch(s.name), s.agent) for s in layout.switches] == [
        ("spine1", "spine", "upper", None),
        ("spine2", "spine", "upper", "127.0.0.1:2"),
        ("spine3", "spine", "upper", None),
        ("edge", "client_leaf", "lower", None),
        ("rack1", "storage_leaf", "lower", None),
        ("rack2", "storage_leaf", "lower", None),
    ]
    assert [(s.name, s.leaf, s.address, s.shim) for s in layout.servers] == [
        ("db", "rack1", "198.19.128.1", "127.0.0.1:1"),
        ("db-2", "rack2", "198.19.128.3", "127.0.0.1:3"),
    ]
    assert len({(cable.leaf, cable.spine) for cable in layout.cables}) == 9
    assert layout.real() == topology.parse(REAL)


def test_it_reads_back_the_same_and_is_stored_only_if_it_is_set():
    layout = topology.parse(VIRTUAL)
    assert topology.restore(layout.document(), "stored") == layout
    assert topology.parse(VIRTUAL, previous=layout) == layout
    assert layout.real().document()["testbed"] == {"more_cables": []}


def test_the_agents_of_a_chip_agree_on_all_that_they_share():
    layout = topology.parse(VIRTUAL)
    planner = Planner(growth.initial_state("cluster", layout))
    for layer, program, nodes in ((layout.spines, "spine", 3), (layout.leaves, "leaf", 2)):
        configs = [planner.agent(switch) for switch in layer]
        shared = [(c.program, c.shared_by, c.ports, c.routes, c.uplinks) for c in configs]
        assert shared == [(program, nodes, *shared[0][2:])] * 3
        assert [config.cache.id.node for config in configs if config.cache] == list(range(nodes))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("spines: 3", "spines: 9", "7: testbed.virtual.spines: '9' will not do"),
        ("racks: 2, ", "", "7: testbed.virtual.racks: is missing"),
        ("name: upper", "name: Spine1", "7: testbed.virtual: it adds a node named spine1"),
        ("name: app", "name: db-2", "7: testbed.virtual: it adds a node named db-2"),
        ("spine2: ", "spine4: ", "7: testbed.virtual.endpoints.spine4: is no virtual node"),
        ("127.0.0.1:3", "127.0.0.1:1", "127.0.0.1:1 is already the endpoint of db"),
        ("name: upper", "name: upper, agent: 'a:1'", "2: spines[0].agent: each virtual switch has an agent"),
        ("name: db,", "name: db, store: 'redis://a',", "5: leaves[0].servers[0].store: each virtual rack"),
        ("version: 1", "version: 1\ncache_size: 11000", "2: cache_size: 11000 keys do not fit a virtual"),
        ("[{name: app}]", "2", "7: testbed: a testbed has one spine"),
    ],
)
def test_a_mistake_is_named_with_its_line(old, new, message):
    with pytest.raises(ConfigError) as raised:
        topology.parse(VIRTUAL.replace(old, new))
    assert message in str(raised.value)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (REAL, VIRTUAL),
        (VIRTUAL, REAL),
        (VIRTUAL, VIRTUAL.replace("spines: 3", "spines: 4")),
        (VIRTUAL, VIRTUAL.replace("racks: 2", "racks: 3")),
    ],
    ids=["added", "removed", "more spines", "more racks"],
)
def test_a_controller_refuses_a_change_of_the_setting(before, after):
    state = growth.initial_state("cluster", topology.parse(before))
    with pytest.raises(ConfigError, match=r"`testbed\.virtual` cannot be changed"):
        growth.adopt(state, topology.parse(after))
