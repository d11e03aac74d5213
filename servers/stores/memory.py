"""A store in memory, for the simulation and for tests. It runs the same engine as the Memcached store.

`MemoryServer` stands for the store's process, and outlives any shim. `MemoryStore` is one shim's connection
to it. As in Redis, the server carries out each operation in one step, when the operation arrives.

    server = MemoryServer(clock)                # one for each storage server
    store = MemoryStore(server, channel)        # one for each run of its shim
    ShimDaemon(name, send, store, ...)

The `Channel` decides when an operation and its reply arrive, so a simulation puts its delays and the death of
a shim there. Nothing here reads the real time or draws a random number. To inject a fault:

    server.stop() ... server.start()            # an outage, which breaks the connection
    server.stop(); server.data = earlier        # a loss of data; `dict(server.data)` is a snapshot
    server.is_full = True                       # values are refused; reads and deletions go on

To remove a guard, replace `engine.is_repeat` with a function that returns False, or `engine.follows_last`
with one that returns True.
"""

from __future__ import annotations

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Collection, Coroutine, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, TypeVar

from distcache.core.errors import StoreError
from distcache.core.protocol import wire
from distcache.core.protocol.messages import Batch, Item
from distcache.core.protocol.wire import Status
from distcache.servers.stores import records
from distcache.servers.stores.base import (
    CHECK_SECONDS,
    NO_SCRIPT_RUNS,
    RECONNECT_SECONDS,
    Command,
    FaultKind,
    Listener,
    ScanProgress,
    StoreFault,
    StoreResult,
    ignore_progress,
)
from distcache.servers.stores.engine import Engine
from distcache.servers.stores.semantics import Entry

T = TypeVar("T")

SCAN_ROUNDS = 3
_UNAVAILABLE = "Memory is unavailable"
_FULL = StoreFault(FaultKind.FULL, "Memory is full, and refuses writes")


class Channel(Protocol):
    """Carries calls between a shim and its server. In each direction they run later, and in order."""

    def is_shim_alive(self) -> bool: ...

    def to_server(self, call: Callable[[], None]) -> None:
        """Run the call at the server, even if the shim dies or freezes before it arrives."""

    def to_shim(self, call: Callable[[], None]) -> None:
        """Run the call in the shim, unless that has died."""


class DirectChannel:
    """A channel without delays, within the running event loop."""

    def is_shim_alive(self) -> bool:
        return True

    def to_server(self, call: Callable[[], None]) -> None:
        asyncio.get_running_loop().call_soon(call)

    to_shim = to_server


@dataclass
class _Connection:
    broken: asyncio.Event = field(default_factory=asyncio.Event)
    # What takes the result of each operation that has been sent and not yet answered, in order.
    unanswered: deque[Callable[[Any], None]] = field(default_factory=deque)


class MemoryServer:
    """The engine's back end in memory, with the faults of a real store. The clock gives Unix seconds."""

    kind = None

    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self.data: dict[bytes, Entry] = {}
        self.is_full = False
        self.engine = Engine(self, clock)
        self._is_up = True
        self._connection: _Connection | None = None

    def start(self) -> None:
        self._is_up = True

    def stop(self) -> None:
        """Break the connection, and accept none until `start`. The data stays."""
        self._is_up = False
        self._disconnect()

    def connect(self) -> _Connection | None:
        """Return a new connection, or None while stopped. Nothing more of the last one is carried out."""
        self._disconnect()
        self._connection = _Connection() if self._is_up else None
        return self._connection

    async def fetch(self, keys: Iterable[bytes]) -> dict[bytes, Entry]:
        return {key: self.data[key] for key in keys if key in self.data}

    async def save(self, entries: Mapping[bytes, Entry | None]) -> dict[bytes, bytes]:
        """Save all of the entries or none. When full, it takes only deletions and the shim's own records."""
        if self.is_full and any(
            entry is not None and not wire.is_record(key) for key, entry in entries.items()
        ):
            return dict.fromkeys(entries, b"out of memory")
        for key, entry in entries.items():
            if entry is None:
                self.data.pop(key, None)
            else:
                self.data[key] = entry
        return {}

    async def scan(self, round_: int) -> list[bytes]:
        """Return one round's keys. A key is always in the same round, so none that stays is missed."""
        return [key for key in self.data if sum(key) % SCAN_ROUNDS == round_ and records.is_migrated(key)]

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.broken.set()


class MemoryStore:
    """The `Store` of one shim on a `MemoryServer`. What it has sent may be carried out after its death."""

    call_problem = "its store is in memory, and has only the commands on one string"

    def __init__(self, server: MemoryServer, channel: Channel | None = None) -> None:
        self._server = server
        self._engine = server.engine
        self._channel = channel or DirectChannel()
        self._listener: Listener | None = None
        self._connection: _Connection | None = None

    async def run(self, listener: Listener) -> None:
        self._listener = listener
        while True:
            if self._channel.is_shim_alive() and (connection := self._server.connect()):
                self._connection = connection
                listener.store_connected()
                await connection.broken.wait()
            lost, self._connection = self._connection, None
            listener.store_lost(_UNAVAILABLE)
            for done in lost.unanswered if lost else ():
                done(StoreError(_UNAVAILABLE))
            await asyncio.sleep(RECONNECT_SECONDS)

    async def watch(self, report: Callable[[StoreFault | None], None]) -> None:
        while True:
            report(_FULL if self._server.is_full else None)
            await asyncio.sleep(CHECK_SECONDS)

    async def track(
        self, cached: Callable[[], Collection[bytes]], changed: Callable[[list[bytes]], None]
    ) -> None:
        """Report nothing: only the shim changes its keys."""

    def submit(self, batch: list[Command]) -> None:
        for command in batch:
            if self._connection is None:
                unsent = [StoreResult(Status.RETRY, _UNAVAILABLE.encode())]
                asyncio.get_running_loop().call_soon(self._executed, command, unsent)
            else:
                self._send(partial(self._engine.execute, [command]), partial(self._executed, command))

    def interrupt(self, kind: bytes, done: Callable[[StoreResult], None]) -> None:
        done(NO_SCRIPT_RUNS)

    async def scan(self, progress: ScanProgress = ignore_progress) -> AsyncIterator[list[bytes]]:
        connection = self._connection
        for round_ in range(SCAN_ROUNDS):
            keys = await self._ask(partial(self._server.scan, round_))
            if self._connection is not connection:
                raise StoreError("Memory was lost during a scan")
            progress((round_ + 1) / SCAN_ROUNDS)
            yield keys

    async def read(self, keys: Sequence[bytes]) -> list[Item]:
        return await self._ask(partial(self._engine.read, keys))

    async def store_batch(self, batch: Batch) -> bool:
        return await self._ask(partial(self._engine.store_batch, batch))

    async def write_record(self, key: bytes, value: bytes) -> None:
        await self._ask(partial(self._engine.write_record, key, value))

    async def remove(self, keys: Sequence[bytes]) -> None:
        await self._ask(partial(self._engine.remove, keys))

    def _executed(self, command: Command, results: list[StoreResult] | StoreError) -> None:
        assert self._listener is not None
        if isinstance(results, StoreError):
            results = [StoreResult(Status.UNKNOWN, str(results).encode())]
        self._listener.stored([(command, results[0])])

    async def _ask(self, operation: Callable[[], Coroutine[Any, Any, T]]) -> T:
        if self._connection is None:
            raise StoreError(_UNAVAILABLE)
        answer: asyncio.Future[T | StoreError] = asyncio.get_running_loop().create_future()
        self._send(operation, lambda result: None if answer.done() else answer.set_result(result))
        if isinstance(result := await answer, StoreError):
            raise result
        return result

    def _send(self, operation: Callable[[], Coroutine[Any, Any, Any]], done: Callable[[Any], None]) -> None:
        """Have the server run the operation, and pass its result or a StoreError to `done`."""
        connection = self._connection
        assert connection is not None

        def arrive() -> None:
            if not connection.broken.is_set():
                self._channel.to_shim(partial(answer, _run_at_once(operation())))

        def answer(result: Any) -> None:
            if not connection.broken.is_set():
                connection.unanswered.popleft()(result)

        if self._channel.is_shim_alive():
            connection.unanswered.append(done)
            self._channel.to_server(arrive)


def _run_at_once(operation: Coroutine[Any, Any, Any]) -> Any:
    """Return an operation's result or its StoreError. Memory never makes it wait, so it needs no task."""
    try:
        operation.send(None)
    except StopIteration as end:
        return end.value
    except StoreError as error:
        return error
    raise AssertionError("an operation on memory has waited")
