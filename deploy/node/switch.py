"""Runs one software switch as a service, with this machine's network interfaces as its ports."""

from __future__ import annotations

import asyncio
import subprocess
import sys

import psutil

from distcache.core.errors import SetupError
from distcache.core.protocol.wire import MTU
from distcache.core.runtime import daemon
from distcache.tofino import software_fabric
from distcache.tofino.soft import Fabric
from distcache.tofino.soft.bfrt import BfRuntimeServer

CARRIER_SECONDS = 0.1


async def _serve(program: str, chip: str, slots: str, value_bytes: str, listen: str, *cables: str) -> None:
    """Run the switch, and keep each port's link state that of its interface. A cable is PORT=INTERFACE."""
    with Fabric() as switches:
        compiled = software_fabric.compiled(program, int(slots), chip, int(value_bytes))
        switch = switches.add_switch(program, compiled)
        ports = {
            software_fabric.device_port(switch, cable.split("=")[0]): cable.split("=")[1] for cable in cables
        }
        for port, interface in ports.items():
            await asyncio.to_thread(bring_up, interface)
            switch.attach_veth(port, interface)
        switches.start()
        with BfRuntimeServer(switch, listen):
            while True:
                states = psutil.net_if_stats()
                for port, interface in ports.items():
                    switch.set_link(port, interface in states and states[interface].isup)
                await asyncio.sleep(CARRIER_SECONDS)


def bring_up(interface: str) -> None:
    command = ["ip", "link", "set", "dev", interface, "mtu", str(MTU), "up"]
    if (done := subprocess.run(command, capture_output=True, text=True, check=False)).returncode:
        raise SetupError(f"cannot bring {interface} up: {done.stderr.strip()}")


if __name__ == "__main__":
    daemon.run(lambda: _serve(*sys.argv[1:]))
