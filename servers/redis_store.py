"""The store on Redis: users' keys as they are, and ours under a reserved prefix."""

from __future__ import annotations

import asyncio
import hashlib
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from distcache.core import wire
from distcache.core.errors import StoreError
from distcache.core.keys import server_bucket
from distcache.core.messages import Item, Parcel
from distcache.core.wire import Op, Status
from distcache.servers.redis_link import Failure, RedisLink
from distcache.servers.store import PARCEL_KEYS, Command, Fill, Listener, Outcome

_SCRIPTS = {
    name: Path(__file__).with_name(f"{name}.lua").read_bytes() for name in ("write_once", "pack", "unpack")
}
_IDS = {name: hashlib.sha1(script, usedforsecurity=False).hexdigest() for name, script in _SCRIPTS.items()}

# The number is the version of these records' format.
_OURS = wire.RESERVED_PREFIX + b"1:"
_CLIENT = _OURS + b"client:"
_CHANGED, _SENDING, _PARCELS, _LAST_PARCEL = (
    _OURS + name for name in (b"changed", b"sending", b"parcels", b"from:")
)


class RedisStore:
    def __init__(self, url: str, server: str) -> None:
        self.watched: Collection[int] = ()
        self._link = RedisLink(url, f"distcache-shim-{server}", _SCRIPTS.values())
        self._listener: Listener | None = None

    async def run(self, listener: Listener) -> None:
        self._listener = listener
        await self._link.run(listener.store_connected, listener.store_lost)

    def submit(self, commands: list[Command]) -> None:
        self._link.submit((self._words(command), partial(self._done, command)) for command in commands)

    async def scan(self, cursor: int) -> tuple[int, list[bytes]]:
        cursor, keys = await self._ask(b"SCAN", cursor, b"COUNT", PARCEL_KEYS, b"TYPE", b"string")
        return int(cursor), [
            key for key in keys if key.startswith(_CLIENT) or not key.startswith(wire.RESERVED_PREFIX)
        ]

    async def pack(self, source: str, keys: Sequence[bytes]) -> Parcel:
        number, *items = await self._ask(*_script("pack", [_CHANGED, _SENDING, _PARCELS, *keys], PARCEL_KEYS))
        return Parcel(source, number, [Item(*item) for item in items])

    async def delivered(self) -> None:
        await self._ask(b"DEL", _SENDING)

    async def unpack(self, parcel: Parcel) -> None:
        keys = [_LAST_PARCEL + parcel.source.encode(), *(item.key for item in parcel.items)]
        values = (
            word
            for item in parcel.items
            for word in (int(item.value is not None), item.value or b"", item.lifetime)
        )
        await self._ask(*_script("unpack", keys, parcel.number, _CLIENT, *values))

    async def remove(self, keys: Sequence[bytes]) -> None:
        if keys:
            await self._ask(b"DEL", *keys)

    def _words(self, command: Command) -> tuple[Any, ...]:
        if isinstance(command, Fill) or command.op == Op.GET:
            return b"GET", command.key
        keys = [command.key, _CLIENT + b"%016x" % command.client]
        if server_bucket(command.digest) in self.watched:
            keys.append(_CHANGED)
        words = _script("write_once", keys, command.sequence, wire.WRITE_MEMORY)
        return (*words, command.value) if command.op == Op.SET else words

    def _done(self, command: Command, reply: Any) -> None:
        if isinstance(reply, bytes):
            outcome = Outcome(Status.OK, reply)
        elif isinstance(reply, Failure):
            outcome = Outcome(reply.status, reply.reason.encode())
        else:
            outcome = Outcome(Status.OK if reply else Status.ABSENT)
        assert self._listener is not None
        self._listener.stored(command, outcome)

    async def _ask(self, *words: Any) -> Any:
        answer: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self._link.submit([(words, lambda reply: None if answer.done() else answer.set_result(reply))])
        if isinstance(reply := await answer, Failure):
            raise StoreError(reply.reason)
        return reply


def _script(name: str, keys: list[bytes], *arguments: Any) -> tuple[Any, ...]:
    return b"EVALSHA", _IDS[name], len(keys), *keys, *arguments
