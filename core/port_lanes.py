"""Shares out a connector's lanes among its ports, or says why a port cannot run as it is wanted."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NamedTuple

from distcache.core.port_modes import ChipPorts, PortMode, Position


class PortRequest(NamedTuple):
    """A port that is wanted at a speed and with a FEC mode."""

    name: str
    position: Position
    speed: str
    fec: str

    def modes(self) -> list[PortMode]:
        """Return the modes that give this port its speed and FEC, whatever its neighbours need."""
        return [
            mode
            for mode in self.position.modes
            if mode.speed == self.speed and self.fec in mode.fecs and self.position.lane % mode.alignment == 0
        ]


class PortRefusal(NamedTuple):
    """Why a port cannot run as it was requested."""

    # The key of the topology that is most likely wrong.
    key: Literal["port", "speed", "fec"]
    message: str


class LanePlan(NamedTuple):
    """By port name, how many lanes each port gets, or why it cannot run."""

    lanes: dict[str, int]
    refusals: dict[str, PortRefusal]


def plan_lanes(chip: ChipPorts, requests: Iterable[PortRequest]) -> LanePlan:
    """Give each port of one switch its lanes. No two requests may have the same position.

    A port gets its speed's usual mode if that leaves the next port its lane, and otherwise a narrower one.
    The connector's other ports of that speed then follow, since a breakout cable has equal legs.
    """
    plan = LanePlan({}, {})
    connectors: dict[str, list[PortRequest]] = {}
    for request in sorted(requests, key=lambda request: request.position.lane):
        connectors.setdefault(request.position.connector, []).append(request)
    for group in connectors.values():
        fitting: dict[PortRequest, list[int]] = {}
        for request, following in zip(group, [*group[1:], None], strict=True):
            widths = [mode.lanes for mode in request.modes()]
            room = following.position.lane - request.position.lane if following else chip.lanes
            if not widths:
                plan.refusals[request.name] = _unsupported(chip, request)
            elif following and min(widths) > room:
                message = (
                    f"at {request.speed}, port {request.name} takes the lane of port {following.name}; "
                    f"it needs {min(widths)} lanes, so move one of the two"
                )
                plan.refusals[request.name] = PortRefusal("port", message)
            else:
                fitting[request] = [width for width in widths if width <= room]
        for request, widths in fitting.items():
            narrowest = min(theirs[0] for other, theirs in fitting.items() if other.speed == request.speed)
            plan.lanes[request.name] = narrowest if narrowest in widths else widths[0]
    return plan


def _unsupported(chip: ChipPorts, request: PortRequest) -> PortRefusal:
    start = f"port {request.name} cannot run at {request.speed} with FEC {request.fec}"
    at_speed = [mode for mode in request.position.modes if mode.speed == request.speed]
    if not at_speed:
        speeds = _choice(mode.speed for mode in request.position.modes)
        return PortRefusal("speed", f"{start}: a {chip.title} has no {request.speed} there; write {speeds}")
    if aligned := [mode for mode in at_speed if request.position.lane % mode.alignment == 0]:
        return PortRefusal(
            "fec", f"{start}; write fec: {_choice(fec for mode in aligned for fec in mode.fecs)}"
        )
    lanes = _choice(map(str, range(0, chip.lanes, min(mode.alignment for mode in at_speed))))
    return PortRefusal("port", f"{start}: on a {chip.title} that speed starts at lane {lanes}; move the port")


def _choice(words: Iterable[str]) -> str:
    *others, last = dict.fromkeys(words)
    return f"{', '.join(others)} or {last}" if others else last
