"""One pipelined connection to Redis, which is what keeps the shim's commands in order."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from redis.asyncio import Connection, ConnectionPool
from redis.exceptions import NoScriptError, RedisError, ResponseError

from distcache.core import daemon
from distcache.core.errors import ConfigError
from distcache.core.wire import Status

# A Redis that owes a reply and sends none for this long counts as lost.
PATIENCE = 2.0
RECONNECT_SECONDS = 0.1


@dataclass(frozen=True)
class Failure:
    status: Status
    reason: str


# A command's words, and what to call with Redis's reply or a Failure.
Request = tuple[tuple[Any, ...], Callable[[Any], None]]


class RedisLink:
    def __init__(self, url: str, name: str, scripts: Iterable[bytes]) -> None:
        try:
            # No socket time-out: an idle connection waits for ever, which is how a lost Redis is noticed.
            self._pool = ConnectionPool.from_url(url, socket_timeout=None, protocol=2)
        except ValueError as error:
            raise ConfigError(f"the Redis URL will not do: {error}") from None
        self._name = name
        self._scripts = list(scripts)
        self._unsent: list[Request] = []
        self._owed: deque[Request] = deque()
        self._replies = 0
        self._work = asyncio.Event()

    def submit(self, requests: Iterable[Request]) -> None:
        self._unsent += requests
        self._work.set()

    async def run(self, connected: Callable[[], None], lost: Callable[[str], None]) -> None:
        while True:
            connection: Any = self._pool.make_connection()
            try:
                await asyncio.wait_for(self._open(connection), PATIENCE)
                connected()
                async with daemon.Tasks() as tasks:
                    tasks.spawn("redis sender", self._send(connection))
                    tasks.spawn("redis receiver", self._receive(connection))
                    tasks.spawn("redis watchdog", self._watch())
                    await tasks.watch()
            except (RedisError, OSError, asyncio.TimeoutError) as error:
                reason = f"Redis is unavailable: {str(error) or 'it does not answer'}"
                lost(reason)
                self._fail_all(reason)
            finally:
                await connection.disconnect(nowait=True)
            await asyncio.sleep(RECONNECT_SECONDS)

    async def _open(self, connection: Connection) -> None:
        async def ask(*words: Any) -> Any:
            await connection.send_command(*words)
            return await connection.read_response()

        await connection.connect()
        # An earlier connection may still have writes on their way. None may land after our first fill.
        for line in (await ask("CLIENT", "LIST")).decode(errors="replace").splitlines():
            fields = dict(field.partition("=")[::2] for field in line.split())
            if fields.get("name") == self._name:
                await ask("CLIENT", "KILL", "ID", fields["id"])
        await ask("CLIENT", "SETNAME", self._name)
        for script in self._scripts:
            await ask("SCRIPT", "LOAD", script)
        # Refused while Redis is still loading its data.
        await ask("DBSIZE")

    async def _send(self, connection: Connection) -> None:
        while True:
            await daemon.wait(self._work, None)
            if not connection.is_connected:
                # redis-py would quietly reconnect.
                raise ConnectionResetError("the connection was closed")
            batch, self._unsent = self._unsent, []
            self._owed += batch
            packed = connection.pack_commands(words for words, _ in batch)
            await connection.send_packed_command(packed, check_health=False)

    async def _receive(self, connection: Connection) -> None:
        while True:
            try:
                reply = await connection.read_response()
            except NoScriptError:
                raise
            except ResponseError as error:
                reply = Failure(Status.STORE_ERROR, f"Redis refused: {error}")
            self._replies += 1
            self._owed.popleft()[1](reply)

    async def _watch(self) -> None:
        while True:
            owed, replies = bool(self._owed), self._replies
            await asyncio.sleep(PATIENCE)
            if owed and replies == self._replies:
                raise asyncio.TimeoutError

    def _fail_all(self, reason: str) -> None:
        failed = [(done, Status.UNKNOWN) for _, done in self._owed]
        failed += [(done, Status.RETRY) for _, done in self._unsent]
        self._owed.clear()
        self._unsent.clear()
        for done, status in failed:
            done(Failure(status, reason))
