"""Lets the control plane read and write a software switch's registers, counters, meters and low-pass filters.

Data fields have their names in bfrt.json. A `pipe` of None means every pipe.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from distcache.tofino.driver import Data, Value
from distcache.tofino.soft.errors import BadArgumentError
from distcache.tofino.soft.layout import ArrayLayout, ParamLayout
from distcache.tofino.soft.native import Device, unsigned

_ALL_PIPES = -1
_UNLIMITED = 2**64 - 1


class _Array:
    """An array in the C runtime, with one copy in each pipe. Every cell has `words` words, at first zero."""

    def __init__(self, device: Device, index: int, layout: ArrayLayout, word_bytes: int, words: int) -> None:
        self.layout = layout
        self._device = device
        self._index = index
        self._words = words
        device.check(
            device.call("array_init", index, layout.size, word_bytes, words, layout.kind in ("meter", "lpf"))
        )

    def reset(self) -> None:
        """Return to the state after a restart."""
        self._device.call("array_clear", self._index, _ALL_PIPES)

    def _cells(self, indexes: Sequence[int], pipe: int) -> list[int]:
        """Read the cells' words in one call, since each call waits for the packet thread and then the GIL."""
        for index in (min(indexes, default=0), max(indexes, default=0)):
            self._check_index(index)
        count = len(indexes)
        return self._device.read(count * self._words, "array_read", self._index, pipe, list(indexes), count)

    def _check_index(self, index: int) -> None:
        if not 0 <= index < self.layout.size:
            raise BadArgumentError(f"{self.layout.name} has {self.layout.size} cells and no index {index}")

    def _check_names(self, data: Mapping[str, object], names: list[str]) -> None:
        if unknown := data.keys() - set(names):
            raise BadArgumentError(f"{self.layout.name} has no data field {min(unknown)}")

    def _pipe(self, pipe: int | None) -> int:
        if pipe is not None and not 0 <= pipe < self._device.pipes:
            raise BadArgumentError(f"a switch with {self._device.pipes} pipes has no pipe {pipe}")
        return _ALL_PIPES if pipe is None else pipe


class Register(_Array):
    """A P4 register array, with separate cells in each pipe.

    Cells are stored XORed with the initial value, so that zeroed memory reads as that value.
    """

    def __init__(self, device: Device, index: int, layout: ArrayLayout) -> None:
        super().__init__(device, index, layout, layout.field_bytes, len(layout.fields))

    def read(self, index: int, pipe: int | None = None) -> dict[str, list[int]]:
        """Return each field of a cell, as a list with one item for each pipe asked for."""
        return self.read_many([index], pipe)[0]

    def read_many(self, indexes: Sequence[int], pipe: int | None = None) -> list[dict[str, list[int]]]:
        """Read these cells, each in the form that `read` returns."""
        pipes = range(self._device.pipes) if pipe is None else [self._pipe(pipe)]
        copies = [self._cells(indexes, each) for each in pipes]
        fields = list(enumerate(zip(self.layout.fields, self.layout.initial, strict=True)))
        return [
            {field.name: [copy[cell + i] ^ initial for copy in copies] for i, (field, initial) in fields}
            for cell in range(0, len(indexes) * self._words, self._words)
        ]

    def write(self, index: int, data: Data, pipe: int | None = None) -> None:
        """Set a whole cell. A field that is left out becomes 0."""
        self._check_index(index)
        self._check_names(data, [field.name for field in self.layout.fields])
        words = [
            unsigned(field.name, data.get(field.name, 0), field.width) ^ initial
            for field, initial in zip(self.layout.fields, self.layout.initial, strict=True)
        ]
        self._device.call("array_write", self._index, self._pipe(pipe), index, words)

    def clear(self, pipe: int | None = None) -> None:
        """Return every cell to the initial value. The cost grows with the pages that have been written."""
        self._device.call("array_clear", self._index, self._pipe(pipe))


class Counter(_Array):
    """A P4 counter array, summed over the pipes. Byte counts include the four bytes of the FCS."""

    def __init__(self, device: Device, index: int, layout: ArrayLayout) -> None:
        super().__init__(device, index, layout, word_bytes=8, words=2)
        self._positions = {field.name: int(field.name == "$COUNTER_SPEC_BYTES") for field in layout.fields}

    def read(self, index: int) -> dict[str, int]:
        """Return $COUNTER_SPEC_PKTS, $COUNTER_SPEC_BYTES or both, as the P4 declares."""
        return self.read_many([index])[0]

    def read_many(self, indexes: Sequence[int]) -> list[dict[str, int]]:
        words = self._cells(indexes, pipe=0)
        return [
            {name: words[2 * i + at] for name, at in self._positions.items()} for i in range(len(indexes))
        ]

    def write(self, index: int, data: Data) -> None:
        """Set a cell's counts. One that is left out becomes 0."""
        self._check_index(index)
        self._check_names(data, list(self._positions))
        words = [
            unsigned(name, data.get(name, 0), 64) for name in ("$COUNTER_SPEC_PKTS", "$COUNTER_SPEC_BYTES")
        ]
        self._device.call("array_write", self._index, 0, index, words)

    def clear(self) -> None:
        self.reset()


class _Configured(_Array, ABC):
    """An array whose cells the control plane configures, alike in every pipe."""

    def __init__(self, device: Device, index: int, layout: ArrayLayout, words: int, unset: Data) -> None:
        super().__init__(device, index, layout, word_bytes=8, words=words)
        self._unset = unset
        self._specs: dict[int, dict[str, Value]] = {}

    @abstractmethod
    def _settings(self, spec: Data) -> list[float]:
        """Return the last four of a cell's five settings in C. The first marks the cell as configured."""

    def read(self, index: int) -> dict[str, Value]:
        self._device.check_up()
        self._check_index(index)
        return dict(self._specs.get(index, self._unset))

    def write(self, index: int, data: Data) -> None:
        """Configure one cell and forget its state. Fields that are left out keep their values."""
        with self._device.lock:
            self._check_names(data, list(self._unset))
            spec = {**self.read(index), **data}
            self._device.call("array_configure", self._index, index, [1.0, *self._settings(spec)])
            self._specs[index] = spec

    def clear(self) -> None:
        self.reset()

    def reset(self) -> None:
        with self._device.lock:
            super().reset()
            self._specs.clear()


class Meter(_Configured):
    """Two-rate three-colour meters (RFC 2698), with buckets in each pipe. Green until configured.

    The fields are $METER_SPEC_{CIR,PIR}_PPS and $METER_SPEC_{CBS,PBS}_PKTS, or _KBPS and _KBITS.
    """

    def __init__(self, device: Device, index: int, layout: ArrayLayout) -> None:
        super().__init__(device, index, layout, 3, {field.name: _UNLIMITED for field in layout.fields})

    def _settings(self, spec: Data) -> list[float]:
        scale = 125 if self.layout.unit == "BYTES" else 1
        cir, pir, cbs, pbs = (unsigned(name, spec[name], 64) * scale for name in self._unset)
        return [cir / 1e9, pir / 1e9, cbs, pbs]


class Lpf(_Configured):
    """Low-pass filters with state in each pipe. One that is not configured returns its input.

    The fields are $LPF_SPEC_TYPE ("RATE" or "SAMPLE"), $LPF_SPEC_GAIN_TIME_CONSTANT_NS,
    $LPF_SPEC_DECAY_TIME_CONSTANT_NS and $LPF_SPEC_OUT_SCALE_DOWN_FACTOR (a right shift).
    """

    _TYPE = "$LPF_SPEC_TYPE"
    _GAIN = "$LPF_SPEC_GAIN_TIME_CONSTANT_NS"
    _DECAY = "$LPF_SPEC_DECAY_TIME_CONSTANT_NS"
    _SCALE = "$LPF_SPEC_OUT_SCALE_DOWN_FACTOR"

    def __init__(self, device: Device, index: int, layout: ArrayLayout) -> None:
        unset: Data = {self._TYPE: "RATE", self._GAIN: 0.0, self._DECAY: 0.0, self._SCALE: 0}
        super().__init__(device, index, layout, 2, unset)

    def _settings(self, spec: Data) -> list[float]:
        if spec[self._TYPE] not in ("RATE", "SAMPLE"):
            raise BadArgumentError(f"{self._TYPE} is RATE or SAMPLE, not {spec[self._TYPE]!r}")
        times = []
        for name in (self._GAIN, self._DECAY):
            value = spec[name]
            if not isinstance(value, int | float) or not 0 <= value < math.inf:
                raise BadArgumentError(f"{name} must be a time in nanoseconds, not {value!r}")
            times.append(float(value))
        return [spec[self._TYPE] == "SAMPLE", *times, 0.5 ** unsigned(self._SCALE, spec[self._SCALE], 5)]


class RegisterParam:
    """A constant of a register's actions that the control plane may change."""

    def __init__(self, device: Device, index: int, layout: ParamLayout) -> None:
        self.layout = layout
        self._device = device
        self._index = index
        self.reset()

    def read(self) -> int:
        self._device.check_up()
        return self._value

    def write(self, value: int) -> None:
        with self._device.lock:
            self._device.call(
                "param_write", self._index, unsigned(self.layout.name, value, self.layout.width)
            )
            self._value = value

    def reset(self) -> None:
        self.write(self.layout.initial)


def make_array(device: Device, index: int, layout: ArrayLayout) -> Register | Counter | Meter | Lpf:
    kinds: dict[str, type[Register | Counter | Meter | Lpf]]
    kinds = {"register": Register, "counter": Counter, "meter": Meter, "lpf": Lpf}
    return kinds[layout.kind](device, index, layout)
