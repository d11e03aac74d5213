"""The process that runs all of a lab's switches, each with a BF Runtime server of its own."""

from __future__ import annotations

import asyncio
import sys
from contextlib import ExitStack
from pathlib import Path

from distcache.core.protocol.messages import RefusedError
from distcache.core.protocol.services import LAB_SWITCHES
from distcache.core.protocol.wire import SERVICE_PORT
from distcache.core.runtime import daemon, netns
from distcache.core.runtime.tcp import Tcp
from distcache.core.topology import Host
from distcache.lab import namespaces
from distcache.lab.record import LabRecord
from distcache.tofino import software_fabric
from distcache.tofino.soft import Fabric, Switch
from distcache.tofino.soft.bfrt import BfRuntimeServer


class LabSwitches:
    """Implements `LabSwitchesService`, through which the launcher and the drills control the switches."""

    def __init__(self, folder: Path, switches: Fabric, servers: ExitStack) -> None:
        self._folder = folder
        self._fabric = switches
        self._servers = servers
        self._cables: dict[tuple[str, str], int] = {}
        self._hosts: set[str] = set()

    async def refresh(self) -> None:
        """Add the switches, cables and hosts that the record has gained, and power and plug in them all."""
        lab = LabRecord.require(self._folder)
        layout, switches = lab.topology, self._fabric.switches
        for switch in layout.switches:
            if switch.name not in switches:
                added = self._fabric.add_switch(switch.name, software_fabric.program_of(switch, layout))
                self._servers.enter_context(BfRuntimeServer(added, str(lab.address("switch", switch.name))))
            await self.set_power(switch.name, True)
        for cable in layout.cables:
            if (cable.leaf, cable.spine) not in self._cables:
                self._cables[cable.leaf, cable.spine] = software_fabric.link(self._fabric, cable)
            await self.set_cable(cable.leaf, cable.spine, True)
        for host in layout.servers + layout.clients:
            if host.name not in self._hosts:
                _attach(lab, switches[host.leaf], host)
                self._hosts.add(host.name)

    async def set_power(self, name: str, on: bool) -> None:
        if (switch := self._fabric.switches.get(name)) is None:
            raise RefusedError(f"the lab has no switch {name}")
        if on and switch.failed:
            switch.restart()
        elif not on:
            switch.fail()

    async def set_cable(self, leaf: str, spine: str, plugged: bool) -> None:
        if (leaf, spine) not in self._cables:
            raise RefusedError(f"the lab has no cable from {leaf} to {spine}")
        self._fabric.switches[leaf].set_link(self._cables[leaf, spine], plugged)

    async def failed(self) -> list[str]:
        return [name for name, switch in self._fabric.switches.items() if switch.failed]


def _attach(lab: LabRecord, leaf: Switch, host: Host) -> None:
    port = software_fabric.device_port(leaf, host.port)
    if lab.namespace(host.name):
        with netns.entered(lab.namespace()):
            leaf.attach_veth(port, namespaces.interface(host))
    else:
        peer = lab.address("data", host.name) if host in lab.topology.servers else None
        leaf.attach_udp(
            port, lab.address("wire", host.name), host.address, (lab.topology.service, SERVICE_PORT), peer
        )


async def _serve(folder: Path) -> None:
    with Fabric() as switches, ExitStack() as servers:
        handler = LabSwitches(folder, switches, servers)
        await handler.refresh()
        switches.start()
        async with Tcp().serving(LAB_SWITCHES, handler, LabRecord.require(folder).switches_address):
            await asyncio.Event().wait()


if __name__ == "__main__":
    daemon.run(lambda: _serve(Path(sys.argv[1])))
