"""An agent's driver in virtual time. It can die with its process halfway through a batch."""

from __future__ import annotations

import random
from collections.abc import Sequence

from distcache.tofino.bfrt.base import Write
from distcache.tofino.bfrt.schema import Table
from distcache.tofino.driver import Digest, DisconnectedError, Entry
from distcache.tofino.soft.bfrt.local import LocalDriver
from distcache.verify.simulation.data_network import DataNetwork
from distcache.verify.simulation.loop import Loop, Process


class SimulatedDriver(LocalDriver):
    def __init__(
        self, loop: Loop, data_network: DataNetwork, switch: str, process: Process, rng: random.Random
    ) -> None:
        self._loop = loop
        self._data_network = data_network
        self._process = process
        self._rng = rng
        self.dies_in_next_write = False
        self._check_alive()
        super().__init__(data_network.switches[switch])

    def digests(self, timeout: float) -> list[Digest]:
        if not (records := super().digests(0)):
            self._loop.blocked_on = self._data_network.next_digest(self._switch.name)
        return records

    def _read_default(self, table: Table, from_hw: bool) -> list[Entry]:
        # It may be the clock that is read.
        self._data_network.advance_clock()
        return super()._read_default(table, from_hw)

    def _write(self, writes: Sequence[Write], pipe: int) -> None:
        self._check_alive()
        # In virtual time a switch has no tunnel ports. The data network stands in for them.
        writes = [write for write in writes if not write.table.name.startswith("soft.tunnel.")]
        if not self.dies_in_next_write:
            super()._write(writes, pipe)
            return
        try:
            super()._write(writes[: self._rng.randint(0, len(writes))], pipe)
        finally:
            self._process.kill()
        self._check_alive()

    def _check_alive(self) -> None:
        if not self._process.alive:
            raise DisconnectedError("the agent is dead")
