"""The events of a trace: a frame's pass through a pipeline with its steps, and the loss of a frame."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from distcache.tofino.soft.layout import Layout, Site, StepKind

EventKind = Literal["ingress", "egress", "loss"]

_EVENT = struct.Struct("=QIHHHHHBB")  # struct event in runtime/recorders.c
_KINDS: tuple[EventKind, ...] = ("ingress", "egress", "loss")
# enum verdict in runtime/program.h, and enum loss in runtime/fabric.h
_VERDICTS = (None, "parser error", "dropped by the program", "no egress port")
_LOSSES = (
    "link down",
    "impairment",
    "queue full",
    "not accepted by the host",
    "too long",
    "no such port",
    "loop",
)


@dataclass(frozen=True)
class Step:
    """One use of a table or an extern. All names are those of bfrt.json."""

    kind: StepKind
    name: str
    key: dict[str, int] = field(default_factory=dict)
    """The values that a table looked up, or an array's `index`."""
    hit: bool | None = None
    """Whether an entry of a table matched."""
    action: str | None = None
    """A table's action, or a register's RegisterAction."""
    data: dict[str, int] = field(default_factory=dict)
    """An action's parameters, a register's cell before the step, a filter's input, or a digest's fields."""
    written: dict[str, int] = field(default_factory=dict)
    """The fields of a register's cell that changed."""
    results: dict[str, int] = field(default_factory=dict)
    """What a RegisterAction, a meter or a filter returned."""


@dataclass(frozen=True)
class Event:
    """Something that happened to a frame at one port of a switch."""

    kind: EventKind
    time: int
    """In nanoseconds on the fabric's clock, which is read once for each batch of frames."""
    switch: str
    port: int
    frame: bytes
    drop: str | None = None
    """Why the frame went no further."""
    egress_port: int | None = None
    out: bytes = b""
    """The frame as the pipeline left it."""
    steps: list[Step] = field(default_factory=list)

    def to_json(self) -> dict[str, Any]:
        steps = [vars(step) for step in self.steps]
        return {**vars(self), "frame": self.frame.hex(), "out": self.out.hex(), "steps": steps}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Event:
        frames = {name: bytes.fromhex(data[name]) for name in ("frame", "out")}
        return cls(**{**data, **frames, "steps": [Step(**step) for step in data["steps"]]})


class Source(NamedTuple):
    """What it takes to decode one switch's events."""

    name: str
    layout: Layout
    sites: Sequence[Site]


def decode_events(records: bytes, sources: Sequence[Source]) -> Iterator[Event]:
    """Decode a trace's records. `sources` has the switches in the order in which they joined the fabric."""
    at = 0
    while at < len(records):
        time, device, port, egress, length, out_length, count, kind, outcome = _EVENT.unpack_from(records, at)
        start = at + _EVENT.size
        middle, end = start + length, start + length + out_length
        at = end + 8 * count
        if device >= len(sources):
            continue
        source, words = sources[device], iter(struct.unpack_from(f"={count}Q", records, end))
        drop = (_LOSSES if _KINDS[kind] == "loss" else _VERDICTS)[outcome]
        steps = [_step(source.sites[site], words, source.layout) for site in words]
        frame, out = records[start:middle], records[middle:end]
        yield Event(_KINDS[kind], time, source.name, port, frame, drop, None if drop else egress, out, steps)


def _step(site: Site, words: Iterator[int], layout: Layout) -> Step:
    values = {
        group: {name: _take(words, width) for name, width in widths.items()}
        for group, widths in site.groups.items()
    }
    key, data = values.get("key", {}), values.get("data", {})
    if site.kind != "table":
        written = {name: value for name, value in values.get("after", {}).items() if value != data[name]}
        return Step(site.kind, site.name, key, None, site.action, data, written, values.get("results", {}))
    table = next(table for table in layout.tables if table.name == site.name)
    action, row = table.actions[values["match"]["action"]], iter(data.values())
    parameters = {param.name: _take(row, param.width) for param in action.params}
    return Step("table", site.name, key, bool(values["match"]["row"]), action.name, parameters)


def _take(words: Iterator[int], width: int) -> int:
    return sum(next(words) << low for low in range(0, width, 64))
