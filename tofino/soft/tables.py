"""Lets the control plane read and write a software switch's match-action tables."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from distcache.tofino.driver import Data, Entry, Key, Prefix, Range, Ternary
from distcache.tofino.soft.errors import (
    BadArgumentError,
    ConstEntryError,
    EntryExistsError,
    EntryNotFoundError,
    TableFullError,
)
from distcache.tofino.soft.layout import Call, Field, KeyField, Match, TableLayout
from distcache.tofino.soft.native import Device, unsigned

PRIORITY = "$MATCH_PRIORITY"
PACKETS = "$COUNTER_SPEC_PKTS"
BYTES = "$COUNTER_SPEC_BYTES"

_WORD = 2**64 - 1
_LOOKUPS = ("exact", "prefix", "scan")  # enum lookup in runtime/tables.h
_DEFAULT_ROW = 0
_HEAD_WORDS = 3  # the action, then the direct counter's packets and bytes


class _Key(NamedTuple):
    matches: tuple[Match, ...]
    rank: int
    """Among entries that match, the lowest wins."""


class Table:
    """A match-action table, with the same entries in every pipe. They are `Entry`s, named as in bfrt.json.

    A key holds an int for each exact field, and a Ternary, Prefix or Range for the others, which match
    anything when left out. With a ternary or range field it also holds $MATCH_PRIORITY (0 if left out;
    the lowest wins). Data holds the action's parameters (0 if left out), and $COUNTER_SPEC_PKTS or
    $COUNTER_SPEC_BYTES where there is a direct counter. The action of $PORT_METADATA is None.
    """

    def __init__(self, device: Device, index: int, layout: TableLayout) -> None:
        self.layout = layout
        self._device = device
        self._index = index
        self._actions = {action.name: i for i, action in enumerate(layout.actions)}
        self._prioritised = any(key.match in ("ternary", "range") for key in layout.keys)
        self._key_names = {key.name for key in layout.keys} | ({PRIORITY} if self._prioritised else set())
        self._data_words = layout.data_words
        self._lookup = layout.lookup
        # For each action, the names that an entry's data may have.
        self._data_names = [{*(param.name for param in a.params), *layout.counts} for a in layout.actions]
        # In most tables each key field and each parameter takes one word, and needs no splitting.
        self._narrow_keys = all(key.words == 1 for key in layout.keys)
        self._narrow_data = all(param.words == 1 for action in layout.actions for param in action.params)
        self._rows: dict[_Key, int] = {}
        self._free_rows: list[int] = []

        prefix_word = prefix_width = 0
        if self._lookup == "prefix":
            position = [key.match for key in layout.keys].index("lpm")
            prefix_word = sum(key.words for key in layout.keys[:position])
            prefix_width = layout.keys[position].width
        shape = (layout.key_words, self._data_words, prefix_word, prefix_width)
        device.check(self._call("table_init", _LOOKUPS.index(self._lookup), layout.size, *shape))
        self.reset()

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, entry: Entry) -> None:
        """Add an entry. Raises EntryExistsError, TableFullError, ConstEntryError or BadArgumentError."""
        with self._device.lock:
            self._check_mutable()
            key = self._parse_key(entry.key)
            call, counts = self._parse_call(entry.action, entry.data, "DefaultOnly"), self._counts(entry.data)
            if key in self._rows:
                raise EntryExistsError(f"{self.layout.name} already has an entry for {dict(entry.key)}")
            if len(self._rows) >= self.layout.size:
                raise TableFullError(f"{self.layout.name} is full, with {self.layout.size} entries")
            self._insert(key, call, counts)

    def modify(self, entry: Entry) -> None:
        """Replace the action and its parameters, and set those counts that the data names.

        With no action and no parameters, only the counts change. Raises EntryNotFoundError.
        """
        with self._device.lock:
            row, counts = self._row(entry.key), self._counts(entry.data)
            if entry.action is not None or len(entry.data) > len(counts) or not counts:
                self._check_mutable()
                self._set_call(row, self._parse_call(entry.action, entry.data, "DefaultOnly"))
            self._set_counts(row, counts)

    def delete(self, key: Key) -> None:
        """Delete the entry with this key. Raises EntryNotFoundError or ConstEntryError."""
        with self._device.lock:
            self._check_mutable()
            row = self._row(key)
            self._call("table_remove", row)
            del self._rows[self._parse_key(key)]
            self._free_rows.append(row)

    def get(self, key: Key) -> Entry:
        """Return the entry with this key. Raises EntryNotFoundError."""
        with self._device.lock:
            return self._read(self._row(key), self._show_key(self._parse_key(key)))

    def entries(self) -> list[Entry]:
        """Return every entry but the default one, oldest first."""
        with self._device.lock:
            self._device.check_up()
            return [self._read(row, self._show_key(key)) for key, row in self._rows.items()]

    def clear(self) -> None:
        """Delete every entry. The default entry stays. Raises ConstEntryError."""
        with self._device.lock:
            self._check_mutable()
            self._empty()

    def default(self) -> Entry:
        return self._read(_DEFAULT_ROW, {})

    def set_default(self, action: str | None, data: Data | None = None) -> None:
        """Set the default action. Raises ConstEntryError if the P4 says `const default_action`."""
        with self._device.lock:
            if self.layout.const_default:
                raise ConstEntryError(f"the default action of {self.layout.name} is const")
            call, counts = self._parse_call(action, data or {}, "TableOnly"), self._counts(data or {})
            self._set_call(_DEFAULT_ROW, call)
            self._set_counts(_DEFAULT_ROW, counts)

    def reset_default(self) -> None:
        """Return to the default action of the P4."""
        with self._device.lock:
            self._set_call(_DEFAULT_ROW, self.layout.default)
            self._set_counts(_DEFAULT_ROW, {PACKETS: 0, BYTES: 0})

    def reset(self) -> None:
        """Return to the entries and the default action of the P4."""
        with self._device.lock:
            self._empty()
            self.reset_default()
            for position, entry in enumerate(self.layout.entries):
                matches = tuple(entry.matches)
                self._insert(_Key(matches, self._rank(matches, position)), entry.call, {})

    # Rows of the C table

    def _call(self, function: str, *arguments: object) -> int:
        return self._device.call(function, self._index, *arguments)

    def _empty(self) -> None:
        self._call("table_clear")
        self._rows.clear()
        self._free_rows.clear()

    def _row(self, key: Key) -> int:
        self._device.check_up()
        row = self._rows.get(self._parse_key(key))
        if row is None:
            raise EntryNotFoundError(f"{self.layout.name} has no entry for {dict(key)}")
        return row

    def _insert(self, key: _Key, call: Call, counts: dict[str, int]) -> None:
        matches = key.matches
        if not self._narrow_keys:
            matches = tuple(
                word
                for field, (mask, low, high) in zip(self.layout.keys, matches, strict=True)
                for word in zip(_split(field, mask), _split(field, low), _split(field, high), strict=True)
            )
        words = list(chain(*matches)) if self._lookup == "scan" else [low for _, low, _ in matches]
        row = self._free_rows[-1] if self._free_rows else len(self._rows) + 1
        self._set_call(row, call)
        self._set_counts(row, {PACKETS: 0, BYTES: 0, **counts} if self.layout.counts else {})
        self._device.check(self._call("table_insert", row, words, key.rank))
        self._rows[key] = row
        del self._free_rows[-1:]

    def _set_call(self, row: int, call: Call) -> None:
        words = call.arguments
        if not self._narrow_data:
            params = zip(self.layout.actions[call.action].params, words, strict=True)
            words = [word for param, value in params for word in _split(param, value)]
        self._call("table_set_action", row, call.action, words, len(words))

    def _set_counts(self, row: int, counts: dict[str, int]) -> None:
        for name, value in counts.items():
            self._call("table_set_count", row, name == BYTES, value)

    def _read(self, row: int, key: Key) -> Entry:
        words = self._device.read(_HEAD_WORDS + self._data_words, "table_read", self._index, row)
        action, rest = self.layout.actions[words[0]], iter(words[_HEAD_WORDS:])
        data = {
            param.name: next(rest) if self._narrow_data else _join(param, rest) for param in action.params
        }
        for name in self.layout.counts:
            data[name] = words[2 if name == BYTES else 1]
        return Entry(key, data, action.name)

    # Checking what the caller gave

    def _check_mutable(self) -> None:
        self._device.check_up()
        if self.layout.const_entries:
            raise ConstEntryError(f"the entries of {self.layout.name} are const")

    def _parse_key(self, key: Key) -> _Key:
        if not self.layout.keys:
            raise BadArgumentError(f"{self.layout.name} has no key, and so only a default entry")
        if unknown := key.keys() - self._key_names:
            raise BadArgumentError(f"{self.layout.name} has no key field {min(unknown)}")
        matches = tuple([_parse_match(field, key.get(field.name)) for field in self.layout.keys])
        if self._lookup == "exact":
            return _Key(matches, 0)
        return _Key(matches, self._rank(matches, unsigned(PRIORITY, key.get(PRIORITY, 0), 32)))

    def _rank(self, matches: tuple[Match, ...], priority: int) -> int:
        if self._prioritised:
            return priority
        pairs = zip(self.layout.keys, matches, strict=True)
        return sum(field.width - mask.bit_count() for field, (mask, _, _) in pairs)

    def _show_key(self, key: _Key) -> Key:
        shown = {
            f.name: _show_match(f, match) for f, match in zip(self.layout.keys, key.matches, strict=True)
        }
        return {**shown, PRIORITY: key.rank} if self._prioritised else shown

    def _parse_call(self, name: str | None, data: Data, forbidden_scope: str) -> Call:
        if name not in self._actions:
            raise BadArgumentError(f"{self.layout.name} has no action {name}")
        action = self.layout.actions[self._actions[name]]
        if action.scope == forbidden_scope:
            raise BadArgumentError(f"in {self.layout.name}, the action {name} is {forbidden_scope}")
        if unknown := data.keys() - self._data_names[self._actions[name]]:
            raise BadArgumentError(f"{name or self.layout.name} has no data field {min(unknown)}")
        return Call(
            self._actions[name], [unsigned(p.name, data.get(p.name, 0), p.width) for p in action.params]
        )

    def _counts(self, data: Data) -> dict[str, int]:
        return {name: unsigned(name, data[name], 64) for name in self.layout.counts if name in data}


def _split(field: Field, value: int) -> list[int]:
    return [value >> (64 * word) & _WORD for word in range(field.words)]


def _join(field: Field, words: Iterator[int]) -> int:
    return sum(next(words) << (64 * word) for word in range(field.words))


def _parse_match(field: KeyField, given: object) -> Match:
    ones = (1 << field.width) - 1
    if field.match == "exact" and isinstance(given, int):
        value = unsigned(field.name, given, field.width)
        return ones, value, value

    def checked(value: object) -> int:
        return unsigned(field.name, value, field.width)

    match field.match, given:
        case "ternary", Ternary(value, mask):
            value, mask = checked(value), checked(mask)
        case "lpm", Prefix(value, length) if 0 <= length <= field.width:
            value, mask = checked(value), ones ^ (ones >> length)
        case "ternary" | "lpm", None:
            value = mask = 0
        case "range", Range(low, high) if low <= high:
            return ones, checked(low), checked(high)
        case "range", None:
            return ones, 0, ones
        case _:
            raise BadArgumentError(
                f"{field.name} is a {field.width}-bit {field.match} key; it cannot be {given}"
            )
    return mask, value & mask, value & mask


def _show_match(field: KeyField, match: Match) -> int | Ternary | Prefix | Range:
    mask, low, high = match
    if field.match == "ternary":
        return Ternary(low, mask)
    if field.match == "lpm":
        return Prefix(low, mask.bit_count())
    return Range(low, high) if field.match == "range" else low
