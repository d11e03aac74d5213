"""Topologies with a third layer."""

import pytest

from distcache.core import topology
from distcache.core.errors import ConfigError

TEXT = "version: 1\nspines: %s\nleaves: [{name: rack, servers: 1}, {name: edge, clients: 1}]\n"


def test_the_layer_is_stored_only_for_the_third():
    layout = topology.parse(TEXT % "[{layer: 3}, {}, {layer: 2}]")
    assert layout.layers == 3 and [layout.layer_of(switch) for switch in layout.switches] == [3, 2, 2, 1, 1]
    assert [spine.get("layer") for spine in layout.document()["spines"]] == [3, None, None]
    assert topology.restore(layout.document(), "stored") == layout
    assert topology.parse(TEXT % "[{layer: 2}]") == topology.parse(TEXT % 1)


@pytest.mark.parametrize(
    ("spines", "leaf", "count"),
    [
        ("[{}, {layer: 3}]", "clients: 1", 1),
        ("[{}, {layer: 3}]", "clients: 1, chip: tofino2", 0),
        ("2", "clients: 1", 0),
    ],
)
def test_a_leaf_that_fits_no_tofino_1_is_warned_of(spines, leaf, count):
    found = topology.warnings(topology.parse(TEXT.replace("servers: 1", f"servers: 1, {leaf}") % spines))
    assert ["the program of rack takes 13 stages" in text for text in found] == [True] * count


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT % "[{layer: 3}]", "all are in layer 3"),
        (TEXT % "[{}, {layer: 4}]", "2 or 3"),
        (TEXT % "[{}, {layer: 1}]", "2 or 3"),
        (TEXT.replace("clients: 1", "clients: 1, layer: 3") % 2, "layer"),
    ],
)
def test_a_wrong_layer_is_explained(text, message):
    with pytest.raises(ConfigError, match=message):
        topology.parse(text)
