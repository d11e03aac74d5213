"""The ports and next hops that follow from a topology's cables alone, and so are the same in every epoch."""

from __future__ import annotations

import functools
import zlib
from collections import defaultdict

from distcache.core.protocol.messages import Hop, Port, Role
from distcache.core.topology import Cable, Host, Topology


class Cabling:
    """One topology's cables and hosts, by switch. What it returns is shared, and must not be changed."""

    def __init__(self, topology: Topology) -> None:
        macs = {switch.name: switch.mac for switch in topology.switches}
        self.servers = topology.servers
        # By leaf: the hop to each spine, and to each of its own hosts' addresses.
        self.uplinks: dict[str, dict[str, Hop]] = {}
        self.host_hops: dict[str, dict[str, Hop]] = {}
        self._downlinks: defaultdict[str, dict[str, Hop]] = defaultdict(dict)
        for cable in topology.cables:
            self.uplinks.setdefault(cable.leaf, {})[cable.spine] = Hop(cable.port, macs[cable.spine])
            self._downlinks[cable.spine][cable.leaf] = Hop(cable.spine_port, macs[cable.leaf])
        for host in topology.servers + topology.clients:
            self.host_hops.setdefault(host.leaf, {})[host.address] = Hop(host.port, host.mac)
        self._topology = topology
        self.ports = functools.cache(self._ports)
        self.spine_routes = functools.cache(self._spine_routes)
        self.preferred_spines = functools.cache(self._preferred_spines)

    @staticmethod
    @functools.lru_cache(maxsize=4)
    def of(topology: Topology) -> Cabling:
        return Cabling(topology)

    def _ports(self, *names: str) -> list[Port]:
        """Return the ports that these switches use. A port that several links share is listed once."""
        topology, cables = self._topology, self._topology.cables
        ends: list[tuple[str, Role, Cable | Host]] = [
            *((cable.spine_port, Role.DOWNLINK, cable) for cable in cables if cable.spine in names),
            *((cable.port, Role.UPLINK, cable) for cable in cables if cable.leaf in names),
            *((host.port, Role.SERVER, host) for host in topology.servers if host.leaf in names),
            *((host.port, Role.CLIENT, host) for host in topology.clients if host.leaf in names),
        ]
        return list(dict.fromkeys(Port(name, role, wire.speed, wire.fec) for name, role, wire in ends))

    def _spine_routes(self, spine: str) -> dict[str, Hop]:
        down = self._downlinks[spine]
        return {address: down[leaf] for leaf, hosts in self.host_hops.items() for address in hosts}

    def _preferred_spines(self, address: str) -> list[str]:
        """Rank the spines for a destination by rendezvous hashing, so that its TCP segments stay in order."""

        def weight(spine: str) -> int:
            return zlib.crc32(f"{spine} {address}".encode()) * 2654435761 % 2**32

        return sorted((spine.name for spine in self._topology.spines), key=weight, reverse=True)
