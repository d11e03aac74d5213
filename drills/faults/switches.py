"""Plans the faults in switches and links, in the same way for a lab and a deployment."""

from __future__ import annotations

from typing import Protocol

from distcache.core.topology import Topology
from distcache.drills.faults import chip, virtual
from distcache.drills.faults.action import Action
from distcache.drills.faults.model import Fault, Kind


class Site(Protocol):
    """Where a lab's or a deployment's switches are, and how their processes are killed."""

    topology: Topology

    def bfrt_address(self, switch: str) -> str: ...

    def kill_agent(self, switch: str) -> Action: ...

    def kill_driver(self, switch: str) -> Action: ...


def plan(fault: Fault, site: Site) -> list[tuple[str, Action]]:
    """Return the actions of a fault in a switch or a link, in order, each with its real switch.

    A virtual spine's loss of power concerns two, as the real leaf has its links.
    """
    layout = site.topology
    is_virtual = virtual.is_virtual(fault, layout)
    if is_virtual:
        near = layout.real_switch(layout.leaves[0].name)
        cut: Action = virtual.cut_for(fault, layout, site.bfrt_address(near))
    else:
        near = chip.switch_of(fault, layout)
        cut = chip.action_for(fault, layout, site.bfrt_address(near))
    if fault.kind != Kind.POWER:
        return [(near, cut)]
    own = layout.real_switch(fault.subject)
    # A virtual switch shares its driver with others, so only its own entries go.
    erasure = (
        virtual.erasure_of(fault.subject, layout, site.bfrt_address(own))
        if is_virtual
        else site.kill_driver(own)
    )
    return [(near, cut), (own, site.kill_agent(fault.subject)), (own, erasure)]
