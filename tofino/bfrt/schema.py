"""Parses a switch's bfrt.json documents into descriptions of its tables and digests."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, Generic, Protocol, TypeVar

from distcache.tofino.bfrt.status import not_found
from distcache.tofino.driver import DriverError

Json = Mapping[str, Any]

PRIORITY = "$MATCH_PRIORITY"
COUNTER_PACKETS = "$COUNTER_SPEC_PKTS"
COUNTER_BYTES = "$COUNTER_SPEC_BYTES"


class Kind(Enum):
    """The type of a field on the wire. Each value names the member of DataField that carries it."""

    NUMBER = "stream"
    BOOL = "bool_val"
    FLOAT = "float_val"
    STRING = "str_val"
    NUMBERS = "int_arr_val"
    BOOLS = "bool_arr_val"
    OTHER = "other"  # Containers and lists of strings, which no table that we use has.


@dataclass(frozen=True, slots=True)
class Field:
    """A key field or data field of a table, or a field of a digest."""

    id: int
    name: str
    kind: Kind
    bits: int
    size: int  # A number is exactly this many bytes on the wire.
    match: str  # Exact, Ternary, LPM, Range or Optional for a key field; otherwise empty.
    choices: tuple[str, ...]
    read_only: bool
    per_pipe: bool  # Register data, which is read as one value for each pipe.


class _Named(Protocol):
    @property
    def id(self) -> int: ...
    @property
    def name(self) -> str: ...


T = TypeVar("T", bound=_Named)


class Index(Generic[T]):
    """Looks items up by name, as callers give them, or by id, as on the wire. A miss is NOT_FOUND."""

    def __init__(self, what: str, items: Iterable[T]) -> None:
        self._what = what
        self._by_name = {item.name: item for item in items}
        self._by_id = {item.id: item for item in self._by_name.values()}

    def __iter__(self) -> Iterator[T]:
        return iter(self._by_name.values())

    def __len__(self) -> int:
        return len(self._by_name)

    def __contains__(self, name: str) -> bool:
        return name in self._by_name

    def named(self, name: str) -> T:
        try:
            return self._by_name[name]
        except KeyError:
            ending = "." + name.rpartition(".")[2]
            close = [known for known in self._by_name if f".{known}".endswith(ending)]
            hint = f"; did you mean {close[0]}?" if close else ""
            raise not_found(f"there is no {self._what} named {name}{hint}") from None

    def with_id(self, number: int) -> T:
        try:
            return self._by_id[number]
        except KeyError:
            raise not_found(f"there is no {self._what} with id {number}") from None


@dataclass(frozen=True, slots=True)
class Action:
    """An action of a table, with the data fields that an entry with this action has."""

    id: int
    name: str
    scope: str  # TableAndDefault, TableOnly or DefaultOnly.
    parameters: tuple[Field, ...]
    fields: Index[Field]  # The parameters, then the table's own data fields.


@dataclass(frozen=True, slots=True)
class Table:
    """The description of a table in bfrt.json, where registers, counters and ports are tables too."""

    id: int
    name: str
    type: str
    size: int
    key: Index[Field]
    data: Index[Field]
    actions: Index[Action]
    operations: tuple[str, ...]

    def fields(self, action: str | None) -> Index[Field]:
        return self.data if action is None else self.actions.named(action).fields


@dataclass(frozen=True, slots=True)
class DigestType:
    """The fields of one kind of digest, which bfrt.json calls a learn filter."""

    id: int
    name: str
    fields: Index[Field]


@dataclass(frozen=True, slots=True)
class Schema:
    """All the tables and digest types of a switch."""

    tables: Index[Table]
    digests: Index[DigestType]


def parse_schema(*documents: bytes | str) -> Schema:
    """Merge bfrt.json documents: a program's, and that of the chip's fixed tables."""
    try:
        parsed = [json.loads(document) for document in documents]
        return Schema(
            Index("table", (_table(table) for one in parsed for table in one["tables"])),
            Index("digest", (_digest(digest) for one in parsed for digest in one.get("learn_filters", ()))),
        )
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise DriverError(f"the switch's bfrt.json is malformed: {error!r}") from error


_BITS = {
    "uint8": 8,
    "uint16": 16,
    "uint32": 32,
    "uint64": 64,
    "int8": 8,
    "int16": 16,
    "int32": 32,
    "int64": 64,
}
_KINDS = {"bool": Kind.BOOL, "float": Kind.FLOAT, "string": Kind.STRING, "enum": Kind.STRING}
_REPEATED = {Kind.NUMBER: Kind.NUMBERS, Kind.BOOL: Kind.BOOLS}
_REGISTER_DATA = {"name": "$bfrt_field_class", "value": "register_data"}


def _field(spec: Json, read_only: bool = False) -> Field:
    described = spec.get("type") or {}
    bits = int(described.get("width", _BITS.get(described.get("type", ""), 0)))
    kind = _KINDS.get(described.get("type", ""), Kind.NUMBER if bits else Kind.OTHER)
    per_pipe = _REGISTER_DATA in spec.get("annotations", ())
    if spec.get("repeated") and not per_pipe:
        kind = _REPEATED.get(kind, Kind.OTHER)
    match = spec.get("match_type", "")
    return Field(
        id=spec["id"],
        name=spec["name"],
        kind=kind,
        bits=bits,
        size=(bits + 7) // 8,
        match="Exact" if match == "ATCAM" else match,
        choices=tuple(described.get("choices", ())),
        read_only=read_only,
        per_pipe=per_pipe,
    )


def _data_fields(specs: Iterable[Json]) -> tuple[Field, ...]:
    return tuple(
        _field(inner, bool(spec.get("read_only")))
        for spec in specs
        for inner in spec.get("oneof") or [spec.get("singleton", spec)]
    )


def _table(spec: Json) -> Table:
    name = spec["name"]
    data = _data_fields(spec["data"])
    actions = []
    for action in spec.get("action_specs", ()):
        parameters = _data_fields(action["data"])
        fields = Index(f"data field of {action['name']} in {name}", parameters + data)
        scope = action.get("action_scope", "TableAndDefault")
        actions.append(Action(action["id"], action["name"], scope, parameters, fields))
    return Table(
        id=spec["id"],
        name=name,
        type=spec["table_type"],
        size=spec["size"],
        key=Index(f"key field of {name}", map(_field, spec["key"])),
        data=Index(f"data field of {name}", data),
        actions=Index(f"action of {name}", actions),
        operations=tuple(spec.get("supported_operations", ())),
    )


def _digest(spec: Json) -> DigestType:
    return DigestType(
        spec["id"], spec["name"], Index(f"field of {spec['name']}", _data_fields(spec["fields"]))
    )
