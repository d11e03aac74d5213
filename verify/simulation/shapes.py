"""The clusters that seeds draw: small, but with every program, both pipes, and something to grow by."""

from __future__ import annotations

import functools
import json
from typing import Any, NamedTuple

from distcache.core import topology
from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE, CoherenceProtocol
from distcache.core.protocol.identities import node_id
from distcache.core.protocol.mechanisms import ControllerAdvice, Mechanism
from distcache.core.topology import Topology

SLOTS = 4
MECHANISMS = ("distcache", "distcache", "adaptive", "replication")
PROTOCOLS = (*[DEFAULT_COHERENCE.value] * 3, CoherenceProtocol.TWO_PHASE.value)
# A seed's layers, by its remainder.
LAYERS = (2, 2, 2, 3)
# Whether its links are tunnels, in the same way.
TUNNELS = (False, False, False, False, True)
GROWTHS = ("spine", "server", "rack")
# In place of a growth: the cluster without a rack that has no client, and its server.
REMOVAL = "removal"


class Shape(NamedTuple):
    """A cluster of a spine for each layer, two racks of one server each, and four clients."""

    # Whether one client sits on a rack's leaf. The others have a leaf of their own.
    combined_leaf: bool
    two_pipes: bool
    mechanism: str
    coherence: str = DEFAULT_COHERENCE.value
    # How many of the spines are in the third layer. With one or two, some layer is lost with one spine.
    third_layer: int = 0
    # With tunnels, each client has a leaf of its own.
    tunnels: bool = False

    @property
    def is_adaptive(self) -> bool:
        return Mechanism(self.mechanism).traits.advice is ControllerAdvice.ADAPT

    def topology(self, growth: str | None = None) -> Topology:
        """Return the topology, with one of GROWTHS added or after REMOVAL if that is given."""
        return _topology(*self, growth)


@functools.cache
def _topology(
    combined: bool,
    two_pipes: bool,
    mechanism: str,
    coherence: str,
    third_layer: int,
    tunnels: bool,
    growth: str | None,
) -> Topology:
    def server(name: str) -> dict[str, str]:
        return {"name": name, "shim": f"shim-{name}:1"}

    spines = [f"spine{number + 1}" for number in range(2 + bool(third_layer) + (growth == "spine"))]
    leaves: list[dict[str, Any]] = [
        {"name": "rack1", "servers": [server("a"), *[server("c")] * (growth == "server")]},
        {"name": "rack2", "servers": [server("b")], "clients": int(combined)},
        {"name": "edge", "clients": 1 if tunnels else 4 - combined},
        *({"name": f"edge{number}", "clients": 1} for number in (2, 3, 4) if tunnels),
        *[{"name": "rack3", "servers": [server("c")]}] * (growth == "rack"),
    ]
    if growth == REMOVAL:
        leaves[0 if combined else 1]["servers"] = []
    for position, leaf in enumerate(leaves):
        leaf["uplinks"] = [
            {
                "spine": spine,
                "port": 16 + n + 128 * (two_pipes and n == 1),
                "spine_port": position + 128 * (two_pipes and position == 2),
            }
            for n, spine in enumerate(spines)
        ]
    document: dict[str, Any] = {
        "version": 1,
        "cache_size": 2,
        "cache_slots": SLOTS,
        "hot_threshold": 1,
        "mechanism": mechanism,
        "coherence": coherence,
        "spines": [
            {"name": name, "agent": f"agent-{name}:1", "layer": 3 if number < third_layer else 2}
            for number, name in enumerate(spines)
        ],
        "leaves": [
            {**leaf, "agent": f"agent-{leaf['name']}:1"}
            for leaf in leaves
            if leaf.get("servers") or leaf.get("clients")
        ],
    }
    if tunnels:
        document["links"] = "tunnels"
        for node in document["spines"] + [leaf for leaf in document["leaves"] if leaf.get("servers")]:
            node["tunnel"] = f"127.0.0.1:{node_id(node['name']) % 60000 + 1}"
    return topology.parse(
        json.dumps(document),
        previous=_topology(combined, two_pipes, mechanism, coherence, third_layer, tunnels, None)
        if growth
        else None,
    )
