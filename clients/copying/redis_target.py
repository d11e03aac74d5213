"""Writes one database of a Redis or a Redis Cluster for an export, and follows slots that move."""

from __future__ import annotations

import asyncio
import functools
import itertools
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import Any

from hiredis import ReplyError
from redis.crc import key_slot

from distcache.clients.calls.caller import concurrently
from distcache.clients.copying import redis_cluster
from distcache.clients.copying.databases import (
    RESUMES,
    STAGING_PREFIX,
    TIMEOUT,
    Command,
    code_of,
    key_position,
)
from distcache.clients.copying.redis_server import Endpoint, RedisServer, connected
from distcache.core.errors import UnavailableError
from distcache.core.protocol.keys import digest_of

_MOVING_SECONDS = 0.05


class RedisTarget:
    """Sends each command to the master of its key. Its connections end with `stack`."""

    takes_every_type = True

    def __init__(self, endpoint: Endpoint, stack: AsyncExitStack) -> None:
        self._endpoint = endpoint
        self._stack = stack
        self._servers: dict[object, RedisServer] = {}
        self._connecting = asyncio.Lock()
        # By slot. It stays empty for a Redis that is in no cluster.
        self._owners: list[RedisServer] = []

    async def open(self) -> RedisTarget:
        """Connect to the server, and to every master of its cluster."""
        seed = await self._server(self._endpoint)
        if await seed.is_in_cluster():
            self._owners = [seed] * redis_cluster.SLOTS
            for endpoint, ownership in await redis_cluster.announced_masters(seed):
                master = await self._server(endpoint)
                for slot in ownership.slots:
                    self._owners[slot] = master
        return self

    async def incarnation(self) -> str:
        """Return a text that changes when a master restarts, if the user may send `INFO`."""
        masters = set(self._owners or self._servers.values())
        runs = sorted([(await master.info()).get("run_id", self._endpoint.name) for master in masters])
        return digest_of(" ".join(runs).encode()).hex()

    def validation_error(self, key: bytes, length: int) -> str | None:
        return None

    def staging_key(self, key: bytes, label: bytes) -> bytes:
        tag = _tags()[key_slot(key)] if self._owners else 0
        # Each key has a name of its own, since a redirected command runs after later ones.
        return b"%b{%d}:%b:%b" % (STAGING_PREFIX, tag, label, digest_of(key).hex().encode())

    async def run(self, commands: Sequence[Command]) -> list[Any]:
        if not self._owners:
            return await (await self._server(self._endpoint)).run(commands)
        slots = [key_slot(command[key_position(command)]) for command in commands]
        replies: dict[int, Any] = {}
        # The master that is receiving a command's slot, and has to be asked for it.
        asked: dict[int, RedisServer] = {}

        async def send(server: RedisServer, share: list[int]) -> None:
            sent = [each for at in share for each in ([(b"ASKING",)] * (at in asked) + [commands[at]])]
            answers = iter(await server.run(sent))
            for at in share:
                if asked.pop(at, None):
                    next(answers)
                replies[at] = next(answers)

        pending, deadline = [*range(len(commands))], time.monotonic() + TIMEOUT
        for attempt in itertools.count():
            shares: dict[RedisServer, list[int]] = {}
            for at in pending:
                shares.setdefault(asked.get(at) or self._owners[slots[at]], []).append(at)
            await concurrently([send(*share) for share in shares.items()])
            if not (pending := [at for at in pending if _is_redirection(replies[at])]):
                break
            if time.monotonic() > deadline:
                moving = f"slot {slots[pending[0]]} of the Redis Cluster is still moving after {TIMEOUT:g} s"
                raise UnavailableError(f"{moving}; when `redis-cli --cluster check` passes, {RESUMES}")
            await asyncio.sleep(_MOVING_SECONDS if attempt else 0)
            for at in pending:
                if code_of(replies[at]) == "MOVED":
                    self._owners[slots[at]] = await self._named_by(replies[at], self._owners[slots[at]])
                elif code_of(replies[at]) == "ASK":
                    asked[at] = await self._named_by(replies[at], self._owners[slots[at]])
        return [replies[at] for at in range(len(commands))]

    async def _named_by(self, redirection: ReplyError, sender: RedisServer) -> RedisServer:
        host, _, port = str(redirection).split()[-1].rpartition(":")
        host = host or sender.endpoint.options.get("host", "localhost")
        return await self._server(self._endpoint.peer(host, int(port)))

    async def _server(self, endpoint: Endpoint) -> RedisServer:
        async with self._connecting:
            if endpoint.address not in self._servers:
                server = await self._stack.enter_async_context(connected(endpoint, "write to"))
                self._servers[endpoint.address] = server
        return self._servers[endpoint.address]


def _is_redirection(reply: object) -> bool:
    return isinstance(reply, ReplyError) and code_of(reply) in ("MOVED", "ASK", "TRYAGAIN")


@functools.cache
def _tags() -> dict[int, int]:
    """Return for each slot a number that leads to it as a hash tag."""
    tags: dict[int, int] = {}
    numbers = itertools.count()
    while len(tags) < redis_cluster.SLOTS:
        tags.setdefault(key_slot(b"%d" % (number := next(numbers))), number)
    return tags
