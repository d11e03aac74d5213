"""The store on Redis: users' keys as they are, and ours under a reserved prefix."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from typing import Any

import hiredis

from distcache.core.errors import Refusal, StoreError, StoreKind
from distcache.core.protocol import commands, refusals, wire, write_batches
from distcache.core.protocol.command_specs import Reply
from distcache.core.protocol.command_table import TABLE
from distcache.core.protocol.keys import key_text
from distcache.core.protocol.messages import Batch, Item
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.core.runtime import daemon
from distcache.servers.stores import records, redis_calls, redis_health, redis_scripts
from distcache.servers.stores.base import (
    BATCH_BYTES,
    BATCH_KEYS,
    CallRequest,
    Command,
    Fill,
    FullTimer,
    Listener,
    ScanProgress,
    StoreFault,
    StoreResult,
    ignore_progress,
)
from distcache.servers.stores.raw_replies import RawReplies
from distcache.servers.stores.redis_connection import Failure, Replies
from distcache.servers.stores.redis_endpoint import Endpoint
from distcache.servers.stores.redis_interrupts import Interrupter
from distcache.servers.stores.redis_lending import Lender
from distcache.servers.stores.redis_link import RedisLink
from distcache.servers.stores.redis_tracking import ChangeTracker
from distcache.servers.stores.replica_wait import ReplicaWait, Results

_GET, _SET, _OK = int(Op.GET), int(Op.SET), Status.OK
_OTHER_SINGLE_WRITES = frozenset((Op.DELETE, Op.COMMAND))
# What write_batch.lua takes in place of the number of a write's words.
_SKIPPED, _PLAIN_SET = 0, 255
_ABSENT, _DONE = StoreResult(Status.ABSENT), StoreResult(Status.OK)
# A batch with a value this long still fits a message between shims.
MAX_ITEM_BYTES = 60 << 20


class RedisStore:
    """A `Store` on one Redis. Whatever must be atomic runs there, as one of the Lua scripts."""

    def __init__(self, url: str, server: str) -> None:
        self._endpoint = Endpoint(url)
        self._link = RedisLink(
            self._endpoint, f"distcache-shim-{server}", redis_scripts.LOADED.values(), self._answered
        )
        self._listener: Listener | None = None
        self._full = FullTimer()
        self._calls = redis_calls.RedisCalls()
        self._interrupter = Interrupter(self._endpoint)
        self._tracker = ChangeTracker(self._endpoint)
        self.lender = Lender(self._endpoint, self._link)
        replicas = self._endpoint.wait_for_replicas
        self._replica_wait = ReplicaWait(self._link, replicas, self._deliver) if replicas else None

    @property
    def call_problem(self) -> str:
        return self._link.call_problem

    async def run(self, listener: Listener) -> None:
        def connected() -> None:
            self._calls = redis_calls.RedisCalls()
            listener.store_connected()
            self.lender.link_connected()

        def lost(reason: str) -> None:
            self._interrupter.link_lost()
            self.lender.link_lost()
            listener.store_lost(reason)

        self._listener = listener
        await daemon.together(self._link.run(connected, lost), self._interrupter.run())

    async def track(
        self, cached: Callable[[], Collection[bytes]], changed: Callable[[list[bytes]], None]
    ) -> None:
        await self._tracker.run(cached, changed)

    async def watch(self, report: Callable[[StoreFault | None], None]) -> None:
        await redis_health.watch(self._endpoint, report, lambda: self._full.is_full(daemon.now()))

    def submit(self, batch: list[Command]) -> None:
        if (refusal := self._interrupter.busy or self._link.refusal) is not None:
            self._link.fail_soon(batch, refusal)
            return
        tags: list[Command | RawReplies] = [*batch]
        packed, raw_tags = [], 0
        for place, command in enumerate(batch):
            if type(command) is Packet and command.op == _GET:
                packed.append(b"*2\r\n$3\r\nGET\r\n$%d\r\n%b\r\n" % (len(command.key), command.key))
            elif type(command) is Packet and command.op == _SET:
                self._tracker.note_write(command.key)
                packed.append(hiredis.pack_command(_write_script(command, b"set", command.value)))
            elif type(command) is CallRequest:
                tags[place], data = self._calls.pack(command)
                packed.append(data)
                raw_tags += 1
                if command.runs_lua:
                    self._interrupter.script_sent()
            else:
                if type(command) is Packet and command.op in _OTHER_SINGLE_WRITES:
                    self._tracker.note_write(command.key)
                packed.append(hiredis.pack_command(self._words(command)))
        self._link.submit(tags, b"".join(packed), raw_tags)

    def interrupt(self, kind: bytes, done: Callable[[StoreResult], None]) -> None:
        self._interrupter.kill(kind, done)

    async def scan(self, progress: ScanProgress = ignore_progress) -> AsyncIterator[list[bytes]]:
        connection, cursor = self._link.connection, 0
        if await self._ask(b"EXISTS", records.CHANGED, records.SENDING):
            yield await self._ask(b"SUNION", records.CHANGED, records.SENDING)
        while True:
            cursor, keys = await self._ask(b"SCAN", cursor, b"COUNT", BATCH_KEYS)
            # A cursor means nothing to a Redis that has restarted.
            if self._link.connection is not connection:
                raise StoreError("Redis was lost during a scan")
            # A cursor counts up with its bits in reverse order, and ends at zero.
            progress(int(f"{int(cursor):064b}"[::-1], 2) / 2**64 or 1.0)
            yield list(filter(records.is_migrated, keys))
            if not int(cursor):
                return

    async def read(self, keys: Sequence[bytes]) -> list[Item]:
        rows = await self._ask(*redis_scripts.run("read", list(keys), BATCH_BYTES))
        if self._replica_wait is not None:
            # A migration relies on having seen the results of all earlier commands.
            await self._replica_wait.confirm()
        for key, value, *_ in rows:
            if len(value or b"") > MAX_ITEM_BYTES:
                raise StoreError(
                    f"{key_text(key[:64])} has {len(value)} bytes, and a migration can move at most "
                    f"{MAX_ITEM_BYTES}; split or delete it"
                )
        return [Item(key, value, deadline, bool(is_dump)) for key, value, deadline, is_dump in rows]

    async def store_batch(self, batch: Batch) -> bool:
        keys = [records.of_source(batch.source), *(item.key for item in batch.items)]
        heading = (batch.number, batch.follows, records.Progress.after(batch).encode(), records.CLIENT)
        values = (
            word
            for item in batch.items
            for word in ((item.value is not None) + item.is_dump, item.value or b"", item.deadline)
        )
        is_stored = await self._ask(*redis_scripts.run("store_batch", keys, *heading, *values))
        if self._replica_wait is not None and not await self._replica_wait.confirm():
            raise StoreError(self._replica_wait.shortfall)
        return bool(is_stored)

    async def write_record(self, key: bytes, value: bytes) -> None:
        await self._ask(*redis_scripts.run("write_record", [key], value))

    async def remove(self, keys: Sequence[bytes]) -> None:
        if keys:
            await self._ask(b"DEL", *keys)

    def _words(self, command: Command) -> tuple[Any, ...]:
        if isinstance(command, Fill):
            return redis_scripts.run("fill", [command.key])
        if command.op == Op.BATCH:
            return _batch_script(command)
        name, *arguments = commands.words_of(command)
        if command.op == Op.QUERY:
            return name, command.key, *arguments
        return _write_script(command, name.lower(), *arguments)

    def _answered(self, replies: Replies) -> None:
        results: Results = []
        for tag, reply in replies:
            if type(tag) is Packet and tag.op == _GET and type(reply) is bytes:
                results.append((tag, tuple.__new__(StoreResult, (_OK, reply, None))))
            elif type(tag) is Packet and tag.op == _SET and reply == b"+OK\r\n":
                results.append((tag, _DONE))
            elif type(tag) is RawReplies:
                results.append(self._call_result(tag, reply))
            else:
                if type(reply) is Failure and reply.code == "OOM":
                    self._full.note_refusal(daemon.now())
                results.append((tag, result := _result(tag, reply)))
                if type(tag) is Fill:
                    self._tracker.note_fill(tag.key, result)
        if self._replica_wait is None:
            self._deliver(results)
        else:
            self._replica_wait.take(results)

    def _call_result(self, raw: RawReplies, reply: Any) -> tuple[Command, StoreResult]:
        request = redis_calls.request_of(raw)
        if request.runs_lua:
            self._interrupter.script_answered()
        if isinstance(reply, Failure):
            return request, _result(request, reply)
        if any(map(redis_calls.is_out_of_memory, raw.replies)):
            self._full.note_refusal(daemon.now())
        return request, self._calls.result(raw)

    def _deliver(self, results: Results) -> None:
        assert self._listener is not None
        self._listener.stored(results)

    async def _ask(self, *words: Any) -> Any:
        answer: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self._link.submit([answer], hiredis.pack_command(words))
        if isinstance(reply := await answer, Failure):
            raise _error(reply)
        return reply


def _write_script(request: Packet, *words: bytes) -> tuple[Any, ...]:
    keys = [records.of_client(request.client), request.key]
    constants = (int(request.status), wire.MAX_VALUE, records.REPLY_NOT_KEPT)
    return redis_scripts.run("write_once", keys, request.sequence, *constants, *words)


def _batch_script(request: Packet) -> tuple[Any, ...]:
    keys, counts, words = [records.of_client(request.client)], bytearray(), list[bytes]()
    for write, mark in zip(*write_batches.unpack(request.value), strict=True):
        if mark == write_batches.SKIP:
            counts.append(_SKIPPED)
        elif len(write) == 3 and write[1] == b"set":
            keys.append(write[0])
            counts.append(_PLAIN_SET)
            words.append(write[2])
        else:
            keys.append(write[0])
            counts.append(len(write) - 1)
            words += write[1:]
    constants = (int(request.status), wire.MAX_VALUE, records.UNCONFIRMED)
    return redis_scripts.run("write_batch", keys, request.sequence, *constants, bytes(counts), *words)


def _result(command: Command, reply: Any) -> StoreResult:
    if not isinstance(command, Fill) and command.op == Op.QUERY:
        return _query_result(command, reply)
    if isinstance(reply, Failure):
        return StoreResult(reply.status, str(_error(reply)).encode())
    if isinstance(command, Fill):
        value, lifetime = reply
        return _ABSENT if value is None else StoreResult(_OK, value, None if lifetime < 0 else lifetime)
    return _ABSENT if reply is None else records.result_of(command.op, reply, StoreKind.REDIS)


def _query_result(query: Packet, reply: Any) -> StoreResult:
    if isinstance(reply, Failure):
        if reply.status != Status.STORE_ERROR:
            return StoreResult(reply.status, reply.reason.encode())
        return StoreResult(_OK, b"-%b\r\n" % reply.reason.encode())
    if isinstance(reply, int):
        return StoreResult(_OK, b":%d\r\n" % reply)
    if TABLE[commands.unpack(query.value)[0].lower()].reply is Reply.STATUS:
        return StoreResult(_OK, b"+%b\r\n" % reply)
    return StoreResult(_OK, b"$-1\r\n" if reply is None else b"$%d\r\n%b\r\n" % (len(reply), reply))


def _error(failure: Failure) -> StoreError:
    if failure.status == Status.STORE_ERROR:
        return refusals.to_error(Refusal(StoreKind.REDIS, failure.reason.encode()))
    return StoreError(failure.reason)
