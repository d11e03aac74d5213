"""Drives features/telemetry.p4: the load that a cache node reports."""

from __future__ import annotations

from distcache.agents import tables
from distcache.core.protocol.link_probes import probe_number
from distcache.core.protocol.messages import CacheConfig
from distcache.tofino.driver import Data, Driver, Entry, Op, Update

_NODES = "pipe.Ingress.telemetry.nodes"
_CHARGE = "Ingress.telemetry.charge"
# A load is cost * requests a second * this. Short enough for 32 bits to hold 5 billion requests a second.
TIME_CONSTANT = 0.05
_MAX_LOAD = 2**32 - 1


def disown(driver: Driver, node: int) -> None:
    """Have the chip drop the packets and the probes for this node, until a new `Telemetry` sets it up."""
    own = (entry.key for entry in driver.read(_NODES) if entry.key["node"] in (node, probe_number(node)))
    driver.write([Update(Op.DELETE, _NODES, Entry(key)) for key in own])


class Telemetry:
    """Sets up and reads one cache node's load measurement.

    Creating it removes the entries of the chip's other nodes, unless the chip is `shared` with them. If it is
    `probed`, link probes pass under the node's probe number, and add nothing to its load or its count.
    """

    def __init__(
        self,
        driver: Driver,
        config: CacheConfig,
        pipes: list[int],
        now: float,
        shared: bool = False,
        probed: bool = False,
    ) -> None:
        self._driver = driver
        self._config = config
        self._pipes = pipes
        self._elsewhere = dict.fromkeys(pipes, 0)
        filter_spec: Data = {
            "$LPF_SPEC_TYPE": "RATE",
            "$LPF_SPEC_GAIN_TIME_CONSTANT_NS": TIME_CONSTANT * 1e9,
            "$LPF_SPEC_DECAY_TIME_CONSTANT_NS": TIME_CONSTANT * 1e9,
            "$LPF_SPEC_OUT_SCALE_DOWN_FACTOR": 0,
        }
        rate = Entry({"$LPF_INDEX": config.id.node}, filter_spec)
        driver.write([Update(Op.MODIFY, "pipe.Ingress.telemetry.rates", rate)])
        entries = self._entries() + self._probe_entries() * probed
        if shared:
            driver.write([Update(Op.UPSERT, _NODES, entry) for entry in entries])
        else:
            driver.write(tables.install(driver, _NODES, entries))
        self._counts, self._counted_at = self._read(), now
        # Packets a second, in the last period.
        self.rate = 0.0
        self._period = (sum(self._counts), now)

    @property
    def spans_pipes(self) -> bool:
        return len(self._pipes) > 1

    def packets(self) -> int:
        """Return the count of requests and coherence packets so far."""
        return sum(self._read())

    def end_period(self, now: float) -> bool:
        """Update `rate`, and return whether any packet came in this period."""
        (before, start), packets = self._period, self.packets()
        if now > start:
            self.rate, self._period = max(0, packets - before) / (now - start), (packets, now)
        return packets != before

    def share(self, now: float) -> bool:
        """Tell each pipe the load of the others, and return whether there was any load."""
        counts, elapsed = self._read(), now - self._counted_at
        if elapsed <= 0:
            return True
        scale = self._config.cost * TIME_CONSTANT / elapsed
        loads = [scale * max(0, new - old) for new, old in zip(counts, self._counts, strict=True)]
        self._counts, self._counted_at = counts, now
        elsewhere = {
            pipe: min(_MAX_LOAD, round(sum(loads) - own))
            for pipe, own in zip(self._pipes, loads, strict=True)
        }
        if elsewhere != self._elsewhere:
            self._elsewhere = elsewhere
            self._driver.write([Update(Op.MODIFY, _NODES, entry) for entry in self._entries()])
        return any(loads)

    def _key(self, pipe: int, reply: int) -> dict[str, int]:
        return {"node": self._config.id.node, "pipe": pipe, "reply": reply}

    def _entries(self) -> list[Entry]:
        return [
            Entry(
                self._key(pipe, reply),
                {"cost": 0 if reply else self._config.cost, "other_pipes": load},
                _CHARGE,
            )
            for pipe, load in self._elsewhere.items()
            for reply in (0, 1)
        ]

    def _probe_entries(self) -> list[Entry]:
        node, free = probe_number(self._config.id.node), {"cost": 0, "other_pipes": 0}
        return [Entry({**self._key(pipe, 0), "node": node}, free, _CHARGE) for pipe in self._pipes]

    def _read(self) -> list[int]:
        entries = self._driver.read(_NODES, [self._key(pipe, 0) for pipe in self._pipes])
        return [tables.number(entry.data[tables.PACKETS]) for entry in entries]
