"""The store on Memcached: it keeps the connection and the order of commands, and runs the engine over it."""

from __future__ import annotations

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import asynccontextmanager

from distcache.core.address import Address
from distcache.core.errors import StoreError, StoreKind
from distcache.core.protocol.messages import Batch, Item
from distcache.core.protocol.wire import Status
from distcache.core.runtime import daemon
from distcache.servers.stores import memcached_link, records
from distcache.servers.stores.base import (
    CHECK_SECONDS,
    NO_SCRIPT_RUNS,
    RECONNECT_SECONDS,
    Command,
    FaultKind,
    FullTimer,
    Listener,
    ScanProgress,
    StoreFault,
    StoreResult,
    ignore_progress,
)
from distcache.servers.stores.engine import Engine
from distcache.servers.stores.memcached_link import Link

# How many commands, or items of a scan, share their round trips.
BATCH = 128
# A restart has to be noticed while the switches answer every read.
PING_SECONDS = 0.1
_LOST = (OSError, EOFError, asyncio.TimeoutError, asyncio.LimitOverrunError)
# Release 0.1.0 noted each key that was written during a migration under this prefix.
_CHANGED_PREFIX = records.CHANGED + b":"
_OUT_OF_MEMORY = StoreResult.refused(StoreKind.MEMCACHED, memcached_link.OUT_OF_MEMORY)
_FULL = StoreFault(
    FaultKind.FULL, "Memcached is out of memory, and refuses writes; give it more, or add a server"
)
_CANNOT_LIST = StoreFault(
    FaultKind.CANNOT_MIGRATE,
    "Memcached does not list its keys, which a migration needs; start it without -X and no_lru_crawler",
)


class MemcachedStore:
    """A `Store` on one Memcached, of which the shim must be the only writer."""

    call_problem = (
        "its store is Memcached, which lacks all types but strings, transactions, scripts, "
        "and the commands that list, flush or rename keys"
    )

    def __init__(self, address: Address) -> None:
        self._address = address
        self._link: Link | None = None
        self._lock = asyncio.Lock()
        self._queue: deque[Command] = deque()
        self._arrived = asyncio.Event()
        self._listener: Listener | None = None
        self._batch: list[Command] = []
        self._full = FullTimer()
        self._lists_keys = True

    async def run(self, listener: Listener) -> None:
        self._listener = listener
        while True:
            try:
                async with memcached_link.connected(self._address) as link, daemon.Tasks() as tasks:
                    tasks.spawn("memcached watchdog", link.watch(self._lock))
                    tasks.spawn("memcached", self._work(link, listener))
                    await tasks.watch()
            except _LOST as error:
                self._link = None
                problem = f"Memcached is unavailable: {str(error) or 'it does not answer'}"
                listener.store_lost(problem)
                failed = [(command, Status.UNKNOWN) for command in self._batch]
                failed += [(command, Status.RETRY) for command in self._queue]
                self._batch, self._queue = [], deque()
                listener.stored(
                    [(command, StoreResult(status, problem.encode())) for command, status in failed]
                )
            await asyncio.sleep(RECONNECT_SECONDS)

    async def watch(self, report: Callable[[StoreFault | None], None]) -> None:
        while True:
            is_full = self._full.is_full(daemon.now())
            report(_FULL if is_full else None if self._lists_keys else _CANNOT_LIST)
            await asyncio.sleep(CHECK_SECONDS)

    async def track(
        self, cached: Callable[[], Collection[bytes]], changed: Callable[[list[bytes]], None]
    ) -> None:
        """Report nothing: Memcached does not tell of changes."""

    def submit(self, batch: list[Command]) -> None:
        self._queue += batch
        self._arrived.set()

    def interrupt(self, kind: bytes, done: Callable[[StoreResult], None]) -> None:
        done(NO_SCRIPT_RUNS)

    async def scan(self, progress: ScanProgress = ignore_progress) -> AsyncIterator[list[bytes]]:
        async with self._exclusive_link() as first:
            pass
        names = await self._names()
        # One more round than the names need, so that an empty list is also checked against a restart.
        for start in range(0, len(names) + 1, BATCH):
            async with self._exclusive_link() as link:
                if link is not first:
                    raise StoreError("Memcached was lost during a scan")
                keys = await link.load(names[start : start + BATCH])
            progress(min(1.0, (start + BATCH) / (len(names) + 1)))
            yield list(filter(records.is_migrated, (key.removeprefix(_CHANGED_PREFIX) for key in keys)))

    async def read(self, keys: Sequence[bytes]) -> list[Item]:
        async with self._exclusive_link() as link:
            return await _engine(link).read(keys)

    async def store_batch(self, batch: Batch) -> bool:
        async with self._exclusive_link() as link:
            return await _engine(link).store_batch(batch)

    async def write_record(self, key: bytes, value: bytes) -> None:
        async with self._exclusive_link() as link:
            await _engine(link).write_record(key, value)

    async def remove(self, keys: Sequence[bytes]) -> None:
        async with self._exclusive_link() as link:
            await _engine(link).remove(keys)

    async def _work(self, link: Link, listener: Listener) -> None:
        async with self._lock:
            await link.take_over()
            self._lists_keys = await link.lists_keys()
        self._link = link
        listener.store_connected()
        while True:
            async with self._lock:
                self._check(link)
                await (self._drain(link) if self._queue else link.ping())
            if not self._queue:
                await daemon.wait(self._arrived, PING_SECONDS)

    async def _drain(self, link: Link) -> None:
        """Carry out the commands that are queued now, and leave those that arrive meanwhile."""
        assert self._listener is not None
        for _ in range(-(-len(self._queue) // BATCH)):
            self._check(link)
            self._batch = [self._queue.popleft() for _ in range(min(BATCH, len(self._queue)))]
            results = await _engine(link).execute(self._batch)
            if _OUT_OF_MEMORY in results:
                self._full.note_refusal(daemon.now())
            self._check(link)
            batch, self._batch = self._batch, []
            self._listener.stored(zip(batch, results, strict=True))

    def _check(self, link: Link) -> None:
        if link is not self._link:
            raise EOFError("the connection was given up")

    async def _names(self) -> list[bytes]:
        try:
            async with memcached_link.connected(self._address) as link:
                return await asyncio.wait_for(link.names(), 600)
        except _LOST as error:
            raise StoreError(f"Memcached does not list its keys: {error}") from None

    @asynccontextmanager
    async def _exclusive_link(self) -> AsyncIterator[Link]:
        """Lend the connection to one caller, once every command so far has been carried out.

        If the caller is interrupted, replies may be left unread, so the connection is given up.
        """
        async with self._lock:
            if (link := self._link) is None:
                raise StoreError("Memcached is unavailable")
            try:
                await self._drain(link)
                yield link
            except StoreError:
                raise
            except BaseException as error:
                link.abort()
                self._link = None if self._link is link else self._link
                if isinstance(error, _LOST):
                    raise StoreError(f"Memcached is unavailable: {error}") from None
                raise


def _engine(link: Link) -> Engine:
    return Engine(link, time.time)
