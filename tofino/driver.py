"""The interface through which an agent reads and writes a switch's tables, and the types that it uses.

`tofino/bfrt/` implements it over gRPC, and `tofino/soft/bfrt/local.py` for a software switch in the same
process. Tables, actions and fields go by their full names in the compiler's bfrt.json. Calls block, have a
deadline, and may come from several threads.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Protocol

from distcache.core.errors import DistCacheError

ALL_PIPES = 0xFFFF
# The highest dev_port, which no chip has. A table's field that names no port has this value.
NO_PORT = 511


@dataclass(frozen=True)
class Ternary:
    """A match on the bits that are set in `mask`."""

    value: int
    mask: int


@dataclass(frozen=True)
class Prefix:
    """A longest-prefix match on the top `length` bits."""

    value: int
    length: int


@dataclass(frozen=True)
class Range:
    """A match on a range of values, with both ends included."""

    low: int
    high: int


Key = Mapping[str, int | str | Ternary | Prefix | Range]
Value = int | bool | float | str | Sequence[int]
Data = Mapping[str, Value]


@dataclass(frozen=True)
class Entry:
    """A table entry. A register that was read holds a list in each field, one item for each pipe."""

    key: Key = field(default_factory=dict)
    data: Data = field(default_factory=dict)
    action: str | None = None


class Op(Enum):
    """The operation that an `Update` performs."""

    INSERT = "insert"
    MODIFY = "modify"
    UPSERT = "upsert"
    """Insert or modify. Drivers offer it on every table, although BF Runtime has it on few."""
    DELETE = "delete"
    SET_DEFAULT = "set default"


@dataclass(frozen=True)
class Update:
    """One item of a batch. A DELETE needs a key: only `Driver.clear` empties a table."""

    op: Op
    table: str
    entry: Entry


@dataclass(frozen=True)
class Digest:
    """One record that the data plane sent to the control plane."""

    name: str
    fields: Mapping[str, int]


@dataclass(frozen=True)
class Shape:
    """What it takes to read all of a table."""

    type: str
    """Its `table_type` in bfrt.json."""
    index: str | None
    """The key field of an array, which has a cell at every index."""
    key_bits: Mapping[str, int]
    """The width of each key field."""
    has_default: bool


class Code(Enum):
    """Why the switch refused an item."""

    INVALID_ARGUMENT = "invalid argument"
    NOT_FOUND = "not found"
    ALREADY_EXISTS = "already exists"
    RESOURCE_EXHAUSTED = "table full"
    UNIMPLEMENTED = "not supported"
    UNAVAILABLE = "busy"
    OTHER = "failed"

    @property
    def remedy(self) -> str:
        """What an operator can do when an agent meets this code."""
        match self:
            case Code.INVALID_ARGUMENT | Code.UNIMPLEMENTED:
                return "check that the switch runs this release's P4, on an SDE that DistCache follows"
            case Code.NOT_FOUND | Code.ALREADY_EXISTS:
                return "if this repeats, stop any other BF Runtime client that writes to the switch"
            case Code.RESOURCE_EXHAUSTED:
                return "check that the switch's build has the sizes of the topology"
            case _:
                return "if this repeats, read the log of the switch's driver"


@dataclass(frozen=True)
class Failure:
    """The code and message with which one item of a batch failed."""

    code: Code
    message: str


class DriverError(DistCacheError):
    """The switch or its schema refused a request."""


class DisconnectedError(DriverError):
    """The switch is gone or silent. A write may be partly applied. Close this driver and connect again."""


class BatchError(DriverError):
    """Some items of a batch failed, and `failures` gives them by position. The others were carried out."""

    def __init__(self, failures: Mapping[int, Failure], table: str = "a table") -> None:
        """`table` is that of the first failure."""
        first = next(iter(failures.values()))
        more = f", and {len(failures) - 1} more" if len(failures) > 1 else ""
        super().__init__(
            f"the switch refuses an entry of {table} ({first.code.value}: {first.message}){more}; "
            f"{first.code.remedy}"
        )
        self.failures = failures


class Driver(Protocol):
    """A connection to one switch, bound to the program that it runs."""

    @property
    def program(self) -> str:
        """The name of the running P4 program."""

    def tables(self) -> Mapping[str, int]:
        """Return the size of every table, fixed ones included, by name."""

    def shapes(self) -> Mapping[str, Shape]:
        """Return the shape of every table, by name."""

    def write(self, updates: Sequence[Update], pipe: int = ALL_PIPES) -> None:
        """Apply the updates in order. One that fails does not stop the rest; BatchError lists it afterwards.

        A plain number for a ternary, prefix or range field matches that number alone. A MODIFY keeps an
        entry's direct counters unless its data names one.
        """

    def read(self, table: str, keys: Sequence[Key] | None = None, pipe: int = ALL_PIPES) -> list[Entry]:
        """Read from the chip the entries with these keys, in that order, or every entry but the default one.

        Raises BatchError, with positions in `keys`, if any key is missing or invalid.
        """

    def read_default(self, table: str) -> Entry:
        """Read the default entry, which is the only entry of a table without a key."""

    def clear(self, table: str) -> None:
        """Delete every entry of a table, or return a register array to its initial value."""

    def digests(self, timeout: float) -> list[Digest]:
        """Return the digests that have arrived, waiting up to `timeout` seconds for the first.

        Raises DisconnectedError once the connection has ended.
        """

    def close(self) -> None:
        """Release the binding. The switch keeps its state."""
