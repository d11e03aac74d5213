"""The part that all drivers share: it checks requests, batches them, and picks each table's operation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from distcache.tofino.bfrt.inbox import Inbox
from distcache.tofino.bfrt.schema import COUNTER_BYTES, COUNTER_PACKETS, Schema, Table
from distcache.tofino.bfrt.status import RefusedError, invalid, not_found
from distcache.tofino.bfrt.values import check_data, check_key
from distcache.tofino.driver import ALL_PIPES, BatchError, Digest, Entry, Failure, Key, Op, Shape, Update

# Items in one call. This keeps a request far below gRPC's 4 MiB, and a deadline meaningful.
BATCH = 1024

# The data plane changes these. bf_switchd's own copy of the others is current, and some refuse `from_hw`.
_CHANGING_TYPES = ("Register", "Counter", "PortStat")
_ARRAY_TYPES = ("Register", "Counter", "Meter", "Lpf", "Wred")
_SYNCS = ("Sync", "SyncCounters", "SyncRegisters")


class Write(NamedTuple):
    """An update that has passed the schema's checks, with its position in the caller's batch."""

    position: int
    op: Op
    table: Table
    entry: Entry

    @property
    def sets_counters(self) -> bool:
        """Whether it must set `reset_stats`, without which a MODIFY ignores direct counters' values."""
        return self.op is Op.MODIFY and (
            COUNTER_PACKETS in self.entry.data or COUNTER_BYTES in self.entry.data
        )


class BaseDriver(ABC):
    """Implements `Driver` apart from the transport, which a subclass supplies.

    Each abstract method makes one call to the switch, and raises BatchError for the items that fail.
    """

    def __init__(self, program: str, schema: Schema, inbox: Inbox) -> None:
        self._program = program
        self._schema = schema
        self._inbox = inbox

    @abstractmethod
    def _write(self, writes: Sequence[Write], pipe: int) -> None: ...

    @abstractmethod
    def _read(self, table: Table, keys: Sequence[Key] | None, pipe: int, from_hw: bool) -> list[Entry]: ...

    @abstractmethod
    def _read_default(self, table: Table, from_hw: bool) -> list[Entry]: ...

    @abstractmethod
    def _sync(self, table: Table, operation: str) -> None: ...

    @abstractmethod
    def _clear(self, table: Table) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    @property
    def program(self) -> str:
        return self._program

    def tables(self) -> Mapping[str, int]:
        return {table.name: table.size for table in self._schema.tables}

    def shapes(self) -> Mapping[str, Shape]:
        return {table.name: _shape(table) for table in self._schema.tables}

    def write(self, updates: Sequence[Update], pipe: int = ALL_PIPES) -> None:
        self._inbox.check()
        failures: dict[int, Failure] = {}
        writes = []
        for position, update in enumerate(updates):
            try:
                writes.append(self._prepare(position, update))
            except RefusedError as error:
                failures[position] = error.failure
        for batch in _batches(len(writes)):
            sent = writes[batch]
            try:
                self._write(sent, pipe)
            except BatchError as error:
                failures |= {sent[item].position: failure for item, failure in error.failures.items()}
        if failures:
            raise BatchError(dict(sorted(failures.items())), updates[min(failures)].table)

    def read(self, table: str, keys: Sequence[Key] | None = None, pipe: int = ALL_PIPES) -> list[Entry]:
        found = self._table(table)
        if keys is None:
            # One transfer of the whole table, where `from_hw` would fetch its entries one by one.
            syncs = _syncs(found)
            with _naming(table):
                for operation in syncs:
                    self._sync(found, operation)
                return self._read(found, None, pipe, _changes(found) and not syncs)
        failures: dict[int, Failure] = {}
        checked: dict[int, Key] = {}
        for position, key in enumerate(keys):
            try:
                checked[position] = check_key(found, key)
            except RefusedError as error:
                failures[position] = error.failure
        entries = []
        positions = list(checked)
        for batch in _batches(len(positions)):
            asked = positions[batch]
            try:
                entries += self._read(found, [checked[position] for position in asked], pipe, _changes(found))
            except BatchError as error:
                failures |= {asked[item]: failure for item, failure in error.failures.items()}
        if failures:
            raise BatchError(dict(sorted(failures.items())), table)
        return entries

    def read_default(self, table: str) -> Entry:
        found = self._table(table)
        with _naming(table):
            entries = self._read_default(found, _changes(found))
        if not entries:
            raise not_found(f"{table} has no default entry")
        return entries[0]

    def clear(self, table: str) -> None:
        with _naming(table):
            self._clear(self._table(table))

    def digests(self, timeout: float) -> list[Digest]:
        return self._inbox.take(timeout)

    def _table(self, name: str) -> Table:
        self._inbox.check()
        return self._schema.tables.named(name)

    def _prepare(self, position: int, update: Update) -> Write:
        table, op, entry = self._schema.tables.named(update.table), update.op, update.entry
        if op is Op.SET_DEFAULT and entry.key:
            raise invalid(f"the default entry of {table.name} has no key")
        key = {} if op is Op.SET_DEFAULT else check_key(table, entry.key)
        if op is Op.DELETE:
            return Write(position, op, table, Entry(key))
        if op is Op.UPSERT:
            op = _upsert(table)
        return Write(
            position, op, table, Entry(key, check_data(table, entry.action, entry.data), entry.action)
        )


@contextmanager
def _naming(table: str) -> Iterator[None]:
    """Put the table's name into the block's BatchError."""
    try:
        yield
    except BatchError as error:
        raise BatchError(error.failures, table) from None


def _batches(count: int) -> Iterator[slice]:
    return (slice(start, start + BATCH) for start in range(0, count, BATCH))


def _shape(table: Table) -> Shape:
    index = next(iter(table.key)).name if table.type in _ARRAY_TYPES else None
    bits = {field.name: field.bits for field in table.key}
    return Shape(table.type, index, bits, has_default=table.type.startswith("MatchAction") or not bits)


def _upsert(table: Table) -> Op:
    """Return the operation that acts as an upsert on this table. Most kinds refuse INSERT_OR_MODIFY."""
    if table.type == "PortMetadata":
        return Op.INSERT  # It replaces an entry that is there.
    if table.type in _ARRAY_TYPES or table.type.startswith(("Tm", "Pktgen")):
        return Op.MODIFY  # Every entry is always there.
    return Op.UPSERT


def _syncs(table: Table) -> list[str]:
    return [operation for operation in table.operations if operation in _SYNCS]


def _changes(table: Table) -> bool:
    return table.type in _CHANGING_TYPES or bool(_syncs(table))
