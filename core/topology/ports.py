"""Gives a switch's cables their default ports, and finds the ports that its chip cannot run."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from distcache.core.documents.validation import FieldError, Location
from distcache.core.errors import ConfigError
from distcache.core.port_lanes import PortRequest, plan_lanes
from distcache.core.port_modes import CHIP_PORTS
from distcache.core.topology.spec import WireSpec


@dataclass(frozen=True)
class CableEnd:
    """The section of the file, and the key in it, that names one of a switch's ports or leaves it open."""

    location: Location
    section: object
    key: str
    wire: WireSpec
    # The host or cable, in words.
    owner: str

    @property
    def port(self) -> str | None:
        port: str | None = getattr(self.section, self.key)
        return port


class SwitchPorts:
    """The cable ends on one switch."""

    def __init__(self, name: str, chip: str) -> None:
        self.ends: list[CableEnd] = []
        # The ends that cannot keep their earlier port.
        self.displaced: list[FieldError] = []
        self._name = name
        self._chip = CHIP_PORTS[chip]

    def assign_defaults(self, earlier: Mapping[str, str]) -> list[FieldError]:
        """Give each open end its owner's `earlier` port if that still fits, and else the first free one."""
        connectors: dict[str, dict[str, PortRequest]] = {}
        for request in self._requests():
            connectors.setdefault(request.position.connector, {})[request.name] = request
        for end in self.ends:
            if end.port is None and end.owner in earlier:
                with suppress(ConfigError):
                    request = self._request(end, earlier[end.owner])
                    others = connectors.setdefault(request.position.connector, {})
                    if not (
                        request.name in others or plan_lanes(self._chip, [*others.values(), request]).refusals
                    ):
                        others[request.name] = request
                        setattr(end.section, end.key, request.name)
                if end.port is None:
                    message = (
                        f"{end.owner} is on port {earlier[end.owner]} of {self._name}, which is now taken "
                        f"or cannot run its speed; name its `{end.key}`"
                    )
                    self.displaced.append(FieldError(end.location, message))
        owners = {end.owner for end in self.ends}
        return self._assign_free_ports([port for owner, port in earlier.items() if owner not in owners])

    def check(self) -> list[FieldError]:
        """Return an error for each port that the chip lacks, or cannot run at its speed and FEC."""
        errors = []
        refusals = plan_lanes(self._chip, self._requests()).refusals
        for end in self.ends:
            if end.port is None:
                continue
            try:
                self._chip.locate(end.port)
            except ConfigError as error:
                errors.append(FieldError((*end.location, end.key), f"on {self._name}, {error}"))
            if refusal := refusals.pop(end.port, None):
                key = end.key if refusal.key == "port" else refusal.key
                errors.append(FieldError((*end.location, key), f"on {self._name}, {refusal.message}"))
        return errors

    def _request(self, end: CableEnd, port: str) -> PortRequest:
        return PortRequest(port, self._chip.locate(port), end.wire.speed, end.wire.fec)

    def _requests(self) -> list[PortRequest]:
        """Return one for each port that is named so far, if the chip has it."""
        requests: dict[str, PortRequest] = {}
        for end in self.ends:
            if end.port is not None:
                with suppress(ConfigError):
                    requests.setdefault(end.port, self._request(end, end.port))
        return list(requests.values())

    def _usual(self, speed: str) -> tuple[int, int]:
        """Return a speed's usual lanes and alignment. If the chip lacks the speed, `check` says so."""
        modes = (mode for mode in self._chip.front_modes if mode.speed == speed)
        return next(((mode.lanes, mode.alignment) for mode in modes), (1, 1))

    def _assign_free_ports(self, held: Collection[str]) -> list[FieldError]:
        """Pass over the `held` ports, whose owners have left the file but may still be running."""
        requests = self._requests()
        widths = plan_lanes(self._chip, requests).lanes
        taken: set[tuple[str, int]] = set()
        for request in requests:
            taken.update(_pool(request, widths.get(request.name) or self._usual(request.speed)[0]))
        for port in held:
            with suppress(ConfigError):
                position = self._chip.locate(port)
                taken.add((position.connector, position.lane))
        # By speed. A port that was passed over stays unfit, so each search goes on where the last one ended.
        pools: dict[str, Iterator[str]] = {}
        errors = []
        for end in self.ends:
            if end.port is not None:
                continue
            width, alignment = self._usual(end.wire.speed)
            for port in pools.setdefault(end.wire.speed, self._chip.default_names()):
                request = self._request(end, port)
                if request.position.lane % alignment == 0 and taken.isdisjoint(_pool(request, width)):
                    taken.update(_pool(request, width))
                    setattr(end.section, end.key, port)
                    break
            else:
                message = f"no {end.wire.speed} port on {self._name} is left for {end.owner}"
                errors.append(FieldError(end.location, f"{message}; spread the hosts over more switches"))
        return errors


def _pool(request: PortRequest, width: int) -> list[tuple[str, int]]:
    return [(request.position.connector, request.position.lane + offset) for offset in range(width)]
