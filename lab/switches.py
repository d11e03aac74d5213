"""The process that runs all of a lab's switches, each with a BF Runtime server of its own."""

from __future__ import annotations

import asyncio
import sys
from contextlib import closing
from pathlib import Path

from distcache.core.runtime import startup

with startup.importing():
    from distcache.agents import virtual_links
    from distcache.core import topology
    from distcache.core.address import Address
    from distcache.core.protocol.messages import FramePattern, Recorded, RefusedError
    from distcache.core.protocol.services import LAB_SWITCHES
    from distcache.core.protocol.wire import SERVICE_PORT
    from distcache.core.runtime import daemon, netns, tunnel_keys
    from distcache.core.runtime.tcp import Tcp
    from distcache.core.topology import Host, Topology
    from distcache.lab import namespaces
    from distcache.lab.ports import HOST
    from distcache.lab.record import LabRecord
    from distcache.lab.recording.leases import Leases
    from distcache.tofino import bfrt, software_fabric
    from distcache.tofino.soft import Fabric, Switch
    from distcache.tofino.soft.bfrt import BfRuntimeServer

# A switch and a device port.
_Port = tuple[Switch, int]


class LabSwitches:
    """Implements `LabSwitchesService`, through which the launcher and the drills control the switches."""

    def __init__(self, folder: Path, fabric: Fabric) -> None:
        self._folder = folder
        self._fabric = fabric
        self._leases = Leases(fabric)
        self._switches: dict[str, tuple[Switch, BfRuntimeServer]] = {}
        # The switches' ports at the ends of each cable, the leaf's first, and at each host.
        self._cables: dict[tuple[str, str], tuple[_Port, _Port]] = {}
        self._hosts: dict[str, _Port] = {}
        self._driverless: set[str] = set()

    def close(self) -> None:
        for _, server in self._switches.values():
            server.stop()

    async def refresh(self) -> None:
        """Make the switches, cables and hosts those of the record, and power and plug in them all."""
        lab = LabRecord.require(self._folder)
        layout = lab.topology.real()
        for name in list(self._driverless):
            await self.set_driver(name, True)
        self._remove_all_but(layout)
        for switch in layout.switches:
            if switch.name not in self._switches:
                # The fabric keeps the switches that were removed, without power.
                name = (
                    f"{switch.name}#{len(self._fabric.switches)}"
                    if switch.name in self._fabric.switches
                    else switch.name
                )
                added = self._fabric.add_switch(name, software_fabric.program_of(switch, layout))
                if layout.tunnels:
                    _open_endpoint(lab, added, switch)
                self._switches[switch.name] = (
                    added,
                    BfRuntimeServer(added, str(lab.address("switch", switch.name))),
                )
                self._switches[switch.name][1].start()
            await self.set_power(switch.name, True)
        if lab.topology.virtual:
            await asyncio.to_thread(_mend_virtual_links, lab.bfrt_address(lab.topology.virtual.leaf))
        for cable in layout.cables:
            if (cable.leaf, cable.spine) not in self._cables:
                ends = self._port(cable.leaf, cable.port), self._port(cable.spine, cable.spine_port)
                if not layout.tunnels:
                    self._fabric.link(*ends[0], *ends[1])
                self._cables[cable.leaf, cable.spine] = ends
            await self.set_cable(cable.leaf, cable.spine, True)
        # The agents set tunnels up, so with those only a client has to be plugged in.
        for host in layout.clients if layout.tunnels else layout.servers + layout.clients:
            if host.name not in self._hosts:
                _attach(lab, *(port := self._port(host.leaf, host.port)), host)
                self._hosts[host.name] = port

    async def set_power(self, name: str, on: bool) -> None:
        switch = self._switch(name)
        if on and switch.failed:
            switch.restart()
        elif not on:
            switch.fail()

    async def set_cable(self, leaf: str, spine: str, plugged: bool) -> None:
        if (leaf, spine) not in self._cables:
            raise RefusedError(f"the lab has no cable from {leaf} to {spine}")
        switch, port = self._cables[leaf, spine][0]
        switch.set_link(port, plugged)

    async def set_driver(self, name: str, running: bool) -> None:
        switch, server = self._switch(name), self._switches[name][1]
        if not running:
            self._driverless.add(name)
            await asyncio.to_thread(server.stop)
        elif name in self._driverless:
            self._driverless.remove(name)
            switch.restart()
            server.start()

    async def failed(self) -> list[str]:
        return [name for name, (switch, _) in self._switches.items() if switch.failed]

    async def start_capture(self, name: str, port: int) -> int:
        return self._leases.capture(self._switch(name), port)

    async def start_trace(self, patterns: list[FramePattern]) -> int:
        return await self._leases.trace(patterns)

    async def read_recording(self, number: int) -> Recorded:
        return self._leases.read(number)

    async def renew_recording(self, number: int) -> None:
        self._leases.renew(number)

    async def stop_recording(self, number: int) -> None:
        self._leases.stop(number)

    def set_tunnel_keys(self, keys: bytes) -> None:
        for switch, _ in self._switches.values():
            if switch.has_tunnels:
                switch.tunnels.set_keys(keys)

    def _switch(self, name: str) -> Switch:
        if name not in self._switches:
            raise RefusedError(f"the lab has no switch {name}")
        return self._switches[name][0]

    def _port(self, name: str, port: str) -> _Port:
        return self._switch(name), software_fabric.device_port(self._switch(name), port)

    def _remove_all_but(self, layout: Topology) -> None:
        """Remove what the topology lacks. A leaf that needs another program is removed too, to start anew."""
        programs = {switch.name: software_fabric.program_of(switch, layout) for switch in layout.switches}
        gone = [
            name for name, (switch, _) in self._switches.items() if switch.program is not programs.get(name)
        ]
        for switch, server in map(self._switches.pop, gone):
            server.stop()
            switch.fail()
            if switch.has_tunnels:
                switch.tunnels.close()
        for cable in [cable for cable in self._cables if set(cable).intersection(gone)]:
            switch, port = self._cables.pop(cable)[0]
            if not layout.tunnels:
                switch.detach(port)
        hosts = {host.name for host in layout.servers + layout.clients if host.leaf not in gone}
        for name in [name for name in self._hosts if name not in hosts]:
            switch, port = self._hosts.pop(name)
            switch.detach(port)


def _mend_virtual_links(leaf: Address) -> None:
    with closing(bfrt.connect_unbound(str(leaf))) as driver:
        virtual_links.remove_all(driver)


def _open_endpoint(lab: LabRecord, switch: Switch, node: topology.Switch) -> None:
    address = lab.address("tunnel", node.name) if node.caches else Address(HOST, 0)
    if node.appliance:
        # The port stands for the network: it gives each datagram the outer headers that the P4 expects.
        switch.attach_udp(software_fabric.device_port(switch, node.appliance.port), address, HOST, address)
    else:
        switch.open_tunnels(address, tunnel_keys.load(lab.tunnel_key), node.cores or 1)


def _attach(lab: LabRecord, leaf: Switch, port: int, host: Host) -> None:
    if lab.namespace(host.name):
        with netns.entered(lab.namespace()):
            leaf.attach_veth(port, namespaces.interface(host))
    else:
        peer = lab.address("data", host.name) if host in lab.topology.real().servers else None
        leaf.attach_udp(
            port, lab.address("wire", host.name), host.address, (lab.topology.service, SERVICE_PORT), peer
        )
        for other in lab.topology.servers[1:] if peer and lab.topology.virtual else ():
            leaf.add_udp_alias(port, other.address, lab.address("data", other.name))


async def _serve(folder: Path) -> None:
    with Fabric() as switches, closing(LabSwitches(folder, switches)) as handler:
        await handler.refresh()
        switches.start()
        lab = LabRecord.require(folder)
        async with Tcp().serving(LAB_SWITCHES, handler, lab.switches_address):
            if lab.topology.tunnels:
                await tunnel_keys.KeyFile(lab.tunnel_key).follow(handler.set_tunnel_keys)
            await asyncio.Event().wait()


if __name__ == "__main__":
    daemon.run(lambda: _serve(Path(sys.argv[1])))
