"""Finds the delimiter and the header of delimited text, from its first lines."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from distcache.clients.workloads.traces import cells

# The header and the first request lie within this many rows.
_PREAMBLE = 20

Row = list[str]


@dataclass(frozen=True)
class Sample:
    """The start of a table."""

    delimiter: str
    header: Row | None
    rows: list[Row]
    """Those that hold requests."""
    lines_above: int
    """How many lines come before the first of them."""
    titles: int
    """How many of those lines are neither blank nor the header."""

    @property
    def width(self) -> int:
        return len(self.header) if self.header else max(map(len, self.rows), default=0)

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows]


def of(lines: Sequence[str]) -> Sample | None:
    """Return the lines as a table, or None if no delimiter splits most of them."""
    filled = [line for line in lines if line.strip()]
    tables = {}
    for delimiter in cells.DELIMITERS:
        rows = [cells.split(line, delimiter) for line in filled]
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            tables[delimiter] = rows
    if not tables:
        return None
    return split_by(lines, max(tables, key=lambda delimiter: _plausibility(tables[delimiter])))


def _plausibility(rows: list[Row]) -> tuple[bool, int]:
    """Rate a way to split: by whether the first row names a column, then by its numbers and operations."""
    words = [cell.strip().lower() for row in rows for cell in row]
    typed = sum(cells.is_number(word) or word in cells.COMMON_OPS for word in words)
    named = len(rows[0]) == len(rows[-1]) and any(map(cells.is_known_name, rows[0]))
    return named, round(typed / len(rows))


def split_by(lines: Sequence[str], delimiter: str) -> Sample:
    numbered = [(n, cells.trimmed(cells.split(line, delimiter))) for n, line in enumerate(lines)]
    numbered = [(n, row) for n, row in numbered if row]
    rows = [row for _, row in numbered]
    first = _first_request(rows)
    width = statistics.mode(map(len, rows[first:])) if rows[first:] else 1
    above = [cells.trimmed(cells.split(lines[n].lstrip("#"), delimiter)) for n, _ in numbered[:first]]
    above = [row for row in reversed(above) if not any(map(cells.is_number, row))]
    named = (row for row in above if len(row) >= width and any(map(cells.is_known_name, row)))
    header = next(named, None) or next((row for row in above if len(row) == width), None)
    lines_above = numbered[first][0] if rows[first:] else len(lines)
    requests = [row for row in rows[first:] if row != header]
    return Sample(delimiter, header, requests, lines_above, first - bool(header))


def _first_request(rows: list[Row]) -> int:
    """Return the index of the first row that has the shape of the later ones, and is no header."""
    later = rows[len(rows) // 2 :]
    if not later:
        return 0
    width = statistics.mode(map(len, later))
    numeric = [
        index
        for index in range(width)
        if 10 * sum(any(map(cells.is_number, row[index : index + 1])) for row in later) > 9 * len(later)
    ]
    for position, row in enumerate(rows[:_PREAMBLE]):
        if _is_header(row) and len(row) >= len(later[0]):
            continue
        # A damaged request is no title, so that it is refused and not left out.
        if any(cell.startswith('"') for cell in row):
            return position
        fits = [index < len(row) and cells.is_number(row[index]) for index in numeric]
        is_comment = row[0].startswith("#") and (len(row) != width or row[0] == "#")
        if len(row) >= min(2, width) and not is_comment and 2 * sum(fits) >= len(fits):
            return position
    return len(rows) if len(rows) <= _PREAMBLE and any(map(_is_header, rows)) else 0


def _is_header(row: Row) -> bool:
    is_data = any(cells.is_number(cell) or cell.lower() in cells.COMMON_OPS for cell in row)
    return not is_data and any(map(cells.is_known_name, row))
