"""Converts table keys and data to and from protobuf messages, for the driver and the software switch alike.

Encoding trusts its input, which has been checked. Decoding refuses what bf_switchd refuses.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from distcache.tofino.bfrt.columns import Columns
from distcache.tofino.bfrt.messages import Message
from distcache.tofino.bfrt.schema import DigestType, Field, Index, Kind, Table
from distcache.tofino.bfrt.status import invalid
from distcache.tofino.bfrt.values import Match
from distcache.tofino.driver import Data, Digest, Entry, Key, Prefix, Range, Ternary, Value


def encode_key(table: Table, key: Key, out: Message) -> None:
    """Fill a TableKey."""
    for name, value in key.items():
        field = table.key.named(name)
        size = field.size
        item = out.fields.add()
        item.field_id = field.id
        if isinstance(value, int):
            if field.match == "Optional":
                item.optional.value, item.optional.is_valid = value.to_bytes(size, "big"), True
            else:
                item.exact.value = value.to_bytes(size, "big")
        elif isinstance(value, str):
            item.exact.value = value.encode()
        elif isinstance(value, Ternary):
            item.ternary.value = value.value.to_bytes(size, "big")
            item.ternary.mask = value.mask.to_bytes(size, "big")
        elif isinstance(value, Prefix):
            item.lpm.value, item.lpm.prefix_len = value.value.to_bytes(size, "big"), value.length
        else:
            item.range.low, item.range.high = (
                value.low.to_bytes(size, "big"),
                value.high.to_bytes(size, "big"),
            )


def encode_data(table: Table, action: str | None, data: Data, out: Message) -> None:
    """Fill a TableData."""
    out.action_id = 0 if action is None else table.actions.named(action).id
    _encode_fields(table.fields(action), data, out)


def encode_digest(digest_type: DigestType, digest: Digest, out: Message) -> None:
    """Fill one TableData of a DigestList."""
    _encode_fields(digest_type.fields, digest.fields, out)


def _encode_fields(fields: Index[Field], data: Data, out: Message) -> None:
    add = out.fields.add
    value: Any
    for name, value in data.items():
        field = fields.named(name)
        if field.kind is Kind.NUMBER:
            # A register that was read repeats its field, once for each pipe.
            for number in (value,) if isinstance(value, int) else value:
                item = add()
                item.field_id, item.stream = field.id, number.to_bytes(field.size, "big")
        elif field.kind in (Kind.NUMBERS, Kind.BOOLS):
            array = getattr(add(field_id=field.id), field.kind.value)
            array.SetInParent()
            array.val.extend(value)
        else:
            setattr(add(field_id=field.id), field.kind.value, value)


def _number(field: Field, raw: bytes) -> int:
    if len(raw) != field.size:
        raise invalid(f"{field.name} is {field.size} byte(s) long, not {len(raw)}")
    value = int.from_bytes(raw, "big")
    if value >> field.bits:
        raise invalid(f"{value} does not fit the {field.bits} bits of {field.name}")
    return value


def decode_key(table: Table, message: Message) -> Key:
    """Read a TableKey. An optional field that is not valid is left out."""
    key: dict[str, Match] = {}
    for item in message.fields:
        field = table.key.with_id(item.field_id)
        match = item.WhichOneof("match_type")
        if match != field.match.lower():
            raise invalid(f"{field.name} takes a match of kind {field.match}, not {match}")
        if match == "exact":
            raw = item.exact.value
            key[field.name] = (
                raw.decode(errors="replace") if field.kind is Kind.STRING else _number(field, raw)
            )
        elif match == "ternary":
            key[field.name] = Ternary(_number(field, item.ternary.value), _number(field, item.ternary.mask))
        elif match == "lpm":
            if not 0 <= item.lpm.prefix_len <= field.bits:
                raise invalid(f"{field.name} has no prefix of {item.lpm.prefix_len} bits")
            key[field.name] = Prefix(_number(field, item.lpm.value), item.lpm.prefix_len)
        elif match == "range":
            key[field.name] = Range(_number(field, item.range.low), _number(field, item.range.high))
        elif item.optional.is_valid:
            key[field.name] = _number(field, item.optional.value)
    return key


def decode_entry(table: Table, message: Message, *, was_read: bool) -> Entry:
    """Read a TableEntry. In one that `was_read` from a switch, register fields are lists."""
    body = message.data
    action = table.actions.with_id(body.action_id) if body.action_id else None
    fields = table.data if action is None else action.fields
    data: dict[str, Any] = {}
    for item in body.fields:
        field = fields.with_id(item.field_id)
        value = _decode_value(field, item)
        if value is None:
            continue
        if was_read and field.per_pipe:
            data.setdefault(field.name, []).append(value)
        else:
            data[field.name] = value
    return Entry(decode_key(table, message.key), data, None if action is None else action.name)


def decode_cells(table: Table, first: Message, columns: Columns) -> list[Entry]:
    """Build the entries of an array that was read as columns. `first` is the response's first TableEntry."""
    index_name = next(iter(table.key)).name
    by_field: dict[Field, list[Sequence[int]]] = {}
    for item, column in zip(first.data.fields, columns[1:], strict=True):
        by_field.setdefault(table.data.with_id(item.field_id), []).append(column)
    cells: list[dict[str, Value]] = [{} for _ in columns[0]]
    for field, pipes in by_field.items():
        values: Iterable[Value] = map(list, zip(*pipes, strict=True)) if field.per_pipe else pipes[0]
        for cell, value in zip(cells, values, strict=True):
            cell[field.name] = value
    return [Entry({index_name: index}, cell) for index, cell in zip(columns[0], cells, strict=True)]


def _decode_value(field: Field, item: Message) -> Value | None:
    """Decode one DataField, or return None if it is empty, as bf_switchd leaves one that it does not know."""
    carried = item.WhichOneof("value")
    if carried == "stream" and field.kind is Kind.NUMBER:
        return _number(field, item.stream)
    if carried is None or field.kind is Kind.OTHER:
        return None
    if carried != field.kind.value:
        raise invalid(f"{field.name} travels as {field.kind.value}, not {carried}")
    value: Any = getattr(item, carried)
    return list(value.val) if field.kind in (Kind.NUMBERS, Kind.BOOLS) else value


def decode_digests(digest_type: DigestType, message: Message) -> list[Digest]:
    """Read a DigestList."""
    field = digest_type.fields.with_id
    return [
        Digest(
            digest_type.name,
            {field(item.field_id).name: int.from_bytes(item.stream, "big") for item in record.fields},
        )
        for record in message.data
    ]
