"""Opens the two switches that a topology file describes: software ones, or hardware."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from distcache.core import topology
from distcache.core.errors import ConfigError
from distcache.core.topology import Cable, Topology
from distcache.experiments.evaluation.setting import Setting
from distcache.experiments.evaluation.wires import InterfaceWires, SoftwareWires, Wires
from distcache.tofino import bfrt, software_fabric
from distcache.tofino.driver import Driver
from distcache.tofino.soft import Fabric
from distcache.tofino.soft.bfrt.local import LocalDriver

# A Tofino 1 port starts with 8 queues, and one is left to other traffic.
_NODES_PER_CABLE = 7
_CALL_SECONDS = 30.0


@dataclass(frozen=True)
class Testbed:
    """The two real switches, the cables between them, and the hosts' cables to the leaf."""

    layout: Topology
    cables: tuple[Cable, ...]
    spine: Driver
    leaf: Driver
    wires: Wires


@contextmanager
def opened(setting: Setting, path: Path | None) -> Iterator[Testbed]:
    """Connect to the switches that the file names, or else start software switches."""
    layout = _default(max(setting.racks, setting.spine_count)) if path is None else topology.load(path)
    # An experiment divides the switches by its own setting.
    layout = layout.real()
    if layout.testbed is None:
        raise ConfigError(f"{path} has no `testbed` section; see examples/testbed.yaml")
    cables, hardware = layout.cables + layout.testbed.more_cables, layout.testbed.hardware
    if hardware is not None and hardware.server_port:
        layout = replace(layout, servers=(replace(layout.servers[0], port=hardware.server_port),))
    if hardware is not None and setting.virtual_time:
        raise ConfigError(f"{path} names hardware, which has no virtual time; leave out --virtual-time")
    with ExitStack() as stack:
        wires: Wires
        if hardware is None:
            switches = stack.enter_context(Fabric(setting.virtual_time, setting.seed))
            # The programs are those of a cluster that has the emulated layers.
            emulated = replace(layout, spines=(replace(layout.spines[0], layer=setting.layers),))
            spine, leaf = (
                switches.add_switch(s.name, software_fabric.program_of(s, emulated)) for s in layout.switches
            )
            for cable in cables:
                software_fabric.link(switches, cable)
            client, server = (
                software_fabric.device_port(leaf, host.port) for host in layout.clients + layout.servers
            )
            wires = SoftwareWires(switches, leaf, (client, server))
            drivers: Iterator[Driver] = map(LocalDriver, (spine, leaf))
        else:
            wires = stack.enter_context(
                closing(InterfaceWires(hardware.client_interface, hardware.server_interface))
            )
            drivers = (
                bfrt.connect(at, timeout=_CALL_SECONDS) for at in (hardware.spine_bfrt, hardware.leaf_bfrt)
            )
        to_spine, to_leaf = (stack.enter_context(closing(driver)) for driver in drivers)
        yield Testbed(layout, cables, to_spine, to_leaf, wires)


def _default(nodes: int) -> Topology:
    cables = [
        {"port": port, "spine_port": port} for port in range(2, 2 + math.ceil(nodes / _NODES_PER_CABLE))
    ]
    leaf = {"servers": [{"port": 0}], "clients": [{"port": 1}], "uplinks": [{"spine": "spine1", **cables[0]}]}
    document = {"version": 1, "spines": 1, "leaves": [leaf], "testbed": {"more_cables": cables[1:]}}
    return topology.parse(json.dumps(document))
