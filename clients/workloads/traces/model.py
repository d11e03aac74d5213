"""What every trace format has in common: how a file is named, and the requests that it holds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import NamedTuple

from distcache.core.protocol.wire import Op


class Format(Enum):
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
    """A trace file, with what the user said of it. The rest is told from its content."""

    path: Path
    format: Format | None = None
    columns: str | None = None
    """As `--trace-columns` takes them."""


class Request(NamedTuple):
    """A size or a time to live is zero where the trace states none."""

    key: bytes
    op: Op = Op.GET
    """GET for any read, DELETE for a removal, and SET for any other write."""
    value_bytes: int = 0
    ttl: float = 0
    key_bytes: int = 0
    """The length of the real key, for a trace that holds a stand-in."""


class Column(NamedTuple):
    number: int
    """From 1."""
    name: str | None


@dataclass(frozen=True)
class Reading:
    """How a file is being read, and its requests, which come from the file as they are asked for."""

    format: Format
    requests: Iterator[Request]
    columns: dict[str, Column] = field(default_factory=dict)
    """By what each holds."""
    notes: Callable[[], list[str]] = list
    """Returns what was left out or changed in the requests so far."""
