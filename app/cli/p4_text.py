"""Writes the names and values of a P4 program's tables for a person, for traces and dumps."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Mapping

from distcache.core.protocol.wire import Op
from distcache.p4_16.constants import name_of

# The families of constants in the P4, by the name of a field that holds one.
_FAMILIES = {
    "task": "TASK",
    "role": "ROLE",
    "copy": "COPY",
    "refusal": "REFUSAL",
    "sender": "SENDER",
    "way": "WAY",
    "which": "WAY",
}
_ADDRESSES = ("address", "destination", "client", "source_address", "host_address", "gateway")
_MACS = ("source", "next_hop", "identity", "id", "gateway")
_HEXADECIMAL = ("digest0", "digest1", "digest2", "digest3", "stamp")


def table_name(name: str) -> str:
    return re.sub(r"^pipe\.Ingress\w*\.", "", name)


def short(name: str) -> str:
    """Return the last part of a field's or an action's name. A header's validity keeps the header's."""
    return ".".join(name.split(".")[-2 if name.endswith("$valid") else -1 :])


def holds_values(table: str) -> bool:
    """Return whether a table or register is part of the store of users' values."""
    return table_name(table).startswith("values.")


def value_text(field: str, value: object) -> str:
    """Return a value as it reads best in a field of this name. A dump has lists and matches too."""
    name = short(field)
    match value:
        case {"value": int(bits), "mask": int(mask)}:
            return f"{value_text(field, bits)}&{mask:#x}"
        case {"value": int(bits), "length": int(length)}:
            return f"{value_text(field, bits)}/{length}"
        case {"low": low, "high": high}:
            return f"{low}..{high}"
        case list():
            return f"[{' '.join(value_text(field, item) for item in value)}]"
        case bool() | str():
            return str(value)
        case int() if name in _FAMILIES:
            return name_of(_FAMILIES[name], value)
        case int() if name == "op" and value in set(Op):
            return Op(value).name
        case int() if name in _ADDRESSES and value < 1 << 32:
            return str(ipaddress.IPv4Address(value))
        case int() if name in _MACS and value < 1 << 48:
            return value.to_bytes(6, "big").hex(":")
        case int() if name in _HEXADECIMAL:
            return f"{value:#x}"
        case float():
            return f"{value:g}"
    return str(value)


def fields_text(fields: Mapping[str, object]) -> str:
    """Return `name=value` for each field. The one field of a plain register needs no name."""
    return " ".join(
        ("" if short(name) == "f1" else f"{short(name)}=") + value_text(name, value)
        for name, value in fields.items()
    )


def call_text(action: str | None, data: Mapping[str, object]) -> str:
    return fields_text(data) if action is None else f"{short(action)}({fields_text(data)})"
