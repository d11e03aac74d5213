"""Serves registers, counters, meters and low-pass filters as BF Runtime tables, with an entry per index."""

from __future__ import annotations

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from distcache.tofino.bfrt.schema import Table
from distcache.tofino.bfrt.status import RefusedError, invalid, unimplemented
from distcache.tofino.driver import ALL_PIPES, Code, Data, Entry, Key
from distcache.tofino.soft.bfrt.behaviour import Behaviour
from distcache.tofino.soft.switch import Switch

_CELLS_A_FETCH = 4096  # This bounds the memory that a sync needs.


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


class Cells(_Array):
    """An array that the data plane changes, with a shadow copy like the one that bf_switchd keeps.

    A read without `from_hw` returns the shadow copy: the cell as it was last written, fetched or synced.
    """

    def __init__(self, switch: Switch, table: Table, copies: int, initial: Mapping[str, int]) -> None:
        super().__init__(switch, table)
        self._copies = copies
        self._initial = initial
        self._shadow: dict[tuple[str, int], list[int]] = {}  # By field and pipe; made on first use.

    @abstractmethod
    def _pipes(self, pipe: int) -> range:
        """Return the pipes whose copies a request's target selects."""

    @abstractmethod
    def _fetch(self, indexes: Sequence[int], pipe: int) -> None:
        """Refresh these cells in the shadow copy from the switch."""

    def _column(self, name: str, pipe: int) -> list[int]:
        if (name, pipe) not in self._shadow:
            self._shadow[name, pipe] = [self._initial[name]] * self.table.size
        return self._shadow[name, pipe]

    def columns(self, indexes: Sequence[int], pipe: int, from_hw: bool) -> list[list[int]]:
        """Return the values of these cells, as one list for each field and, within it, each pipe."""
        pipes = self._pipes(pipe)
        if from_hw:
            self._fetch(indexes, pipe)
        shadow = [self._column(name, one) for name in self._initial for one in pipes]
        return [[column[index] for index in indexes] for column in shadow]

    def sync(self, operation: str) -> None:
        if operation not in ("Sync", f"Sync{self.table.type}s"):
            raise self._lacks(f"the operation {operation}")
        for start in range(0, self.table.size, _CELLS_A_FETCH):
            self._fetch(range(start, min(start + _CELLS_A_FETCH, self.table.size)), ALL_PIPES)

    def _set_shadow(self, index: int, data: Any, pipe: int) -> None:
        for name, one in product(self._initial, self._pipes(pipe)):
            self._column(name, one)[index] = data.get(name, 0)

    def _clear_shadow(self, pipe: int) -> None:
        for place in product(self._initial, self._pipes(pipe)):
            self._shadow.pop(place, None)


class Registers(Cells):
    """A register array, which is read as one value for each pipe."""

    def __init__(self, switch: Switch, table: Table) -> None:
        self._cells = switch.register(table.name)
        layout = self._cells.layout
        initial = {field.name: value for field, value in zip(layout.fields, layout.initial, strict=True)}
        super().__init__(switch, table, switch.pipes, initial)

    def _pipes(self, pipe: int) -> range:
        return range(self._copies) if pipe == ALL_PIPES else range(pipe, pipe + 1)

    def _fetch(self, indexes: Sequence[int], pipe: int) -> None:
        cells = self._cells.read_many(indexes, _one(pipe))
        for name, (at, one) in product(self._initial, enumerate(self._pipes(pipe))):
            column = self._column(name, one)
            for index, cell in zip(indexes, cells, strict=True):
                column[index] = cell[name][at]

    def _store(self, index: int, data: Data, pipe: int) -> None:
        if not data:
            raise invalid(f"a write to {self.table.name} needs a value")
        self._cells.write(index, data, _one(pipe))
        self._set_shadow(index, data, pipe)

    def _load(self, index: int, pipe: int, from_hw: bool) -> Data:
        if from_hw:
            self._fetch([index], pipe)
        return {name: [self._column(name, one)[index] for one in self._pipes(pipe)] for name in self._initial}

    def clear(self, pipe: int) -> None:
        self._cells.clear(_one(pipe))
        self._clear_shadow(pipe)


class Counters(Cells):
    """A counter array, which can be read only as a sum over all pipes."""

    def __init__(self, switch: Switch, table: Table) -> None:
        self._cells = switch.counter(table.name)
        super().__init__(switch, table, 1, {field.name: 0 for field in table.data})

    def _pipes(self, pipe: int) -> range:
        if pipe != ALL_PIPES:
            raise unimplemented(f"the software switch keeps {self.table.name} only as a sum over all pipes")
        return range(self._copies)

    def _fetch(self, indexes: Sequence[int], pipe: int) -> None:
        cells = self._cells.read_many(indexes)
        for name in self._initial:
            column = self._column(name, 0)
            for index, cell in zip(indexes, cells, strict=True):
                column[index] = cell[name]

    def _store(self, index: int, data: Data, pipe: int) -> None:
        self._set_shadow(index, data, pipe)
        self._cells.write(index, data)

    def _load(self, index: int, pipe: int, from_hw: bool) -> Data:
        values = self.columns([index], pipe, from_hw)
        return {name: column[0] for name, column in zip(self._initial, values, strict=True)}

    def clear(self, pipe: int) -> None:
        self._clear_shadow(pipe)
        self._cells.clear()


class Meters(_Array):
    """A meter array, configured alike in every pipe."""

    def __init__(self, switch: Switch, table: Table) -> None:
        super().__init__(switch, table)
        self._cells = switch.meter(table.name)

    def _store(self, index: int, data: Data, pipe: int) -> None:
        """Replace a meter's whole specification. A rate that is left out becomes zero."""
        self._need_all_pipes(pipe)
        self._cells.write(index, {field.name: data.get(field.name, 0) for field in self.table.data})

    def _load(self, index: int, pipe: int, from_hw: bool) -> Data:
        return self._cells.read(index)

    def clear(self, pipe: int) -> None:
        self._need_all_pipes(pipe)
        self._cells.clear()


class Filters(_Array):
    """An array of low-pass filters, with the chip's limits on their time constants."""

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
    """A RegisterParam, served as a table without a key whose default entry holds the value."""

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
