"""A spine's `appliance` key."""

import pytest

from distcache.core import topology
from distcache.core.errors import ConfigError

FILE = """
version: 1
links: tunnels
spines:
  - {name: soft}
  - {name: chip, appliance: {gateway_mac: 02:00:00:00:00:BB, port: 3/0, speed: 100G, fec: rs}}
leaves: [{name: lower, servers: 1}, {name: edge, clients: 1}]
"""


def test_an_appliance_has_one_port_and_its_own_program_and_width():
    layout = topology.parse(FILE)
    assert [(s.program, layout.value_bytes_of(s)) for s in layout.spines] == [
        ("spine", 1008),
        ("appliance", 128),
    ]
    assert {cable.spine_port for cable in layout.cables if cable.spine == "chip"} == {"3/0"}
    assert topology.restore(layout.document(), "stored") == layout


def test_only_an_appliance_is_warned_of():
    (warning,) = topology.warnings(topology.parse(FILE))
    assert "appliance chip is neither authenticated nor encrypted" in warning
    assert topology.warnings(topology.parse(FILE.replace("  - {name: chip", "#"))) == []


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("links: tunnels", "", "appliance: has no effect on a switch with cables"),
        ("gateway_mac: 02:00:00:00:00:BB, ", "", "gateway_mac"),
        ("3/0", "3/1", "on chip, "),
        ("name: chip,", "name: chip, cores: 2,", "cores: has no effect on an appliance"),
        ("name: lower,", "name: lower, appliance: {},", "appliance"),
        ("version: 1", "version: 1\nvalue_bytes: 256", "chip lacks it"),
        (
            "servers: 1",
            "servers: 1, uplinks: [{spine: soft}, {spine: chip, spine_port: 4/0}]",
            "only port 3/0",
        ),
    ],
)
def test_a_mistake_is_named(old, new, message):
    with pytest.raises(ConfigError, match=message):
        topology.parse(FILE.replace(old, new))
