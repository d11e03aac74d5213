"""Prints the result of `distcache switch dump`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from distcache.cli import output
from distcache.cli.p4_text import call_text, fields_text, table_name
from distcache.control.dump import PORT_COUNTERS, PORTS, TableDump
from distcache.core.protocol.messages import TableSummary

_COUNTS = {"$COUNTER_SPEC_PKTS": "packets", "$COUNTER_SPEC_BYTES": "bytes"}
_PORT_COLUMNS = {
    PORTS: {
        "$PORT_NAME": "port",
        "$SPEED": "speed",
        "$FEC": "FEC",
        "$PORT_ENABLE": "enabled",
        "$PORT_UP": "up",
    },
    PORT_COUNTERS: {
        "$FramesReceivedOK": "rx ok",
        "$FramesReceivedAll": "rx all",
        "$OctetsReceived": "rx bytes",
        "$FramesTransmittedOK": "tx ok",
        "$FramesTransmittedAll": "tx all",
        "$OctetsTransmittedTotal": "tx bytes",
    },
}


def show_names(tables: Sequence[TableSummary], as_json: bool) -> None:
    if as_json:
        output.print_json({"tables": [{"name": t.name, "type": t.type, "size": t.size} for t in tables]})
    else:
        output.print_table(("table", "type", "size"), ((t.name, t.type, f"{t.size:,}") for t in tables))


def show(tables: Sequence[TableDump]) -> None:
    for table in tables:
        output.say(f"{table_name(table.name)}: {_extent(table)}")
        if table.name in _PORT_COLUMNS and table.entries:
            _show_ports(table.entries, _PORT_COLUMNS[table.name])
        else:
            for entry in table.entries:
                output.say(f"  {_entry_text(entry, is_cell=table.cells is not None)}")
            if table.default is not None:
                output.say(f"  default -> {call_text(table.default['action'], _data(table.default))}")
        output.say()
    if not all(table.complete or table.problem for table in tables):
        output.say("Not all was read. Name a table, and pass --all, --limit or --cells for more.")


def _extent(table: TableDump) -> str:
    if table.problem:
        return f"cannot be read: {table.problem}"
    shown = len(table.entries)
    if table.used is not None:
        cut = f", the first {shown:,} shown" * (not table.complete)
        return f"{table.used:,} of {table.size:,} entries in use{cut}"
    kind = f"{table.type.lower()} of {table.size:,} cell{'s' * (table.size > 1)}"
    if table.cells is None:
        return f"{kind}, none of them asked for"
    read = "" if table.complete else f", {table.cells[0]:,} to {table.cells[1]:,} read"
    return f"{kind}{read}{', all zero' * (not shown)}"


def _show_ports(entries: Sequence[Mapping[str, Any]], columns: Mapping[str, str]) -> None:
    def cell(value: object) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return (
            f"{value:,}"
            if isinstance(value, int)
            else str(value).removeprefix("BF_SPEED_").removeprefix("BF_FEC_TYP_")
        )

    rows = (
        [entry["key"]["$DEV_PORT"], *(cell(entry["data"].get(name, "")) for name in columns)]
        for entry in entries
    )
    output.print_table(("dev_port", *columns.values()), rows)


def _entry_text(entry: Mapping[str, Any], is_cell: bool) -> str:
    if is_cell:
        return f"[{next(iter(entry['key'].values()))}] {fields_text(_data(entry))}"
    key = {
        name.replace("$MATCH_PRIORITY", "priority"): match
        for name, match in entry["key"].items()
        if not (isinstance(match, dict) and match.get("mask") == 0)
    }
    return f"{fields_text(key)} -> {call_text(entry['action'], _data(entry))}"


def _data(entry: Mapping[str, Any]) -> dict[str, object]:
    return {
        _COUNTS.get(name) or (name.partition("_SPEC_")[2].lower() or name): value
        for name, value in entry["data"].items()
    }
