"""The command `distcache drill compare`."""

from __future__ import annotations

import itertools
from pathlib import Path

from distcache.cli import output
from distcache.drills.reporting import comparison, files
from distcache.drills.reporting.comparison import Row, Value
from distcache.drills.reporting.wording import amount


def compare(first: Path, second: Path, as_json: bool) -> None:
    """Print two reports side by side. Their verdicts do not affect the exit status."""
    rows = comparison.compare(files.load(first), files.load(second))
    if as_json:
        output.print_json({**comparison.document(rows), "first": str(first), "second": str(second)})
        return
    output.say(f"First:  {first}\nSecond: {second}")
    for section, members in itertools.groupby(rows, lambda row: row.section):
        output.say()
        output.print_table(
            (section, "first", "second", "difference"),
            ((r.name, _cell(r.first, r.unit), _cell(r.second, r.unit), _difference(r)) for r in members),
        )


def _cell(value: Value, unit: str) -> str:
    return value if isinstance(value, str) else amount(value, unit, "-")


def _difference(row: Row) -> str:
    if row.first == row.second or None in (row.first, row.second):
        return ""
    if row.difference is None:
        return "differs"
    unit = "points" if row.unit == "%" else row.unit
    change = f"{'+' * (row.difference > 0)}{amount(row.difference, unit)}"
    return change if row.percent is None else f"{change} ({row.percent:+,.0f}%)"
