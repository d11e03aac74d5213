"""Brings the ports up, and tells the parser what is plugged into each."""

from __future__ import annotations

from collections.abc import Sequence

from distcache.agents.tables import agrees, install, number
from distcache.core.errors import ConfigError
from distcache.core.messages import Port, Role
from distcache.tofino.driver import BatchError, Driver, Entry, Op, Update

_METADATA = "pipe.IngressParser.$PORT_METADATA"
_INGRESS_PORT = "ig_intr_md.ingress_port"
_PIPE_STRIDE = 128
# A port that recirculates in every pipe, by the prefix of the chip's fixed tables.
_RECIRCULATION = {"tf1": 68, "tf2": 6}
# Reads reach a cache on these ports, and coherence packets on those.
_READERS = (Role.UPLINK, Role.DOWNLINK)
_WRITERS = (Role.SERVER, Role.DOWNLINK)


class Ports:
    """The ports of one configuration."""

    def __init__(self, driver: Driver, ports: Sequence[Port]) -> None:
        self._driver = driver
        self._chip = "tf2" if "tf2.dev.device_configuration" in driver.tables() else "tf1"
        self.numbers = self._look_up([port.name for port in ports])
        self._ports = {self.numbers[port.name]: port for port in ports}
        if len(self._ports) < len(ports):
            twice = next(port.name for port in ports if self._ports[self.numbers[port.name]] is not port)
            raise ConfigError(
                f"port {twice} is device port {self.numbers[twice]}, which the topology names too"
            )
        pipes = number(driver.read_default(f"{self._chip}.dev.device_configuration").data["num_pipes"])
        if beyond := [
            port.name for dev_port, port in self._ports.items() if dev_port // _PIPE_STRIDE >= pipes
        ]:
            raise ConfigError(
                f"this chip has {pipes} pipes, and so no port {beyond[0]}; correct the topology"
            )
        self.pipes = sorted({port // _PIPE_STRIDE for port in self._ports})
        self._read_pipes = sorted(
            {n // _PIPE_STRIDE for n, port in self._ports.items() if port.role in _READERS}
        )

    def moves_reads(self) -> bool:
        """Whether `install` changes the pipes that answer reads. Only those are kept coherent."""
        before = {
            number(entry.key[_INGRESS_PORT]) // _PIPE_STRIDE
            for entry in self._driver.read(_METADATA)
            if entry.data["role"] in _READERS
        }
        return before != set(self._read_pipes)

    def install(self) -> None:
        # Each pipe has its own registers, so a coherence packet recirculates through one after another.
        chain = [pipe * _PIPE_STRIDE + _RECIRCULATION[self._chip] for pipe in self._read_pipes]
        entries = [
            _metadata(port, Role.RECIRCULATION, chain[index + 1 :]) for index, port in enumerate(chain)
        ]
        for dev_port, port in self._ports.items():
            starts_here = self._read_pipes[:1] == [dev_port // _PIPE_STRIDE]
            entries.append(
                _metadata(dev_port, port.role, chain[starts_here:] if port.role in _WRITERS else [])
            )
        self._driver.write(install(self._driver, _METADATA, entries))
        self._bring_up()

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

    def _bring_up(self) -> None:
        """A port that is already right is left alone, as any change drops its link."""
        present = {number(entry.key["$DEV_PORT"]): entry for entry in self._driver.read("$PORT")}
        stale, fresh = [], []
        for dev_port, port in self._ports.items():
            data = {"$SPEED": f"BF_SPEED_{port.speed}", "$FEC": f"BF_FEC_TYP_{port.fec.upper()}"}
            wanted = Entry({"$DEV_PORT": dev_port}, {**data, "$PORT_ENABLE": True})
            if dev_port in present:
                if agrees(present[dev_port], wanted):
                    continue
                stale.append(Update(Op.DELETE, "$PORT", Entry(wanted.key)))
            fresh.append(Update(Op.INSERT, "$PORT", wanted))
        self._driver.write(stale)
        try:
            self._driver.write(fresh)
        except BatchError as error:
            position, failure = next(iter(error.failures.items()))
            port = self._ports[number(fresh[position].entry.key["$DEV_PORT"])]
            raise ConfigError(
                f"port {port.name} cannot run at {port.speed} with FEC {port.fec} ({failure.message}); "
                "check the speed, the FEC, and that no other port takes its lanes"
            ) from None


def _metadata(port: int, role: int, still_to_visit: list[int]) -> Entry:
    walk_port = still_to_visit[0] if still_to_visit else 0
    return Entry(
        {_INGRESS_PORT: port}, {"role": int(role), "walk": int(bool(still_to_visit)), "walk_port": walk_port}
    )
