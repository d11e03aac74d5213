"""Sends a workload through one client, as fast as it answers, and checks every value that is read."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping

from distcache.clients.asynchronous import AsyncClient
from distcache.clients.workloads.checkers.single_writer import KeyChecker, Verdict
from distcache.clients.workloads.workload import Workload, Write
from distcache.core.errors import DistCacheError, OutcomeUnknownError, UnavailableError
from distcache.core.runtime.daemon import together

_BATCH = 256
_WRITERS = 32
# After this many failed calls in a row, the service counts as gone.
_MAX_FAILURES = 3


class _Checkers(dict[bytes, KeyChecker]):
    def __missing__(self, key: bytes) -> KeyChecker:
        self[key] = checker = KeyChecker(key)
        return checker


class Runner:
    """Runs workloads and counts their requests. It must be the only writer of their keys."""

    def __init__(self, client: AsyncClient, value_bytes: int | None = None) -> None:
        self._value_bytes = value_bytes
        self.done = 0
        self.writes = 0
        self.checked = 0
        self.wrong = 0
        self.failed = 0
        self._client = client
        self._checkers = _Checkers()
        self._failures_in_a_row = 0

    async def store(self, keys: Iterable[bytes], sizes: Mapping[bytes, int] | None = None) -> None:
        """Give each key a first value."""
        await _for_each(keys, lambda key: self._write(key, Write(), sizes or {}))

    async def run(self, workload: Workload) -> None:
        """Send each write by itself, and the reads between two writes together."""
        reads: list[bytes] = []
        for key, write in itertools.zip_longest(workload.keys, workload.writes):
            if write is None:
                reads.append(key)
            else:
                await self.read(reads)
                reads.clear()
                await self._write(key, write, workload.sizes)
        await self.read(reads)

    async def read(self, keys: Iterable[bytes]) -> None:
        for batch in _batches(keys):
            checkers = [self._checkers[key] for key in batch]
            floors, start = [checker.floor for checker in checkers], time.monotonic()
            try:
                values = await self._client.mget(batch)
            except DistCacheError as error:
                self._fail(len(batch), error)
            else:
                end = time.monotonic()
                for checker, value, floor in zip(checkers, values, floors, strict=True):
                    self.wrong += checker.judge(value, floor, start, end) is not Verdict.FRESH
                self.checked += len(batch)
                self._failures_in_a_row = 0
            self.done += len(batch)

    async def clean_up(self, keys: Iterable[bytes]) -> None:
        """Delete the keys after the last run. This is not counted, and the first failure raises."""
        await _for_each(keys, self._client.delete)

    async def _write(self, key: bytes, write: Write, sizes: Mapping[bytes, int]) -> None:
        checker = self._checkers[key]
        try:
            if write.deletes:
                checker.start_delete()
                await self._client.delete(key)
            else:
                size = write.value_bytes or sizes.get(key) or self._value_bytes
                value = checker.start_set(size, write.ttl, time.monotonic())
                await self._client.set(key, value, px=math.ceil(1000 * write.ttl) or None)
        except DistCacheError as error:
            if not isinstance(error, OutcomeUnknownError):
                checker.refused()
            self._fail(1, error)
        else:
            checker.acknowledged(time.monotonic())
            self._failures_in_a_row = 0
        self.done += 1
        self.writes += 1

    def _fail(self, requests: int, error: DistCacheError) -> None:
        self.failed += requests
        self._failures_in_a_row += 1
        if self._failures_in_a_row >= _MAX_FAILURES:
            raise UnavailableError(f"requests keep failing: {error}")


def _batches(keys: Iterable[bytes]) -> Iterator[list[bytes]]:
    pending = iter(keys)
    while batch := list(itertools.islice(pending, _BATCH)):
        yield batch


async def _for_each(keys: Iterable[bytes], work: Callable[[bytes], Awaitable[object]]) -> None:
    pending = iter(keys)

    async def worker() -> None:
        for key in pending:
            await work(key)

    await together(*(worker() for _ in range(_WRITERS)))
