"""Carries out the shim's commands and a migration's operations on a plain key-value back end.

It does for Memcached and for memory what the Lua scripts do inside Redis. The shim is the back end's only
writer, so the engine loads the entries, works out the commands with `semantics`, and saves what changed.

A back end cannot store a write and its client's record in one step. So the record goes first, saying that the
outcome is unknown, and is corrected afterwards: after a crash between the two, a repeat is not applied.

`is_repeat` and `follows_last` are the engine's two guards. Tests replace them to show that each is needed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol

from distcache.core.errors import Refusal, StoreError, StoreKind
from distcache.core.protocol import commands, refusals, wire, write_batches
from distcache.core.protocol.keys import key_text
from distcache.core.protocol.messages import Batch, Item
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.servers.stores import records, semantics
from distcache.servers.stores.base import BATCH_BYTES, Command, Fill, Repeat, StoreResult, keys_of
from distcache.servers.stores.semantics import Entry

# By key. None stands for a key that does not exist, or is to be deleted.
Entries = dict[bytes, Entry | None]


class Backend(Protocol):
    """A table of entries. The engine passes on any exception, such as that of a lost connection."""

    @property
    def kind(self) -> StoreKind | None:
        """The store that a refusal names, if any."""

    async def fetch(self, keys: Iterable[bytes]) -> Mapping[bytes, Entry]:
        """Return the entries of the keys that exist. Some may have expired."""

    async def save(self, entries: Mapping[bytes, Entry | None]) -> dict[bytes, bytes]:
        """Store or delete the entries. Return the reason for each key that was refused and is unchanged."""


def is_repeat(write: Packet, record: Entry | None) -> bool:
    """Return whether the shim or the client's record knows of this write, or of a later one."""
    return write.status == Repeat.CERTAIN or (record is not None and _number_in(record) >= write.sequence)


def follows_last(batch: Batch, last: int) -> bool:
    """Return whether a store whose newest batch from that source is `last` has the one before this batch."""
    return batch.follows <= last


class Engine:
    """The operations of a `Store` on one back end. The caller runs them one at a time.

    The clock gives Unix seconds, and decides when keys expire.
    """

    def __init__(self, backend: Backend, clock: Callable[[], float]) -> None:
        self._backend = backend
        self._clock = clock

    async def execute(self, batch: Sequence[Command]) -> list[StoreResult]:
        """Carry out the commands in order, and return a result for each.

        If the back end refuses a key, every command on that key fails. In a batch, only its writes do.
        """
        writes = [c for c in batch if not isinstance(c, Fill) and c.op not in wire.READ_OPS]
        keys = {key for command in batch for key in keys_of(command)}
        table: Entries = {**await self._backend.fetch(keys | {records.of_client(w.client) for w in writes})}
        refused = await self._record_intents(writes, table)
        now, before = self._now(), dict(table)
        results = [self._apply(command, table, now, refused) for command in batch]
        changed = {key: entry for key, entry in table.items() if entry is not before.get(key)}
        refused |= await self._backend.save(
            {key: entry for key, entry in changed.items() if not key.startswith(records.RECORD_PREFIX)}
        )
        unconfirmed = {records.of_client(write.client) for write in writes if refused.keys() & keys_of(write)}
        await self._backend.save(
            {
                k: entry
                for k, entry in changed.items()
                if k.startswith(records.RECORD_PREFIX) and k not in unconfirmed
            }
        )
        if not refused:
            return results
        return [self._amend(*each, before, refused) for each in zip(batch, results, strict=True)]

    async def read(self, keys: Sequence[bytes]) -> list[Item]:
        found, now = await self._backend.fetch(keys), self._now()
        items, size = [], 0
        for key in keys:
            if size < BATCH_BYTES:
                items.append(semantics.item_of(key, found.get(key), now))
                size += len(items[-1].value or b"")
        return items

    async def store_batch(self, batch: Batch) -> bool:
        if dump := next((item for item in batch.items if item.is_dump), None):
            raise StoreError(
                f"this store keeps only strings, and {key_text(dump.key[:64])} is of another type"
            )
        progress = records.of_source(batch.source)
        client_records = [item.key for item in batch.items if item.key.startswith(records.CLIENT)]
        found = await self._backend.fetch([progress, *client_records])
        last = _number_in(found.get(progress))
        if last >= batch.number or not follows_last(batch, last):
            return last == batch.number
        entries = {item.key: semantics.entry_of(item) for item in batch.items}
        for key in client_records:
            # The client may have made a later write on this server.
            if _number_in(entries[key]) <= _number_in(found.get(key)):
                entries[key] = found.get(key)
        await self._save_or_raise(entries)
        if last and not await self._backend.fetch([progress]):
            # The back end was flushed meanwhile.
            return False
        await self.write_record(progress, records.Progress.after(batch).encode())
        return True

    async def write_record(self, key: bytes, value: bytes) -> None:
        await self._save_or_raise({key: Entry(value)})

    async def remove(self, keys: Sequence[bytes]) -> None:
        await self._save_or_raise(dict.fromkeys(keys))

    async def _record_intents(self, writes: list[Packet], table: Entries) -> dict[bytes, bytes]:
        """Record each new write as unconfirmed. Where that fails, return the reason by record and by key."""
        needs: list[tuple[bytes, bytes]] = []
        intents: Entries = {}
        for write in sorted(writes, key=lambda write: write.sequence):
            if not is_repeat(write, table.get(name := records.of_client(write.client))):
                intents[name] = _client_record(write, records.UNCONFIRMED, self._now())
                needs += [(key, name) for key in (name, *keys_of(write))]
        refused = await self._backend.save(intents)
        return {key: refused[name] for key, name in needs if name in refused}

    def _apply(self, command: Command, table: Entries, now: int, refused: dict[bytes, bytes]) -> StoreResult:
        if isinstance(command, Packet) and command.op == Op.BATCH:
            return self._apply_batch(command, table, now, refused)
        if command.key in refused:
            return StoreResult.refused(self._backend.kind, refused[command.key])
        entry = table.get(command.key)
        if isinstance(command, Fill) or command.op == Op.GET:
            return semantics.found(entry, now)
        words = commands.words_of(command)
        if command.op == Op.QUERY:
            return StoreResult(Status.OK, semantics.execute(words, entry, now)[0])
        record = table.get(name := records.of_client(command.client))
        if is_repeat(command, record):
            reply = _earlier_reply(command, record)
        else:
            reply, table[command.key] = semantics.execute(words, entry, now)
            table[name] = _client_record(command, reply, now)
        return records.result_of(command.op, reply, self._backend.kind)

    def _apply_batch(
        self, request: Packet, table: Entries, now: int, refused: dict[bytes, bytes]
    ) -> StoreResult:
        record = table.get(name := records.of_client(request.client))
        if is_repeat(request, record):
            return records.result_of(request.op, _earlier_reply(request, record), self._backend.kind)
        if name in refused:
            return StoreResult.refused(self._backend.kind, refused[name])
        replies = []
        for (key, *words), mark in zip(*write_batches.unpack(request.value), strict=True):
            reply = write_batches.SKIPPED
            if mark != write_batches.SKIP and key not in refused:
                reply, table[key] = semantics.execute(words, table.get(key), now)
            replies.append(reply)
        table[name] = _client_record(request, reply := write_batches.pack_replies(replies), now)
        return StoreResult(Status.OK, reply)

    def _amend(
        self, command: Command, result: StoreResult, before: Entries, refused: dict[bytes, bytes]
    ) -> StoreResult:
        """Return a command's result, now that the refused keys are known."""
        kind = self._backend.kind
        if isinstance(command, Fill) or command.op != Op.BATCH:
            return StoreResult.refused(kind, refused[command.key]) if command.key in refused else result
        if result.status != Status.OK or is_repeat(command, before.get(records.of_client(command.client))):
            return result
        writes, marks = write_batches.unpack(command.value)
        replies = write_batches.unpack_replies(result.value, len(writes))
        for place, (key, *_) in enumerate(writes):
            if key in refused and marks[place] != write_batches.SKIP:
                replies[place] = b"-ERR %b\r\n" % refusals.encode(Refusal(kind, refused[key]))
        return StoreResult(Status.OK, write_batches.pack_replies(replies))

    async def _save_or_raise(self, entries: Entries) -> None:
        if refused := await self._backend.save(entries):
            raise refusals.to_error(Refusal(self._backend.kind, next(iter(refused.values()))))

    def _now(self) -> int:
        return int(self._clock() * 1000)


def _client_record(write: Packet, reply: bytes, now: int) -> Entry:
    return Entry(records.of_write(write.sequence, reply), now + 1000 * wire.WRITE_RECORD_SECONDS)


def _earlier_reply(write: Packet, record: Entry | None) -> bytes:
    """Return the reply to a repeat. The back end may have evicted the record."""
    if record is None or _number_in(record) < write.sequence:
        return records.UNCONFIRMED
    return record.value.partition(b" ")[2]


def _number_in(record: Entry | None) -> int:
    return 0 if record is None else records.number_in(record.value)
