"""The process that runs all of a lab's switches, each with a BF Runtime server of its own."""

from __future__ import annotations

import asyncio
import sys
from contextlib import ExitStack
from pathlib import Path

from distcache.core import daemon, netns
from distcache.core.wire import SERVICE_PORT
from distcache.lab import fabric, namespaces
from distcache.lab.record import Record
from distcache.tofino.soft import Fabric
from distcache.tofino.soft.bfrt import BfRuntimeServer


def _attach_hosts(switches: Fabric, lab: Record) -> None:
    layout = lab.topology
    for host in layout.servers + layout.clients:
        leaf = switches.switches[host.leaf]
        port = fabric.device_port(leaf, host.port)
        if lab.namespace(host.name):
            with netns.entered(lab.namespace()):
                leaf.attach_veth(port, namespaces.interface(lab, host))
        else:
            peer = lab.address("data", host.name) if host in layout.servers else None
            leaf.attach_udp(
                port, lab.address("wire", host.name), host.address, (layout.service, SERVICE_PORT), peer
            )


async def _serve(folder: Path) -> None:
    lab = Record.load(folder)
    assert lab is not None
    with Fabric() as switches, ExitStack() as servers:
        fabric.build(switches, lab.topology)
        _attach_hosts(switches, lab)
        switches.start()
        for name, switch in switches.switches.items():
            servers.enter_context(BfRuntimeServer(switch, str(lab.address("switch", name))))
        await asyncio.Event().wait()


if __name__ == "__main__":
    daemon.run(lambda: _serve(Path(sys.argv[1])))
