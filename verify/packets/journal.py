"""A driver that records its writes and can undo them, so that the suite leaves a switch as it was."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from distcache.agents.tables import REGISTER_INDEX
from distcache.tofino.driver import ALL_PIPES, Digest, Driver, Entry, Key, Op, Shape, Update

_Identity = frozenset[object]


@dataclass
class _Snapshot:
    """What one table held, as far as it was written to."""

    entries: dict[_Identity, Entry] = field(default_factory=dict)
    # Whether `entries` is the whole table, so that any other key was absent.
    whole: bool = False
    default: Entry | None = None
    written: dict[_Identity, Key] = field(default_factory=dict)
    deleted: set[_Identity] = field(default_factory=set)
    # Of the built-in fields, only these are written back: others may be read-only.
    fields: set[str] = field(default_factory=set)
    is_register: bool = False


class Journal:
    """Wraps a driver. `undo` restores every table that was written through it.

    Registers are the exception. Packets write them too, so they return to their initial values.
    """

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._tables: dict[tuple[str, int], _Snapshot] = defaultdict(_Snapshot)

    @property
    def program(self) -> str:
        return self._driver.program

    def tables(self) -> Mapping[str, int]:
        return self._driver.tables()

    def shapes(self) -> Mapping[str, Shape]:
        return self._driver.shapes()

    def read(self, table: str, keys: Sequence[Key] | None = None, pipe: int = ALL_PIPES) -> list[Entry]:
        return self._driver.read(table, keys, pipe)

    def read_default(self, table: str) -> Entry:
        return self._driver.read_default(table)

    def clear(self, table: str) -> None:
        """Clear a table, and record it as a register, since the agent clears nothing else."""
        self._tables[table, ALL_PIPES].is_register = True
        self._driver.clear(table)

    def digests(self, timeout: float) -> list[Digest]:
        return self._driver.digests(timeout)

    def close(self) -> None:
        self._driver.close()

    def write(self, updates: Sequence[Update], pipe: int = ALL_PIPES) -> None:
        for table in dict.fromkeys(update.table for update in updates):
            self._remember(table, pipe, [update for update in updates if update.table == table])
        self._driver.write(updates, pipe)

    def undo(self) -> None:
        while self._tables:
            (table, pipe), before = self._tables.popitem()
            if before.is_register:
                self._driver.clear(table)
            else:
                self._driver.write(self._undo_updates(table, pipe, before), pipe)

    def _remember(self, table: str, pipe: int, updates: list[Update]) -> None:
        before = self._tables[table, pipe]
        if REGISTER_INDEX in updates[0].entry.key:
            before.is_register = True
            return
        keyed = [update for update in updates if update.op is not Op.SET_DEFAULT]
        if len(keyed) < len(updates) and before.default is None:
            before.default = self._driver.read_default(table)
        new = [update for update in keyed if _identity(update.entry.key) not in before.written]
        if new and not before.whole:
            # What is modified exists, and may be one cell of a long array.
            whole = any(update.op is not Op.MODIFY for update in new)
            for entry in self._driver.read(table, None if whole else [item.entry.key for item in new], pipe):
                before.entries.setdefault(_identity(entry.key), entry)
            before.whole = whole
        for update in keyed:
            before.written[_identity(update.entry.key)] = update.entry.key
            before.fields.update(update.entry.data)
            if update.op is Op.DELETE:
                before.deleted.add(_identity(update.entry.key))

    def _undo_updates(self, table: str, pipe: int, before: _Snapshot) -> list[Update]:
        present = set(before.entries)
        if before.whole:
            present = {_identity(entry.key) for entry in self._driver.read(table, None, pipe)}
        removals, restores = [], []
        for identity, key in before.written.items():
            old = before.entries.get(identity)
            # What had to be deleted to be changed, such as a port, goes back the same way.
            reinsert = identity in before.deleted
            if identity in present and (old is None or reinsert):
                removals.append(Update(Op.DELETE, table, Entry(key)))
            if old is not None:
                data = {
                    name: value
                    for name, value in old.data.items()
                    if name in before.fields or not name.startswith("$")
                }
                restores.append(
                    Update(Op.INSERT if reinsert else Op.MODIFY, table, Entry(key, data, old.action))
                )
        if before.default is not None:
            restores.append(Update(Op.SET_DEFAULT, table, before.default))
        return removals + restores


def _identity(key: Key) -> _Identity:
    return frozenset(key.items())
