"""Serves the fixed tables that describe the chip, its clock and its recirculation ports."""

from __future__ import annotations

from distcache.tofino.bfrt.status import invalid, unimplemented
from distcache.tofino.driver import Data, Entry, Key
from distcache.tofino.soft.bfrt.behaviour import Behaviour
from distcache.tofino.soft.bfrt.port_tables import ethernet_cpu_ports
from distcache.tofino.soft.chips import PORTS_PER_PIPE


class Configuration(Behaviour):
    """dev.device_configuration, whose default entry gives the chip's pipes, stages and ports."""

    def default(self, from_hw: bool) -> Entry:
        chip, pipes = self.switch.chip, self.switch.pipes
        first = chip.generation == 1
        front = sorted(chip.front_panel_ports(pipes).values())
        data: Data = {
            "sku": "UNKNOWN",
            "num_pipes": pipes,
            "num_stages": 12 if first else 20,
            "num_max_ports": pipes * PORTS_PER_PIPE,
            "num_front_ports": len(front),
            "pcie_cpu_port": (320 if pipes == 4 else 192) if first else 0,
            "eth_cpu_port_list": ethernet_cpu_ports(self.switch),
            "internal_port_list": [],
            "external_port_list": front,
            "recirc_port_list": chip.recirculation_ports(pipes),
            "flow_learn_timeout_usec": 500,
        }
        return Entry(data=data)


class Clock(Behaviour):
    """soft.clock, which no chip has. Its default entry gives the time that P4 sees as global_tstamp."""

    def default(self, from_hw: bool) -> Entry:
        return Entry(data={"now_ns": self.switch.now})


class Recirculation(Behaviour):
    """pktgen.port_cfg. The recirculation ports are on from the start, as on the chip; nothing can change."""

    def _settings(self, key: Key) -> Entry:
        port = self._key_number(key, "dev_port")
        if not self.switch.chip.is_port(port, self.switch.pipes):
            raise invalid(f"the switch has no dev_port {port}")
        recirculates = port in self.switch.chip.recirculation_ports(self.switch.pipes)
        return Entry({"dev_port": port}, {"recirculation_enable": recirculates, "pktgen_enable": False})

    def get(self, key: Key, pipe: int, from_hw: bool) -> Entry:
        self._refuse_from_hw(from_hw)
        return self._settings(key)

    def modify(self, entry: Entry, pipe: int, reset_stats: bool) -> None:
        now = self._settings(entry.key)
        for name, value in entry.data.items():
            if value != now.data[name]:
                raise unimplemented(f"the software switch cannot change {name} of port {now.key['dev_port']}")
