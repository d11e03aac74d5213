"""Finds and stops a script that does not end, over a connection that the script does not hold up."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import hiredis

from distcache.core.protocol.wire import Status
from distcache.servers.stores.base import RECONNECT_SECONDS, StoreResult
from distcache.servers.stores.redis_connection import LOST, Connection, Failure
from distcache.servers.stores.redis_endpoint import Endpoint

# Once a script has taken this long, Redis is asked whether it counts as busy.
_SLOW_SECONDS = 0.05


class Interrupter:
    """Keeps a connection open for SCRIPT KILL, since a busy Redis refuses the SELECT of a new one.

    It has no timeout, since Redis answers nothing until a script has run for `busy-reply-threshold`.
    """

    def __init__(self, endpoint: Endpoint) -> None:
        # Redis's BUSY error, for as long as a script of the shim's clients is the cause.
        self.busy: Failure | None = None
        self._endpoint = endpoint
        self._connection: Connection | None = None
        # The calls with scripts that have been sent, and those that have been answered.
        self._sent = self._answered = 0
        self._is_watching = False

    def script_sent(self) -> None:
        self._sent += 1
        self._watch()

    def script_answered(self) -> None:
        self._answered += 1
        self.busy = None

    def link_lost(self) -> None:
        """Stop a script whose reply nobody will get now, since it may never end by itself."""
        if self._sent > self._answered:
            self.kill(b"script")
            self.kill(b"function")

    def _watch(self) -> None:
        if not self._is_watching and self._sent > self._answered:
            self._is_watching = True
            asyncio.get_running_loop().call_later(_SLOW_SECONDS, self._ask_if_busy, self._answered)

    def _ask_if_busy(self, answered: int) -> None:
        def take(reply: Any) -> None:
            if isinstance(reply, Failure) and reply.code == "BUSY" and answered == self._answered:
                self.busy = reply
            self._is_watching = False
            self._watch()

        self._send((b"DBSIZE",), take) if answered == self._answered else take(None)

    async def run(self) -> None:
        while True:
            with suppress(*LOST):
                async with self._endpoint.connected() as connection:
                    self._connection = connection
                    await connection.closed()
            lost, self._connection = self._connection, None
            for reply in lost.unanswered if lost else ():
                reply.set_result(Failure(Status.RETRY, "Redis is unavailable"))
            await asyncio.sleep(RECONNECT_SECONDS)

    def kill(self, kind: bytes, done: Callable[[StoreResult], None] = lambda _: None) -> None:
        """Send SCRIPT KILL or FUNCTION KILL, and give `done` the reply in RESP2, later."""
        self._send((kind, b"KILL"), lambda reply: done(_result(reply)))

    def _send(self, words: tuple[Any, ...], take: Callable[[Any], None]) -> None:
        reply: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        reply.add_done_callback(lambda _: take(reply.result()))
        if self._connection is None:
            reply.set_result(Failure(Status.RETRY, "Redis is unavailable"))
        else:
            self._connection.send([reply], hiredis.pack_command(words))


def _result(reply: Any) -> StoreResult:
    if not isinstance(reply, Failure):
        return StoreResult(Status.OK, b"+OK\r\n")
    if reply.status == Status.STORE_ERROR:
        return StoreResult(Status.OK, b"-%b\r\n" % reply.reason.encode())
    return StoreResult(reply.status, reply.reason.encode())
