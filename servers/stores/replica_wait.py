"""Holds the results of writes back until enough replicas have those writes."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import Any

import hiredis

from distcache.core.protocol import wire
from distcache.core.protocol.wire import Status
from distcache.servers.stores.base import Command, DetailedResult, Fill, StoreResult
from distcache.servers.stores.redis_link import RedisLink

# Redis serves nothing else on the connection while it waits.
WAIT_MILLISECONDS = 250

Results = list[tuple[Command, StoreResult]]


class ReplicaWait:
    """One WAIT is under way at a time, and covers all results that came before it. They keep their order."""

    def __init__(self, link: RedisLink, replicas: int, deliver: Callable[[Results], None]) -> None:
        self.shortfall = f"fewer than {replicas} of Redis's replicas have confirmed the write"
        self._link = link
        self._replicas = replicas
        self._deliver = deliver
        self._held: Results = []
        self._asked: list[asyncio.Future[bool]] = []
        self._is_waiting = False
        # The connection on which the first held result came. A WAIT on another says nothing of that write.
        self._held_from: object = None

    def take(self, results: Results) -> None:
        if self._is_waiting or any(_is_write(command) for command, _ in results):
            if not self._held:
                self._held_from = self._link.connection
            self._held += results
            self._wait()
        else:
            self._deliver(results)

    async def confirm(self) -> bool:
        """Return whether the replicas have all writes so far, once the results so far have been delivered."""
        answer: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._asked.append(answer)
        self._wait()
        return await answer

    def _wait(self) -> None:
        if self._is_waiting:
            return
        held, asked, self._held, self._asked, self._is_waiting = self._held, self._asked, [], [], True
        connection = self._held_from if held else self._link.connection
        reply: asyncio.Future[object] = asyncio.get_running_loop().create_future()

        def ended(_: object) -> None:
            count = reply.result()
            is_enough = isinstance(count, int) and count >= self._replicas
            self._end(held, asked, is_enough and connection is self._link.connection)

        reply.add_done_callback(ended)
        words: tuple[Any, ...] = (b"WAIT", self._replicas, WAIT_MILLISECONDS)
        self._link.submit([reply], hiredis.pack_command(words))

    def _end(self, held: Results, asked: list[asyncio.Future[bool]], is_confirmed: bool) -> None:
        if not is_confirmed:
            held = [(command, self._unconfirmed(command, result)) for command, result in held]
        self._is_waiting = False
        self._deliver(held)
        for answer in asked:
            if not answer.done():
                answer.set_result(is_confirmed)
        if self._asked or any(_is_write(command) for command, _ in self._held):
            self._wait()
        elif self._held:
            reads, self._held = self._held, []
            self._deliver(reads)

    def _unconfirmed(self, command: Command, result: StoreResult) -> StoreResult:
        if not _is_write(command) or result.status in (Status.RETRY, Status.STORE_ERROR):
            return result
        unknown = DetailedResult(Status.UNKNOWN, self.shortfall.encode())
        unknown.unconfirmed = result
        unknown.undeclared = result.undeclared if isinstance(result, DetailedResult) else ()
        return unknown


def _is_write(command: Command) -> bool:
    return not isinstance(command, Fill) and command.op not in wire.READ_OPS
