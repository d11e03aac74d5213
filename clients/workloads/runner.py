"""Workloads, and a runner that checks every value that it reads."""

from __future__ import annotations

import itertools
import math
import random
import secrets
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import NamedTuple, TypeVar

from distcache.clients.asynchronous import AsyncClient
from distcache.clients.workloads.checkers.sequential import Checker
from distcache.clients.workloads.traces import Request
from distcache.core.errors import DistCacheError, OutcomeUnknownError, UnavailableError
from distcache.core.protocol import wire
from distcache.core.protocol.wire import Op
from distcache.core.runtime.daemon import together

T = TypeVar("T")

_BATCH = 256
_WRITERS = 32
# So many failed calls in a row mean that the service is gone.
_GIVE_UP = 3
# In seconds. No run lasts so long, and a store may refuse a longer time to live.
_LONGEST_TTL = 7 * 86400


class Write(NamedTuple):
    deletes: bool = False
    value_bytes: int = 0
    """Zero for the size of the key's first value."""
    ttl: float = 0


@dataclass(frozen=True)
class Workload:
    name: str
    keys: Sequence[bytes]
    """The key of each request."""
    writes: Sequence[Write | None] = ()
    """For each request, None if it is a read. Empty if all are."""
    sizes: Mapping[bytes, int] = field(default_factory=dict)
    """The sizes of first values, where they are not the runner's."""

    def part(self, start: int, end: int | None = None) -> Workload:
        return replace(self, keys=self.keys[start:end], writes=self.writes[start:end])


def spread_writes(requests: int, ratio: float | Fraction) -> list[Write | None]:
    """Make that share of the requests writes, evenly, so that any stretch is off by less than one write."""
    share, write = Fraction(ratio).limit_denominator(10**9), Write()
    writes, period = share.numerator, share.denominator
    return [write if n * writes % period < writes else None for n in range(requests)]


def zipf(keys: int, requests: int, exponent: float, write_every: int, seed: int = 0) -> Workload:
    """Draw requests of which every so many one is a write, or none for a `write_every` of zero."""
    weights = list(itertools.accumulate(rank**-exponent for rank in range(1, keys + 1)))
    names = [b"item:%d" % rank for rank in range(1, keys + 1)]
    drawn = random.Random(seed).choices(names, cum_weights=weights, k=requests)
    writes = spread_writes(requests, Fraction(1, write_every)) if write_every else ()
    return Workload(f"Zipf {exponent} over {keys:,} keys, 1 write in {write_every}", drawn, writes)


def recorded(name: str, requests: Sequence[Request], with_sizes: bool) -> Workload:
    """Return a trace's requests as a workload. A key starts with the first size that is stated for it."""

    def size(request: Request) -> int:
        return min(request.value_bytes, wire.MAX_VALUE) if with_sizes else 0

    writes = [
        None if one.op is Op.GET else Write(one.op is Op.DELETE, size(one), min(one.ttl, _LONGEST_TTL))
        for one in requests
    ]
    sizes = {one.key: size(one) for one in reversed(requests) if size(one)}
    return Workload(name, [one.key for one in requests], writes, sizes)


def own_keys(ranks: Sequence[int], key_bytes: int) -> list[bytes]:
    """Name the keys under a random prefix, so that they are nobody else's."""
    names = _own_names({rank: (rank, key_bytes) for rank in set(ranks)})
    return [names[rank] for rank in ranks]


def on_own_keys(requests: Sequence[Request]) -> list[Request]:
    """Rename a trace's keys as `own_keys` does. Each keeps its length, if the new name fits in that."""
    lengths = {one.key: min(one.key_bytes or len(one.key), wire.MAX_KEY) for one in requests}
    names = _own_names({key: (number, lengths[key]) for number, key in enumerate(lengths)})
    renamed = {one: one._replace(key=names[one.key]) for one in set(requests)}
    return [renamed[one] for one in requests]


def _own_names(numbers_and_lengths: Mapping[T, tuple[int, int]]) -> dict[T, bytes]:
    prefix = b"~%b:" % secrets.token_urlsafe(6).encode()
    return {
        key: prefix + (b"%d" % number).zfill(length - len(prefix))
        for key, (number, length) in numbers_and_lengths.items()
    }


class Runner:
    """The only writer of its keys, so it knows what each read has to return."""

    def __init__(self, client: AsyncClient, value_bytes: int | None = None) -> None:
        self._value_bytes = value_bytes
        self.done = 0
        self.writes = 0
        self.checked = 0
        self.wrong = 0
        self.failed = 0
        self._client = client
        self._checker = Checker()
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
            sent = time.monotonic()
            try:
                values = await self._client.mget(batch)
            except DistCacheError as error:
                self._fail(len(batch), error)
            else:
                self.wrong += self._checker.count_wrong(batch, values, sent, time.monotonic())
                self.checked += len(batch)
                self._failures_in_a_row = 0
            self.done += len(batch)

    async def _write(self, key: bytes, write: Write, sizes: Mapping[bytes, int]) -> None:
        size = write.value_bytes or sizes.get(key) or self._value_bytes
        value = None if write.deletes else self._checker.next_value(key, size)
        sent = time.monotonic()
        try:
            if value is None:
                await self._client.delete(key)
            else:
                await self._client.set(key, value, px=math.ceil(1000 * write.ttl) or None)
        except DistCacheError as error:
            if isinstance(error, OutcomeUnknownError):
                self._checker.may_have_written(key, value, write.ttl, sent)
            self._fail(1, error)
        else:
            self._checker.wrote(key, value, write.ttl, sent, time.monotonic())
            self._failures_in_a_row = 0
        self.done += 1
        self.writes += 1

    def _fail(self, requests: int, error: DistCacheError) -> None:
        self.failed += requests
        self._failures_in_a_row += 1
        if self._failures_in_a_row >= _GIVE_UP:
            raise UnavailableError(f"requests keep failing: {error}")


@dataclass(frozen=True)
class Trial:
    requests: int
    writes: int
    requests_per_second: int
    hit_ratio: float
    # These three also count the warm-up and the last read of each written key.
    checked: int
    wrong: int
    failed: int


async def try_out(
    service: str, workload: Workload, warm_up: int, value_bytes: int, say: Callable[[str], None]
) -> Trial:
    """Store the keys, run the workload, whose first requests are the warm-up, and delete the keys."""
    keys = dict.fromkeys(workload.keys)
    async with AsyncClient(service) as client:
        runner = Runner(client, value_bytes)
        try:
            say(f"Storing {len(keys):,} keys")
            await runner.store(keys, workload.sizes)
            say("Warming up")
            await runner.run(workload.part(0, warm_up))
            say("Measuring")
            before, earlier_writes, start = client.stats(), runner.writes, time.monotonic()
            await runner.run(workload.part(warm_up))
            after, seconds = client.stats(), time.monotonic() - start
            # Otherwise a write that no read follows would never be checked.
            await runner.read(dict.fromkeys(itertools.compress(workload.keys, workload.writes)))
        finally:
            await _delete(keys, client, say if runner.done > runner.failed else None)
    hits = after.spine_hits + after.leaf_hits - before.spine_hits - before.leaf_hits
    count = len(workload.keys) - warm_up
    return Trial(
        requests=count,
        writes=runner.writes - earlier_writes,
        requests_per_second=round(count / seconds),
        hit_ratio=round(hits / max(1, hits + after.server_reads - before.server_reads), 4),
        checked=runner.checked,
        wrong=runner.wrong,
        failed=runner.failed,
    )


async def _delete(keys: Iterable[bytes], client: AsyncClient, warn: Callable[[str], None] | None) -> None:
    try:
        await _for_each(keys, client.delete)
    except DistCacheError as error:
        if warn:
            example = next(iter(keys)).decode(errors="replace")
            warn(f"Some keys of this run, which are named like {example}, were not deleted: {error}")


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
