"""`links: tunnels`: its stored form, and what it refuses."""

import pytest

from distcache.core import topology
from distcache.core.errors import ConfigError

NODES = """\
version: 1
links: tunnels
spines: [{name: upper, tunnel: "192.0.2.1:7891", cores: 4}]
leaves:
  - {name: lower, servers: 2}
  - {name: edge, clients: 1}
"""


def test_it_reads_back_the_same_and_is_stored_only_if_it_is_set():
    layout = topology.parse(NODES)
    assert (layout.tunnels, layout.spines[0].tunnel, layout.spines[0].cores) == (True, "192.0.2.1:7891", 4)
    assert topology.restore(layout.document(), "stored") == layout
    cables = topology.parse("version: 1\nlinks: cables\nspines: 1\nleaves: [{servers: 1, clients: 1}]")
    assert not cables.tunnels and "links" not in cables.document()


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ("links: tunnels", "links: vpn", "links"),
        ("links: tunnels", "", "cores: has no effect on a switch with cables"),
        ("cores: 4", "cores: 0", "cores"),
        ("version: 1", "version: 1\ncores: 2", "unknown key here; it belongs in spines or leaves"),
        ("servers: 2", "servers: 2, store: x", "unknown key here; it belongs in leaves.servers"),
        ("servers: 2", "servers: 2, links: tunnels", "it belongs in the top of the file"),
        ("192.0.2.1:7891", "192.0.2.1", "write HOST:PORT"),
        ("servers: 2", "servers: 2, tunnel: '192.0.2.1:7891'", "already the tunnel of upper"),
        ("servers: 2", "servers: 2, clients: 1", "give each client a leaf of its own"),
        ("clients: 1", "clients: 2", "give each client a leaf of its own"),
        ("clients: 1", "clients: 1, cores: 2", "has no effect on a leaf without servers"),
        ("version: 1", "version: 1\ntestbed: {}", "a testbed has cables"),
        ('[{name: upper, tunnel: "192.0.2.1:7891", cores: 4}]', "129", "with tunnels the limit is 128"),
    ],
)
def test_a_refusal_names_its_cause(old, new, error):
    with pytest.raises(ConfigError, match=error):
        topology.parse(NODES.replace(old, new))
