"""The Ethernet ports of each chip and their modes, for `check`, default ports, agents and software switches.

The modes are those that the SDE's port manager accepts, in `bf_pm_port_valid_speed_and_channel`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from distcache.core.errors import ConfigError

PIPE_STRIDE = 128
_MAX_PIPES = 4
# It is the CPU's Ethernet port on a board with 32 connectors, and an ordinary one on a larger board.
_SMALL_BOARD_CPU_CONNECTOR = 33

# The topology's names of the FEC modes, and the names that bf_switchd reads back.
FEC_NAMES = {"none": "BF_FEC_TYP_NONE", "fc": "BF_FEC_TYP_FC", "rs": "BF_FEC_TYP_REED_SOLOMON"}


class PortMode(NamedTuple):
    """One way to run a port: a speed on so many lanes, and the FEC modes that it allows."""

    speed: str
    lanes: int
    fecs: tuple[str, ...]
    # The port's first lane in its connector is a multiple of this.
    alignment: int


# Of a speed's modes, the first is the one that bf_switchd gives a port unless it is told the lanes.
_MODES = (
    PortMode("10G", 1, ("none", "fc"), 1),
    PortMode("25G", 1, ("none", "fc", "rs"), 1),
    PortMode("40G", 4, ("none", "fc"), 4),
    PortMode("50G", 2, ("none", "fc", "rs"), 2),
)
_100G = PortMode("100G", 4, ("none", "rs"), 4)
_CPU_1G = PortMode("1G", 1, ("none",), 1)
_TOFINO2_MODES = (
    PortMode("1G", 1, ("none",), 2),
    *_MODES,
    PortMode("50G", 1, ("rs",), 1),
    _100G,
    PortMode("100G", 2, ("rs",), 2),
    PortMode("200G", 4, ("rs",), 4),
    PortMode("200G", 8, ("rs",), 8),
    PortMode("400G", 8, ("rs",), 8),
)


class Position(NamedTuple):
    """Where a port starts, and the modes of its connector."""

    # The name of the connector's first lane, such as 1/0 or 132.
    connector: str
    lane: int
    modes: tuple[PortMode, ...]


@dataclass(frozen=True)
class ChipPorts:
    """The connectors, device ports and port modes of one chip."""

    title: str
    # The most that a board has, not counting that of the CPU's Ethernet port, which comes after them.
    connectors: int
    lanes: int
    # The device ports of the first pipe that lead to the front panel.
    front_ports: range
    front_modes: tuple[PortMode, ...]
    cpu_ports: range
    cpu_modes: tuple[PortMode, ...]

    def locate(self, name: str) -> Position:
        """Return the position of a front-panel name or a device port. Raise if no board has that port."""
        return self._on_panel(name) if "/" in name else self._on_chip(int(name))

    def default_names(self) -> Iterator[str]:
        """Yield the front-panel names in the order in which they are handed out: lanes 0 to 3 come first."""
        for first in range(0, self.lanes, 4):
            for connector in range(1, self.connectors + 1):
                yield from (f"{connector}/{lane}" for lane in range(first, first + 4))

    def _on_panel(self, name: str) -> Position:
        connector, lane = map(int, name.split("/"))
        if connector == self.connectors + 1 and lane < len(self.cpu_ports):
            return Position(f"{connector}/0", lane, self.cpu_modes)
        if not (1 <= connector <= self.connectors and lane < self.lanes):
            raise ConfigError(
                f"a {self.title} has no port {name}; write a connector from 1 to {self.connectors} "
                f"and a lane from 0 to {self.lanes - 1}, or a device port"
            )
        cpu_only = (_CPU_1G,) if connector == _SMALL_BOARD_CPU_CONNECTOR else ()
        return Position(f"{connector}/0", lane, cpu_only + self.front_modes)

    def _on_chip(self, number: int) -> Position:
        if number in self.cpu_ports:
            return Position(str(self.cpu_ports.start), number - self.cpu_ports.start, self.cpu_modes)
        pipe, local = divmod(number, PIPE_STRIDE)
        if pipe >= _MAX_PIPES or local not in self.front_ports:
            raise ConfigError(
                f"port {number} is no Ethernet port of a {self.title}; write a front-panel name, or "
                f"{self.front_ports[0]} to {self.front_ports[-1]} plus {PIPE_STRIDE} times a pipe from 0 to 3"
            )
        return Position(str(number - local % self.lanes), local % self.lanes, self.front_modes)


CHIP_PORTS = {
    "tofino": ChipPorts(
        "Tofino 1",
        connectors=64,
        lanes=4,
        front_ports=range(64),
        front_modes=(*_MODES, _100G),
        cpu_ports=range(64, 68),
        cpu_modes=(_CPU_1G, *_MODES, _100G._replace(fecs=("none",))),
    ),
    "tofino2": ChipPorts(
        "Tofino 2",
        connectors=32,
        lanes=8,
        front_ports=range(8, 72),
        front_modes=_TOFINO2_MODES,
        cpu_ports=range(2, 6),
        cpu_modes=(_CPU_1G, *_MODES, _100G),
    ),
}
