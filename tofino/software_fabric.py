"""Builds the software switches and links that a topology describes."""

from __future__ import annotations

import functools

from distcache import p4_16
from distcache.core import topology
from distcache.core.protocol.slots import SLOT_BYTES
from distcache.core.topology import Cable, Topology
from distcache.tofino.sde.sizes import Sizes
from distcache.tofino.soft import Fabric, Program, Switch, compile_program, front_panel_port


def program_of(switch: topology.Switch, layout: Topology) -> Program:
    """Return the switch's P4 program, compiled for its chip and the topology's sizes."""
    tunnels = layout.tunnels and not switch.appliance
    return compiled(
        switch.program, layout.cache_slots, switch.chip, layout.value_bytes_of(switch), tunnels, layout.layers
    )


@functools.cache
def compiled(
    program: str, slots: int, chip: str, value_bytes: int = SLOT_BYTES, tunnels: bool = False, layers: int = 2
) -> Program:
    defines = Sizes(slots, value_bytes, layers).of(program).defines() | ({"TUNNELS": 1} if tunnels else {})
    return compile_program(p4_16.source(program), defines, chip)


def device_port(switch: Switch, name: str) -> int:
    """Return the device port for a topology's port: a front-panel name such as 1/0, or a number."""
    return port_number(switch.chip.name, name)


def port_number(chip: str, name: str) -> int:
    return front_panel_port(chip, name) if "/" in name else int(name)


def link(fabric: Fabric, cable: Cable) -> int:
    """Connect a cable's leaf and spine, and return the leaf's device port."""
    leaf, spine = fabric.switches[cable.leaf], fabric.switches[cable.spine]
    fabric.link(leaf, port := device_port(leaf, cable.port), spine, device_port(spine, cable.spine_port))
    return port
