"""Detects a trace's format from its first bytes, and starts the reader for it."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from distcache.clients.workloads.traces import binary, cells, delimited, monitor, sample
from distcache.clients.workloads.traces.model import Format, OpenTrace, Request, Source
from distcache.clients.workloads.traces.streams import Stream
from distcache.core.errors import ConfigError
from distcache.core.protocol import wire

_TABLES = (Format.DELIMITED, Format.TWITTER, Format.CACHELIB)
_SAMPLE_LINES = 2000
_SAMPLE_CHARACTERS = 1 << 20


def start(source: Source, stream: Stream) -> OpenTrace:
    """Start to parse the stream, in the format that the user gave or else the one that is detected."""
    reading = _start(source, stream)
    if source.columns is not None and not reading.columns:
        raise ConfigError(
            f"{source.path}: is read as {reading.format.value}, which has no columns; "
            "leave out --trace-columns"
        )
    return reading


def _start(source: Source, stream: Stream) -> OpenTrace:
    path, format_, encoding = source.path, source.format, stream.encoding()
    if format_ is None and encoding is None:
        format_ = binary.detect(stream)
    if format_ is not None and format_ in binary.FORMATS:
        return binary.read(stream, format_)
    first, lines = _peek(stream.lines(encoding or "utf-8"))
    filled = [line.strip() for line in first if line.strip()]
    if format_ is Format.LINES or not filled:
        return OpenTrace(Format.LINES, _keys(lines, path))
    if format_ is Format.MONITOR or (format_ is None and monitor.recognises(first)):
        return monitor.read(lines, path)
    is_table = format_ in _TABLES or source.columns is not None
    if not is_table and _is_json(filled[0]):
        raise ConfigError(
            f"{path}: holds JSON; export it as CSV, or pass --trace-format lines if each whole line is a key"
        )
    table = sample.of(first)
    if table is None and (is_table or (cells.plain_name(filled[0]) == "key" and filled[0] not in filled[1:])):
        table = sample.split_by(first, "\t")
    if table is None or not (is_table or _has_columns(table)):
        return OpenTrace(Format.LINES, _keys(lines, path))
    return delimited.read(lines, source, table)


def _peek(lines: Iterator[str]) -> tuple[list[str], Iterator[str]]:
    """Return the first lines, and all lines."""
    first, length = [], 0
    for line in lines:
        first.append(line)
        length += len(line)
        if len(first) == _SAMPLE_LINES or length > _SAMPLE_CHARACTERS:
            break
    return first, chain(first, lines)


def _is_json(line: str) -> bool:
    try:
        return line in ("[", "{") or isinstance(json.loads(line), dict | list)
    except (ValueError, RecursionError):
        return False


def _has_columns(table: sample.Sample) -> bool:
    """Tell a table from keys such as `user 17`, in which the same words come before the last."""
    if table.header or any(len(row) != table.width for row in table.rows):
        return True
    before = {tuple(row[:-1]) for row in table.rows}
    words = [word.lower() for start in before for word in start]
    return len(before) > 1 or any(word[:1].isdigit() or word in cells.COMMON_OPS for word in words)


def _keys(lines: Iterable[str], path: Path) -> Iterator[Request]:
    """Yield a read for each line. Blank lines, and blanks around a key, do not count."""
    for number, line in enumerate(lines, 1):
        if key := line.encode().strip():
            if problem := wire.validation_error(key, b""):
                raise ConfigError(f"{path}:{number}: {problem}")
            yield Request(key)
