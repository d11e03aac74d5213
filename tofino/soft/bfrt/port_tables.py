"""Serves $PORT, $PORT_STAT, and the tables that map front-panel ports to dev_ports."""

from __future__ import annotations

from typing import Any

from distcache.core.port_modes import CHIP_PORTS, FEC_NAMES
from distcache.tofino.bfrt.schema import Table
from distcache.tofino.bfrt.status import invalid, not_found, unimplemented
from distcache.tofino.driver import Data, Entry, Key
from distcache.tofino.soft.bfrt.behaviour import Behaviour
from distcache.tofino.soft.ports import MAX_FRAME
from distcache.tofino.soft.switch import Switch

# Some FEC modes have two names. bf_switchd reads back the first in the alphabet.
_FECS = {name: fec for fec, name in FEC_NAMES.items()} | {"BF_FEC_TYP_FIRECODE": "fc", "BF_FEC_TYP_RS": "rs"}

_FIXED: Data = {"$LOOPBACK_MODE": "BF_LPBK_NONE", "$TX_MTU": MAX_FRAME, "$RX_MTU": MAX_FRAME}


def ethernet_cpu_ports(switch: Switch) -> list[int]:
    return list(CHIP_PORTS[switch.chip.name].cpu_ports)


def port_names(switch: Switch) -> dict[str, int]:
    """Map each "connector/lane" to its dev_port. The CPU's Ethernet port is the connector after the last."""
    cpu_connector = switch.pipes * switch.chip.connectors_per_pipe + 1
    cpu = {f"{cpu_connector}/{lane}": port for lane, port in enumerate(ethernet_cpu_ports(switch))}
    return switch.chip.front_panel_ports(switch.pipes) | cpu


def _handle(name: str) -> dict[str, int]:
    connector, lane = name.split("/")
    return {"$CONN_ID": int(connector), "$CHNL_ID": int(lane)}


class Ports(Behaviour):
    """$PORT, which adds, enables and deletes ports, and checks their speed, FEC and lanes."""

    def __init__(self, switch: Switch, table: Table) -> None:
        super().__init__(switch, table)
        self._names = {port: name for name, port in port_names(switch).items()}
        self.added: dict[int, dict[str, Any]] = {}

    def insert(self, entry: Entry, pipe: int) -> None:
        """Add a port. One that exists keeps its speed and FEC, and takes the other settings."""
        port, data = self._port(entry.key), self._checked(entry.data)
        if "$SPEED" not in data or "$FEC" not in data:
            raise invalid("a port is added with both $SPEED and $FEC")
        if port not in self.added:
            mode = self._mode(port, data["$SPEED"], data.get("$N_LANES"), data["$FEC"])
            if clash := self._overlapping(port, mode["$N_LANES"]):
                raise invalid(f"port {self._names[port]} shares a lane with port {self._names[clash[0]]}")
            self.added[port] = {**mode, "$PORT_ENABLE": False, "$AUTO_NEGOTIATION": "PM_AN_DEFAULT", **_FIXED}
        self._apply(port, data)

    def modify(self, entry: Entry, pipe: int, reset_stats: bool) -> None:
        """Change a port. Naming $SPEED, even the same one, takes the link down and then enables the port."""
        port, data = self._port(entry.key), self._checked(entry.data)
        if port not in self.added:
            raise invalid(f"port {self._names[port]} has not been added")
        now = self.added[port]
        speed, lanes = now["$SPEED"], now["$N_LANES"]
        if "$SPEED" in data:
            speed, lanes = data["$SPEED"], data.get("$N_LANES")
            self._mode(port, speed, lanes, now["$FEC"])  # The new speed must suit the old FEC too.
        now.update(self._mode(port, speed, lanes, data.get("$FEC", now["$FEC"])))
        if "$SPEED" in data:
            for other in self._overlapping(port, now["$N_LANES"]):
                self._remove(other)
            self.switch.enable_port(port, False)
            data.setdefault("$PORT_ENABLE", True)
        self._apply(port, data)

    def upsert(self, entry: Entry, pipe: int) -> None:
        if self._port(entry.key) in self.added:
            self.modify(entry, pipe, reset_stats=False)
        else:
            self.insert(entry, pipe)

    def delete(self, key: Key, pipe: int) -> None:
        """Delete a port. It is no error if the port was never added."""
        if (port := self._port(key)) in self.added:
            self._remove(port)

    def clear(self, pipe: int) -> None:
        for port in list(self.added):
            self._remove(port)

    def get(self, key: Key, pipe: int, from_hw: bool) -> Entry:
        port = self._key_number(key, "$DEV_PORT")
        data: Data
        if port in self.added:
            name = self._names[port]
            state = {"$IS_VALID": True, "$IS_INTERNAL": False, "$PORT_UP": self.switch.port_up(port)}
            data = {**self.added[port], **_handle(name), **state, "$PORT_NAME": name}
        elif port in self.switch.chip.recirculation_ports(self.switch.pipes):
            # It works, but has no MAC to be "up".
            mode: Data = {"$SPEED": "BF_SPEED_NONE", "$FEC": FEC_NAMES["none"], "$N_LANES": 1}
            data = {**mode, "$PORT_ENABLE": True, "$PORT_UP": False, "$PORT_NAME": "recirc"}
        else:
            raise not_found(f"dev_port {port} has not been added")
        return Entry({"$DEV_PORT": port}, data)

    def scan(self, pipe: int, from_hw: bool) -> list[Entry]:
        return [self.get({"$DEV_PORT": port}, pipe, from_hw) for port in sorted(self.added)]

    def usage(self) -> int:
        return len(self.added)

    def _port(self, key: Key) -> int:
        port = self._key_number(key, "$DEV_PORT")
        if port not in self._names:
            raise invalid(f"dev_port {port} is not an Ethernet port of this switch")
        return port

    def _checked(self, data: Data) -> dict[str, Any]:
        for name, value in _FIXED.items():
            if data.get(name, value) != value:
                raise unimplemented(f"on the software switch, {name} is always {value}")
        return dict(data)

    def _mode(self, port: int, speed: str, lanes: int | None, fec: str) -> dict[str, Any]:
        position, name = CHIP_PORTS[self.switch.chip.name].locate(str(port)), self._names[port]
        modes = (m for m in position.modes if f"BF_SPEED_{m.speed}" == speed and lanes in (None, m.lanes))
        if (mode := next(modes, None)) is None or _FECS.get(fec) not in mode.fecs:
            on_lanes = "" if lanes is None else f" on {lanes} lane(s)"
            raise invalid(f"port {name} cannot run {speed}{on_lanes} with {fec}")
        if position.lane % mode.alignment:
            raise invalid(f"port {name} cannot run {speed}: its lane is not a multiple of {mode.alignment}")
        return {"$SPEED": speed, "$FEC": FEC_NAMES[_FECS[fec]], "$N_LANES": mode.lanes}

    def _overlapping(self, port: int, lanes: int) -> list[int]:
        return [
            other
            for other, settings in self.added.items()
            if other != port and other < port + lanes and port < other + settings["$N_LANES"]
        ]

    def _apply(self, port: int, data: Data) -> None:
        now = self.added[port]
        now.update({name: data[name] for name in ("$PORT_ENABLE", "$AUTO_NEGOTIATION") if name in data})
        self.switch.enable_port(port, now["$PORT_ENABLE"])

    def _remove(self, port: int) -> None:
        self.switch.enable_port(port, False)
        del self.added[port]


class PortStatistics(Behaviour):
    """$PORT_STAT, the frame and byte counters of the ports that have been added."""

    def __init__(self, switch: Switch, table: Table, ports: Ports) -> None:
        super().__init__(switch, table)
        self._ports = ports

    def get(self, key: Key, pipe: int, from_hw: bool) -> Entry:
        port = self._port(key)
        counted = self.switch.port_counters(port)
        data = {
            "$FramesReceivedOK": counted.rx_frames,
            "$FramesReceivedAll": counted.rx_frames + counted.rx_dropped,
            "$OctetsReceived": counted.rx_bytes,
            "$FramesTransmittedOK": counted.tx_frames,
            "$FramesTransmittedAll": counted.tx_frames + counted.tx_dropped,
            "$OctetsTransmittedTotal": counted.tx_bytes,
        }
        return Entry({"$DEV_PORT": port}, data)

    def scan(self, pipe: int, from_hw: bool) -> list[Entry]:
        return [self.get({"$DEV_PORT": port}, pipe, from_hw) for port in sorted(self._ports.added)]

    def modify(self, entry: Entry, pipe: int, reset_stats: bool) -> None:
        if any(entry.data.values()):
            raise invalid("the fields of $PORT_STAT can only be set to zero")
        self.switch.clear_port_counters(self._port(entry.key))

    def clear(self, pipe: int) -> None:
        for port in self._ports.added:
            self.switch.clear_port_counters(port)

    def _port(self, key: Key) -> int:
        port = self._key_number(key, "$DEV_PORT")
        if port not in self._ports.added:
            raise invalid(f"dev_port {port} has not been added")
        return port


class PortsByName(Behaviour):
    """$PORT_STR_INFO, which maps a front-panel name such as "1/0" to its dev_port."""

    def __init__(self, switch: Switch, table: Table) -> None:
        super().__init__(switch, table)
        self._ports = port_names(switch)

    def _key(self, name: str) -> Key:
        return {"$PORT_NAME": name}

    def _name(self, key: Key) -> str:
        return str(key.get("$PORT_NAME", ""))

    def get(self, key: Key, pipe: int, from_hw: bool) -> Entry:
        self._refuse_from_hw(from_hw)
        name = self._name(key)
        if name not in self._ports:
            raise invalid(f"the front panel has no port {name!r}")
        return Entry(self._key(name), {"$DEV_PORT": self._ports[name]})

    def scan(self, pipe: int, from_hw: bool) -> list[Entry]:
        return [self.get(self._key(name), pipe, from_hw) for name in self._ports]


class PortsByHandle(PortsByName):
    """$PORT_HDL_INFO, which maps a connector and a lane to their dev_port."""

    def _key(self, name: str) -> Key:
        return _handle(name)

    def _name(self, key: Key) -> str:
        return f"{key.get('$CONN_ID', 0)}/{key.get('$CHNL_ID', 0)}"
