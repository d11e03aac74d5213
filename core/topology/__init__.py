"""The topology file of docs/topology.md: one parser for `check`, the lab and the controller."""

from distcache.core.topology.model import Cable, Host, Switch, Topology
from distcache.core.topology.reader import load, parse

__all__ = ["Cable", "Host", "Switch", "Topology", "load", "parse"]
