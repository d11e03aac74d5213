"""Keeps the one connection to Redis that carries the shim's commands, which is what keeps them in order."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable
from typing import Any

from distcache.core.protocol.wire import Status
from distcache.servers.stores.base import RECONNECT_SECONDS
from distcache.servers.stores.redis_connection import LOST, Connection, Failure, Replies, deliver
from distcache.servers.stores.redis_endpoint import Endpoint

# Requests are refused while more than this waits for Redis to read it.
MAX_UNSENT_BYTES = 64 << 20


class RedisLink:
    """Connects to Redis again and again, and fails the commands that a lost connection leaves open."""

    def __init__(
        self, endpoint: Endpoint, name: str, scripts: Iterable[bytes], answered: Callable[[Replies], None]
    ) -> None:
        self.connection: Connection | None = None
        self._endpoint = endpoint
        self._name = name
        self._scripts = list(scripts)
        self._answered = answered
        self._problem = "Redis is not connected yet"

    def submit(self, tags: list[Any], packed: bytes) -> None:
        """Send commands that are packed in RESP, one for each tag. No answer comes before this returns."""
        if (connection := self.connection) is None:
            reason = self._problem
        elif connection.transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            reason = "Redis is overloaded"
        else:
            return connection.send(tags, packed)
        asyncio.get_running_loop().call_soon(self._fail, tags, Failure(Status.RETRY, reason))
        return None

    async def run(self, connected: Callable[[], None], lost: Callable[[str], None]) -> None:
        while True:
            try:
                async with self._endpoint.connected(self._answered) as connection:
                    await self._take_over(connection)
                    self.connection = connection
                    connected()
                    await connection.watch()
            except LOST as error:
                broken, self.connection = self.connection, None
                self._problem = f"Redis is unavailable: {str(error) or 'it does not answer'}"
                lost(self._problem)
                if broken is not None:
                    self._fail(broken.unanswered, Failure(Status.UNKNOWN, self._problem))
            await asyncio.sleep(RECONNECT_SECONDS)

    async def _take_over(self, connection: Connection) -> None:
        # An earlier connection may still have writes on their way. None may land after our first fill.
        for line in (await connection.require("CLIENT", "LIST")).decode(errors="replace").splitlines():
            fields = dict(field.partition("=")[::2] for field in line.split())
            if fields.get("name") == self._name:
                await connection.require("CLIENT", "KILL", "ID", fields["id"])
        await connection.require("CLIENT", "SETNAME", self._name)
        for script in self._scripts:
            await connection.require("SCRIPT", "LOAD", script)
        # Refused while Redis is still loading its data.
        await connection.require("DBSIZE")

    def _fail(self, tags: Iterable[Any], failure: Failure) -> None:
        deliver([(tag, failure) for tag in tags], self._answered)
