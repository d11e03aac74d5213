"""A model of a durable Redis with the shim's scripts, and of a connection to it."""

from __future__ import annotations

import asyncio
import itertools
import random
from collections import deque
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

from distcache.core import commands, wire
from distcache.core.errors import StoreError
from distcache.core.keys import server_bucket
from distcache.core.messages import Parcel
from distcache.core.wire import Op, Packet, Status
from distcache.lab.sim.loop import Loop, Process, resolve
from distcache.servers import semantics
from distcache.servers.semantics import Entry
from distcache.servers.store import Command, Fill, Listener, Outcome

_SCAN_KEYS = 3


class Redis:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.up = True
        self.full = False
        self.slow = False
        self.connection: Connection | None = None
        self.data: dict[bytes, Entry] = {}
        self._clock = clock
        self._changed: dict[bytes, None] = {}
        self._sending: dict[bytes, None] = {}
        self._parcels = itertools.count(1)
        self._last_parcels: dict[str, int] = {}

    def execute(self, command: Command, watched: bool) -> Outcome:
        now = self._now()
        entry = semantics.alive(self.data.get(command.key), now)
        if isinstance(command, Fill) or command.op == Op.GET:
            return semantics.found(entry, now)
        record = wire.RESERVED_PREFIX + b"%d" % command.client
        if not self.is_repeat(command, record):
            if self.full and command.op != Op.DELETE:
                return Outcome(Status.STORE_ERROR, b"out of memory")
            self._put(command.key, semantics.execute(commands.words_of(command), entry, now)[1])
            self.data[record] = Entry(b"%d" % command.sequence)
            if watched:
                self._changed |= {command.key: None, record: None}
        return Outcome(Status.OK)

    def is_repeat(self, write: Packet, record: bytes) -> bool:
        return self._sequence(record) >= write.sequence

    def scan(self, cursor: int) -> tuple[int, list[bytes]]:
        """As in Redis, a key that is there throughout is not missed."""
        return (cursor + 1) % _SCAN_KEYS, [key for key in self.data if sum(key) % _SCAN_KEYS == cursor]

    def pack(self, source: str, keys: Sequence[bytes]) -> Parcel:
        if not self._sending:
            self._sending, self._changed = self._changed, {}
        now = self._now()
        items = [semantics.item_of(key, self.data.get(key), now) for key in (*self._sending, *keys)]
        return Parcel(source, next(self._parcels), items)

    def delivered(self) -> None:
        self._sending = {}

    def unpack(self, parcel: Parcel) -> None:
        if parcel.number > self._last_parcels.get(parcel.source, 0):
            self._last_parcels[parcel.source] = parcel.number
            for item in parcel.items:
                is_record = item.key.startswith(wire.RESERVED_PREFIX)
                if not is_record or int(item.value or 0) > self._sequence(item.key):
                    self._put(item.key, semantics.entry_of(item))

    def remove(self, keys: Sequence[bytes]) -> None:
        for key in keys:
            self._put(key, None)

    def _now(self) -> int:
        return int(self._clock() * 1000)

    def _sequence(self, record: bytes) -> int:
        return int(self.data[record].value) if record in self.data else 0

    def _put(self, key: bytes, entry: Entry | None) -> None:
        if entry is None:
            self.data.pop(key, None)
        else:
            self.data[key] = entry


class Connection:
    """The shim's Store. What it has sent may still be carried out after its process has died."""

    def __init__(self, loop: Loop, redis: Redis, process: Process, rng: random.Random) -> None:
        self.watched: Collection[int] = ()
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
                done(Outcome(Status.UNKNOWN, b"Redis is down"))
            await asyncio.sleep(0.1)

    def break_off(self) -> None:
        self._redis.connection = None
        self._broken.set()

    def submit(self, batch: list[Command]) -> None:
        for command in batch:
            work = partial(self._redis.execute, command, server_bucket(command.digest) in self.watched)
            self._send(work, partial(self._stored, command))

    def _stored(self, command: Command, outcome: Outcome) -> None:
        assert self._listener is not None
        self._listener.stored([(command, outcome)])

    async def scan(self, cursor: int) -> tuple[int, list[bytes]]:
        found: tuple[int, list[bytes]] = await self._ask(self._redis.scan, cursor)
        return found

    async def pack(self, source: str, keys: Sequence[bytes]) -> Parcel:
        parcel: Parcel = await self._ask(self._redis.pack, source, keys)
        return parcel

    async def delivered(self) -> None:
        await self._ask(self._redis.delivered)

    async def unpack(self, parcel: Parcel) -> None:
        await self._ask(self._redis.unpack, parcel)

    async def remove(self, keys: Sequence[bytes]) -> None:
        await self._ask(self._redis.remove, keys)

    async def _ask(self, work: Callable[..., Any], *arguments: Any) -> Any:
        answer = self._loop.create_future()
        if self._redis.connection is not self:
            raise StoreError("Redis is down")
        self._send(partial(work, *arguments), partial(resolve, answer))
        if isinstance(result := await answer, Outcome):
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
