"""The store on Redis: users' keys as they are, and ours under a reserved prefix."""

from __future__ import annotations

import asyncio
import hashlib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import hiredis

from distcache.core import commands, wire
from distcache.core.errors import StoreError
from distcache.core.keys import server_bucket
from distcache.core.messages import Item, Parcel
from distcache.core.wire import Op, Packet, Status
from distcache.servers import records
from distcache.servers.redis_link import Failure, RedisLink, Replies
from distcache.servers.store import PARCEL_BYTES, PARCEL_KEYS, Command, Fill, Listener, Outcome

_SCRIPTS = {
    name: Path(__file__).with_name(f"{name}.lua").read_bytes()
    for name in ("fill", "write_once", "pack", "unpack")
}
_IDS = {name: hashlib.sha1(script, usedforsecurity=False).hexdigest() for name, script in _SCRIPTS.items()}

_GET, _OK = int(Op.GET), Status.OK
_ABSENT = Outcome(Status.ABSENT)


class RedisStore:
    def __init__(self, url: str, server: str) -> None:
        self.watched: Collection[int] = ()
        self._link = RedisLink(url, f"distcache-shim-{server}", _SCRIPTS.values(), self._answered)
        self._listener: Listener | None = None

    async def run(self, listener: Listener) -> None:
        self._listener = listener
        await self._link.run(listener.store_connected, listener.store_lost)

    def submit(self, batch: list[Command]) -> None:
        packed = [
            b"*2\r\n$3\r\nGET\r\n$%d\r\n%b\r\n" % (len(command.key), command.key)
            if type(command) is Packet and command.op == _GET
            else hiredis.pack_command(self._words(command))
            for command in batch
        ]
        self._link.submit(batch, b"".join(packed))

    async def scan(self, cursor: int) -> tuple[int, list[bytes]]:
        cursor, keys = await self._ask(b"SCAN", cursor, b"COUNT", PARCEL_KEYS, b"TYPE", b"string")
        return int(cursor), list(filter(records.moves, keys))

    async def pack(self, source: str, keys: Sequence[bytes]) -> Parcel:
        number, *items = await self._ask(
            *_script(
                "pack", [records.CHANGED, records.SENDING, records.PARCELS, *keys], PARCEL_KEYS, PARCEL_BYTES
            )
        )
        return Parcel(source, number, [Item(*item) for item in items])

    async def delivered(self) -> None:
        await self._ask(b"DEL", records.SENDING)

    async def unpack(self, parcel: Parcel) -> None:
        keys = [records.LAST_PARCEL + parcel.source.encode(), *(item.key for item in parcel.items)]
        values = (
            word
            for item in parcel.items
            for word in (int(item.value is not None), item.value or b"", item.deadline)
        )
        await self._ask(*_script("unpack", keys, parcel.number, records.CLIENT, *values))

    async def remove(self, keys: Sequence[bytes]) -> None:
        if keys:
            await self._ask(b"DEL", *keys)

    def _words(self, command: Command) -> tuple[Any, ...]:
        if isinstance(command, Fill):
            return _script("fill", [command.key])
        name, *arguments = commands.words_of(command)
        if command.op == Op.QUERY:
            return name, command.key, *arguments
        keys = [command.key, records.of_client(command.client)]
        if server_bucket(command.digest) in self.watched:
            keys.append(records.CHANGED)
        limits = (wire.WRITE_MEMORY, wire.MAX_VALUE)
        return _script("write_once", keys, command.sequence, *limits, name.lower(), *arguments)

    def _answered(self, replies: Replies) -> None:
        results: list[tuple[Command, Outcome]] = []
        for tag, reply in replies:
            if type(tag) is Packet and tag.op == _GET and type(reply) is bytes:
                results.append((tag, tuple.__new__(Outcome, (_OK, reply, None))))
            elif not isinstance(tag, asyncio.Future):
                results.append((tag, _outcome(tag, reply)))
            elif not tag.done():
                tag.set_result(reply)
        assert self._listener is not None
        self._listener.stored(results)

    async def _ask(self, *words: Any) -> Any:
        answer: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self._link.submit([answer], hiredis.pack_command(words))
        if isinstance(reply := await answer, Failure):
            raise StoreError(_reason(reply))
        return reply


def _outcome(command: Command, reply: Any) -> Outcome:
    if not isinstance(command, Fill) and command.op == Op.QUERY:
        return _query_outcome(command, reply)
    if isinstance(reply, Failure):
        return Outcome(reply.status, _reason(reply).encode())
    if isinstance(command, Fill):
        value, lifetime = reply
        return _ABSENT if value is None else Outcome(_OK, value, None if lifetime < 0 else lifetime)
    return _ABSENT if reply is None else records.outcome_of(command.op, reply, b"Redis")


def _query_outcome(query: Packet, reply: Any) -> Outcome:
    if isinstance(reply, Failure):
        if reply.status != Status.STORE_ERROR:
            return Outcome(reply.status, reply.reason.encode())
        return Outcome(_OK, b"-%b\r\n" % reply.reason.encode())
    if isinstance(reply, int):
        return Outcome(_OK, b":%d\r\n" % reply)
    if commands.unpack(query.value)[0].lower() == b"type":
        return Outcome(_OK, b"+%b\r\n" % reply)
    return Outcome(_OK, b"$-1\r\n" if reply is None else b"$%d\r\n%b\r\n" % (len(reply), reply))


def _reason(failure: Failure) -> str:
    return f"Redis refused: {failure.reason}" if failure.status == Status.STORE_ERROR else failure.reason


def _script(name: str, keys: list[bytes], *arguments: Any) -> tuple[Any, ...]:
    return b"EVALSHA", _IDS[name], len(keys), *keys, *arguments
