"""The store behind the emulated servers: one real Redis, or in virtual time a model that takes no time."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Protocol

import redis
from redis.backoff import ConstantBackoff
from redis.retry import Retry

from distcache.clients.workloads.keyspace import Keyspace
from distcache.core.address import Address
from distcache.core.errors import StoreError
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.wire import Op, Status
from distcache.core.runtime.reaper import Reaper
from distcache.lab import ports, store_programs
from distcache.servers.stores.base import Command, Fill, Listener, StoreResult
from distcache.servers.stores.redis_store import RedisStore

_BATCH = 10_000
_DONE, _ABSENT = StoreResult(Status.OK), StoreResult(Status.ABSENT)


class Store(Protocol):
    """The part of a shim's store that serves requests."""

    async def run(self, listener: Listener) -> None: ...

    def submit(self, commands: list[Command]) -> None: ...


class ModelStore:
    """Answers at once, and keeps only the values that were written. It computes the others."""

    _listener: Listener

    def __init__(self, keys: Keyspace) -> None:
        self._keys = keys
        self._first_absent = keys.pattern % keys.stored
        self._written: dict[bytes, bytes] = {}

    async def run(self, listener: Listener) -> None:
        self._listener = listener
        listener.store_connected()

    def submit(self, commands: list[Command]) -> None:
        for command in commands:
            if not isinstance(command, Fill) and command.op == Op.SET:
                self._written[command.key] = command.value
                result = _DONE
            elif command.key in self._written:
                result = StoreResult(Status.OK, self._written[command.key])
            elif command.key < self._first_absent:
                result = StoreResult(Status.OK, self._keys.value(command.digest))
            else:
                result = _ABSENT
            self._listener.stored([(command, result)])


@asynccontextmanager
async def opened(keys: Keyspace, virtual_time: bool) -> AsyncIterator[Store]:
    """Start a store that holds the keyspace. Redis ends with this process, however that ends."""
    if virtual_time:
        yield ModelStore(keys)
        return
    with ports.PortReservations() as claims, Reaper() as reaper:
        address, folder = Address(ports.HOST, claims.take(1)[0]), reaper.temporary_folder("distcache-eval-")
        reaper.start(
            [*store_programs.redis_command(address), "--appendonly", "no"], folder, folder / "redis.log"
        )
        _fill(address, keys)
        yield RedisStore(f"redis://{address}", "testbed")


def _fill(address: Address, keys: Keyspace) -> None:
    retry = Retry(ConstantBackoff(0.1), 100)
    try:
        with redis.Redis(
            address.host, address.port, retry=retry, retry_on_error=[redis.ConnectionError]
        ) as store:
            for first in range(0, keys.stored, _BATCH):
                names = (keys.pattern % number for number in range(first, min(first + _BATCH, keys.stored)))
                store.mset({name: keys.value(digest_of(name)) for name in names})
    except redis.RedisError as error:
        raise StoreError(f"cannot fill the experiment's Redis at {address}: {error}") from None
