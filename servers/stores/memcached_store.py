"""The store on Memcached. The shim is its only writer, so it works Redis's commands out itself.

A write and its client's record cannot be stored in one step. So the record goes first, saying that the
outcome is unknown, and is corrected afterwards: after a crash between the two, a repeat is not applied.
"""

from __future__ import annotations

import asyncio
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

from distcache.core.address import Address
from distcache.core.errors import StoreError
from distcache.core.protocol import commands, wire
from distcache.core.protocol.messages import Batch, Item
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.core.runtime import daemon
from distcache.servers.stores import memcached_link, records, semantics
from distcache.servers.stores.base import (
    BATCH_BYTES,
    FULL_SECONDS,
    Command,
    FaultKind,
    Fill,
    Listener,
    StoreFault,
    StoreResult,
)
from distcache.servers.stores.memcached_link import Link, name_of
from distcache.servers.stores.semantics import Entry

BATCH = 128
RECONNECT_SECONDS = 0.1
# A restart has to be noticed while the switches answer every read.
PING_SECONDS = 0.1
_LOST = (OSError, EOFError, asyncio.TimeoutError, asyncio.LimitOverrunError)
CHECK_SECONDS = 1.0
_NOTE = records.CHANGED + b":"
_FULL = StoreFault(
    FaultKind.FULL, "Memcached is out of memory, and refuses writes; give it more, or add a server"
)
_CANNOT_LIST = StoreFault(
    FaultKind.CANNOT_MIGRATE,
    "Memcached does not list its keys, which a migration needs; start it without -X and no_lru_crawler",
)


class MemcachedStore:
    def __init__(self, address: Address) -> None:
        self._address = address
        self._link: Link | None = None
        self._turn = asyncio.Lock()
        self._queue: deque[Command] = deque()
        self._arrived = asyncio.Event()
        self._listener: Listener | None = None
        self._batch: list[Command] = []
        self._full_at = -math.inf
        self._lists_keys = True

    async def run(self, listener: Listener) -> None:
        self._listener = listener
        while True:
            try:
                async with memcached_link.connected(self._address) as link, daemon.Tasks() as tasks:
                    tasks.spawn("memcached watchdog", link.watch(self._turn))
                    tasks.spawn("memcached", self._work(link, listener))
                    await tasks.watch()
            except _LOST as error:
                self._link = None
                problem = f"Memcached is unavailable: {str(error) or 'it does not answer'}"
                listener.store_lost(problem)
                owed = [(command, Status.UNKNOWN) for command in self._batch]
                owed += [(command, Status.RETRY) for command in self._queue]
                self._batch, self._queue = [], deque()
                listener.stored(
                    [(command, StoreResult(status, problem.encode())) for command, status in owed]
                )
            await asyncio.sleep(RECONNECT_SECONDS)

    async def watch(self, report: Callable[[StoreFault | None], None]) -> None:
        while True:
            is_full = daemon.now() < self._full_at + FULL_SECONDS
            report(_FULL if is_full else None if self._lists_keys else _CANNOT_LIST)
            await asyncio.sleep(CHECK_SECONDS)

    def submit(self, batch: list[Command]) -> None:
        self._queue += batch
        self._arrived.set()

    async def scan(self) -> AsyncIterator[list[bytes]]:
        async with self._in_turn() as first:
            pass
        names = await self._names()
        # One more round than the names need, so that an empty list is also checked against a restart.
        for start in range(0, len(names) + 1, BATCH):
            async with self._in_turn() as link:
                if link is not first:
                    raise StoreError("Memcached was lost during a scan")
                keys = await link.load(names[start : start + BATCH])
            yield list(filter(records.moves, (key.removeprefix(_NOTE) for key in keys)))

    async def read(self, keys: Sequence[bytes]) -> list[Item]:
        async with self._in_turn() as link:
            found, now = await link.load(map(name_of, keys)), _now()
        items, size = [], 0
        for key in keys:
            if size < BATCH_BYTES:
                items.append(semantics.item_of(key, found.get(key), now))
                size += len(items[-1].value or b"")
        return items

    async def store_batch(self, parcel: Batch) -> bool:
        progress = records.of_source(parcel.source)
        theirs = [item.key for item in parcel.items if item.key.startswith(records.CLIENT)]
        async with self._in_turn() as link:
            found = await link.load(map(name_of, [progress, *theirs]))
            if not parcel.follows <= (last := _sequence(found.get(progress))) < parcel.number:
                return last == parcel.number
            entries = {item.key: semantics.entry_of(item) for item in parcel.items}
            for key in theirs:
                if _sequence(entries[key]) <= _sequence(found.get(key)):
                    entries[key] = found.get(key)
            await _save(link, entries)
            if last and not await link.load([name_of(progress)]):
                # Memcached was flushed meanwhile.
                return False
            await _save(link, {progress: Entry(records.Progress.after(parcel).encode())})
        return True

    async def write_record(self, key: bytes, value: bytes) -> None:
        async with self._in_turn() as link:
            await _save(link, {key: Entry(value)})

    async def remove(self, keys: Sequence[bytes]) -> None:
        async with self._in_turn() as link:
            await _save(link, dict.fromkeys(keys))

    async def _work(self, link: Link, listener: Listener) -> None:
        async with self._turn:
            await link.take_over()
            self._lists_keys = await link.lists_keys()
        self._link = link
        listener.store_connected()
        while True:
            async with self._turn:
                self._check(link)
                await (self._drain(link) if self._queue else link.ping())
            if not self._queue:
                await daemon.wait(self._arrived, PING_SECONDS)

    async def _drain(self, link: Link) -> None:
        """As far as the queue reaches now."""
        assert self._listener is not None
        for _ in range(-(-len(self._queue) // BATCH)):
            self._check(link)
            self._batch = [self._queue.popleft() for _ in range(min(BATCH, len(self._queue)))]
            outcomes = await self._carry_out(link, self._batch)
            self._check(link)
            batch, self._batch = self._batch, []
            self._listener.stored(zip(batch, outcomes, strict=True))

    def _check(self, link: Link) -> None:
        if link is not self._link:
            raise EOFError("the connection was given up")

    async def _carry_out(self, link: Link, batch: list[Command]) -> list[StoreResult]:
        writes = [c for c in batch if not isinstance(c, Fill) and c.op not in (Op.GET, Op.QUERY)]
        keys = {command.key for command in batch} | {records.of_client(write.client) for write in writes}
        table: dict[bytes, Entry | None] = {**await link.load(map(name_of, keys))}
        refused = await self._announce(link, writes, table)
        now, before, replies = _now(), dict(table), []
        for command in batch:
            replies.append(None if command.key in refused else _apply(command, table, now))
        changed = {key: entry for key, entry in table.items() if entry is not before.get(key)}
        refused |= await link.save(
            {k: entry for k, entry in changed.items() if not k.startswith(records.OURS)}
        )
        if memcached_link.OUT_OF_MEMORY in refused.values():
            self._full_at = daemon.now()
        doubtful = {records.of_client(write.client) for write in writes if write.key in refused}
        await link.save(
            {k: e for k, e in changed.items() if k.startswith(records.OURS) and k not in doubtful}
        )
        return [
            StoreResult(Status.STORE_ERROR, b"Memcached refused: " + refused[command.key])
            if reply is None or command.key in refused
            else reply
            for command, reply in zip(batch, replies, strict=True)
        ]

    async def _announce(
        self, link: Link, writes: list[Packet], table: dict[bytes, Entry | None]
    ) -> dict[bytes, bytes]:
        """Stores the records of the new writes. Returns the keys for which that has failed."""
        needs: list[tuple[bytes, bytes]] = []
        entries: dict[bytes, Entry | None] = {}
        for write in sorted(writes, key=lambda write: write.sequence):
            if _sequence(table.get(record := records.of_client(write.client))) < write.sequence:
                entries[record] = _record(write, records.UNCONFIRMED, _now())
                needs.append((write.key, record))
        refused = await link.save(entries)
        return {key: refused[need] for key, need in needs if need in refused}

    async def _names(self) -> list[bytes]:
        try:
            async with memcached_link.connected(self._address) as link:
                return await asyncio.wait_for(link.names(), 600)
        except _LOST as error:
            raise StoreError(f"Memcached does not list its keys: {error}") from None

    @asynccontextmanager
    async def _in_turn(self) -> AsyncIterator[Link]:
        """Behind every command so far. A turn that is broken off leaves the connection out of step."""
        async with self._turn:
            if (link := self._link) is None:
                raise StoreError("Memcached is unavailable")
            try:
                await self._drain(link)
                yield link
            except StoreError:
                raise
            except BaseException as error:
                link.abort()
                self._link = None if self._link is link else self._link
                if isinstance(error, _LOST):
                    raise StoreError(f"Memcached is unavailable: {error}") from None
                raise


def _apply(command: Command, table: dict[bytes, Entry | None], now: int) -> StoreResult:
    entry = table.get(command.key)
    if isinstance(command, Fill) or command.op == Op.GET:
        return semantics.found(entry, now)
    words = commands.words_of(command)
    if command.op == Op.QUERY:
        return StoreResult(Status.OK, semantics.execute(words, entry, now)[0])
    record = table.get(name := records.of_client(command.client))
    if record is None or _sequence(record) < command.sequence:
        reply, table[command.key] = semantics.execute(words, entry, now)
        table[name] = _record(command, reply, now)
    else:
        reply = record.value.partition(b" ")[2]
    return records.outcome_of(command.op, reply, b"Memcached")


def _record(write: Packet, reply: bytes, now: int) -> Entry:
    return Entry(records.of_write(write.sequence, reply), now + 1000 * wire.WRITE_MEMORY)


def _sequence(record: Entry | None) -> int:
    return 0 if record is None else records.number_in(record.value)


def _now() -> int:
    return time.time_ns() // 1_000_000


async def _save(link: Link, entries: dict[bytes, Entry | None]) -> None:
    if refused := await link.save(entries):
        raise StoreError(f"Memcached refused: {next(iter(refused.values())).decode(errors='replace')}")
