"""The workload of drills: concurrent, checked reads and writes at a fixed rate, until it is stopped.

Each hot key has clients of its own, so a request that hangs holds up no other key.
"""

from __future__ import annotations

import asyncio
import itertools
import math
import random
import secrets
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping
from contextlib import suppress
from typing import Any

from distcache.clients.asynchronous import AsyncClient
from distcache.clients.workloads import values
from distcache.clients.workloads.checkers.single_writer import KeyChecker, Verdict
from distcache.clients.workloads.latency import Histogram
from distcache.core.errors import DistCacheError, StoreError, UnavailableError
from distcache.core.runtime import daemon

PREFIX = "distcache-drill:"
HOT_KEYS = 24
READERS = 2
READ_SECONDS = 0.05
WRITE_SECONDS = 0.2
# A hot key's next write would hide a lost one. So each cold writer cycles through many keys, and reads each
# before it writes it again.
COLD_WRITERS = 4
COLD_KEYS = 250
VALUE_BYTES = 32
# One in this many writes of a key is a delete.
DELETE_EVERY = 8
MAX_MESSAGES = 100


class TrackedKey:
    """A key of the workload, with its checker and the start times of its latest requests."""

    def __init__(self, name: bytes, reader: AsyncClient, writer: AsyncClient) -> None:
        self.name = name
        self.checker = KeyChecker(name)
        self.writes_started = 0
        self.reader = reader
        self.writer = writer
        self.read_at = self.written_at = self.failed_at = self.write_failed_at = -math.inf
        self.write_error = ""
        # While this is above zero, the key is not read.
        self.reads_paused = 0
        # Whether its requests count in the histograms.
        self.is_measured = False
        # Its server and the switches that cached it before the fault. The drill fills these in.
        self.server = self.rack = ""
        self.spines: set[str] = set()


class PacedWorkload:
    """Sends the requests and counts their results. `log` takes the source and the text of an event."""

    def __init__(self, service: str, log: Callable[[str, str], None], is_measured: bool = True) -> None:
        """Without `is_measured`, only the keys that are marked later count in the histograms."""
        self._is_measured = is_measured
        self.hot: list[TrackedKey] = []
        self.counts: Counter[str] = Counter()
        self.errors: Counter[str] = Counter()
        # Says whether `partition: availability` permits stale reads of a key for now.
        self.may_be_stale: Callable[[TrackedKey], bool] = lambda _: False
        # Each of these counts the requests that end while it is in the list.
        self.histograms: list[Histogram] = []
        # The start of each request for a hot key that has failed.
        self.failures: list[tuple[float, TrackedKey]] = []
        self.is_stopping = False
        self.keys: list[TrackedKey] = []
        self._service = service
        self._log = log
        prefix = f"{PREFIX}{secrets.token_hex(6)}:"
        self._names = (f"{prefix}{number}".encode() for number in itertools.count())
        self._clients: list[AsyncClient] = []
        self._loops: list[asyncio.Task[None]] = []

    def new_key(
        self, client: AsyncClient | None = None, fits: Callable[[bytes], bool] | None = None
    ) -> TrackedKey:
        """Add a key. It gets the next name, or the next that `fits`."""
        name = next(filter(fits, self._names))
        self.keys.append(TrackedKey(name, client or self.new_client(), client or self.new_client()))
        self.keys[-1].is_measured = self._is_measured
        return self.keys[-1]

    def make_hot(self, key: TrackedKey, tasks: daemon.Tasks) -> None:
        """Start a writer and several readers of the key."""

        async def read() -> None:
            if not key.reads_paused:
                await self.read(key)

        self.hot.append(key)
        self._repeat(tasks, WRITE_SECONDS, lambda: self.write(key))
        for _ in range(READERS):
            self._repeat(tasks, READ_SECONDS, read)

    def add_cold_writer(self, tasks: daemon.Tasks) -> None:
        client = self.new_client()
        keys = itertools.cycle(self.new_key(client) for _ in range(COLD_KEYS))

        async def visit() -> None:
            key = next(keys)
            if key.written_at == -math.inf or await self.read(key):
                await self.write(key)

        self._repeat(tasks, WRITE_SECONDS / 2, visit)

    def add_loop(self, tasks: daemon.Tasks, loop: Coroutine[Any, Any, None]) -> None:
        """Start a loop that sends requests until `is_stopping`."""
        self._loops.append(tasks.spawn("workload", loop))

    async def stop(self) -> None:
        """Send no more requests, and wait for those in flight."""
        self.is_stopping = True
        if self._loops:
            await asyncio.wait(self._loops)

    async def close(self) -> None:
        for client in self._clients:
            await client.close()

    def totals(self) -> Counter[str]:
        """Return the counts together with the clients' statistics, which say who answered the reads."""
        totals = self.counts.copy()
        for client in self._clients:
            totals.update(vars(client.stats()))
        return totals

    async def read(self, key: TrackedKey, due: float | None = None) -> bool:
        """Read the key and check its value. Return whether it was answered. Latency counts from `due`."""
        start, floor, permitted = daemon.now(), key.checker.floor, self.may_be_stale(key)
        try:
            value = await key.reader.get(key.name)
        except DistCacheError as error:
            self.count_failure(key, due or start, error)
            return False
        self._measure(key, due or start, failed=False)
        key.read_at = max(key.read_at, start)
        self.counts["reads"] += 1
        verdict = key.checker.judge(value, floor)
        if verdict is Verdict.WRONG:
            self._violation("wrong_values", key, "read", value, ", which its store never took")
        elif verdict is Verdict.STALE:
            kind = "permitted_stale_reads" if permitted or self.may_be_stale(key) else "stale_reads"
            self._violation(kind, key, "read", value, f" after write {floor.number}")
        return True

    async def write(self, key: TrackedKey) -> bool:
        """Write the key's next version, which may be a delete. Return whether it was acknowledged."""
        key.writes_started += 1
        return await self.put(key, VALUE_BYTES if key.writes_started % DELETE_EVERY else None)

    async def put(self, key: TrackedKey, size: int | None, due: float | None = None) -> bool:
        """Write a value of that size, or with None delete the key. Return whether it was acknowledged."""
        start, value = daemon.now(), None
        if size is not None:
            value = key.checker.start_set(size)
        else:
            key.checker.start_delete()
        try:
            await (key.writer.delete(key.name) if value is None else key.writer.set(key.name, value))
        except DistCacheError as error:
            key.write_failed_at, key.write_error = start, str(error)
            self.count_failure(key, due or start, error)
            if isinstance(error, UnavailableError | StoreError) and key.checker.refused() is Verdict.WRONG:
                self._violation("wrong_values", key, "read", value, ", a write that was then refused")
            return False
        self._measure(key, due or start, failed=False)
        key.checker.acknowledged()
        key.written_at = start
        self.counts["writes"] += 1
        return True

    def audit(self, stored: Mapping[bytes, bytes]) -> None:
        """Check what the stores hold of every key, once the workload has stopped."""
        for key in self.keys:
            floor, value = key.checker.floor, stored.get(key.name)
            verdict = key.checker.judge(value, floor)
            if verdict is not Verdict.FRESH:
                kind = "lost_writes" if verdict is Verdict.STALE else "wrong_values"
                self._violation(kind, key, "stored", value, f" after write {floor.number}")

    async def delete(self, keys: Iterable[TrackedKey]) -> list[TrackedKey]:
        """Delete the keys, and return those that are left.

        Each is deleted by its own writer, so that no late write can take effect after the delete.
        """

        async def delete(theirs: list[TrackedKey]) -> list[TrackedKey]:
            with suppress(DistCacheError):
                while theirs:
                    await theirs[-1].writer.delete(theirs[-1].name)
                    theirs.pop()
            return theirs

        by_writer: dict[AsyncClient, list[TrackedKey]] = {}
        for key in keys:
            by_writer.setdefault(key.writer, []).append(key)
        return [key for left in await asyncio.gather(*map(delete, by_writer.values())) for key in left]

    def new_client(self) -> AsyncClient:
        self._clients.append(AsyncClient(self._service))
        return self._clients[-1]

    def _repeat(self, tasks: daemon.Tasks, period: float, request: Callable[[], Awaitable[object]]) -> None:
        async def loop() -> None:
            due = daemon.now() + random.uniform(0, period)
            while True:
                await asyncio.sleep(due - daemon.now())
                if self.is_stopping:
                    return
                await request()
                due = max(due + period, daemon.now())

        self.add_loop(tasks, loop())

    def _measure(self, key: TrackedKey, start: float, failed: bool) -> None:
        for histogram in self.histograms if key.is_measured else ():
            histogram.add(daemon.now() - start, failed)

    def count_failure(self, key: TrackedKey, start: float, error: DistCacheError) -> None:
        self._measure(key, start, failed=True)
        if key in self.hot:
            self.failures.append((start, key))
        key.failed_at = max(key.failed_at, start)
        self.counts["failed_requests"] += 1
        message = str(error)
        if message not in self.errors:
            if len(self.errors) >= MAX_MESSAGES:
                return
            self._log("client", message)
        self.errors[message] += 1

    def _violation(self, kind: str, key: TrackedKey, action: str, value: bytes | None, remark: str) -> None:
        """Count a violation, and log the first few of each kind."""
        self.counts[kind] += 1
        if self.counts[kind] <= 3:
            what = f"{action} as {values.describe(key.name, value)}{remark}"
            self._log("checker", f"{kind.replace('_', ' ')[:-1]}: {key.name.decode()} {what}")
