"""The store on Redis: users' keys as they are, and ours under a reserved prefix."""

from __future__ import annotations

import asyncio
import hashlib
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path
from typing import Any

import hiredis

from distcache.core.errors import Refusal, StoreError, StoreKind
from distcache.core.protocol import commands, refusals, wire, write_batches
from distcache.core.protocol.command_specs import Reply
from distcache.core.protocol.command_table import TABLE
from distcache.core.protocol.messages import Batch, Item
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.core.runtime import daemon
from distcache.servers.stores import records, redis_health
from distcache.servers.stores.base import (
    BATCH_BYTES,
    BATCH_KEYS,
    Command,
    Fill,
    FullTimer,
    Listener,
    StoreFault,
    StoreResult,
)
from distcache.servers.stores.redis_connection import Failure, Replies
from distcache.servers.stores.redis_endpoint import Endpoint
from distcache.servers.stores.redis_link import RedisLink


def _source(*names: str) -> bytes:
    return b"".join(Path(__file__).with_name(f"{name}.lua").read_bytes() for name in names)


_SCRIPTS = {name: _source(name) for name in ("fill", "read", "store_batch", "write_record")}
_SCRIPTS |= {name: _source("apply", name) for name in ("write_once", "write_batch")}
_IDS = {name: hashlib.sha1(script, usedforsecurity=False).hexdigest() for name, script in _SCRIPTS.items()}

_GET, _OK = int(Op.GET), Status.OK
# What write_batch.lua takes in place of the number of a write's words.
_SKIPPED, _PLAIN_SET = 0, 255
_ABSENT = StoreResult(Status.ABSENT)


class RedisStore:
    """A `Store` on one Redis. Whatever must be atomic runs there, as one of the Lua scripts."""

    def __init__(self, url: str, server: str) -> None:
        self._endpoint = Endpoint(url)
        self._link = RedisLink(self._endpoint, f"distcache-shim-{server}", _SCRIPTS.values(), self._answered)
        self._listener: Listener | None = None
        self._full = FullTimer()

    async def run(self, listener: Listener) -> None:
        self._listener = listener
        await self._link.run(listener.store_connected, listener.store_lost)

    async def watch(self, report: Callable[[StoreFault | None], None]) -> None:
        await redis_health.watch(self._endpoint, report, lambda: self._full.is_full(daemon.now()))

    def submit(self, batch: list[Command]) -> None:
        packed = [
            b"*2\r\n$3\r\nGET\r\n$%d\r\n%b\r\n" % (len(command.key), command.key)
            if type(command) is Packet and command.op == _GET
            else hiredis.pack_command(self._words(command))
            for command in batch
        ]
        self._link.submit(batch, b"".join(packed))

    async def scan(self) -> AsyncIterator[list[bytes]]:
        connection, cursor = self._link.connection, 0
        if await self._ask(b"EXISTS", records.CHANGED, records.SENDING):
            yield await self._ask(b"SUNION", records.CHANGED, records.SENDING)
        while True:
            cursor, keys = await self._ask(b"SCAN", cursor, b"COUNT", BATCH_KEYS, b"TYPE", b"string")
            # A cursor means nothing to a Redis that has restarted.
            if self._link.connection is not connection:
                raise StoreError("Redis was lost during a scan")
            yield list(filter(records.is_migrated, keys))
            if not int(cursor):
                return

    async def read(self, keys: Sequence[bytes]) -> list[Item]:
        return [Item(*item) for item in await self._ask(*_script("read", list(keys), BATCH_BYTES))]

    async def store_batch(self, batch: Batch) -> bool:
        keys = [records.of_source(batch.source), *(item.key for item in batch.items)]
        heading = (batch.number, batch.follows, records.Progress.after(batch).encode(), records.CLIENT)
        values = (
            word
            for item in batch.items
            for word in (int(item.value is not None), item.value or b"", item.deadline)
        )
        return bool(await self._ask(*_script("store_batch", keys, *heading, *values)))

    async def write_record(self, key: bytes, value: bytes) -> None:
        await self._ask(*_script("write_record", [key], value))

    async def remove(self, keys: Sequence[bytes]) -> None:
        if keys:
            await self._ask(b"DEL", *keys)

    def _words(self, command: Command) -> tuple[Any, ...]:
        if isinstance(command, Fill):
            return _script("fill", [command.key])
        if command.op == Op.BATCH:
            return _batch_script(command)
        name, *arguments = commands.words_of(command)
        if command.op == Op.QUERY:
            return name, command.key, *arguments
        keys = [records.of_client(command.client), command.key]
        constants = (wire.WRITE_RECORD_SECONDS, wire.MAX_VALUE, records.REPLY_NOT_KEPT)
        return _script("write_once", keys, command.sequence, *constants, name.lower(), *arguments)

    def _answered(self, replies: Replies) -> None:
        results: list[tuple[Command, StoreResult]] = []
        for tag, reply in replies:
            if type(tag) is Packet and tag.op == _GET and type(reply) is bytes:
                results.append((tag, tuple.__new__(StoreResult, (_OK, reply, None))))
            else:
                if type(reply) is Failure and reply.code == "OOM":
                    self._full.note_refusal(daemon.now())
                results.append((tag, _result(tag, reply)))
        assert self._listener is not None
        self._listener.stored(results)

    async def _ask(self, *words: Any) -> Any:
        answer: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self._link.submit([answer], hiredis.pack_command(words))
        if isinstance(reply := await answer, Failure):
            raise _error(reply)
        return reply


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
    constants = (wire.WRITE_RECORD_SECONDS, wire.MAX_VALUE, records.UNCONFIRMED)
    return _script("write_batch", keys, request.sequence, *constants, bytes(counts), *words)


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


def _script(name: str, keys: list[bytes], *arguments: Any) -> tuple[Any, ...]:
    return b"EVALSHA", _IDS[name], len(keys), *keys, *arguments
