"""The one interface through which an agent reaches a switch.

Tables, actions and fields go by their full names in the compiler's bfrt.json. Calls block, have a
deadline, and may come from several threads.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Protocol

from distcache.core.errors import DistCacheError

ALL_PIPES = 0xFFFF


@dataclass(frozen=True)
class Ternary:
    value: int
    mask: int


@dataclass(frozen=True)
class Prefix:
    value: int
    length: int


@dataclass(frozen=True)
class Range:
    """Both ends are included."""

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
    INSERT = "insert"
    MODIFY = "modify"
    UPSERT = "upsert"
    """On every table, although BF Runtime has it on few."""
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


class Code(Enum):
    """Why the switch refused an item."""

    INVALID_ARGUMENT = "invalid argument"
    NOT_FOUND = "not found"
    ALREADY_EXISTS = "already exists"
    RESOURCE_EXHAUSTED = "table full"
    UNIMPLEMENTED = "not supported"
    UNAVAILABLE = "busy"
    OTHER = "failed"


@dataclass(frozen=True)
class Failure:
    code: Code
    message: str


class DriverError(DistCacheError):
    """A request that the switch or its schema refuses."""


class DisconnectedError(DriverError):
    """The switch is gone or silent. A write may be partly applied. Close this driver and connect again."""


class BatchError(DriverError):
    """Some items of a batch failed, by their position. All the others were carried out."""

    def __init__(self, failures: Mapping[int, Failure]) -> None:
        position, first = next(iter(failures.items()))
        super().__init__(
            f"{len(failures)} item(s) failed; item {position}: {first.code.value}: {first.message}"
        )
        self.failures = failures


class Driver(Protocol):
    """A connection to one switch, bound to the program that it runs."""

    @property
    def program(self) -> str:
        """The name of the running P4 program."""

    def tables(self) -> Mapping[str, int]:
        """The size of every table, fixed ones included, by name."""

    def write(self, updates: Sequence[Update], pipe: int = ALL_PIPES) -> None:
        """Apply the updates in order, going on past those that fail, which BatchError then lists.

        A plain number for a ternary, prefix or range field matches that number alone. A MODIFY keeps an
        entry's direct counters unless its data names one.
        """

    def read(self, table: str, keys: Sequence[Key] | None = None, pipe: int = ALL_PIPES) -> list[Entry]:
        """The entries with these keys, in that order, or all but the default one. Fresh from the chip.

        Raises BatchError, by the positions of `keys`, if any is missing or wrong.
        """

    def read_default(self, table: str) -> Entry:
        """The default entry, which is the only one of a table without a key."""

    def clear(self, table: str) -> None:
        """Delete every entry of a table, or return a register array to its initial value."""

    def digests(self, timeout: float) -> list[Digest]:
        """What has arrived, waiting up to `timeout` seconds for the first. Raises once disconnected."""

    def close(self) -> None:
        """Release the binding. The switch keeps its state."""
