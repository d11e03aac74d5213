"""A model of a Redis with the shim's scripts, and of a connection to it."""

from __future__ import annotations

import asyncio
import random
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from typing import Any

from distcache.core.errors import StoreError
from distcache.core.protocol import commands
from distcache.core.protocol.messages import Batch, Item
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.servers.stores import records, semantics
from distcache.servers.stores.base import Command, Fill, Listener, StoreFault, StoreResult
from distcache.servers.stores.records import Progress
from distcache.servers.stores.semantics import Entry
from distcache.verify.simulation.loop import Loop, Process, resolve

_SCAN_ROUNDS = 3
_FULL = StoreResult(Status.STORE_ERROR, b"out of memory")


class Redis:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.up = True
        self.full = False
        self.slow = False
        self.connection: Connection | None = None
        self.data: dict[bytes, Entry] = {}
        # How often it has lost data.
        self.losses = 0
        self._clock = clock

    def execute(self, command: Command) -> StoreResult:
        now = self._now()
        entry = semantics.alive(self.data.get(command.key), now)
        if isinstance(command, Fill) or command.op == Op.GET:
            return semantics.found(entry, now)
        record = records.of_client(command.client)
        if self.is_repeat(command, record):
            reply = self.data[record].value.partition(b" ")[2]
        elif self.full and command.op != Op.DELETE:
            return _FULL
        else:
            reply, entry = semantics.execute(commands.words_of(command), entry, now)
            self._put(command.key, entry)
            self.data[record] = Entry(records.of_write(command.sequence, reply))
        return records.outcome_of(command.op, reply, b"Redis")

    def is_repeat(self, write: Packet, record: bytes) -> bool:
        return self._number(record) >= write.sequence

    def scan(self, round_: int) -> list[bytes]:
        """As in Redis, a key that is there throughout is not missed."""
        return [key for key in self.data if sum(key) % _SCAN_ROUNDS == round_ and records.moves(key)]

    def read(self, keys: Sequence[bytes]) -> list[Item]:
        return [semantics.item_of(key, self.data.get(key), self._now()) for key in keys]

    def store_batch(self, parcel: Batch) -> bool | StoreResult:
        progress = records.of_source(parcel.source)
        if not parcel.follows <= (last := self._number(progress)) < parcel.number:
            return last == parcel.number
        if self.full:
            return _FULL
        for item in parcel.items:
            is_record = item.key.startswith(records.CLIENT)
            if not is_record or records.number_in(item.value) > self._number(item.key):
                self._put(item.key, semantics.entry_of(item))
        self.write_record(progress, Progress.after(parcel).encode())
        return True

    def write_record(self, key: bytes, value: bytes) -> None:
        self.data[key] = Entry(value)

    def remove(self, keys: Sequence[bytes]) -> None:
        for key in keys:
            self._put(key, None)

    def _now(self) -> int:
        return int(self._clock() * 1000)

    def _number(self, record: bytes) -> int:
        return records.number_in(self.data[record].value) if record in self.data else 0

    def _put(self, key: bytes, entry: Entry | None) -> None:
        if entry is None:
            self.data.pop(key, None)
        else:
            self.data[key] = entry


class Connection:
    """The shim's Store. What it has sent may still be carried out after its process has died."""

    def __init__(self, loop: Loop, redis: Redis, process: Process, rng: random.Random) -> None:
        self._loop = loop
        self._redis = redis
        self._process = process
        self._rng = rng
        self._listener: Listener | None = None
        self._broken = asyncio.Event()
        self._owed: deque[Callable[[Any], None]] = deque()
        self._free_at = 0.0

    async def run(self, listener: Listener) -> None:
        self._listener = listener
        while True:
            if self._redis.up and self._process.alive:
                self._redis.connection, self._broken = self, asyncio.Event()
                listener.store_connected()
                await self._broken.wait()
            listener.store_lost("Redis is down")
            owed, self._owed = self._owed, deque()
            for done in owed:
                done(StoreResult(Status.UNKNOWN, b"Redis is down"))
            await asyncio.sleep(0.1)

    async def watch(self, report: Callable[[StoreFault | None], None]) -> None:
        """The model has none of the faults that a check of the store finds."""

    def break_off(self) -> None:
        self._redis.connection = None
        self._broken.set()

    def submit(self, batch: list[Command]) -> None:
        for command in batch:
            self._send(partial(self._redis.execute, command), partial(self._stored, command))

    def _stored(self, command: Command, outcome: StoreResult) -> None:
        assert self._listener is not None
        self._listener.stored([(command, outcome)])

    async def scan(self) -> AsyncIterator[list[bytes]]:
        session = self._broken
        for round_ in range(_SCAN_ROUNDS):
            keys = await self._ask(self._redis.scan, round_)
            if self._broken is not session:
                raise StoreError("Redis was lost during a scan")
            yield keys

    async def read(self, keys: Sequence[bytes]) -> list[Item]:
        items: list[Item] = await self._ask(self._redis.read, keys)
        return items

    async def store_batch(self, parcel: Batch) -> bool:
        return bool(await self._ask(self._redis.store_batch, parcel))

    async def write_record(self, key: bytes, value: bytes) -> None:
        await self._ask(self._redis.write_record, key, value)

    async def remove(self, keys: Sequence[bytes]) -> None:
        await self._ask(self._redis.remove, keys)

    async def _ask(self, work: Callable[..., Any], *arguments: Any) -> Any:
        answer = self._loop.create_future()
        if self._redis.connection is not self:
            raise StoreError("Redis is down")
        self._send(partial(work, *arguments), partial(resolve, answer))
        if isinstance(result := await answer, StoreResult):
            raise StoreError(result.value.decode())
        return result

    def _send(self, work: Callable[[], Any], done: Callable[[Any], None]) -> None:
        session = self._broken

        def carry_out() -> None:
            if self._redis.connection is self and self._broken is session:
                self._loop.outside(0.0001, self._process.call, reply, work())

        def reply(result: Any) -> None:
            if not session.is_set():
                self._owed.popleft()(result)

        if self._process.alive:
            self._owed.append(done)
            self._free_at = max(self._free_at, self._loop.now) + self._rng.uniform(
                0.0001, 0.1 if self._redis.slow else 0.001
            )
            self._loop.outside(self._free_at - self._loop.now, carry_out)
