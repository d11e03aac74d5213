"""Reads any table of the switch, a page at a time: the agent's side of `distcache switch dump`.

It has a thread and an unbound connection of its own. So a dump never waits in the agent's queue of work, a
read that misses its deadline does not cost the agent its binding, and it works while the agent cannot set
its switch up.
"""

from __future__ import annotations

import asyncio
import dataclasses
import json
import secrets
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from distcache.core.protocol.messages import PageRequest, RefusedError, TablePage, TableSummary
from distcache.tofino.driver import DisconnectedError, Driver, Entry, Shape, Ternary

T = TypeVar("T")

PAGE = 1024
MAX_SNAPSHOTS = 4
# The connection and the snapshots are dropped after this long without a call.
IDLE_SECONDS = 30.0


class Dumper:
    """Serves the pages of tables. Arrays are read by index, and other tables whole, into a snapshot."""

    def __init__(self, connect: Callable[[], Driver]) -> None:
        self._connect = connect
        self._worker = ThreadPoolExecutor(1, "dump")
        self._idle: asyncio.TimerHandle | None = None
        # Only the worker touches these two.
        self._driver: Driver | None = None
        self._snapshots: dict[tuple[str, int], list[Entry]] = {}

    async def tables(self) -> list[TableSummary]:
        def summarise(driver: Driver) -> list[TableSummary]:
            sizes = driver.tables()
            return [
                TableSummary(name, shape.type, sizes[name], shape.index is not None)
                for name, shape in driver.shapes().items()
            ]

        # A dump begins with this call, and the switch may have loaded another program since the last.
        self._worker.submit(self._disconnect)
        return await self._run(summarise)

    async def page(self, request: PageRequest) -> TablePage:
        if request.start < 0 or request.count < 1:
            raise RefusedError("a page starts at 0 or later, and has at least one entry")
        return await self._run(lambda driver: self._page(driver, request))

    async def _run(self, work: Callable[[Driver], T]) -> T:
        def connected() -> T:
            self._driver = self._driver or self._connect()
            try:
                return work(self._driver)
            except DisconnectedError:
                self._disconnect()
                raise

        loop = asyncio.get_running_loop()
        try:
            return await loop.run_in_executor(self._worker, connected)
        finally:
            if self._idle is not None:
                self._idle.cancel()
            self._idle = loop.call_later(IDLE_SECONDS, self._worker.submit, self._forget)

    def _disconnect(self) -> None:
        driver, self._driver = self._driver, None
        if driver is not None:
            driver.close()

    def _forget(self) -> None:
        self._disconnect()
        self._snapshots.clear()

    def _page(self, driver: Driver, request: PageRequest) -> TablePage:
        table, start, end = request.table, request.start, request.start + min(request.count, PAGE)
        if (shape := driver.shapes().get(table)) is None:
            raise RefusedError(f"the switch has no table {table}")
        if shape.index is not None:
            total, snapshot = driver.tables()[table], 0
            cells = driver.read(table, [{shape.index: index} for index in range(start, min(end, total))])
            entries = [cell for cell in cells if request.with_zeros or not _is_zero(cell)]
        else:
            snapshot, whole = self._snapshot(driver, request, bool(shape.key_bits))
            total, entries = len(whole), [_simplified(entry, shape) for entry in whole[start:end]]
            if end >= total:
                del self._snapshots[table, snapshot]
        default = driver.read_default(table) if shape.has_default and not request.snapshot else None
        text = json.dumps({"entries": entries, "default": default}, default=_plain)
        return TablePage(text, min(end, total), total, snapshot)

    def _snapshot(self, driver: Driver, request: PageRequest, has_key: bool) -> tuple[int, list[Entry]]:
        table, number = request.table, request.snapshot
        if not number:
            number = 1 + secrets.randbits(62)
            self._snapshots[table, number] = driver.read(table) if has_key else []
        if (table, number) not in self._snapshots:
            raise RefusedError(f"the agent no longer has its snapshot of {table}; dump it again")
        # The one that was used longest ago comes first, and goes first.
        whole = self._snapshots[table, number] = self._snapshots.pop((table, number))
        if len(self._snapshots) > MAX_SNAPSHOTS:
            del self._snapshots[next(iter(self._snapshots))]
        return number, whole


def _simplified(entry: Entry, shape: Shape) -> Entry:
    """Return the entry with a plain number for each ternary field that tests all its bits."""
    key = {
        name: match.value
        if isinstance(match, Ternary) and match.mask.bit_count() == shape.key_bits[name]
        else match
        for name, match in entry.key.items()
    }
    return dataclasses.replace(entry, key=key)


def _is_zero(cell: Entry) -> bool:
    numbers = (value for value in cell.data.values() if not isinstance(value, str))
    return not any(any(value) if isinstance(value, list) else value for value in numbers)


def _plain(value: object) -> dict[str, object]:
    """Convert an entry, or a ternary, prefix or range match, for JSON."""
    assert dataclasses.is_dataclass(value)
    return vars(value)
