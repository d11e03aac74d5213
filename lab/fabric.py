"""Software switches, cabled as a topology says."""

from __future__ import annotations

from distcache import p4_16
from distcache.core import topology
from distcache.core.topology import Topology
from distcache.tofino.soft import Fabric, Program, Switch, compile_program, front_panel_port


def program_of(switch: topology.Switch, layout: Topology) -> Program:
    return compile_program(p4_16.source(switch.program), {"CACHE_SLOTS": layout.cache_slots}, switch.chip)


def device_port(switch: Switch, name: str) -> int:
    return front_panel_port(switch.chip.name, name) if "/" in name else int(name)


def build(fabric: Fabric, layout: Topology) -> None:
    """Adds the switches and the cables between them. The hosts' ports are left free."""
    programs: dict[tuple[str, str], Program] = {}
    for switch in layout.switches:
        kind = (switch.program, switch.chip)
        if kind not in programs:
            programs[kind] = program_of(switch, layout)
        fabric.add_switch(switch.name, programs[kind])
    for cable in layout.cables:
        leaf, spine = fabric.switches[cable.leaf], fabric.switches[cable.spine]
        fabric.link(leaf, device_port(leaf, cable.port), spine, device_port(spine, cable.spine_port))
