"""Serves soft.port.impairment, a fixed table that no chip has: the loss and the delay of each port."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

from distcache.tofino.driver import Entry, Key
from distcache.tofino.soft.bfrt.behaviour import Behaviour
from distcache.tofino.soft.ports import Impairment


class Impairments(Behaviour):
    """Every port has an entry, of zeros until it is modified. A scan lists only the impaired ports."""

    def modify(self, entry: Entry, pipe: int, reset_stats: bool) -> None:
        port = self._key_number(entry.key, "dev_port")
        changes: dict[str, Any] = dict(entry.data)
        self.switch.impair(port, replace(self.switch.impairment(port), **changes))

    def upsert(self, entry: Entry, pipe: int) -> None:
        self.modify(entry, pipe, reset_stats=False)

    def delete(self, key: Key, pipe: int) -> None:
        self.switch.impair(self._key_number(key, "dev_port"), Impairment())

    def clear(self, pipe: int) -> None:
        for port in self.switch.impaired_ports():
            self.switch.impair(port, Impairment())

    def get(self, key: Key, pipe: int, from_hw: bool) -> Entry:
        port = self._key_number(key, "dev_port")
        return Entry({"dev_port": port}, asdict(self.switch.impairment(port)))

    def scan(self, pipe: int, from_hw: bool) -> list[Entry]:
        return [self.get({"dev_port": port}, pipe, from_hw) for port in self.switch.impaired_ports()]
