"""Finding the link that an operator names."""

import pytest

from distcache.core import topology
from distcache.core.errors import ConfigError
from distcache.lab.recording.wiring import Wiring
from support.labs import SMALL, TINY

WIRING = Wiring(topology.parse(SMALL))


@pytest.mark.parametrize(
    ("node", "other", "end"),
    [
        ("edge-c1", None, ("edge", "1/2", "edge-c1")),
        ("rack2-s1", "rack2", ("rack2", "1/2", "rack2-s1")),
        ("spine2", "rack1", ("spine2", "1/0", "rack1")),
        ("rack1", "1/1", ("rack1", "1/1", "spine2")),
        ("rack1", "1", ("rack1", "1/1", "spine2")),
    ],
)
def test_a_link_goes_by_its_ends_or_its_port(node, other, end):
    assert WIRING.find(node, other) == end


@pytest.mark.parametrize(
    ("node", "other", "error"),
    [
        ("edge", None, "edge has several links; name one of its neighbours: spine1, spine2, edge-c1"),
        ("edge", "rack1", "edge has no link to rack1"),
        ("edge-c1", "1/0", "edge-c1 has no link to 1/0"),
        ("edge", "9" * 5000, "edge has no link to 9"),
        ("none", None, "no switch or host none; it has spine1"),
    ],
    ids=range(5),
)
def test_a_link_that_does_not_exist_is_refused(node, other, error):
    with pytest.raises(ConfigError, match=error):
        WIRING.find(node, other)


def test_virtual_nodes_stand_for_the_real_ones():
    wiring = Wiring(
        topology.parse(
            TINY.replace("spines: 1", "spines: [{name: up}]") + "testbed: {virtual: {spines: 2, racks: 2}}\n"
        )
    )
    assert wiring.find("rack2", "spine2") == wiring.find("edge", "spine1")
    assert wiring.find("rack-s1-2", None).peer == "rack-s1"
