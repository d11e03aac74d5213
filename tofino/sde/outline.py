"""Summarizes a bfrt.json in one line for each table and digest, with every name, type and width."""

from __future__ import annotations

from typing import Any

Json = dict[str, Any]

# The compiler adds these to every program, for debugging and tuning. DistCache uses none.
_SERVICE_TABLES = ("Snapshot", "TblDbgCnt", "LogDbgCnt", "DynHash", "ParserValueSet")


def outline(schema: Json) -> dict[str, str]:
    tables = {
        table["name"]: _table(table)
        for table in schema["tables"]
        if not table["table_type"].startswith(_SERVICE_TABLES)
    }
    digests = {each["name"]: f"Digest ({_fields(each['fields'])})" for each in schema["learn_filters"]}
    return dict(sorted({**tables, **digests}.items()))


def _table(table: Json) -> str:
    parts = [f"{table['table_type']}[{table['size']}]"]
    parts += [f"{side} ({_fields(table[side])})" for side in ("key", "data") if table[side]]
    for action in table.get("action_specs", []):
        scope = "" if action["action_scope"] == "TableAndDefault" else f"{action['action_scope']} "
        parts.append(f"{scope}{action['name']}({_fields(action['data'])})")
    if table.get("has_const_default_action"):
        parts.append("const default")
    return "; ".join([*parts, *table["attributes"], *table["supported_operations"]])


def _fields(fields: list[Json]) -> str:
    return ", ".join(_field(field.get("singleton", field)) for field in fields)


def _field(field: Json) -> str:
    kind = field["type"]
    name = f"bit<{kind['width']}>" if kind["type"] == "bytes" else kind["type"]
    if "choices" in kind:
        name += f"<{'|'.join(kind['choices'])}>"
    if field["repeated"]:
        name += "[]"
    return f"{field['name']}: {name} {field.get('match_type', '')}".rstrip()
