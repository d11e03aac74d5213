"""Pages of a switch's tables, and the recordings of a lab's switches."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class TableSummary:
    """One table of a switch, by its name and type in bfrt.json."""

    name: str
    type: str
    size: int
    # Whether it is a register, counter, meter or filter, which has a cell at every index.
    is_array: bool


@dataclass(frozen=True)
class PageRequest:
    """Asks for up to `count` entries of a table from position `start`, which in an array is the index."""

    table: str
    start: int
    count: int
    # Zero to read a table afresh, or that of the page before. An array has none.
    snapshot: int
    # Whether to include an array's cells that are zero in every pipe.
    with_zeros: bool


@dataclass(frozen=True)
class TablePage:
    """A part of a table. It may cover less than was asked for."""

    # JSON: a list of `entries`, and with a fresh snapshot the `default` one.
    content: str
    next_start: int
    # The number of a table's entries, or of an array's cells.
    total: int
    snapshot: int


@dataclass(frozen=True)
class FramePattern:
    """Matches the frames that begin like `value`, in the bits that are set in `mask`."""

    value: bytes
    mask: bytes


@dataclass(frozen=True)
class Recorded:
    """What a lab's switches have recorded since the last read."""

    # Of a capture, the records of a pcap file. Of a trace, a list of events in JSON.
    data: bytes
    # How many records have found the buffer full, since the start.
    dropped: int
