"""Workloads, and a runner that checks every value that it reads."""

from __future__ import annotations

import asyncio
import hashlib
import itertools
import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from distcache.clients.asynchronous import AsyncClient
from distcache.core.errors import DistCacheError, OutcomeUnknownError, UnavailableError

LONGEST_VALUE = 128
_BATCH = 256
_WRITERS = 32
# So many failed calls in a row mean that the service is gone.
_GIVE_UP = 3


@dataclass(frozen=True)
class Workload:
    name: str
    keys: Sequence[bytes]
    # Every so many requests one is a write. Zero for none.
    write_every: int = 0


def zipf(keys: int, requests: int, exponent: float, write_every: int, seed: int = 0) -> Workload:
    weights = list(itertools.accumulate(rank**-exponent for rank in range(1, keys + 1)))
    names = [b"item:%d" % rank for rank in range(1, keys + 1)]
    drawn = random.Random(seed).choices(names, cum_weights=weights, k=requests)
    return Workload(f"Zipf {exponent} over {keys:,} keys, 1 write in {write_every}", drawn, write_every)


def value_of(key: bytes, version: int) -> bytes:
    """It depends on both, in its length too, so a stale or misplaced value shows."""
    noise = hashlib.shake_128(b"%d %s" % (version, key)).digest(1 + LONGEST_VALUE)
    return noise[1 : 1 + 4 + noise[0] % (LONGEST_VALUE - 3)]


class Runner:
    """The only writer of its keys, so it knows what each read has to return."""

    def __init__(self, client: AsyncClient) -> None:
        self.done = 0
        self.wrong = 0
        self.failed = 0
        self._client = client
        self._versions = itertools.count()
        # More than one after a write whose outcome is unknown.
        self._allowed: dict[bytes, tuple[bytes | None, ...]] = {}
        self._failures_in_a_row = 0

    async def store(self, keys: Iterable[bytes]) -> None:
        """Gives each key a first value."""
        pending = iter(keys)

        async def writer() -> None:
            for key in pending:
                await self._write(key)

        await asyncio.gather(*(writer() for _ in range(_WRITERS)))

    async def run(self, workload: Workload) -> None:
        step = workload.write_every or _BATCH
        for start in range(0, len(workload.keys), step):
            batch = workload.keys[start : start + step]
            if workload.write_every:
                await self._write(batch[0])
            await self._read(batch[1:] if workload.write_every else batch)

    async def _write(self, key: bytes) -> None:
        value = value_of(key, next(self._versions))
        try:
            await self._client.set(key, value)
        except DistCacheError as error:
            if isinstance(error, OutcomeUnknownError):
                self._allowed[key] = (*self._allowed.get(key, (None,)), value)
            self._fail(1, error)
        else:
            self._allowed[key] = (value,)
            self._failures_in_a_row = 0
        self.done += 1

    async def _read(self, keys: Sequence[bytes]) -> None:
        try:
            values = await self._client.mget(keys)
        except DistCacheError as error:
            self._fail(len(keys), error)
        else:
            pairs = zip(keys, values, strict=True)
            self.wrong += sum(value not in self._allowed.get(key, (None,)) for key, value in pairs)
            self._failures_in_a_row = 0
        self.done += len(keys)

    def _fail(self, requests: int, error: DistCacheError) -> None:
        self.failed += requests
        self._failures_in_a_row += 1
        if self._failures_in_a_row >= _GIVE_UP:
            raise UnavailableError(f"requests keep failing: {error}")
