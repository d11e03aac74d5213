"""The blocking client."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

from distcache.clients import operations
from distcache.clients.exchange import as_bytes
from distcache.clients.operations import Operation, Text
from distcache.clients.socket_pool import SocketPool, Stats
from distcache.core.errors import InvalidRequestError
from distcache.core.protocol import wire
from distcache.core.protocol.wire import Packet, Status

P = ParamSpec("P")
T = TypeVar("T")

_OK, _ABSENT = int(Status.OK), int(Status.ABSENT)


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
        self._lanes = SocketPool(address, timeout, resend_after)
        self._first_wait = 1000 * min(timeout, resend_after)

    def get(self, key: Text) -> bytes | None:
        """The key's value, or None if it has none."""
        # Most reads get a plain answer at once, and an Exchange would take as long as a hit does.
        name = key if type(key) is bytes else as_bytes("key", key)
        if objection := wire.validation_error(name, b""):
            raise InvalidRequestError(objection)
        lane, start = self._lanes.take(), time.monotonic()
        try:
            reply = lane.glance(name, self._first_wait)
            if reply is not None and (reply.status == _OK or (reply.status == _ABSENT and not reply.value)):
                lane.identity.tally[reply.copy] += 1
                return None if reply.status else reply.value
        finally:
            self._lanes.give_back(lane)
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
        return self._lanes.stats()

    def close(self) -> None:
        self._lanes.close()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, operation: Operation[T], begun: tuple[Packet | None, float] | None = None) -> T:
        with self._lanes.exchange(operation.requests) as (lane, exchange):
            if begun is not None:
                exchange.begin_with(*begun)
            while not exchange.finished:
                lane.transmit(exchange, time.monotonic())
                lane.readable.poll(1000 * max(0.0, exchange.wake_at - time.monotonic()))
                lane.drain(exchange)
            return operation.read(exchange.results)
