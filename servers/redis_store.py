"""A store on one pipelined Redis connection, which is what keeps the commands in order."""

from __future__ import annotations

import asyncio
import hashlib
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from redis.asyncio import Connection, ConnectionPool
from redis.exceptions import NoScriptError, RedisError, ResponseError

from distcache.core import daemon, wire
from distcache.core.errors import ConfigError
from distcache.core.wire import Op, Status
from distcache.servers.store import Command, Fill, Outcome

_SCRIPT = Path(__file__).with_name("write_once.lua").read_bytes()
_SCRIPT_ID = hashlib.sha1(_SCRIPT, usedforsecurity=False).hexdigest()
# The number is the version of the record's format.
_RECORD = wire.RESERVED_PREFIX + b"1:client:%016x"
# A Redis that owes a reply and sends none for this long counts as lost.
PATIENCE = 2.0
RECONNECT_SECONDS = 0.1


class RedisStore:
    def __init__(self, url: str, server: str, done: Callable[[Command, Outcome], None]) -> None:
        try:
            # No socket time-out: an idle connection waits for ever, which is how a lost Redis is noticed.
            self._pool = ConnectionPool.from_url(url, socket_timeout=None, protocol=2)
        except ValueError as error:
            raise ConfigError(f"the Redis URL will not do: {error}") from None
        self._name = f"distcache-shim-{server}"
        self._done = done
        self._unsent: list[Command] = []
        self._owed: deque[Command] = deque()
        self._replies = 0
        self._work = asyncio.Event()

    def submit(self, commands: list[Command]) -> None:
        self._unsent += commands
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
                self._fail_all(reason.encode())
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
        await ask("SCRIPT", "LOAD", _SCRIPT)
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
            await connection.send_packed_command(
                connection.pack_commands(map(_words, batch)), check_health=False
            )

    async def _receive(self, connection: Connection) -> None:
        while True:
            try:
                outcome = _outcome(await connection.read_response())
            except NoScriptError:
                raise
            except ResponseError as error:
                outcome = Outcome(Status.STORE_ERROR, f"Redis refused: {error}".encode())
            self._replies += 1
            self._done(self._owed.popleft(), outcome)

    async def _watch(self) -> None:
        while True:
            owed, replies = bool(self._owed), self._replies
            await asyncio.sleep(PATIENCE)
            if owed and replies == self._replies:
                raise asyncio.TimeoutError

    def _fail_all(self, reason: bytes) -> None:
        failed = [(command, Status.UNKNOWN) for command in self._owed]
        failed += [(command, Status.RETRY) for command in self._unsent]
        self._owed.clear()
        self._unsent.clear()
        for command, status in failed:
            self._done(command, Outcome(status, reason))


def _words(command: Command) -> tuple[Any, ...]:
    if isinstance(command, Fill) or command.op == Op.GET:
        return b"GET", command.key
    words = (
        b"EVALSHA",
        _SCRIPT_ID,
        2,
        command.key,
        _RECORD % command.client,
        command.sequence,
        wire.WRITE_MEMORY,
    )
    return (*words, command.value) if command.op == Op.SET else words


def _outcome(reply: Any) -> Outcome:
    if isinstance(reply, bytes):
        return Outcome(Status.OK, reply)
    return Outcome(Status.OK if reply else Status.ABSENT)
