"""Tries a topology on switches in this process, so that a port that a chip lacks fails `lab up` at once."""

from __future__ import annotations

from distcache.agents.ports import Ports
from distcache.control.cabling import Cabling
from distcache.core.errors import ConfigError, DistCacheError
from distcache.core.topology import Topology
from distcache.tofino import software_fabric
from distcache.tofino.soft import Fabric
from distcache.tofino.soft.bfrt.local import LocalDriver


def check_ports(layout: Topology) -> None:
    """Raise unless each switch accepts its ports. This also compiles the programs, if they are not cached."""
    layout = layout.real()
    with Fabric(virtual_time=True) as switches:
        for switch in layout.switches:
            added = switches.add_switch(switch.name, software_fabric.program_of(switch, layout))
            try:
                Ports(LocalDriver(added), Cabling.of(layout).ports(switch.name)).install()
            except DistCacheError as error:
                raise ConfigError(f"switch {switch.name}: {error}") from None
