"""Fetches a switch's tables from its agent, page by page, for `distcache switch dump`."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.protocol.messages import PageRequest, RefusedError, TableSummary, UnknownMethodError
from distcache.core.protocol.services import AgentService
from distcache.core.topology import Topology

# A table of 65,536 entries may take the driver 40 s, and its counters as long again.
TIMEOUT = 120.0
PORTS, PORT_COUNTERS = "$PORT", "$PORT_STAT"
# With the program's own, these are the tables that a dump has unless it is given names. The chip has hundreds
# more, of which many cannot be listed.
_FIXED_TABLES = (PORTS, PORT_COUNTERS, "soft.port.impairment")
_PROGRAM_TYPES = ("MatchAction", "PortMetadata", "Register", "Counter", "Meter", "Lpf")
_MOST = 2**31 - 1


@dataclass(frozen=True)
class Bounds:
    """How much of each table to fetch."""

    # The most entries of a table, or None for all.
    limit: int | None
    # The indexes of an array's cells to read.
    cells: range
    with_zeros: bool


@dataclass
class TableDump:
    """What was read of one table. The fields are JSON keys of `distcache switch dump`."""

    name: str
    type: str
    size: int
    # How many entries a table has. It is None for an array.
    used: int | None = None
    # The first and the last index that were read of an array.
    cells: tuple[int, int] | None = None
    # False if the bounds have left something out.
    complete: bool = False
    entries: list[dict[str, Any]] = field(default_factory=list)
    default: dict[str, Any] | None = None
    problem: str | None = None


def agent_of(layout: Topology, name: str) -> str:
    """Return the address of a switch's agent. A chip with virtual switches has that of any of them."""
    for switch in layout.switches:
        if name in (switch.name, layout.real_switch(switch.name)):
            return str(switch.agent)
    known = ", ".join(switch.name for switch in layout.switches)
    raise ConfigError(f"the cluster has no switch {name}; it has {known}")


async def tables_of(agent: AgentService, switch: str) -> list[TableSummary]:
    try:
        return await agent.tables()
    except UnknownMethodError:
        raise UnavailableError(
            f"the agent of {switch} is of an earlier release, which cannot dump; upgrade it"
        ) from None


def select(tables: Sequence[TableSummary], patterns: Sequence[str]) -> list[TableSummary]:
    """Return the tables that the patterns name, or the usual ones for none.

    A pattern is any table's full name, or a part of a usual table's name, in which * stands for anything.
    """
    usual = [t for t in tables if t.name in _FIXED_TABLES or t.type.startswith(_PROGRAM_TYPES)]
    chosen = set[str]()
    for pattern in patterns or ["*"]:
        named = [table.name for table in tables if table.name == pattern]
        named = named or [table.name for table in usual if fnmatchcase(table.name, f"*{pattern}*")]
        if not named:
            raise ConfigError(f"no table's name has {pattern!r} in it; --list shows the names")
        chosen.update(named)
    return sorted((table for table in tables if table.name in chosen), key=lambda table: table.name)


async def fetch(agent: AgentService, table: TableSummary, bounds: Bounds) -> TableDump:
    """Read one table within the bounds. If the switch refuses, the result has the reason as its `problem`."""
    dump = TableDump(table.name, table.type, table.size)
    try:
        await (_fetch_cells if table.is_array else _fetch_entries)(agent, dump, bounds)
    except RefusedError as error:
        dump.problem = str(error)
    return dump


async def _fetch_entries(agent: AgentService, dump: TableDump, bounds: Bounds) -> None:
    limit = _MOST if bounds.limit is None or dump.name in _FIXED_TABLES else bounds.limit
    snapshot = 0
    while not dump.complete and (start := len(dump.entries)) < limit:
        page = await agent.read_table(
            PageRequest(dump.name, start, min(limit - start, _MOST), snapshot, True)
        )
        content, snapshot = json.loads(page.content), page.snapshot
        dump.entries += content["entries"]
        dump.default = dump.default or content["default"]
        dump.used, dump.complete = page.total, page.next_start == page.total


async def _fetch_cells(agent: AgentService, dump: TableDump, bounds: Bounds) -> None:
    first, end = bounds.cells.start, min(bounds.cells.stop, dump.size)
    at = first
    while at < end:
        page = await agent.read_table(PageRequest(dump.name, at, end - at, 0, bounds.with_zeros))
        dump.entries += json.loads(page.content)["entries"]
        at = page.next_start
        if bounds.limit is not None and len(dump.entries) > bounds.limit:
            (at,) = dump.entries[bounds.limit]["key"].values()
            del dump.entries[bounds.limit :]
            break
    dump.cells = (first, at - 1) if at > first else None
    dump.complete = dump.cells == (0, dump.size - 1)
