"""The data plane of a cluster whose links are tunnels. It models their paths, and not their protection."""

from __future__ import annotations

from distcache.core.protocol.identities import client_leaf_mac, default_mac
from distcache.core.topology import Topology
from distcache.core.topology.link_ends import shared_port
from distcache.verify.simulation.data_network import DataNetwork, End

_DESTINATION_MAC = slice(0, 6)


class TunnelNetwork(DataNetwork):
    """A tunnel that stands for a cable of the topology has that cable's faults.

    Client leaves reach every cache node at its open port, and a lower node without any cable.
    """

    def build(self, topology: Topology) -> None:
        super().build(topology)
        self._client_leaves = {client.leaf for client in topology.clients}
        self._shared = {s.name: self._end(s.name, shared_port(s.chip)) for s in topology.switches}
        self._names = {default_mac(switch.name): switch.name for switch in topology.switches}
        self._names |= {client_leaf_mac(client.address): client.leaf for client in topology.clients}
        self._ends = {(cable.spine, cable.leaf): ends for cable, ends in self._cables.items()}

    def _far_end(self, end: End, frame: bytes) -> End | str | None:
        sender, receiver = end[0], self._names.get(frame[_DESTINATION_MAC].hex(":"), "")
        if end != self._shared.get(sender):
            far = super()._far_end(end, frame)
            is_open = isinstance(far, tuple) and sender in self._client_leaves
            return self._shared.get(receiver) if is_open else far
        if ends := self._ends.get((sender, receiver)):
            return super()._far_end(ends[1], frame)
        return self._shared.get(receiver)
