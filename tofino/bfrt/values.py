"""Check a caller's keys and data against the schema, before anything is sent."""

from __future__ import annotations

from collections.abc import Sequence

from distcache.tofino.bfrt.schema import PRIORITY, Field, Kind, Table
from distcache.tofino.bfrt.status import invalid, unimplemented
from distcache.tofino.driver import Data, Key, Prefix, Range, Ternary, Value

Match = int | str | Ternary | Prefix | Range

_LARGEST_FLOAT = 3.4e38


def check_key(table: Table, key: Key) -> Key:
    """Validate a key, and return it with each plain number turned into its field's kind of match.

    The switch takes a missing field as zero, and a missing key as "every entry". So only the priority and
    the fields where zero means "anything" may be left out.
    """
    if not key:
        raise invalid(f"an entry of {table.name} needs a key")
    checked = {name: _match(table.key.named(name), value) for name, value in key.items()}
    if len(checked) < len(table.key):
        for field in table.key:
            if (
                field.name not in key
                and field.name != PRIORITY
                and field.match not in ("Ternary", "Optional")
            ):
                raise invalid(f"the key of {table.name} lacks {field.name}")
    return checked


def check_data(table: Table, action: str | None, data: Data) -> Data:
    fields = table.fields(action)
    return {name: _value(fields.named(name), value) for name, value in data.items()}


def _number(field: Field, value: object) -> int:
    if not isinstance(value, int):
        raise invalid(f"{field.name} takes a number, not {value!r}")
    if value >> field.bits:
        raise invalid(f"{value} does not fit the {field.bits} unsigned bits of {field.name}")
    return int(value)


def _string(field: Field, value: object) -> str:
    if not isinstance(value, str):
        raise invalid(f"{field.name} takes a string, not {value!r}")
    if field.choices and value not in field.choices:
        raise invalid(f"{field.name} is one of {', '.join(field.choices)}, not {value!r}")
    return value


def _match(field: Field, value: Match) -> Match:
    if field.match in ("Exact", "Optional"):
        return _string(field, value) if field.kind is Kind.STRING else _number(field, value)
    match field.match, value:
        case "Ternary", int(number):
            return Ternary(_number(field, number), (1 << field.bits) - 1)
        case "Ternary", Ternary(number, mask):
            return Ternary(_number(field, number), _number(field, mask))
        case "LPM", int(number):
            return Prefix(_number(field, number), field.bits)
        case "LPM", Prefix(number, length) if 0 <= length <= field.bits:
            return Prefix(_number(field, number), length)
        case "Range", int(number):
            return Range(_number(field, number), number)
        case "Range", Range(low, high) if low <= high:
            return Range(_number(field, low), _number(field, high))
    raise invalid(f"{value!r} is not a {field.match} match on the {field.bits} bits of {field.name}")


def _value(field: Field, value: Value) -> Value:
    kind = field.kind
    if kind is Kind.NUMBER:
        return _number(field, value)
    if kind is Kind.STRING:
        return _string(field, value)
    if kind is Kind.BOOL and value in (False, True):
        return bool(value)
    if kind is Kind.FLOAT and isinstance(value, int | float) and abs(value) < _LARGEST_FLOAT:
        return float(value)
    if kind is Kind.NUMBERS and isinstance(value, Sequence):
        return [_number(field, item) for item in value]
    if kind is Kind.BOOLS and isinstance(value, Sequence) and all(item in (False, True) for item in value):
        return [bool(item) for item in value]
    if kind is Kind.OTHER:
        raise unimplemented(f"the type of {field.name} is not supported")
    raise invalid(f"{value!r} does not suit {field.name}, whose type is {kind.name.lower()}")
