"""Faults in virtual switches, and in the links between them.

Those links share one cable, so no port can be disabled for them. They are cut in a table of the leaf's chip
instead, whichever end the victim is on. An agent is a process of its own, and needs nothing from here.
"""

from __future__ import annotations

from dataclasses import dataclass

from distcache.agents import cache, dispatch, telemetry, virtual_links
from distcache.agents.virtual_links import CLIENT_LEAF, Cut
from distcache.core.topology import Topology
from distcache.drills.faults.chip import ChipAction, Flapping
from distcache.drills.faults.model import Fault, Kind
from distcache.tofino.driver import Driver


def is_virtual(fault: Fault, topology: Topology) -> bool:
    """Return whether the fault is in a virtual switch's forwarding, or in a link between two of them."""
    if topology.virtual is None or fault.role not in ("switch", "link") or fault.kind == Kind.DRAIN:
        return False
    return {fault.subject, fault.peer} <= {"", *(switch.name for switch in topology.switches)}


def refusal(fault: Fault, topology: Topology) -> str:
    """Return why this fault cannot be kept to its victim, which shares a chip or a cable, or nothing."""
    if fault.role == "driver" and (real := topology.real_switch(fault.subject)) != fault.subject:
        return f"a virtual switch has no driver of its own; driver/{real} is that of its whole chip"
    if is_virtual(fault, topology) and fault.kind in (Kind.LOSS, Kind.DELAY):
        return "a link between virtual switches can be cut, but cannot lose or delay frames one way"
    servers = {server.name for server in topology.servers}
    if (
        topology.virtual
        and fault.role == "link"
        and len(servers) > 1
        and servers & {fault.subject, fault.peer}
    ):
        return "the servers of all virtual racks share that cable"
    return ""


def cut_for(fault: Fault, topology: Topology, address: str) -> CutLinks:
    """Return what such a fault does to the real leaf, which has this BF Runtime address."""
    leaves, spines, ends = _leaf_nodes(topology), _spine_nodes(topology), (fault.subject, fault.peer)
    leaf, spine = (next((nodes[end] for end in ends if end in nodes), None) for nodes in (leaves, spines))
    return CutLinks(address, fault.amount, leaf, spine, is_silent=fault.kind == Kind.BLACKHOLE)


def erasure_of(switch: str, topology: Topology, address: str) -> Erase:
    """Return what a loss of power does to a virtual switch's own chip, which has this BF Runtime address."""
    return Erase(address, (_leaf_nodes(topology) | _spine_nodes(topology))[switch])


def _leaf_nodes(topology: Topology) -> dict[str, int]:
    """Return the node numbers by name. Those of virtual switches are their places on the chip."""
    racks = [leaf.name for leaf in topology.leaves if leaf.caches]
    return {leaf.name: racks.index(leaf.name) if leaf.caches else CLIENT_LEAF for leaf in topology.leaves}


def _spine_nodes(topology: Topology) -> dict[str, int]:
    return {spine.name: node for node, spine in enumerate(topology.spines)}


@dataclass
class CutLinks(Flapping):
    """Holds one `Cut`."""

    leaf: int | None
    spine: int | None
    is_silent: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        self._cut = Cut(self.leaf, self.spine, self.is_silent)

    def _write(self, driver: Driver, in_force: bool) -> None:
        (virtual_links.add if in_force else virtual_links.remove)(driver, self._cut)


@dataclass
class Erase(ChipAction):
    """Takes a virtual switch's own entries out of its chip, once its agent is dead.

    Like a chip that has just started, it then passes no request and holds no key until an agent sets it up.
    """

    node: int

    def renew(self) -> None:
        pass

    def end(self) -> None:
        pass

    def _write(self, driver: Driver, in_force: bool) -> None:
        if self.node == CLIENT_LEAF:
            dispatch.forget_servers(driver)
        else:
            telemetry.disown(driver, self.node)
            cache.remove(driver, cache.table_entries(driver, self.node))
