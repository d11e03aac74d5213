"""The ports of a software switch: their state, their counters and their impairments."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields

from distcache.tofino.soft import native
from distcache.tofino.soft.chips import Chip
from distcache.tofino.soft.errors import BadArgumentError

MAX_FRAME = 10_240
MAX_LOSS_PPM = 1_000_000
MAX_DELAY_US = 10_000_000


@dataclass(frozen=True)
class Impairment:
    """The loss, in parts per million, and the delay of what a port sends (tx) and receives (rx)."""

    tx_loss_ppm: int = 0
    rx_loss_ppm: int = 0
    tx_delay_us: int = 0
    rx_delay_us: int = 0


@dataclass(frozen=True)
class PortCounters:
    """The frames and bytes that one port has received and sent."""

    rx_frames: int
    rx_bytes: int
    rx_dropped: int
    """Arrived while the port was down, too long, or lost to an impairment."""
    tx_frames: int
    tx_bytes: int
    tx_dropped: int
    """The port was down, an impairment lost the frame, or the socket or its host would not take it."""


class Ports:
    """The part of a `Switch` that operates its ports, which go by their dev_port."""

    def __init__(self, device: native.Device, chip: Chip) -> None:
        self.name = device.name
        self.chip = chip
        self.pipes = device.pipes
        self._device = device
        self._impairments: dict[int, Impairment] = {}

    def enable_port(self, port: int, enabled: bool = True) -> None:
        """Only an enabled port passes traffic. Recirculation ports need no enabling."""
        self._device.call("port_enable", self._port(port), enabled)

    def port_up(self, port: int) -> bool:
        """Say whether the port is enabled and plugged in, and a link's far end is enabled and powered."""
        return bool(self._device.call("port_is_up", self._port(port)))

    def port_counters(self, port: int) -> PortCounters:
        return PortCounters(*self._device.read(len(fields(PortCounters)), "port_counters", self._port(port)))

    def clear_port_counters(self, port: int) -> None:
        self._device.call("port_clear_counters", self._port(port))

    def impair(self, port: int, impairment: Impairment) -> None:
        """Make a port lose and delay frames, with its link up. `Impairment()` heals it.

        A new delay applies to the frames that already wait too, so healing sends them at once, in order.
        """
        for name, value in asdict(impairment).items():
            most = MAX_LOSS_PPM if name.endswith("ppm") else MAX_DELAY_US
            if not isinstance(value, int) or not 0 <= value <= most:
                raise BadArgumentError(f"switch {self.name}: {name} goes from 0 to {most}, not {value!r}")
        sent = (True, impairment.tx_loss_ppm, impairment.tx_delay_us)
        received = (False, impairment.rx_loss_ppm, impairment.rx_delay_us)
        with self._device.lock:
            for direction in (sent, received):
                self._device.check(self._device.call("port_impair", self._port(port), *direction))
            self._impairments[port] = impairment

    def impairment(self, port: int) -> Impairment:
        return self._impairments.get(self._port(port), Impairment())

    def impaired_ports(self) -> list[int]:
        with self._device.lock:
            return sorted(port for port, given in self._impairments.items() if given != Impairment())

    def _port(self, port: int) -> int:
        if not self.chip.is_port(port, self.pipes):
            raise BadArgumentError(f"switch {self.name} has {self.pipes} pipes and no dev_port {port}")
        return port
