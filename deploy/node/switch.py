"""Runs one software switch as a service, whose ports are this machine's network interfaces, or tunnels.

SIGUSR1 ends its BF Runtime server alone. As after the death of bf_switchd, the chip then forwards on.
"""

from __future__ import annotations

import argparse
import asyncio
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path

import psutil

from distcache.core.runtime import startup

with startup.importing():
    from distcache.core import files
    from distcache.core.address import Address
    from distcache.core.errors import ConfigError, DistCacheError, SetupError
    from distcache.core.protocol.wire import MTU, SERVICE_PORT
    from distcache.core.runtime import daemon
    from distcache.core.runtime.tunnel_keys import KeyFile
    from distcache.core.topology.spec import MAX_CORES
    from distcache.deploy.layout import PORTS_VERSION
    from distcache.tofino import software_fabric
    from distcache.tofino.soft import Fabric, Program, Switch
    from distcache.tofino.soft.bfrt import BfRuntimeServer

CARRIER_SECONDS = 0.1
# Keeps a switch's ports up with their files, until cancelled.
Follow = Callable[[], Awaitable[None]]


class Cabling:
    """Keeps a switch's ports on the interfaces that a file names, with the link states of those."""

    def __init__(self, switch: Switch, path: Path) -> None:
        self._switch = switch
        self._path = path
        self._wanted: dict[int, str] = {}
        # The name and the index of each port's interface. One that is made anew has another index.
        self._attached: dict[int, tuple[str, int]] = {}
        # The ports that were last seen enabled, and those whose interface is down as they no longer are.
        self._enabled: set[int] = set()
        self._disabled: set[int] = set()
        self._log = daemon.DeduplicatedLog("the ports")

    def update(self) -> None:
        """Follow the file and the interfaces once. A port whose interface is missing has no link."""
        problems = []
        try:
            self._wanted = self._read()
        except DistCacheError as error:
            problems.append(str(error))
        indexes = {name: index for index, name in socket.if_nameindex()}
        for port, interface in self._wanted.items():
            if self._attached.get(port) != (found := (interface, indexes.get(interface, 0))):
                try:
                    self._attach(port, *found)
                except SetupError as error:
                    problems.append(str(error))
        states = psutil.net_if_stats()
        for port, (interface, _) in self._attached.items():
            is_plugged = self._wanted.get(port) == interface and interface in states
            has_link = is_plugged and (states[interface].isup or port in self._disabled)
            self._switch.set_link(port, has_link)
            try:
                if has_link:
                    self._follow_port(port, interface)
            except SetupError as error:
                problems.append(str(error))
        self._log.note("; ".join(problems))

    def _follow_port(self, port: int, interface: str) -> None:
        """Keep the interface down while its port is disabled, so that the other end loses its link."""
        if self._switch.port_up(port):
            self._enabled.add(port)
            if port in self._disabled:
                bring_up(interface)
                self._disabled.remove(port)
        elif port in self._enabled:
            _set_interface(interface, "down")
            self._enabled.remove(port)
            self._disabled.add(port)

    def _read(self) -> dict[int, str]:
        if (fields := files.load_state(self._path, PORTS_VERSION)) is None:
            raise ConfigError(f"{self._path}: is missing; deploy again")
        try:
            ports = fields["interfaces"].items()
            return {software_fabric.device_port(self._switch, port): str(name) for port, name in ports}
        except (KeyError, AttributeError, ValueError):
            raise ConfigError(f"{self._path}: is damaged; deploy again") from None

    def _attach(self, port: int, interface: str, index: int) -> None:
        if not index:
            raise SetupError(f"there is no interface {interface}")
        bring_up(interface)
        (self._switch.move_veth if port in self._attached else self._switch.attach_veth)(port, interface)
        self._attached[port] = (interface, index)


def program_of(given: argparse.Namespace) -> Program:
    has_tunnels = given.tunnel_key is not None
    return software_fabric.compiled(
        given.program, given.slots, given.chip, given.value_bytes, has_tunnels, given.layers
    )


async def _serve(given: argparse.Namespace) -> None:
    with Fabric() as switches:
        switch = switches.add_switch(given.program, program_of(given))
        follow = _open_tunnels(switch, given) if given.tunnel_key else _attach_cables(switch, given.ports)
        switches.start()
        with BfRuntimeServer(switch, given.listen) as server:
            asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, server.stop)
            await follow()


def _attach_cables(switch: Switch, ports: Path) -> Follow:
    cabling = Cabling(switch, ports)
    cabling.update()

    async def follow() -> None:
        while True:
            await asyncio.sleep(CARRIER_SECONDS)
            cabling.update()

    return follow


def _open_tunnels(switch: Switch, given: argparse.Namespace) -> Follow:
    keys = KeyFile(given.tunnel_key)
    if given.client:
        port, address, service, local = given.client
        device_port = software_fabric.device_port(switch, port)
        switch.attach_udp(device_port, Address.parse(local), address, (service, SERVICE_PORT))
        switch.open_tunnels(Address("0.0.0.0", 0), keys.keys)
    else:
        threads = given.cores or min(len(os.sched_getaffinity(0)), MAX_CORES)
        switch.open_tunnels(Address.parse(given.tunnel), keys.keys, threads)
    return lambda: keys.follow(switch.tunnels.set_keys)


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program")
    parser.add_argument("chip")
    parser.add_argument("slots", type=int)
    parser.add_argument("value_bytes", type=int)
    parser.add_argument("listen", help="where to serve BF Runtime")
    parser.add_argument("ports", type=Path, nargs="?", help="the file that names each port's interface")
    parser.add_argument("--layers", type=int, default=2)
    parser.add_argument("--tunnel-key", type=Path, metavar="FILE", help="use tunnels in place of interfaces")
    parser.add_argument("--tunnel", metavar="HOST:PORT", help="a cache node's endpoint")
    parser.add_argument("--cores", type=int, help="its threads; default: one for each core that it may use")
    parser.add_argument(
        "--client",
        nargs=4,
        metavar=("PORT", "ADDRESS", "SERVICE", "HOST:PORT"),
        help="a client leaf's port, the inner addresses of its client and the service, and where it serves",
    )
    return parser.parse_args(arguments)


def bring_up(interface: str) -> None:
    _set_interface(interface, "mtu", str(MTU), "up")


def _set_interface(interface: str, *settings: str) -> None:
    command = ["ip", "link", "set", "dev", interface, *settings]
    if (done := subprocess.run(command, capture_output=True, text=True, check=False)).returncode:
        raise SetupError(f"cannot bring {interface} {settings[-1]}: {done.stderr.strip()}")


if __name__ == "__main__":
    daemon.run(lambda: _serve(parse(sys.argv[1:])))
