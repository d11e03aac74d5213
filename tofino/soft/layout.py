"""Describes a compiled program's tables, arrays and digests, as the compiler hands them to the Python side.

All names are those of bfrt.json.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

MatchKind = Literal["exact", "ternary", "lpm", "range"]
ArrayKind = Literal["register", "counter", "meter", "lpf"]
StepKind = Literal["table", "digest"] | ArrayKind
Match = tuple[int, int, int]
"""(mask, low, high): a value matches if low <= value & mask <= high."""


@dataclass(frozen=True)
class Field:
    """A named value of `width` bits: a key field, an action's parameter, or a part of a cell or digest."""

    name: str
    width: int
    boolean: bool = field(default=False, kw_only=True)

    @property
    def words(self) -> int:
        """How many 64-bit words hold it in a table entry, least significant first."""
        return (self.width + 63) // 64


@dataclass(frozen=True)
class KeyField(Field):
    """A field of a table's key, with its kind of match."""

    match: MatchKind


@dataclass(frozen=True)
class ActionLayout:
    """An action of a table, and its parameters."""

    name: str | None
    """None for the one nameless action of $PORT_METADATA."""
    params: list[Field]
    scope: str = "TableAndDefault"


@dataclass(frozen=True)
class Call:
    """An action, by its position in the table's list, and its arguments."""

    action: int
    arguments: list[int]


@dataclass(frozen=True)
class FixedEntry:
    """An entry written in the P4."""

    matches: list[Match]
    call: Call


@dataclass(frozen=True)
class TableLayout:
    """A match-action table as the P4 declares it."""

    name: str
    size: int
    keys: list[KeyField]
    actions: list[ActionLayout]
    default: Call
    const_default: bool = False
    entries: list[FixedEntry] = field(default_factory=list)
    const_entries: bool = False
    counts: list[str] = field(default_factory=list)
    """The data fields of its direct counter."""

    @property
    def key_words(self) -> int:
        return sum(key.words for key in self.keys)

    @property
    def data_words(self) -> int:
        return max(sum(param.words for param in action.params) for action in self.actions)

    @property
    def lookup(self) -> Literal["exact", "prefix", "scan"]:
        """The method of look-up: one hash probe, one for each prefix length, or a scan by priority."""
        inexact = [key for key in self.keys if key.match != "exact"]
        if not inexact:
            return "exact"
        if len(inexact) == 1 and inexact[0].match == "lpm" and inexact[0].words == 1:
            return "prefix"
        return "scan"


@dataclass(frozen=True)
class ArrayLayout:
    """An array of registers, counters, meters or low-pass filters."""

    name: str
    kind: ArrayKind
    size: int
    fields: list[Field] = field(default_factory=list)
    initial: list[int] = field(default_factory=list)
    unit: str = ""
    """PACKETS, BYTES or PACKETS_AND_BYTES, for counters and meters."""

    @property
    def field_bytes(self) -> int:
        """The bytes that store one field of a register's cell."""
        return max(1, self.fields[0].width // 8)


@dataclass(frozen=True)
class ParamLayout:
    """A RegisterParam, and its initial value."""

    name: str
    width: int
    initial: int


@dataclass(frozen=True)
class DigestLayout:
    """The fields of a digest, in the order in which they are packed."""

    name: str
    fields: list[Field]


@dataclass(frozen=True)
class Site:
    """A place at which an instrumented build notes a step: the site's number, and then these values."""

    kind: StepKind
    name: str
    action: str | None
    groups: dict[str, dict[str, int]]
    """The width of each value, by its group and its name."""

    @property
    def words(self) -> int:
        return 1 + sum((width + 63) // 64 for group in self.groups.values() for width in group.values())


@dataclass(frozen=True)
class Layout:
    """All of a program's objects. The generated C refers to each by its position in these lists."""

    tables: list[TableLayout] = field(default_factory=list)
    arrays: list[ArrayLayout] = field(default_factory=list)
    params: list[ParamLayout] = field(default_factory=list)
    digests: list[DigestLayout] = field(default_factory=list)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Layout:
        """Rebuild a layout from the output of `dataclasses.asdict`."""

        def with_fields(item: dict[str, Any], key: str) -> dict[str, Any]:
            return {**item, key: [Field(**each) for each in item[key]]}

        def table(item: dict[str, Any]) -> TableLayout:
            nested = {
                "keys": [KeyField(**key) for key in item["keys"]],
                "actions": [ActionLayout(**with_fields(action, "params")) for action in item["actions"]],
                "default": Call(**item["default"]),
                "entries": [
                    FixedEntry([tuple(match) for match in entry["matches"]], Call(**entry["call"]))
                    for entry in item["entries"]
                ],
            }
            return TableLayout(**{**item, **nested})

        return cls(
            [table(item) for item in data["tables"]],
            [ArrayLayout(**with_fields(item, "fields")) for item in data["arrays"]],
            [ParamLayout(**item) for item in data["params"]],
            [DigestLayout(**with_fields(item, "fields")) for item in data["digests"]],
        )
