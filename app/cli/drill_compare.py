"""The command `distcache drill compare`."""

from __future__ import annotations

import itertools
from pathlib import Path

from distcache.cli import output
from distcache.core.text import printable
from distcache.drills.reporting import comparison, files
from distcache.drills.reporting.comparison import Row, Value
from distcache.drills.reporting.wording import amount


def compare(first: Path, second: Path, as_json: bool) -> None:
    """Print two reports side by side. Their verdicts do not affect the exit status."""
    rows = comparison.compare(files.load(first), files.load(second))
    if as_json:
        output.print_json({**comparison.document(rows), "first": str(first), "second": str(second)})
        return
    output.say(f"First:  {first}\nSecond: {second}\n")
    table = output.table("", "first", "second", "difference")
    for section, members in itertools.groupby(rows, lambda row: row.section):
        if table.row_count:
            table.add_row()
            table.add_row(section.capitalize(), style="bold")
        for row in members:
            cells = (row.name, _cell(row.first, row.unit), _cell(row.second, row.unit), _difference(row))
            table.add_row(*map(printable, cells))
    output.stdout.print(table)


def _cell(value: Value, unit: str) -> str:
    return value if isinstance(value, str) else amount(value, unit, "-")


def _difference(row: Row) -> str:
    if row.first == row.second or None in (row.first, row.second):
        return ""
    if row.difference is None:
        return "differs"
    change = f"{'+' * (row.difference > 0)}{amount(row.difference, row.unit)}"
    return change if row.percent is None else f"{change} ({row.percent:+,.0f}%)"
