"""The topology file of docs/topology.md: one parser for `check`, the lab and the controller.

reader.py reads the YAML, spec.py validates each value, and resolve.py fills in the defaults and checks the
whole. building.py then makes the `Topology` of model.py.
"""

from distcache.core.topology import layers, stores, tunnels
from distcache.core.topology.model import Cable, Host, Leaving, StoreSettings, Switch, Topology
from distcache.core.topology.reader import load, parse, restore

__all__ = [
    "Cable",
    "Host",
    "Leaving",
    "StoreSettings",
    "Switch",
    "Topology",
    "load",
    "parse",
    "restore",
    "warnings",
]


def warnings(topology: Topology) -> list[str]:
    """Return a sentence for each risk that a valid topology takes."""
    return [*stores.warnings(topology), *tunnels.warnings(topology), *layers.warnings(topology)]
