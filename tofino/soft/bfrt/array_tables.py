"""Registers, counters, meters and low-pass filters: tables in which every index always has an entry."""

from __future__ import annotations

import math
import struct
from abc import ABC, abstractmethod
from typing import Any

from distcache.tofino.bfrt.schema import Table
from distcache.tofino.bfrt.status import RefusedError, invalid, unimplemented
from distcache.tofino.driver import ALL_PIPES, Code, Data, Entry, Key
from distcache.tofino.soft.bfrt.behaviour import Behaviour
from distcache.tofino.soft.switch import Switch

_SYNC_STEP = 4096  # Cells fetched at a time, which bounds the memory that a sync needs.


class _Array(Behaviour, ABC):
    def __init__(self, switch: Switch, table: Table) -> None:
        super().__init__(switch, table)
        self._index_name = next(iter(table.key)).name

    @abstractmethod
    def _store(self, index: int, data: Data, pipe: int) -> None: ...

    @abstractmethod
    def _load(self, index: int, pipe: int, from_hw: bool) -> Data: ...

    def insert(self, entry: Entry, pipe: int) -> None:
        self._store(self._index(entry.key), entry.data, pipe)

    def modify(self, entry: Entry, pipe: int, reset_stats: bool) -> None:
        self.insert(entry, pipe)

    def get(self, key: Key, pipe: int, from_hw: bool) -> Entry:
        index = self._index(key)
        return Entry({self._index_name: index}, self._load(index, pipe, from_hw))

    def scan(self, pipe: int, from_hw: bool) -> list[Entry]:
        return [self.get({self._index_name: index}, pipe, from_hw) for index in range(self.table.size)]

    def _index(self, key: Key) -> int:
        index = self._key_number(key, self._index_name)
        if index >= self.table.size:
            raise invalid(f"{self.table.name} has {self.table.size} cells and no index {index}")
        return index

    def _steps(self) -> list[tuple[int, int]]:
        size = self.table.size
        return [(start, min(_SYNC_STEP, size - start)) for start in range(0, size, _SYNC_STEP)]


class Registers(_Array):
    """A read without `from_hw` gives a cell as it was last written, fetched or synced."""

    def __init__(self, switch: Switch, table: Table) -> None:
        super().__init__(switch, table)
        self._cells = switch.register(table.name)
        self._pipes = switch.pipes
        layout = self._cells.layout
        self._initial = {
            field.name: value for field, value in zip(layout.fields, layout.initial, strict=True)
        }
        self._known: dict[str, list[int]] = {}  # By field, each cell's pipes side by side. Made on first use.

    def _span(self, index: int, pipe: int) -> slice:
        first = index * self._pipes
        return (
            slice(first, first + self._pipes) if pipe == ALL_PIPES else slice(first + pipe, first + pipe + 1)
        )

    def _copy(self) -> dict[str, list[int]]:
        if not self._known:
            self._known = {
                name: [value] * (self.table.size * self._pipes) for name, value in self._initial.items()
            }
        return self._known

    def _store(self, index: int, data: Data, pipe: int) -> None:
        self._cells.write(index, data, _one(pipe))
        span = self._span(index, pipe)
        written: Any = data
        for name, column in self._copy().items():
            column[span] = [written.get(name, 0)] * (span.stop - span.start)

    def _load(self, index: int, pipe: int, from_hw: bool) -> Data:
        span = self._span(index, pipe)
        if not from_hw:
            return {name: column[span] for name, column in self._copy().items()}
        cell = self._cells.read(index, _one(pipe))
        for name, column in self._copy().items():
            column[span] = cell[name]
        return cell

    def clear(self, pipe: int) -> None:
        self._cells.clear(_one(pipe))
        if pipe == ALL_PIPES:
            self._known = {}
        for name, column in self._known.items():
            column[pipe :: self._pipes] = [self._initial[name]] * self.table.size

    def sync(self, operation: str) -> None:
        if operation not in ("Sync", "SyncRegisters"):
            raise self._lacks(f"the operation {operation}")
        for start, count in self._steps():
            cells = self._cells.read_range(start, count)
            span = slice(start * self._pipes, (start + count) * self._pipes)
            for name, column in self._copy().items():
                column[span] = [value for cell in cells for value in cell[name]]


class Counters(_Array):
    """As with registers, a read without `from_hw` misses what the data plane has done since."""

    def __init__(self, switch: Switch, table: Table) -> None:
        super().__init__(switch, table)
        self._cells = switch.counter(table.name)
        self._known: dict[str, list[int]] = {}

    def _copy(self) -> dict[str, list[int]]:
        if not self._known:
            self._known = {field.name: [0] * self.table.size for field in self.table.data}
        return self._known

    def _store(self, index: int, data: Data, pipe: int) -> None:
        self._need_sum(pipe)
        self._cells.write(index, data)
        written: Any = data
        for name, column in self._copy().items():
            column[index] = written.get(name, 0)

    def _load(self, index: int, pipe: int, from_hw: bool) -> Data:
        self._need_sum(pipe)
        if not from_hw:
            return {name: column[index] for name, column in self._copy().items()}
        cell = self._cells.read(index)
        for name, column in self._copy().items():
            column[index] = cell[name]
        return cell

    def clear(self, pipe: int) -> None:
        self._need_sum(pipe)
        self._cells.clear()
        self._known = {}

    def sync(self, operation: str) -> None:
        if operation not in ("Sync", "SyncCounters"):
            raise self._lacks(f"the operation {operation}")
        for start, count in self._steps():
            cells = self._cells.read_range(start, count)
            for name, column in self._copy().items():
                column[start : start + count] = [cell[name] for cell in cells]

    def _need_sum(self, pipe: int) -> None:
        if pipe != ALL_PIPES:
            raise unimplemented(f"the software switch keeps {self.table.name} only as a sum over all pipes")


class Meters(_Array):
    def __init__(self, switch: Switch, table: Table) -> None:
        super().__init__(switch, table)
        self._cells = switch.meter(table.name)

    def _store(self, index: int, data: Data, pipe: int) -> None:
        """A write replaces the whole specification: a rate that it leaves out is zero."""
        self._need_all_pipes(pipe)
        self._cells.write(index, {field.name: data.get(field.name, 0) for field in self.table.data})

    def _load(self, index: int, pipe: int, from_hw: bool) -> Data:
        return self._cells.read(index)

    def clear(self, pipe: int) -> None:
        self._need_all_pipes(pipe)
        self._cells.clear()


class Filters(_Array):
    _TYPE = "$LPF_SPEC_TYPE"
    _GAIN = "$LPF_SPEC_GAIN_TIME_CONSTANT_NS"
    _DECAY = "$LPF_SPEC_DECAY_TIME_CONSTANT_NS"
    _SCALE = "$LPF_SPEC_OUT_SCALE_DOWN_FACTOR"

    def __init__(self, switch: Switch, table: Table) -> None:
        super().__init__(switch, table)
        self._cells = switch.lpf(table.name)

    def _store(self, index: int, data: Data, pipe: int) -> None:
        self._need_all_pipes(pipe)
        given: Any = data
        gain, decay = (_single_precision(given.get(name, 0.0)) for name in (self._GAIN, self._DECAY))
        # The chip holds two exponents and one mantissa.
        if not math.isclose(math.frexp(gain)[0], math.frexp(decay)[0], rel_tol=1e-6):
            raise RefusedError(
                Code.OTHER, f"in {self.table.name}, gain and decay times must differ by a power of two"
            )
        kind, scale = given.get(self._TYPE, "RATE"), given.get(self._SCALE, 0) & 0x1F
        self._cells.write(index, {self._TYPE: kind, self._GAIN: gain, self._DECAY: decay, self._SCALE: scale})

    def _load(self, index: int, pipe: int, from_hw: bool) -> Data:
        return self._cells.read(index)

    def clear(self, pipe: int) -> None:
        self._need_all_pipes(pipe)
        self._cells.clear()


class RegisterParameter(Behaviour):
    """A table without a key, whose default entry holds the value."""

    def __init__(self, switch: Switch, table: Table) -> None:
        super().__init__(switch, table)
        self._parameter = switch.register_param(table.name)
        self._field = next(iter(table.data)).name

    def set_default(self, entry: Entry, pipe: int) -> None:
        self._need_all_pipes(pipe)
        data: Any = entry.data
        self._parameter.write(data.get(self._field, 0))

    def reset_default(self, pipe: int) -> None:
        self._need_all_pipes(pipe)
        self._parameter.reset()

    def clear(self, pipe: int) -> None:
        self.reset_default(pipe)

    def default(self, from_hw: bool) -> Entry:
        return Entry(data={self._field: self._parameter.read()})


def _one(pipe: int) -> int | None:
    return None if pipe == ALL_PIPES else pipe


def _single_precision(value: float) -> float:
    return float(struct.unpack("f", struct.pack("f", value))[0])
