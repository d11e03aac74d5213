"""Converts between the values of core/protocol/messages.py and Thrift's binary encoding.

thriftpy2 reads the IDL and encodes. The decoder is ours: its C one believes every size that a message
claims, reads on past the end, and leaves None where a field is missing.
"""

from __future__ import annotations

import dataclasses
import functools
import struct
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import thriftpy2
from thriftpy2.protocol import TBinaryProtocolFactory
from thriftpy2.thrift import TType
from thriftpy2.transport import TMemoryBuffer

from distcache.core.protocol import messages

T = TypeVar("T")

IDL = thriftpy2.load(str(Path(__file__).parents[1] / "distcache.thrift"), module_name="distcache_thrift")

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
# The IDL's struct for each class of the messages, and the other way round.
STRUCTS: dict[type, Any] = {
    kind: getattr(IDL, _IDL_NAMES.get(kind, kind.__name__))
    for kind in vars(messages).values()
    if isinstance(kind, type) and dataclasses.is_dataclass(kind)
}
_CLASSES = {struct_: kind for kind, struct_ in STRUCTS.items()}

# The most values in one message. A value can take one byte there and a hundred in memory.
MAX_VALUES = 1 << 20
MAX_DEPTH = 16
_VERSION = 0x8001
_NUMBERS = {
    TType.BOOL: "?",
    TType.BYTE: "b",
    TType.I16: "h",
    TType.I32: "i",
    TType.I64: "q",
    TType.DOUBLE: "d",
}


class MalformedError(ValueError):
    """These bytes are not what the IDL describes."""


class MessageHeader(NamedTuple):
    """The header of a Thrift message."""

    method: str
    kind: int
    sequence: int


def to_thrift(value: Any) -> Any:
    """Return `value` with each message in it converted to the IDL's class."""
    if isinstance(value, str):
        return value.encode(errors="backslashreplace")
    if isinstance(value, list):
        return value if value and isinstance(value[0], int) else [to_thrift(item) for item in value]
    if isinstance(value, dict):
        return {key: to_thrift(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        return STRUCTS[type(value)](*map(to_thrift, vars(value).values()))
    return value


def encode(payload: Any, heading: MessageHeader | None = None) -> bytes:
    """Serialize an instance of one of the IDL's classes, after the message header if there is one."""
    writer = TBinaryProtocolFactory().get_protocol(TMemoryBuffer())
    if heading is not None:
        writer.write_message_begin(*heading)
    writer.write_struct(payload)
    return bytes(writer.trans.getvalue())


def pack(value: object) -> bytes:
    """Serialize a message for storage."""
    return encode(to_thrift(value))


def unpack(kind: type[T], data: bytes) -> T:
    """Parse what `pack` returned. Raises MalformedError."""
    return _build(kind, Reader(data).fields(STRUCTS[kind]))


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
        return MessageHeader(self._value(TType.STRING, TType.STRING, None, 0), kind, self._unpack(">i")[0])

    def fields(self, payload: Any, depth: int = 0) -> dict[str, Any]:
        """Read a struct of the IDL's class `payload`, and return its fields by name.

        Unknown fields come from a later release, and are skipped.
        """
        known = payload.thrift_spec if payload else {}
        found = {}
        while (sent := self._unpack("B")[0]) != TType.STOP:
            self._count(1)
            if (field := known.get(self._unpack(">h")[0])) is None:
                self._value(sent, None, None, depth + 1)
            else:
                found[field[1]] = self._value(sent, field[0], field[2] if len(field) > 3 else None, depth + 1)
        return found

    def _value(self, sent: int, wanted: int | None, detail: Any, depth: int) -> Any:
        """Read a value of type `sent`, which must match `wanted`. With nothing wanted, only skip it."""
        _check_type(sent, wanted)
        if sent in _NUMBERS:
            return self._unpack(">" + _NUMBERS[sent])[0]
        if sent == TType.STRING:
            data = self._unpack(f"{self._unpack('>I')[0]}s")[0]
            return data.decode(errors="replace") if wanted == TType.STRING else data
        if depth > MAX_DEPTH:
            raise MalformedError(f"it nests deeper than {MAX_DEPTH}")
        if sent == TType.STRUCT:
            found = self.fields(detail, depth)
            return _build(_CLASSES[detail], found) if detail in _CLASSES else found
        if sent in (TType.LIST, TType.SET):
            return self._list(_split(detail), depth + 1)
        if sent == TType.MAP:
            key, item = detail or (None, None)
            return self._map(_split(key), _split(item), depth + 1)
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

    def _unpack(self, layout: str) -> tuple[Any, ...]:
        try:
            values = struct.unpack_from(layout, self._data, self._at)
        except struct.error:
            raise MalformedError("it ends too soon") from None
        self._at += struct.calcsize(layout)
        return values


def _check_type(sent: int, wanted: int | None) -> None:
    if wanted is not None and sent != (TType.STRING if wanted == TType.BINARY else wanted):
        raise MalformedError(f"it has type {sent} where the IDL has {wanted}")


def _split(detail: Any) -> tuple[int | None, Any]:
    """Return an element's type and detail. The IDL gives a pair, or the type alone."""
    return detail if isinstance(detail, tuple) else (detail, None)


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
    spec = STRUCTS[kind].thrift_spec
    return [(field.name, spec[number][1]) for number, field in enumerate(dataclasses.fields(kind), 1)]


@functools.cache
def _without_default(kind: type) -> list[tuple[str, bool]]:
    """Return each field that has no default, and whether it may be None."""
    return [
        (field.name, str(field.type).endswith("| None"))
        for field in dataclasses.fields(kind)
        if field.default is field.default_factory is dataclasses.MISSING
    ]
