"""Reads delimited text, of which Twitter's and CacheLib's traces are two layouts."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, repeat
from typing import TypeVar

from distcache.clients.workloads.traces import cells, columns
from distcache.clients.workloads.traces.model import Column, Format, OpenTrace, Request, Source
from distcache.clients.workloads.traces.sample import Sample
from distcache.core.errors import ConfigError
from distcache.core.protocol import wire
from distcache.core.protocol.wire import Op

T = TypeVar("T")

_ABSENT = ("", "-", "na", "n/a", "nan", "null", "none")
_MOST_REPEATS = 10**9
_cached = functools.lru_cache(maxsize=4096)


class _RowError(Exception):
    """A row cannot be read. The message lacks only the place."""


def read(lines: Iterable[str], source: Source, sample: Sample) -> OpenTrace:
    table = _Table(source, sample)
    names = dict(enumerate(sample.header or ()))
    taken = {role: Column(index + 1, names.get(index)) for role, index in table.roles.items()}
    notes = [f"Lines above the table were left out: {sample.titles}."] if sample.titles else []
    return OpenTrace(table.format, table.requests(lines), taken, notes.copy)


class _Table:
    def __init__(self, source: Source, sample: Sample) -> None:
        self._path = source.path
        self._sample = sample
        self.format, self.roles, self._width = columns.choose(source, sample)
        self._needed = max(self.roles["key"], self.roles.get("op", 0)) + 1
        # Rows such as `SET key value` end in any number of words.
        self._ragged = not sample.header and (
            self.roles.get("op") == 0
            or (self.format is Format.DELIMITED and any(len(row) != self._width for row in sample.rows))
        )
        self._op = self._field("op", _op, Op.GET)
        self._size = self._field("size", _integer, 0)
        self._key_size = self._field("key_size", _integer, 0)
        self._ttl = self._field("ttl", _seconds, 0.0)
        self._count = self._field("count", _repeats, 1)

    def requests(self, lines: Iterable[str]) -> Iterator[Request]:
        sample, key_at = self._sample, self.roles["key"]
        key_name = sample.header[key_at] if sample.header and key_at < len(sample.header) else None
        for number, line in islice(enumerate(lines, 1), sample.lines_above, None):
            row = cells.split(line, sample.delimiter)
            try:
                if len(row) != self._width or not row[key_at].strip():
                    if not (row := cells.trimmed(row)):
                        continue
                    row = self._fitted(row)
                name = row[key_at].strip()
                # Files that were joined have the header again.
                if name == key_name and cells.trimmed(row) == sample.header:
                    continue
                if problem := wire.validation_error(key := name.encode(), b""):
                    raise _RowError(problem)
                op = self._op(row)
                ttl = self._ttl(row) if op is Op.SET else 0
                request, count = Request(key, op, self._size(row), ttl, self._key_size(row)), self._count(row)
            except _RowError as error:
                raise ConfigError(f"{self._path}:{number}: {error}") from None
            yield from repeat(request, count)

    def _fitted(self, row: list[str]) -> list[str]:
        """Return a row of an unusual length with its cells in their columns."""
        extra = len(row) - self._width
        if extra > 0 and self.format is Format.TWITTER:
            row[1 : 2 + extra] = [self._sample.delimiter.join(row[1 : 2 + extra])]
        elif extra > 0 and not self._ragged:
            raise _RowError(
                f"has {len(row)} cells, and the table has {self._width} columns; "
                "put quotes around a cell that holds the delimiter"
            )
        if len(row) < self._needed or not row[self.roles["key"]]:
            lacking = "key" if not any(row[self.roles["key"] :][:1]) else "op"
            raise _RowError(
                f"has no {lacking} in column {self.roles[lacking] + 1}; correct or delete the line"
            )
        return row + [""] * (self._width - len(row))

    def _field(self, role: str, parse: Callable[[str], T], default: T) -> Callable[[list[str]], T]:
        """Return a function that takes one field from a row."""
        if (index := self.roles.get(role)) is None:
            return lambda _: default
        cached_parse = _cached(lambda cell: parse(cell.strip().lower()))

        def field(row: list[str]) -> T:
            try:
                return cached_parse(row[index])
            except _RowError as error:
                raise _RowError(
                    f"the {role} in column {index + 1} is {row[index][:40]!r}; {error}, "
                    f"or pass --trace-columns {role}=none"
                ) from None

        return field


def _op(cell: str) -> Op:
    if cell not in cells.OPS:
        raise _RowError("write an operation such as get, set or delete")
    return cells.OPS[cell]


def _integer(cell: str) -> int:
    # 1.000 may be one or a thousand.
    if found := re.fullmatch(r"\+?([0-9]{1,15})([.,]00?)?", cell):
        return int(found[1])
    if re.fullmatch(r"[0-9](\.[0-9]+)?e\+?0?[0-9]", cell):
        return round(float(cell))
    if cell in _ABSENT or cell == "-1":
        return 0
    raise _RowError("write a whole number in digits only")


def _repeats(cell: str) -> int:
    if (count := 1 if cell in _ABSENT else _integer(cell)) > _MOST_REPEATS:
        raise _RowError(f"write at most {_MOST_REPEATS}")
    return count


def _seconds(cell: str) -> float:
    if re.fullmatch(r"0[.,][0-9]+|[0-9]{1,15}[.,]([0-9]{1,2}|[0-9]{4,})", cell):
        return float(cell.replace(",", "."))
    return _integer(cell)
