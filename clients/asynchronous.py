"""The asyncio client."""

from __future__ import annotations

import asyncio
import dataclasses
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

from distcache.clients import operations
from distcache.clients.exchange import Request
from distcache.clients.lanes import Lanes, Stats
from distcache.clients.operations import Operation
from distcache.core import daemon
from distcache.core.errors import UnavailableError

P = ParamSpec("P")
T = TypeVar("T")

# Each call in progress has a socket. Further calls wait for one.
MAX_CALLS = 64
MAX_WAITING = 65536


def _method(
    build: Callable[P, Operation[T]],
) -> Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]]:
    async def method(self: AsyncClient, /, *arguments: P.args, **keywords: P.kwargs) -> T:
        operation = build(*arguments, **keywords)
        return operation.read(await self._run(operation.requests))

    return operations.described(method, build)


class AsyncClient:
    """`Client` for one event loop. A write that is cancelled may or may not take effect."""

    def __init__(
        self, address: str = "127.0.0.1:7890", *, timeout: float = 3.0, resend_after: float = 0.1
    ) -> None:
        self._lanes = Lanes(address, timeout, resend_after)
        self._calls = asyncio.Semaphore(MAX_CALLS)
        self._unfinished = 0
        self._shed = 0

    get = _method(operations.get)
    mget = _method(operations.mget)
    set = _method(operations.set_)
    mset = _method(operations.mset)
    delete = _method(operations.delete)
    setex = _method(operations.setex)
    setnx = _method(operations.setnx)
    getdel = _method(operations.getdel)
    exists = _method(operations.exists)
    strlen = _method(operations.strlen)
    append = _method(operations.append)
    incr = _method(operations.incr)
    decr = _method(operations.decr)
    incrbyfloat = _method(operations.incrbyfloat)
    expire = _method(operations.expire)
    pexpire = _method(operations.pexpire)
    expireat = _method(operations.expireat)
    pexpireat = _method(operations.pexpireat)
    persist = _method(operations.persist)
    ttl = _method(operations.ttl)
    pttl = _method(operations.pttl)
    execute = _method(operations.execute)

    def stats(self) -> Stats:
        return dataclasses.replace(self._lanes.stats(), shed=self._shed)

    async def close(self) -> None:
        self._lanes.close()

    async def __aenter__(self) -> AsyncClient:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _run(self, requests: Sequence[Request]) -> list[bytes | None]:
        if self._unfinished >= MAX_CALLS + MAX_WAITING:
            self._shed += 1
            raise UnavailableError(
                f"{MAX_WAITING} calls are waiting, so this one was not sent; make fewer at once"
            )
        self._unfinished += 1
        try:
            return await self._call(requests)
        finally:
            self._unfinished -= 1

    async def _call(self, requests: Sequence[Request]) -> list[bytes | None]:
        loop = asyncio.get_running_loop()
        readable = asyncio.Event()
        async with self._calls:
            with self._lanes.exchange(requests) as (lane, exchange):
                loop.add_reader(lane.socket, readable.set)
                try:
                    while not exchange.finished:
                        lane.transmit(exchange, loop.time())
                        await daemon.wait(readable, exchange.wake_at - loop.time())
                        lane.drain(exchange)
                finally:
                    loop.remove_reader(lane.socket)
                return exchange.results
