"""The types that all trace formats share: a trace file, its requests, and a parse in progress."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import NamedTuple

from distcache.core.protocol.wire import Op


class Format(Enum):
    """A trace format. The values are the names that `--trace-format` takes."""

    LINES = "lines"
    DELIMITED = "delimited"
    TWITTER = "twitter"
    CACHELIB = "cachelib"
    MONITOR = "monitor"
    ORACLE_GENERAL = "oracleGeneral"
    UINT32 = "uint32"
    UINT64 = "uint64"


@dataclass(frozen=True)
class Source:
    """A trace file, with the options that the user gave. The rest is detected from its content."""

    path: Path
    format: Format | None = None
    columns: str | None = None
    """As `--trace-columns` takes them."""


class Request(NamedTuple):
    """One request of a trace. A size or a time to live is zero where the trace states none."""

    key: bytes
    op: Op = Op.GET
    """GET for any read, DELETE for a removal, and SET for any other write."""
    value_bytes: int = 0
    ttl: float = 0
    key_bytes: int = 0
    """The length of the real key, if the trace holds an anonymised one."""


class Column(NamedTuple):
    """A column of a table, numbered from 1, with its name in the header."""

    number: int
    name: str | None


@dataclass(frozen=True)
class OpenTrace:
    """How a file is being read, and its requests, which come from the file as they are asked for."""

    format: Format
    requests: Iterator[Request]
    columns: dict[str, Column] = field(default_factory=dict)
    """The columns that are read, by role."""
    notes: Callable[[], list[str]] = list
    """Returns what was left out or changed in the requests so far."""
