"""Converts between the values of core/protocol/messages/ and Thrift's binary encoding.

It does not use thriftpy2's codec, which is slow to import. Its C decoder also believes every size that a
message claims, reads on past the end, and leaves None where a field is missing.
"""

from __future__ import annotations

import dataclasses
import functools
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar, cast

from distcache.core.protocol import messages
from distcache.core.runtime import thrift_idl as idl

T = TypeVar("T")

# The IDL keeps its released names. These are the structs whose classes have other ones.
_IDL_NAMES = {
    messages.Target: "Heir",
    messages.Migration: "Handover",
    messages.IncomingMigration: "Arrival",
    messages.Batch: "Parcel",
    messages.DirectoryEntry: "Holding",
    messages.LoadReport: "Survey",
    messages.ReplicaSet: "Spread",
    messages.AdmissionStatus: "Standing",
}
# The name of the IDL's struct for each class of the messages, and the other way round.
STRUCTS: dict[type, str] = {
    kind: _IDL_NAMES.get(kind, kind.__name__)
    for kind in vars(messages).values()
    if isinstance(kind, type) and dataclasses.is_dataclass(kind)
}
_CLASSES = {struct_: kind for kind, struct_ in STRUCTS.items()}

# The messages that are sent or stored by the dozen, and are mostly those of the last time.
_RECURRING = frozenset((messages.CachePeer, messages.Hop, messages.Port, messages.ProbePath, messages.Server))

# The most values in one message. A value can take one byte there and a hundred in memory.
MAX_VALUES = 1 << 20
MAX_DEPTH = 16
_VERSION = 0x8001
_NUMBERS = {idl.BOOL: "?", idl.BYTE: "b", idl.I16: "h", idl.I32: "i", idl.I64: "q", idl.DOUBLE: "d"}
_NUMBER_STRUCTS = {code: struct.Struct(">" + letter) for code, letter in _NUMBERS.items()}
_BYTE, _FIELD_NUMBER, _LENGTH = struct.Struct("B"), struct.Struct(">h"), struct.Struct(">I")
# The type of a value that is only skipped.
_UNKNOWN = (None, None)
_CUT_SHORT = "it ends too soon"
# The kinds of a message.
CALL, REPLY, EXCEPTION = 1, 2, 3


class MalformedError(ValueError):
    """These bytes are not what the IDL describes."""


class MessageHeader(NamedTuple):
    """The header of a Thrift message."""

    method: str
    kind: int
    sequence: int


def encode(name: str, values: Mapping[str, Any], heading: MessageHeader | None = None) -> bytes:
    """Serialize the IDL's struct of that name, after the message header if there is one.

    A field that `values` lacks has the IDL's default.
    """
    out = bytearray()
    if heading is not None:
        out += struct.pack(">HxB", _VERSION, heading.kind)
        _write(out, heading.method, idl.STRING, None)
        _write(out, heading.sequence, idl.I32, None)
    _write(out, values, idl.STRUCT, name)
    return bytes(out)


def pack(value: object) -> bytes:
    """Serialize a message for storage."""
    out = bytearray()
    _write_struct(out, value, STRUCTS[type(value)])
    return bytes(out)


_pack_recurring = functools.lru_cache(maxsize=8192)(pack)


def unpack(kind: type[T], data: bytes) -> T:
    """Parse what `pack` returned. Raises MalformedError."""
    return _build(kind, Reader(data).fields(STRUCTS[kind]))


def _write(out: bytearray, value: Any, code: int, detail: Any) -> None:
    if code in _NUMBERS:
        out += _NUMBER_STRUCTS[code].pack(value if code == idl.DOUBLE else int(value))
    elif code in (idl.STRING, idl.BINARY):
        data = value.encode(errors="backslashreplace") if isinstance(value, str) else value
        out += _LENGTH.pack(len(data))
        out += data
    elif code == idl.STRUCT:
        if type(value) in _RECURRING:
            out += _pack_recurring(value)
        else:
            _write_struct(out, value, detail)
    elif code == idl.MAP:
        out += struct.pack(">BBi", _on_the_wire(detail[0][0]), _on_the_wire(detail[1][0]), len(value))
        for key, item in value.items():
            _write(out, key, *detail[0])
            _write(out, item, *detail[1])
    else:
        out += struct.pack(">Bi", _on_the_wire(detail[0]), len(value))
        if detail[0] in _NUMBERS:
            out += struct.pack(f">{len(value)}{_NUMBERS[detail[0]]}", *value)
        else:
            for item in value:
                _write(out, item, *detail)


def _write_struct(out: bytearray, value: Any, name: str) -> None:
    if isinstance(value, dict):
        items = [value.get(field, default) for field, _, default in idl.STRUCTS[name].values()]
    else:
        items = list(vars(value).values())
    for (field_header, (code, detail)), item in zip(_field_headers(name), items, strict=True):
        if item is not None:
            out += field_header
            _write(out, item, code, detail)
    out.append(idl.STOP)


@functools.cache
def _field_headers(name: str) -> list[tuple[bytes, idl.Type]]:
    """Return the bytes that precede each field of a struct, with the field's type."""
    fields = idl.STRUCTS[name].items()
    return [(struct.pack(">Bh", _on_the_wire(kind[0]), number), kind) for number, (_, kind, _) in fields]


def _on_the_wire(code: int) -> int:
    return idl.STRING if code == idl.BINARY else code


class Reader:
    """Decodes Thrift's binary protocol from untrusted bytes. It raises only MalformedError."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0
        self._values = 0

    def header(self) -> MessageHeader:
        version, kind = self._unpack(">HxB")
        if version != _VERSION:
            raise MalformedError("this is not Thrift's strict binary protocol")
        return MessageHeader(self._value(idl.STRING, idl.STRING, None, 0), kind, self._unpack(">i")[0])

    def fields(self, name: str | None, depth: int = 0) -> dict[str, Any]:
        """Read the IDL's struct of that name, and return its fields by name.

        Unknown fields come from a later release, and are skipped.
        """
        known = idl.STRUCTS[name] if name else {}
        found = {}
        while (sent := self._number(_BYTE)) != idl.STOP:
            self._count(1)
            if (field := known.get(self._number(_FIELD_NUMBER))) is None:
                self._value(sent, None, None, depth + 1)
            else:
                found[field[0]] = self._value(sent, *field[1], depth + 1)
        return found

    def _value(self, sent: int, wanted: int | None, detail: Any, depth: int) -> Any:
        """Read a value of type `sent`, which must match `wanted`. With nothing wanted, only skip it."""
        if sent != wanted:
            _check_type(sent, wanted)
        if sent in _NUMBERS:
            return self._number(_NUMBER_STRUCTS[sent])
        if sent == idl.STRING:
            size = self._number(_LENGTH)
            if len(data := bytes(self._data[self._at : self._at + size])) < size:
                raise MalformedError(_CUT_SHORT)
            self._at += size
            return data.decode(errors="replace") if wanted == idl.STRING else data
        if depth > MAX_DEPTH:
            raise MalformedError(f"it nests deeper than {MAX_DEPTH}")
        if sent == idl.STRUCT:
            found = self.fields(detail, depth)
            return _build(_CLASSES[detail], found) if detail in _CLASSES else found
        if sent in (idl.LIST, idl.SET):
            return self._list(detail or _UNKNOWN, depth + 1)
        if sent == idl.MAP:
            key, item = detail or (_UNKNOWN, _UNKNOWN)
            return self._map(key, item, depth + 1)
        raise MalformedError(f"there is no type {sent}")

    def _list(self, item: tuple[int | None, Any], depth: int) -> list[Any]:
        sent, size = self._unpack(">BI")
        self._count(size)
        if sent in _NUMBERS:
            _check_type(sent, item[0])
            return list(self._unpack(f">{size}{_NUMBERS[sent]}"))
        return [self._value(sent, *item, depth) for _ in range(size)]

    def _map(self, key: tuple[int | None, Any], item: tuple[int | None, Any], depth: int) -> dict[Any, Any]:
        sent_key, sent_item, size = self._unpack(">BBI")
        self._count(2 * size)
        pairs = [
            (self._value(sent_key, *key, depth), self._value(sent_item, *item, depth)) for _ in range(size)
        ]
        return {} if key[0] is None else dict(pairs)

    def _count(self, values: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise MalformedError(f"it has more than {MAX_VALUES} values")

    def _number(self, layout: struct.Struct) -> Any:
        try:
            (number,) = layout.unpack_from(self._data, self._at)
        except struct.error:
            raise MalformedError(_CUT_SHORT) from None
        self._at += layout.size
        return number

    def _unpack(self, layout: str) -> tuple[Any, ...]:
        try:
            values = struct.unpack_from(layout, self._data, self._at)
        except struct.error:
            raise MalformedError(_CUT_SHORT) from None
        self._at += struct.calcsize(layout)
        return values


def _check_type(sent: int, wanted: int | None) -> None:
    if wanted is not None and sent != _on_the_wire(wanted):
        raise MalformedError(f"it has type {sent} where the IDL has {wanted}")


def _build(kind: type[T], by_idl_name: dict[str, Any]) -> T:
    """Make a message from the fields that were sent."""
    found = {
        ours: by_idl_name[theirs] for ours, theirs in _field_names(cast(type, kind)) if theirs in by_idl_name
    }
    for name, may_be_none in _without_default(cast(type, kind)):
        if name not in found:
            if not may_be_none:
                raise MalformedError(f"{kind.__name__} lacks {name}")
            found[name] = None
    return kind(**found)


@functools.cache
def _field_names(kind: type) -> list[tuple[str, str]]:
    """Return each field's name in the class and in the IDL."""
    spec = idl.STRUCTS[STRUCTS[kind]]
    return [(field.name, spec[number][0]) for number, field in enumerate(dataclasses.fields(kind), 1)]


@functools.cache
def _without_default(kind: type) -> list[tuple[str, bool]]:
    """Return each field that has no default, and whether it may be None."""
    return [
        (field.name, str(field.type).endswith("| None"))
        for field in dataclasses.fields(kind)
        if field.default is field.default_factory is dataclasses.MISSING
    ]
