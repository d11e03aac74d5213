"""The blocking client, `distcache.Client`. operations.py defines its commands."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

from distcache.clients import operations
from distcache.clients.operations import Operation, Text
from distcache.clients.requests import as_bytes
from distcache.clients.socket_pool import SocketPool
from distcache.clients.stats import Stats
from distcache.core.errors import InvalidRequestError
from distcache.core.protocol import wire
from distcache.core.protocol.wire import Packet

P = ParamSpec("P")
T = TypeVar("T")


def _method(build: Callable[P, Operation[T]]) -> Callable[Concatenate[Client, P], T]:
    def method(self: Client, /, *arguments: P.args, **keywords: P.kwargs) -> T:
        return self._run(build(*arguments, **keywords))

    return operations.described(method, build)


class Client:
    """A connection to the service at "HOST:PORT". Threads may share it, and it survives a fork.

    A request is sent again after `resend_after` seconds, then at growing intervals, until `timeout`
    seconds have passed. However often a write is sent, it takes effect at most once.
    """

    def __init__(
        self, address: str = "127.0.0.1:7890", *, timeout: float = 3.0, resend_after: float = 0.1
    ) -> None:
        self._pool = SocketPool(address, timeout, resend_after)
        self._first_wait = 1000 * min(timeout, resend_after)

    def get(self, key: Text) -> bytes | None:
        """Return the key's value, or None if it has none."""
        name = key if type(key) is bytes else as_bytes("key", key)
        if reason := wire.validation_error(name, b""):
            raise InvalidRequestError(reason)
        pooled, start = self._pool.take(), time.monotonic()
        try:
            if (result := pooled.fast_get(name, self._first_wait)) is not False:
                return result
            reply = pooled.reader.reply
        finally:
            self._pool.give_back(pooled)
        return self._run(operations.get(name), (reply, start))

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
        return self._pool.stats()

    def close(self) -> None:
        self._pool.close()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, operation: Operation[T], begun: tuple[Packet | None, float] | None = None) -> T:
        """Carry out an operation. For a read that the fast path has `begun`, pass its reply and start."""
        with self._pool.exchange(operation.requests) as (pooled, exchange):
            if begun is not None:
                exchange.begin_with(*begun)
            pooled.complete(exchange)
            return operation.read(exchange.results)
