"""Counts the stale reads straight after an acknowledged write, beside redis-py's client-side caching."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import redis

from distcache.clients.workloads import values
from distcache.core.address import Address
from distcache.core.errors import SetupError
from distcache.experiments.bench import fixture
from distcache.experiments.bench.method import Comparison, Effort, Figure, Goal, checked_version, in_turns

# In each round, for each of the effort's seconds.
TRIALS = 100
_KEY, _VALUE_BYTES = b"stale:key", 1000


class Trials:
    """Writes a key on one connection, and reads it on another as soon as the write is acknowledged.

    `uncached_reads` returns how many of the reader's reads have gone to the store so far.
    """

    def __init__(self, writer: redis.Redis, reader: redis.Redis, uncached_reads: Callable[[], int]) -> None:
        self._writer, self._reader, self._uncached_reads = writer, reader, uncached_reads
        self._versions = itertools.count()
        self._latest = self._write()

    def count_stale(self, trials: int) -> int:
        stale = 0
        for _ in range(trials):
            fixture.until("the reader gets the latest value from a cache", self._is_cached)
            self._latest = self._write()
            stale += self._read() != self._latest
        return stale

    def _is_cached(self) -> bool:
        before = self._uncached_reads()
        return self._read() == self._latest and self._uncached_reads() == before

    def _write(self) -> int:
        self._writer.set(_KEY, values.make(_KEY, version := next(self._versions), _VALUE_BYTES))
        return version

    def _read(self) -> int:
        return checked_version(_KEY, self._reader.get(_KEY))


def figures(effort: Effort) -> Iterator[Figure]:
    trials = max(1, round(TRIALS * effort.seconds))
    with fixture.set_up() as bench:
        store = bench.redis()
        caching, direct = _caching_client(store), redis.Redis(*store)
        peer = Trials(direct, caching, lambda: _info(direct, "stats")["keyspace_hits"])
        lab = bench.lab(fixture.shape(1, 1, 2, links="tunnels"))
        # Two proxies, as on two machines: the reader's knows nothing of the write.
        writer, reader = (redis.Redis(*bench.proxy(lab).address) for _ in range(2))
        ours = Trials(writer, reader, lambda: _info(reader, "distcache")["server_reads"])
        pairs = in_turns(effort, partial(ours.count_stale, trials), partial(peer.count_stale, trials))
    unit = f"of {trials * effort.rounds:,}"
    yield Comparison(
        "stale reads after a write", "redis-py's client-side caching", unit, Goal("at most", 0)
    ).total(pairs)


def _caching_client(store: Address) -> redis.Redis:
    """Return a client with redis-py's own cache, at its default settings."""
    try:
        from redis.cache import CacheConfig as ClientSideCache

        client = redis.Redis(*store, protocol=3, cache_config=ClientSideCache())
        client.ping()
    except (ImportError, redis.RedisError) as error:
        raise SetupError(
            f"client-side caching needs redis-py 5.1, and Redis 7.4 or later as redis-server on PATH: {error}"
        ) from None
    return client


def _info(server: redis.Redis, section: str) -> Any:
    return server.info(section)
