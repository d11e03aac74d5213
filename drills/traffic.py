"""The checked workload. Each key has clients of its own, so one that is stuck holds up no other."""

from __future__ import annotations

import asyncio
import itertools
import math
import random
import secrets
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from contextlib import suppress

from distcache.clients.asynchronous import AsyncClient
from distcache.clients.workloads.checkers.single_writer import Ledger, Verdict
from distcache.core.errors import DistCacheError, StoreError, UnavailableError
from distcache.core.runtime import daemon

PREFIX = "distcache-drill:"
HOT_KEYS = 24
READERS = 2
READ_SECONDS = 0.05
WRITE_SECONDS = 0.2
# A hot key's next write would hide a lost one. Scribes write cold keys, and come back to each only after
# all the others, reading it first.
SCRIBES = 4
COLD_KEYS = 250
MAX_MESSAGES = 100


class Key:
    """Times are those at which the request began."""

    def __init__(self, name: bytes, reader: AsyncClient, writer: AsyncClient) -> None:
        self.name = name
        self.ledger = Ledger(name)
        self.reader = reader
        self.writer = writer
        self.read_at = self.written_at = self.failed_at = self.write_failed_at = -math.inf
        self.write_error = ""
        # Its readers wait.
        self.resting = False
        # Where it lay before the fault.
        self.server = self.rack = self.spine = ""


class Traffic:
    def __init__(self, service: str, tell: Callable[[str, str], None]) -> None:
        self.hot: list[Key] = []
        self.tally: Counter[str] = Counter()
        self.errors: Counter[str] = Counter()
        # Keys whose stale reads `partition: availability` permits for now.
        self.excused: Collection[Key] = ()
        self.keys: list[Key] = []
        self._service = service
        self._tell = tell
        self._prefix = f"{PREFIX}{secrets.token_hex(6)}:"
        self._clients: list[AsyncClient] = []
        self._loops: list[asyncio.Task[None]] = []
        self._stopping = False

    def new_key(self, client: AsyncClient | None = None) -> Key:
        name = f"{self._prefix}{len(self.keys)}".encode()
        self.keys.append(Key(name, client or self._client(), client or self._client()))
        return self.keys[-1]

    def heat(self, key: Key, tasks: daemon.Tasks) -> None:
        async def read() -> None:
            if not key.resting:
                await self.read(key)

        self.hot.append(key)
        self._repeat(tasks, WRITE_SECONDS, lambda: self.write(key))
        for _ in range(READERS):
            self._repeat(tasks, READ_SECONDS, read)

    def add_scribe(self, tasks: daemon.Tasks) -> None:
        client = self._client()
        keys = itertools.cycle(self.new_key(client) for _ in range(COLD_KEYS))

        async def visit() -> None:
            key = next(keys)
            if key.written_at == -math.inf or await self.read(key):
                await self.write(key)

        self._repeat(tasks, WRITE_SECONDS / 2, visit)

    async def stop(self) -> None:
        """Lets the requests that are under way end."""
        self._stopping = True
        if self._loops:
            await asyncio.wait(self._loops)

    async def close(self) -> None:
        for client in self._clients:
            await client.close()

    def totals(self) -> Counter[str]:
        """The tally, and who has answered the reads."""
        totals = self.tally.copy()
        for client in self._clients:
            totals.update(vars(client.stats()))
        return totals

    async def read(self, key: Key) -> bool:
        began, floor, excused = daemon.now(), key.ledger.floor, key in self.excused
        try:
            value = await key.reader.get(key.name)
        except DistCacheError as error:
            self._failed(key, began, error)
            return False
        key.read_at = max(key.read_at, began)
        self.tally["reads"] += 1
        verdict = key.ledger.judge(value, floor)
        if verdict is Verdict.WRONG:
            self._violation("wrong_values", key, f"read as {value!r}, which its store never took")
        elif verdict is Verdict.STALE:
            kind = "permitted_stale_reads" if excused or key in self.excused else "stale_reads"
            self._violation(kind, key, f"read as {value!r} after write {floor}")
        return True

    async def write(self, key: Key) -> bool:
        began, value = daemon.now(), key.ledger.begin_write()
        try:
            await (key.writer.delete(key.name) if value is None else key.writer.set(key.name, value))
        except DistCacheError as error:
            key.write_failed_at, key.write_error = began, str(error)
            self._failed(key, began, error)
            if isinstance(error, UnavailableError | StoreError) and key.ledger.refused() is Verdict.WRONG:
                self._violation("wrong_values", key, f"read as {value!r}, a write that was then refused")
            return False
        key.ledger.acknowledged()
        key.written_at = began
        self.tally["writes"] += 1
        return True

    def audit(self, stored: Mapping[bytes, bytes]) -> None:
        """Compares the ledgers with all that the stores have, once the traffic has stopped."""
        for key in self.keys:
            floor, value = key.ledger.floor, stored.get(key.name)
            verdict = key.ledger.judge(value, floor)
            if verdict is not Verdict.FRESH:
                kind = "lost_writes" if verdict is Verdict.STALE else "wrong_values"
                self._violation(kind, key, f"stored as {value!r} after write {floor}")

    async def erase(self, keys: Iterable[Key]) -> list[Key]:
        """Returns those that are left. Each goes by its own writer, which no late write can then follow."""

        async def erase(theirs: list[Key]) -> list[Key]:
            with suppress(DistCacheError):
                while theirs:
                    await theirs[-1].writer.delete(theirs[-1].name)
                    theirs.pop()
            return theirs

        by_writer: dict[AsyncClient, list[Key]] = {}
        for key in keys:
            by_writer.setdefault(key.writer, []).append(key)
        return [key for left in await asyncio.gather(*map(erase, by_writer.values())) for key in left]

    def _client(self) -> AsyncClient:
        self._clients.append(AsyncClient(self._service))
        return self._clients[-1]

    def _repeat(self, tasks: daemon.Tasks, period: float, request: Callable[[], Awaitable[object]]) -> None:
        async def loop() -> None:
            due = daemon.now() + random.uniform(0, period)
            while True:
                await asyncio.sleep(due - daemon.now())
                if self._stopping:
                    return
                await request()
                due = max(due + period, daemon.now())

        self._loops.append(tasks.spawn("traffic", loop()))

    def _failed(self, key: Key, began: float, error: DistCacheError) -> None:
        key.failed_at = max(key.failed_at, began)
        self.tally["failed_requests"] += 1
        message = f"{type(error).__name__}: {error}"
        if message not in self.errors:
            if len(self.errors) >= MAX_MESSAGES:
                return
            self._tell("client", message)
        self.errors[message] += 1

    def _violation(self, kind: str, key: Key, what: str) -> None:
        self.tally[kind] += 1
        if self.tally[kind] <= 3:
            self._tell("checker", f"{kind.replace('_', ' ')[:-1]}: {key.name.decode()} {what}")
