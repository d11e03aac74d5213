"""Workloads, and a runner that checks every value that it reads."""

from __future__ import annotations

import hashlib
import itertools
import random
import secrets
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from distcache.clients.asynchronous import AsyncClient
from distcache.core.daemon import together
from distcache.core.errors import DistCacheError, OutcomeUnknownError, UnavailableError
from distcache.core.slots import SLOT_BYTES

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


def own_keys(ranks: Sequence[int], key_bytes: int) -> list[bytes]:
    """Under a random prefix, so that they are nobody else's."""
    prefix = b"~%b:" % secrets.token_urlsafe(6).encode()
    names = {rank: prefix + (b"%d" % rank).zfill(key_bytes - len(prefix)) for rank in set(ranks)}
    return [names[rank] for rank in ranks]


def value_of(key: bytes, version: int, size: int | None = None) -> bytes:
    """It depends on both, so a stale or misplaced value shows. So does its length, unless that is given."""
    noise = hashlib.shake_128(b"%d %s" % (version, key)).digest(1 + (size or SLOT_BYTES))
    return noise[1 : 1 + (size or 4 + noise[0] % (SLOT_BYTES - 3))]


class Runner:
    """The only writer of its keys, so it knows what each read has to return."""

    def __init__(self, client: AsyncClient, value_bytes: int | None = None) -> None:
        self._value_bytes = value_bytes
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
        await _for_each(keys, self._write)

    async def run(self, workload: Workload) -> None:
        step = workload.write_every or _BATCH
        for start in range(0, len(workload.keys), step):
            batch = workload.keys[start : start + step]
            if workload.write_every:
                await self._write(batch[0])
            await self._read(batch[1:] if workload.write_every else batch)

    async def _write(self, key: bytes) -> None:
        value = value_of(key, next(self._versions), self._value_bytes)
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


@dataclass(frozen=True)
class Trial:
    requests: int
    requests_per_second: int
    hit_ratio: float
    # These two count the warm-up too.
    wrong: int
    failed: int


async def try_out(
    service: str, workload: Workload, warm_up: int, value_bytes: int, say: Callable[[str], None]
) -> Trial:
    """Stores the keys, runs the workload, whose first requests are the warm-up, and deletes the keys."""
    keys = dict.fromkeys(workload.keys)
    async with AsyncClient(service) as client:
        runner = Runner(client, value_bytes)
        try:
            say(f"Storing {len(keys):,} keys")
            await runner.store(keys)
            say("Warming up")
            await runner.run(replace(workload, keys=workload.keys[:warm_up]))
            say("Measuring")
            before, start = client.stats(), time.monotonic()
            await runner.run(replace(workload, keys=workload.keys[warm_up:]))
            after, seconds = client.stats(), time.monotonic() - start
        finally:
            with suppress(DistCacheError):
                await _for_each(keys, client.delete)
    hits = after.spine_hits + after.leaf_hits - before.spine_hits - before.leaf_hits
    ratio, count = (
        hits / max(1, hits + after.server_reads - before.server_reads),
        len(workload.keys) - warm_up,
    )
    return Trial(count, round(count / seconds), round(ratio, 4), runner.wrong, runner.failed)


async def _for_each(keys: Iterable[bytes], work: Callable[[bytes], Awaitable[object]]) -> None:
    pending = iter(keys)

    async def worker() -> None:
        for key in pending:
            await work(key)

    await together(*(worker() for _ in range(_WRITERS)))
