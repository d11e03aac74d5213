"""Faults in a switch's ports, which a second BF Runtime client injects beside the agent.

A chip forwards on when bf_switchd dies. So a link is cut, and power is taken away, by disabling ports.
"""

from __future__ import annotations

import time
from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass

from distcache.agents.tables import number
from distcache.core.errors import UnavailableError
from distcache.core.topology import Topology
from distcache.drills.faults import victims
from distcache.drills.faults.action import Action
from distcache.drills.faults.model import Fault, Kind
from distcache.tofino import bfrt
from distcache.tofino.driver import Data, DisconnectedError, Driver, Entry, Op, Update

# The kinds that need the table of impairments, which only the software switch has.
IMPAIRMENTS = (Kind.BLACKHOLE, Kind.LOSS, Kind.DELAY)
_IMPAIRMENT_TABLE = "soft.port.impairment"
_RENEWAL_SECONDS = 0.25
_DRIVER_SECONDS = 45.0


def switch_of(fault: Fault, topology: Topology) -> str:
    """Return the real switch whose ports a fault in a switch or a link changes."""
    name = victims.leaf_end(topology, fault.subject, fault.peer).leaf if fault.peer else fault.subject
    return topology.real_switch(name)


def action_for(fault: Fault, topology: Topology, address: str) -> Action:
    """Return what a fault in a switch or a link does to the switch with this BF Runtime address."""
    if not fault.peer:
        ports = victims.ports_of(topology, fault.subject)
        if fault.kind == Kind.POWER:
            return PowerOff(address, ports)
        return Impairment(address, ports, "tx_loss_ppm", 10**6)
    end = victims.leaf_end(topology, fault.subject, fault.peer)
    if fault.kind in (Kind.LINK, Kind.FLAP):
        return LinkDown(address, ports=[end.port], period=fault.amount)
    direction = "tx" if fault.subject == end.leaf else "rx"
    field = f"{direction}_loss_ppm" if fault.kind == Kind.LOSS else f"{direction}_delay_us"
    return Impairment(address, [end.port], field, round(fault.amount * 10**6))


@dataclass
class ChipAction(Action):
    """An action that writes to a switch, and writes again if the switch or its agent has undone that."""

    address: str

    def __post_init__(self) -> None:
        self._driver: Driver | None = None
        self._renewed_at = 0.0

    def prepare(self) -> None:
        self._driver = bfrt.connect_unbound(self.address)

    def start(self) -> None:
        self._set(True)

    def renew(self) -> None:
        if time.monotonic() > self._renewed_at + _RENEWAL_SECONDS:
            self._set(True)

    def end(self) -> None:
        """Undo the change. A chip keeps it while its driver is down, so this waits for the driver."""
        deadline = time.monotonic() + _DRIVER_SECONDS
        while True:
            try:
                return self._set(False)
            except DisconnectedError as error:
                if time.monotonic() > deadline:
                    raise UnavailableError(f"it ends only when the driver starts again: {error}") from None
            time.sleep(_RENEWAL_SECONDS)

    def _set(self, in_force: bool) -> None:
        self._renewed_at = time.monotonic()
        driver = self._driver = self._driver or bfrt.connect_unbound(self.address)
        try:
            self._write(driver, in_force)
        except DisconnectedError:
            self._driver = None
            driver.close()
            raise

    @abstractmethod
    def _write(self, driver: Driver, in_force: bool) -> None:
        """Make the switch's tables those of the fault, or the usual ones."""


@dataclass
class Flapping(ChipAction):
    """A fault that, if it has a period, is healed for the second half of each."""

    period: float

    def start(self) -> None:
        self._started_at, self._is_down = time.monotonic(), True
        super().start()

    def renew(self) -> None:
        is_down = not self.period or (time.monotonic() - self._started_at) % self.period < self.period / 2
        if is_down != self._is_down:
            self._set(is_down)
            self._is_down = is_down
        elif is_down:
            super().renew()


@dataclass
class _PortAction(ChipAction):
    # As the topology names them.
    ports: list[str]

    def prepare(self) -> None:
        super().prepare()
        assert self._driver is not None
        if len(self._entries(self._driver)) < len(self.ports):
            raise UnavailableError(f"the agent has not set up the ports {', '.join(self.ports)}")

    def _entries(self, driver: Driver) -> list[Entry]:
        """Return the ports' entries in $PORT. A switch that has just started has none."""
        return [
            entry
            for entry in driver.read("$PORT")
            if {entry.data["$PORT_NAME"], str(entry.key["$DEV_PORT"])}.intersection(self.ports)
        ]

    def _write(self, driver: Driver, in_force: bool) -> None:
        data: Data = {"$PORT_ENABLE": not in_force}
        wrong = [entry for entry in self._entries(driver) if bool(entry.data["$PORT_ENABLE"]) == in_force]
        driver.write([Update(Op.MODIFY, "$PORT", Entry(entry.key, data)) for entry in wrong])


@dataclass
class LinkDown(Flapping, _PortAction):
    """Disables ports."""


@dataclass
class PowerOff(_PortAction):
    """Disables ports once. The driver is killed next, and its restart resets the chip."""

    def renew(self) -> None:
        pass

    def end(self) -> None:
        # Only if the driver could not be killed is the first connection still there.
        with suppress(DisconnectedError):
            if self._driver is not None:
                self._set(False)


@dataclass
class Impairment(_PortAction):
    """Sets one field of the software switch's table of impairments."""

    field: str
    value: int

    def _write(self, driver: Driver, in_force: bool) -> None:
        keys = [{"dev_port": number(entry.key["$DEV_PORT"])} for entry in self._entries(driver)]
        # A blackhole and a loss share a field. The greater counts, and the other renews its own afterwards.
        updates = [
            Update(
                Op.MODIFY, _IMPAIRMENT_TABLE, Entry(entry.key, {self.field: self.value if in_force else 0})
            )
            for entry in (driver.read(_IMPAIRMENT_TABLE, keys) if keys else ())
            if number(entry.data[self.field]) in (range(self.value) if in_force else [self.value])
        ]
        driver.write(updates)
