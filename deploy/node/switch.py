"""Runs one software switch as a service, with this machine's network interfaces as its ports.

SIGUSR1 ends its BF Runtime server alone. As after the death of bf_switchd, the chip then forwards on.
"""

from __future__ import annotations

import asyncio
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil

from distcache.core import files
from distcache.core.errors import ConfigError, DistCacheError, SetupError
from distcache.core.protocol.wire import MTU
from distcache.core.runtime import daemon
from distcache.deploy.layout import PORTS_VERSION
from distcache.tofino import software_fabric
from distcache.tofino.soft import Fabric, Switch
from distcache.tofino.soft.bfrt import BfRuntimeServer

CARRIER_SECONDS = 0.1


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


async def _serve(program: str, chip: str, slots: str, value_bytes: str, listen: str, ports: str) -> None:
    with Fabric() as switches:
        compiled = software_fabric.compiled(program, int(slots), chip, int(value_bytes))
        switch = switches.add_switch(program, compiled)
        cabling = Cabling(switch, Path(ports))
        cabling.update()
        switches.start()
        with BfRuntimeServer(switch, listen) as server:
            asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, server.stop)
            while True:
                await asyncio.sleep(CARRIER_SECONDS)
                cabling.update()


def bring_up(interface: str) -> None:
    _set_interface(interface, "mtu", str(MTU), "up")


def _set_interface(interface: str, *settings: str) -> None:
    command = ["ip", "link", "set", "dev", interface, *settings]
    if (done := subprocess.run(command, capture_output=True, text=True, check=False)).returncode:
        raise SetupError(f"cannot bring {interface} {settings[-1]}: {done.stderr.strip()}")


if __name__ == "__main__":
    daemon.run(lambda: _serve(*sys.argv[1:]))
