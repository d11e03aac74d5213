"""Keeps the one connection to Redis that carries the shim's commands, which is what keeps them in order."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable
from typing import Any

from distcache.core.protocol.wire import Status
from distcache.servers.stores import redis_calls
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
        # Why that connection cannot carry calls, or nothing if it can.
        self.call_problem = ""
        self._endpoint = endpoint
        self._name = name
        self._scripts = list(scripts)
        self._answered = answered
        self._problem = "Redis is not connected yet"

    @property
    def refusal(self) -> Failure | None:
        """Why commands cannot be sent now, if they cannot."""
        if self.connection is None:
            return Failure(Status.RETRY, self._problem)
        if self.connection.transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            return Failure(Status.RETRY, "Redis is overloaded")
        return None

    def submit(self, tags: list[Any], packed: bytes, raw_tags: int = 0) -> None:
        """Send commands that are packed in RESP, one for each tag. No answer comes before this returns."""
        if (refusal := self.refusal) is not None:
            self.fail_soon(tags, refusal)
        elif self.connection is not None:
            self.connection.send(tags, packed, raw_tags)

    def fail_soon(self, tags: list[Any], failure: Failure) -> None:
        asyncio.get_running_loop().call_soon(self._fail, tags, failure)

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
        self.call_problem = ""
        for words, reply in zip(redis_calls.TRIAL, await connection.ask(redis_calls.TRIAL), strict=True):
            if isinstance(reply, Failure) and not self.call_problem and _is_denial(reply):
                self.call_problem = (
                    f"its Redis refuses {words[0]}; allow what docs/stores.md lists, and restart the shim"
                )
        if self.call_problem:
            # A refused EXEC may have left the transaction open.
            await connection.ask([("DISCARD",)])

    def _fail(self, tags: Iterable[Any], failure: Failure) -> None:
        deliver([(tag, failure) for tag in tags], self._answered)


def _is_denial(failure: Failure) -> bool:
    """Return whether Redis lacks a command or denies it, and is not just full or read-only for now."""
    # Redis reports a denied EXEC as an aborted transaction, and has only its text for the cause.
    return failure.code in ("NOPERM", "ERR") or (failure.code == "EXECABORT" and "NOPERM" in failure.reason)
