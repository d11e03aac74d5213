"""Lists the switches' ends of a topology's links, whether those are cables or tunnels."""

from __future__ import annotations

from typing import NamedTuple

from distcache.core.port_modes import CHIP_PORTS
from distcache.core.topology.model import Topology


class LinkEnd(NamedTuple):
    """A port of a switch, by its name in the topology, and the switch or host that it leads to."""

    switch: str
    port: str
    peer: str | None


def shared_port(chip: str) -> str:
    """Return the port that many tunnels share. It is the CPU's, which no link gets by default."""
    return str(CHIP_PORTS[chip].cpu_ports.start)


def link_ends(topology: Topology) -> list[LinkEnd]:
    """Return both ends of each link between switches, and the leaf's end of each host's link.

    With tunnels, a cache node has one port for all client leaves, and a client leaf one for all lower nodes.
    """
    shared = {s.name: s.appliance.port if s.appliance else shared_port(s.chip) for s in topology.switches}
    callers = [leaf.name for leaf in topology.leaves if topology.tunnels and not leaf.caches]
    direct = [(caller, leaf.name) for caller in callers for leaf in topology.leaves if leaf.caches]
    return [
        *(LinkEnd(cable.leaf, cable.port, cable.spine) for cable in topology.cables),
        *(
            LinkEnd(
                cable.spine, shared[cable.spine] if cable.leaf in callers else cable.spine_port, cable.leaf
            )
            for cable in topology.cables
        ),
        *(LinkEnd(one, shared[one], other) for pair in direct for one, other in (pair, pair[::-1])),
        *(LinkEnd(host.leaf, host.port, host.name) for host in topology.servers + topology.clients),
    ]
