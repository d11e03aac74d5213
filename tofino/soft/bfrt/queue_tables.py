"""Serves the traffic manager's tables: the map from a packet's qid to a queue, shapers, and queue counters.

Ports come in groups that share their queues. The split is the one that bf_switchd starts with:
8 queues a port on Tofino 1 and 16 on Tofino 2, whatever the port's speed.
"""

from __future__ import annotations

from typing import Any

from distcache.tofino.bfrt.schema import Table
from distcache.tofino.bfrt.status import invalid, unimplemented
from distcache.tofino.driver import ALL_PIPES, Data, Entry, Key
from distcache.tofino.soft.bfrt.behaviour import Behaviour
from distcache.tofino.soft.chips import PIPE_STRIDE, PORTS_PER_PIPE
from distcache.tofino.soft.queues import Shaper
from distcache.tofino.soft.switch import Switch

Place = tuple[int, int | None]
"""A dev_port and a qid; without a qid, the whole port."""

_INITIAL: Data = {
    "max_rate_enable": False,
    "unit": "BPS",
    "provisioning": "UPPER",
    "max_rate": 100_000_000,
    "max_burst_size": 16_384,
    "min_rate": 0,
    "min_burst_size": 0,
}
# Queues take turns and none has a guaranteed rate, so these cannot change.
_FIXED: Data = {
    "min_rate_enable": False,
    "min_priority": "LOW",
    "max_priority": "LOW",
    "dwrr_weight": 1023,
    "scheduling_enable": True,
}


class _Keyed(Behaviour):
    """A table keyed by dev_port, or by the port group and queue within one pipe."""

    def __init__(self, switch: Switch, table: Table) -> None:
        super().__init__(switch, table)
        self._group_ports = switch.chip.lanes
        self._port_queues = switch.chip.queues // switch.chip.lanes

    def _port(self, key: Key, pipe: int) -> int:
        port = self._key_number(key, "dev_port")
        if not self.switch.chip.is_port(port, self.switch.pipes):
            raise invalid(f"the switch has no dev_port {port}")
        if pipe not in (ALL_PIPES, port // PIPE_STRIDE):
            raise invalid(f"dev_port {port} is not in pipe {pipe}")
        return port

    def _queue(self, key: Key, pipe: int) -> tuple[int, int]:
        if pipe == ALL_PIPES:
            raise invalid(
                f"{self.table.name} needs one pipe as its target, because pg_id counts within a pipe"
            )
        group, queue = self._key_number(key, "pg_id"), self._key_number(key, "pg_queue")
        if group >= PORTS_PER_PIPE // self._group_ports or queue >= self.switch.chip.queues:
            raise invalid(f"there is no queue {queue} in a port group {group}")
        lane, qid = divmod(queue, self._port_queues)
        return pipe * PIPE_STRIDE + group * self._group_ports + lane, qid

    def _full_key(self, key: Key) -> Key:
        return {field.name: key.get(field.name, 0) for field in self.table.key}

    def scan(self, pipe: int, from_hw: bool) -> list[Entry]:
        keys: list[Key]
        if "dev_port" in self.table.key:
            pipes = range(self.switch.pipes) if pipe == ALL_PIPES else [pipe]
            keys = [
                {"dev_port": one * PIPE_STRIDE + local} for one in pipes for local in range(PORTS_PER_PIPE)
            ]
        else:
            groups, queues = range(PORTS_PER_PIPE // self._group_ports), range(self.switch.chip.queues)
            keys = [{"pg_id": group, "pg_queue": queue} for group in groups for queue in queues]
        return [self.get(key, pipe, from_hw) for key in keys]


class QueueMap(_Keyed):
    """tm.port.cfg, which gives a port's group, and the queue that each qid leads to."""

    def get(self, key: Key, pipe: int, from_hw: bool) -> Entry:
        port = self._port(key, pipe)
        group, lane = divmod(port % PIPE_STRIDE, self._group_ports)
        own = [qid % self._port_queues for qid in range(self.switch.chip.queues)]
        data: Data = {
            "pg_id": group,
            "pg_port_nr": lane,
            "port_queues_count": self._port_queues,
            "ingress_qid_map": own,
            "egress_qid_queues": [lane * self._port_queues + queue for queue in own],
        }
        return Entry(self._full_key(key), data)


class Scheduling(_Keyed):
    """sched_cfg or sched_shaping, of ports or of queues. All four keep their settings in one `store`."""

    def __init__(self, switch: Switch, table: Table, store: dict[Place, Data]) -> None:
        super().__init__(switch, table)
        self._store = store

    def _place(self, key: Key, pipe: int) -> Place:
        return (self._port(key, pipe), None) if "dev_port" in self.table.key else self._queue(key, pipe)

    def get(self, key: Key, pipe: int, from_hw: bool) -> Entry:
        settings = {**_FIXED, **self._store.get(self._place(key, pipe), _INITIAL)}
        return Entry(self._full_key(key), {field.name: settings[field.name] for field in self.table.data})

    def modify(self, entry: Entry, pipe: int, reset_stats: bool) -> None:
        place = self._place(entry.key, pipe)
        if not entry.data:
            raise invalid(f"a change to {self.table.name} needs at least one field")
        for name, value in _FIXED.items():
            if entry.data.get(name, value) != value:
                raise unimplemented(f"on the software switch, {name} is always {value}")
        self._set(place, entry.data)

    def clear(self, pipe: int) -> None:
        initial = {name: value for name, value in _INITIAL.items() if name in self.table.data}
        for port, qid in list(self._store):
            if (qid is None) == ("dev_port" in self.table.key) and pipe in (ALL_PIPES, port // PIPE_STRIDE):
                self._set((port, qid), initial)

    def _set(self, place: Place, changes: Data) -> None:
        settings: Any = {**self._store.get(place, _INITIAL), **changes}
        shaper = None
        if settings["max_rate_enable"]:
            rate, burst = settings["max_rate"], settings["max_burst_size"]
            shaper = Shaper(rate, "pps" if settings["unit"] == "PPS" else "kbps", burst)
        port, qid = place
        if qid is None:
            self.switch.shape_port(port, shaper)
        else:
            self.switch.shape_queue(port, qid, shaper)
        self._store[place] = settings


class QueueCounters(_Keyed):
    """tm.counter.queue. The software switch has no buffer cells, so each frame counts as one cell."""

    def get(self, key: Key, pipe: int, from_hw: bool) -> Entry:
        counted = self.switch.queue_counters(*self._queue(key, pipe))
        data = {
            "drop_count_packets": counted.dropped,
            "usage_cells": counted.depth,
            "watermark_cells": counted.watermark,
        }
        return Entry(self._full_key(key), data)

    def modify(self, entry: Entry, pipe: int, reset_stats: bool) -> None:
        if any(entry.data.values()):
            raise invalid(f"the fields of {self.table.name} can only be set to zero")
        for one in self._pipes(pipe):
            self.switch.clear_queue_counters(*self._queue(entry.key, one))

    def clear(self, pipe: int) -> None:
        for one in self._pipes(pipe):
            for local in range(PORTS_PER_PIPE):
                for qid in range(self._port_queues):
                    self.switch.clear_queue_counters(one * PIPE_STRIDE + local, qid)

    def _pipes(self, pipe: int) -> range:
        return range(self.switch.pipes) if pipe == ALL_PIPES else range(pipe, pipe + 1)
