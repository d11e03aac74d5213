"""Says what is plugged into each port of a lab's switches, and finds the link that an operator names."""

from __future__ import annotations

from distcache.core.errors import ConfigError
from distcache.core.topology import Topology
from distcache.core.topology.link_ends import LinkEnd, link_ends
from distcache.tofino.software_fabric import port_number


class Wiring:
    """The links of a topology. Virtual switches and servers stand for the real ones that run them."""

    def __init__(self, layout: Topology) -> None:
        real = layout.real()
        self._chips = {switch.name: switch.chip for switch in real.switches}
        self._real_names = {switch.name: layout.real_switch(switch.name) for switch in layout.switches}
        if layout.virtual:
            self._real_names |= {server.name: real.servers[0].name for server in layout.servers}
        self._ends = link_ends(real)
        self._leaves = {host.name: host.leaf for host in real.servers + real.clients}

    def number(self, switch: str, port: str) -> int:
        return port_number(self._chips[switch], port)

    def at(self, switch: str, number: int, towards: str = "") -> LinkEnd:
        """Return what is at a device port. One with no link, such as a recirculation port, has no peer.

        A port that tunnels share leads to the leaf of the host that a packet goes `towards`.
        """
        ends = self.all_at(switch, number)
        leading = [end for end in ends if len(ends) == 1 or end.peer == self._leaves.get(towards)]
        return leading[0] if leading else LinkEnd(switch, ends[0].port if ends else str(number), None)

    def all_at(self, switch: str, number: int) -> list[LinkEnd]:
        return [end for end in self._ends if end.switch == switch and self.number(switch, end.port) == number]

    def find(self, node: str, other: str | None) -> LinkEnd:
        """Return the switch's end of a host's link, or of a switch's link to a neighbour or at a port."""
        node, other = self._real_names.get(node, node), self._real_names.get(other or "", other)
        if node in self._chips:
            ends = [end for end in self._ends if end.switch == node]
            neighbours = {str(end.peer): end for end in ends}
        else:
            neighbours = {end.switch: end for end in self._ends if end.peer == node}
        if not neighbours:
            known = ", ".join(dict.fromkeys(str(end.peer) for end in self._ends))
            raise ConfigError(f"the lab has no switch or host {node}; it has {known}")
        if other is None and len(neighbours) == 1:
            return next(iter(neighbours.values()))
        if other in neighbours:
            return neighbours[other]
        if other and node in self._chips and other.replace("/", "", 1).isdecimal() and len(other) < 8:
            return self.at(node, self.number(node, other))
        problem = f"{node} has several links" if other is None else f"{node} has no link to {other}"
        raise ConfigError(f"{problem}; name one of its neighbours: {', '.join(neighbours)}")
