"""Brings the ports up, and tells the parser what is plugged into each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from distcache.agents import coherence, sampling
from distcache.agents.tables import agrees, install, number
from distcache.core.errors import ConfigError
from distcache.core.port_lanes import PortRequest, plan_lanes
from distcache.core.port_modes import CHIP_PORTS, FEC_NAMES, PIPE_STRIDE
from distcache.core.protocol.messages import Port, Role
from distcache.core.walks import Walk
from distcache.tofino.driver import BatchError, Data, Driver, Entry, Op, Update

_METADATA = "pipe.IngressParser.$PORT_METADATA"
_INGRESS_PORT = "ig_intr_md.ingress_port"
_PORTS_PER_PIPE = 72
_CHIPS = {"tf1": CHIP_PORTS["tofino"], "tf2": CHIP_PORTS["tofino2"]}
# By the prefix of the chip's fixed tables: a port that bf_switchd sets up to recirculate in every pipe.
_RECIRCULATION = {"tf1": 68, "tf2": 6}


def chip(driver: Driver) -> str:
    """Return the prefix of the chip's fixed tables."""
    return "tf2" if "tf2.dev.device_configuration" in driver.tables() else "tf1"


def pipe_of(dev_port: int) -> int:
    return dev_port // PIPE_STRIDE


class Ports:
    """The ports of one configuration. Creating it validates them, and only `install` changes the switch."""

    def __init__(self, driver: Driver, ports: Sequence[Port]) -> None:
        self._driver = driver
        self._chip = chip(driver)
        # Each port's device port, by its name.
        self.numbers = self._look_up([port.name for port in ports])
        self._ports: dict[int, Port] = {}
        for port in ports:
            dev_port = self.numbers[port.name]
            if dev_port in self._ports:
                raise ConfigError(
                    f"ports {self._ports[dev_port].name} and {port.name} are both device port {dev_port}; "
                    "correct the topology"
                )
            self._ports[dev_port] = port
        self._check_ethernet()
        self._widths = self._plan_lanes()
        self._present = self._read()
        self.pipes = sorted({port // PIPE_STRIDE for port in self._ports})
        self._roles = {dev_port: port.role for dev_port, port in self._ports.items()}

    def changes_walk(self) -> bool:
        """Return whether `install` changes the pipes that coherence packets visit.

        A pipe that they skip, even briefly, is not kept coherent, so the cache must be emptied first.
        """
        before = {
            number(entry.key[_INGRESS_PORT]): number(entry.data["role"])
            for entry in self._driver.read(_METADATA)
        }
        return _walk(before).pipes != _walk(self._roles).pipes

    def install(self) -> None:
        walk = _walk(self._roles)
        chain = self._recirculation_ports(walk.pipes)
        # An INSTALL takes the whole walk, wherever it is. A program of the first release lacks these fields.
        whole_walk: Data = {}
        if coherence.can_replace(self._driver) and chain:
            whole_walk = {"several_pipes": int(len(chain) > 1), "first_port": chain[0]}
        entries = [
            _metadata(port, Role.RECIRCULATION, chain[index + 1 :], whole_walk)
            for index, port in enumerate(chain)
        ]
        for dev_port, role in self._roles.items():
            ahead = self._recirculation_ports(walk.after(pipe_of(dev_port), role))
            entries.append(_metadata(dev_port, role, ahead, whole_walk))
        sampling.install(self._driver, walk.reply_sources)
        self._driver.write(install(self._driver, _METADATA, entries))
        self._bring_up()

    def _recirculation_ports(self, pipes: list[int]) -> list[int]:
        return [pipe * PIPE_STRIDE + _RECIRCULATION[self._chip] for pipe in pipes]

    def _look_up(self, names: list[str]) -> dict[str, int]:
        panel = [name for name in names if "/" in name]
        try:
            found = self._driver.read("$PORT_STR_INFO", [{"$PORT_NAME": name} for name in panel])
        except BatchError as error:
            missing = ", ".join(panel[position] for position in error.failures)
            raise ConfigError(
                f"this switch has no front-panel port {missing}; correct the topology"
            ) from None
        numbers = {name: number(entry.data["$DEV_PORT"]) for name, entry in zip(panel, found, strict=True)}
        return {name: numbers[name] if name in numbers else int(name) for name in names}

    def _check_ethernet(self) -> None:
        device: Any = self._driver.read_default(f"{self._chip}.dev.device_configuration").data
        inward = {device["pcie_cpu_port"], *device["recirc_port_list"], *device["internal_port_list"]}
        for dev_port, port in self._ports.items():
            pipe, local = divmod(dev_port, PIPE_STRIDE)
            if pipe >= device["num_pipes"]:
                raise ConfigError(
                    f"this chip has {device['num_pipes']} pipes, and so no port {port.name}; "
                    "correct the topology"
                )
            if local >= _PORTS_PER_PIPE or dev_port in inward:
                raise ConfigError(f"port {port.name} is no Ethernet port of this chip; correct the topology")

    def _plan_lanes(self) -> dict[str, int]:
        """Return how many lanes each port is added with, by its name."""
        chip_ports = _CHIPS[self._chip]
        requests = (
            PortRequest(port.name, chip_ports.locate(str(dev_port)), port.speed, port.fec)
            for dev_port, port in self._ports.items()
        )
        plan = plan_lanes(chip_ports, requests)
        if plan.refusals:
            raise ConfigError(next(iter(plan.refusals.values())).message)
        return plan.lanes

    def _read(self) -> dict[int, Entry]:
        return {number(entry.key["$DEV_PORT"]): entry for entry in self._driver.read("$PORT")}

    def _has_mode(self, dev_port: int) -> bool:
        """Return whether the switch has this port at its speed and FEC, on lanes that no other needs."""
        return (
            dev_port in self._present
            and agrees(self._present[dev_port], Entry(data=_mode(self._ports[dev_port])))
            and self._ports.keys().isdisjoint(self._present_lanes(dev_port)[1:])
        )

    def _present_lanes(self, dev_port: int) -> range:
        return range(dev_port, dev_port + number(self._present[dev_port].data["$N_LANES"]))

    def _bring_up(self) -> None:
        """Add and enable the ports. A correct one is left alone, as a change drops link and tuning."""
        fresh = [dev_port for dev_port in self._ports if not self._has_mode(dev_port)]
        needed = {first + lane for first in fresh for lane in range(self._widths[self._ports[first].name])}
        # A connector may be split otherwise than we need. On the model, every lane starts as a 10G port.
        updates = [
            _update(Op.DELETE, dev_port, {})
            for dev_port in self._present
            if needed.intersection(self._present_lanes(dev_port))
        ]
        for dev_port, port in self._ports.items():
            if dev_port in fresh:
                data = {**_mode(port), "$N_LANES": self._widths[port.name], "$PORT_ENABLE": True}
                updates.append(_update(Op.INSERT, dev_port, data))
            elif not self._present[dev_port].data["$PORT_ENABLE"]:
                updates.append(_update(Op.MODIFY, dev_port, {"$PORT_ENABLE": True}))
        if not updates:
            return
        reasons = {}
        try:
            self._driver.write(updates)
        except BatchError as error:
            reasons = {updates[at].entry.key["$DEV_PORT"]: one.message for at, one in error.failures.items()}
        # bf_switchd only logs some of its failures to add or enable a port, so see what it has done.
        self._present = self._read()
        for dev_port, port in self._ports.items():
            if not (self._has_mode(dev_port) and self._present[dev_port].data["$PORT_ENABLE"]):
                reason = reasons.get(dev_port, "bf_switchd's log may say why")
                raise ConfigError(
                    f"port {port.name} cannot run at {port.speed} with FEC {port.fec} ({reason}); "
                    "check that this lane of this connector offers both"
                )


def _walk(roles: Mapping[int, int]) -> Walk:
    return Walk((pipe_of(dev_port), role) for dev_port, role in roles.items())


def _mode(port: Port) -> Data:
    return {"$SPEED": f"BF_SPEED_{port.speed}", "$FEC": FEC_NAMES[port.fec]}


def _update(op: Op, dev_port: int, data: Data) -> Update:
    return Update(op, "$PORT", Entry({"$DEV_PORT": dev_port}, data))


def _metadata(port: int, role: int, still_to_visit: list[int], whole_walk: Data) -> Entry:
    walk = {"walk": int(bool(still_to_visit)), "walk_port": still_to_visit[0] if still_to_visit else 0}
    return Entry({_INGRESS_PORT: port}, {"role": int(role), **walk, **whole_walk})
