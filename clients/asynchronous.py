"""The asyncio client, `distcache.AsyncClient`. operations.py defines its commands."""

from __future__ import annotations

import asyncio
import os
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

from distcache.clients import operations
from distcache.clients.dispatcher import Settings
from distcache.clients.exchange import WINDOW
from distcache.clients.failures import series_failure
from distcache.clients.operations import Operation, Results
from distcache.clients.relay import Relay
from distcache.clients.requests import Request
from distcache.clients.socket_pool import CLOSED, check_timing
from distcache.clients.stats import Stats
from distcache.core.address import Address
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.protocol.wire import Op

P = ParamSpec("P")
T = TypeVar("T")

# Requests on their way to all servers together, and those that may wait for any one server.
MAX_CALLS = 128
MAX_WAITING = 65536


def _method(
    build: Callable[P, Operation[T]],
) -> Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]]:
    async def method(self: AsyncClient, /, *arguments: P.args, **keywords: P.kwargs) -> T:
        operation = build(*arguments, **keywords)
        return operation.read(await self._run(operation.requests))

    return operations.described(method, build)


class AsyncClient:
    """The asyncio counterpart of `Client`, for use in one event loop at a time.

    A write that is cancelled may or may not take effect.
    """

    def __init__(
        self, address: str = "127.0.0.1:7890", *, timeout: float = 3.0, resend_after: float = 0.1
    ) -> None:
        check_timing(timeout, resend_after)
        self._service = Address.parse(address)
        self._settings = Settings(timeout, resend_after, MAX_CALLS, MAX_CALLS + MAX_WAITING, fail_fast=False)
        self._tally: Counter[int | str] = Counter()
        self._relay: Relay | None = None
        self._process = os.getpid()
        self._unfinished = 0
        self._closed = False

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
        return Stats.of(self._tally)

    async def close(self) -> None:
        """Refuse new calls. The socket closes once those under way have ended."""
        self._closed = True
        self._close_if_idle()

    async def __aenter__(self) -> AsyncClient:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _run(self, requests: Sequence[Request]) -> Results:
        relay, results = self._current_relay(), Results()
        step = WINDOW if requests and requests[0].op == Op.GET else 1
        self._unfinished += 1
        try:
            for start in range(0, len(requests), step):
                try:
                    results += await relay.results_of(requests[start : start + step], self._settings.timeout)
                except DistCacheError as error:
                    raise series_failure(error, requests[start], start, len(requests))  # noqa: B904
            return results
        finally:
            self._unfinished -= 1
            self._close_if_idle()

    def _current_relay(self) -> Relay:
        if self._closed:
            raise UnavailableError(CLOSED)
        if self._process != os.getpid():
            # A forked child must share neither a socket nor an identity with its parent.
            self._relay, self._process = None, os.getpid()
        if self._relay is None or self._relay.loop is not asyncio.get_running_loop():
            if self._relay is not None:
                self._relay.close()
            self._relay = Relay(self._service, self._settings, self._tally, batches=False)
        return self._relay

    def _close_if_idle(self) -> None:
        if self._closed and not self._unfinished and self._relay is not None:
            relay, self._relay = self._relay, None
            if self._process == os.getpid():
                relay.close()
