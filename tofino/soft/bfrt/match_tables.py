"""Serves match-action tables and $PORT_METADATA as BF Runtime tables."""

from __future__ import annotations

from distcache.tofino.bfrt.schema import COUNTER_BYTES, COUNTER_PACKETS, Table
from distcache.tofino.bfrt.status import invalid, unimplemented
from distcache.tofino.driver import Data, Entry, Key, Range
from distcache.tofino.soft.bfrt.behaviour import Behaviour
from distcache.tofino.soft.errors import EntryExistsError
from distcache.tofino.soft.switch import Switch

_ZEROS: dict[str, int | Range] = {"Exact": 0, "Range": Range(0, 0)}


class _Entries(Behaviour):
    """What match tables and port metadata have in common."""

    def __init__(self, switch: Switch, table: Table) -> None:
        super().__init__(switch, table)
        self._entries = switch.table(table.name)
        self._zero_key = {field.name: _ZEROS[field.match] for field in table.key if field.match in _ZEROS}

    def _full_key(self, key: Key) -> Key:
        """Fill in omitted exact and range fields with zero, as bf_switchd does. Such a range matches 0."""
        return {**self._zero_key, **key}

    def insert(self, entry: Entry, pipe: int) -> None:
        self._need_all_pipes(pipe)
        self._entries.add(Entry(self._full_key(entry.key), entry.data, entry.action))

    def modify(self, entry: Entry, pipe: int, reset_stats: bool) -> None:
        self._need_all_pipes(pipe)
        self._entries.modify(Entry(self._full_key(entry.key), entry.data))

    def delete(self, key: Key, pipe: int) -> None:
        self._need_all_pipes(pipe)
        self._entries.delete(self._full_key(key))

    def clear(self, pipe: int) -> None:
        self._need_all_pipes(pipe)
        self._entries.clear()

    def get(self, key: Key, pipe: int, from_hw: bool) -> Entry:
        return self._entries.get(self._full_key(key))

    def scan(self, pipe: int, from_hw: bool) -> list[Entry]:
        return self._entries.entries()

    def usage(self) -> int:
        return len(self._entries)


class PortMetadata(_Entries):
    """$PORT_METADATA. It has no INSERT_OR_MODIFY, but an INSERT replaces an existing entry."""

    def insert(self, entry: Entry, pipe: int) -> None:
        port = self._key_number(entry.key, next(iter(self.table.key)).name)
        if not self.switch.chip.is_port(port, self.switch.pipes):
            raise invalid(f"the switch has no dev_port {port}")
        try:
            super().insert(entry, pipe)
        except EntryExistsError:
            self.modify(entry, pipe, reset_stats=False)


class MatchTable(_Entries):
    """A match-action table, with a shadow copy of its direct counters like the one that bf_switchd keeps.

    A read without `from_hw` returns the counters as they were last written, fetched or synced.
    """

    def __init__(self, switch: Switch, table: Table) -> None:
        super().__init__(switch, table)
        self._zero_counts = {name: 0 for name in (COUNTER_PACKETS, COUNTER_BYTES) if name in table.data}
        self._shadow_counts: dict[tuple[object, ...], Data] = {}  # Those of zero are not kept.

    def insert(self, entry: Entry, pipe: int) -> None:
        super().insert(entry, pipe)
        if any(self._counts(entry.data).values()):
            self.get(entry.key, pipe, from_hw=True)

    def modify(self, entry: Entry, pipe: int, reset_stats: bool) -> None:
        """Modify an entry. Its counters change only with `reset_stats`, if the data names one or is empty."""
        self._need_all_pipes(pipe)
        key = self._full_key(entry.key)
        data = {name: value for name, value in entry.data.items() if name not in self._zero_counts}
        sets_counts = reset_stats and self._zero_counts and (len(data) < len(entry.data) or not entry.data)
        if sets_counts:
            self._entries.modify(Entry(key, {**data, **self._counts(entry.data)}, entry.action))
            self.get(key, pipe, from_hw=True)
        elif entry.action is None:
            self._entries.get(key)  # Nothing changes, but the entry must exist.
        elif self._entries.layout.const_entries:
            self._need_same(entry, self._entries.get(key))
        else:
            self._entries.modify(Entry(key, data, entry.action))

    def upsert(self, entry: Entry, pipe: int) -> None:
        try:
            self.insert(entry, pipe)
        except EntryExistsError:
            self.modify(entry, pipe, reset_stats=False)

    def delete(self, key: Key, pipe: int) -> None:
        identity = _identity(super().get(key, pipe, False)) if self._shadow_counts else None
        super().delete(key, pipe)
        if identity is not None:
            self._shadow_counts.pop(identity, None)

    def clear(self, pipe: int) -> None:
        super().clear(pipe)
        self._shadow_counts.clear()
        self.reset_default(pipe)

    def set_default(self, entry: Entry, pipe: int) -> None:
        self._need_all_pipes(pipe)
        now = self._entries.default()
        if self._entries.layout.const_default and entry.action == now.action:
            self._need_same(entry, now)
        else:
            self._entries.set_default(entry.action, {**self._zero_counts, **entry.data})
        self.default(from_hw=True)

    def reset_default(self, pipe: int) -> None:
        self._need_all_pipes(pipe)
        self._entries.reset_default()
        self.default(from_hw=True)

    def sync(self, operation: str) -> None:
        if not self._zero_counts or operation not in ("Sync", "SyncCounters"):
            raise self._lacks(f"the operation {operation}")
        self.scan(0, from_hw=True)
        self.default(from_hw=True)

    def get(self, key: Key, pipe: int, from_hw: bool) -> Entry:
        return self._as_seen(super().get(key, pipe, from_hw), from_hw)

    def scan(self, pipe: int, from_hw: bool) -> list[Entry]:
        return [self._as_seen(entry, from_hw) for entry in super().scan(pipe, from_hw)]

    def default(self, from_hw: bool) -> Entry:
        return self._as_seen(self._entries.default(), from_hw)

    def _need_same(self, entry: Entry, const: Entry) -> None:
        """Refuse a write that differs from a const entry. Writing the same values again is allowed."""
        parameters = (name for name in const.data if name not in self._zero_counts)
        if entry.action != const.action or any(
            entry.data.get(name, 0) != const.data[name] for name in parameters
        ):
            raise unimplemented(f"this entry of {self.table.name} is const")

    def _counts(self, data: Data) -> Data:
        return {name: data.get(name, 0) for name in self._zero_counts}

    def _as_seen(self, entry: Entry, from_hw: bool) -> Entry:
        if not self._zero_counts:
            return entry
        if not from_hw:
            counts = self._shadow_counts.get(_identity(entry), self._zero_counts)
            return Entry(entry.key, {**entry.data, **counts}, entry.action)
        counts = self._counts(entry.data)
        if any(counts.values()):
            self._shadow_counts[_identity(entry)] = counts
        else:
            self._shadow_counts.pop(_identity(entry), None)
        return entry


def _identity(entry: Entry) -> tuple[object, ...]:
    """Return a hashable key for an entry that the switch returned, with all fields masked and in order."""
    return tuple(entry.key.values())
