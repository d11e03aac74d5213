"""The asyncio client."""

from __future__ import annotations

import asyncio
import dataclasses
from collections.abc import Iterable, Sequence

from distcache.clients.exchange import Request
from distcache.clients.lanes import Lanes, Stats, reads
from distcache.core import daemon
from distcache.core.errors import UnavailableError
from distcache.core.wire import Op

# Each call in progress has a socket. Further calls wait for one.
MAX_CALLS = 64
MAX_WAITING = 65536


class AsyncClient:
    """`Client` for one event loop. A write that is cancelled may or may not take effect."""

    def __init__(
        self, address: str = "127.0.0.1:7890", *, timeout: float = 3.0, resend_after: float = 0.1
    ) -> None:
        self._lanes = Lanes(address, timeout, resend_after)
        self._calls = asyncio.Semaphore(MAX_CALLS)
        self._unfinished = 0
        self._shed = 0

    async def get(self, key: str | bytes) -> bytes | None:
        return (await self._run([Request.checked(Op.GET, key)]))[0]

    async def mget(self, keys: Iterable[str | bytes]) -> list[bytes | None]:
        return await self._run(reads(keys))

    async def set(self, key: str | bytes, value: str | bytes) -> None:
        await self._run([Request.checked(Op.SET, key, value)])

    async def delete(self, key: str | bytes) -> bool:
        return (await self._run([Request.checked(Op.DELETE, key)]))[0] is not None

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
