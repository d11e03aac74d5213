"""One pipelined connection to Redis, which is what keeps the shim's commands in order."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import hiredis
from redis.asyncio import Connection, ConnectionPool
from redis.exceptions import RedisError

from distcache.core import daemon
from distcache.core.errors import ConfigError
from distcache.core.wire import Status

# A Redis that owes a reply and sends none for this long counts as lost.
PATIENCE = 2.0
RECONNECT_SECONDS = 0.1
# What Redis has not read yet. Beyond it, requests are refused.
MAX_UNSENT_BYTES = 64 << 20
_READ_BYTES = 64 << 10


@dataclass(frozen=True)
class Failure:
    status: Status
    reason: str


# Pairs of a request's tag and Redis's reply or a Failure.
Replies = Iterable[tuple[Any, Any]]


class RedisLink:
    def __init__(
        self, url: str, name: str, scripts: Iterable[bytes], answered: Callable[[Replies], None]
    ) -> None:
        try:
            # No socket time-out: an idle connection waits for ever, which is how a lost Redis is noticed.
            self._pool = ConnectionPool.from_url(url, socket_timeout=None, protocol=2)
        except ValueError as error:
            raise ConfigError(f"the Redis URL will not do: {error}") from None
        self._name = name
        self._scripts = list(scripts)
        self._answered = answered
        self._pipeline: _Pipeline | None = None
        self._problem = "Redis is not connected yet"

    def submit(self, tags: list[Any], packed: bytes) -> None:
        """`packed` has one command in RESP for each tag. No answer comes before this returns."""
        if (pipeline := self._pipeline) is None:
            reason = self._problem
        elif pipeline.transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            reason = "Redis is overloaded"
        else:
            pipeline.owed.extend(tags)
            return pipeline.transport.write(packed)
        asyncio.get_running_loop().call_soon(self._fail, tags, Failure(Status.RETRY, reason))
        return None

    async def run(self, connected: Callable[[], None], lost: Callable[[str], None]) -> None:
        while True:
            connection: Any = self._pool.make_connection()
            pipeline = None
            try:
                await asyncio.wait_for(self._open(connection), PATIENCE)
                async with daemon.Tasks() as tasks:
                    # redis-py knows every kind of URL, but reads a reply at a time, several times slower.
                    self._pipeline = pipeline = _Pipeline(connection._writer.transport, self._answered, tasks)
                    connected()
                    tasks.spawn("redis watchdog", pipeline.watch())
                    await tasks.watch()
            except (RedisError, OSError, asyncio.TimeoutError) as error:
                self._pipeline = None
                self._problem = f"Redis is unavailable: {str(error) or 'it does not answer'}"
                lost(self._problem)
                if pipeline is not None:
                    self._fail(pipeline.owed, Failure(Status.UNKNOWN, self._problem))
            finally:
                self._pipeline = None
                if pipeline is not None:
                    pipeline.transport.abort()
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

    def _fail(self, tags: Iterable[Any], failure: Failure) -> None:
        self._answered([(tag, failure) for tag in tags])


def _refusal(text: str) -> Failure:
    if text.startswith(("NOSCRIPT", "LOADING")):
        raise ConnectionResetError(text)
    return Failure(Status.STORE_ERROR, text)


class _Pipeline(asyncio.BufferedProtocol):
    """Takes over an open connection, and fails `tasks` when that is lost."""

    def __init__(
        self, transport: asyncio.Transport, answered: Callable[[Replies], None], tasks: daemon.Tasks
    ) -> None:
        if transport.is_closing():
            raise ConnectionResetError("the connection was closed")
        self.transport = transport
        self.owed: deque[Any] = deque()
        self._answered = answered
        self._tasks = tasks
        # Its stubs want the error to be an exception, and the data to be bytes.
        reader: Any = hiredis.Reader
        self._reader = reader(protocolError=ConnectionResetError, replyError=_refusal)
        self._buffer = bytearray(_READ_BYTES)
        self._reads = 0
        transport.set_protocol(self)

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._reads += 1
        try:
            self._reader.feed(self._buffer, 0, nbytes)
            next_reply, next_tag, replies = self._reader.gets, self.owed.popleft, []
            while (reply := next_reply()) is not False:
                replies.append(reply)
            self._answered([(next_tag(), reply) for reply in replies])
        except Exception as error:
            self.transport.abort()
            self._tasks.fail(error)

    def connection_lost(self, exc: Exception | None) -> None:
        self._tasks.fail(ConnectionResetError(str(exc or "the connection was closed")))

    async def watch(self) -> None:
        while True:
            owed, reads = bool(self.owed), self._reads
            await asyncio.sleep(PATIENCE)
            if owed and reads == self._reads:
                self.transport.abort()
                raise asyncio.TimeoutError
