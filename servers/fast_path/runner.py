"""Starts the fast path where it can run, keeps its connections, and tells it which reads are plain."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from distcache.core.errors import SetupError
from distcache.core.runtime import daemon
from distcache.servers.coherence.base import Coherence
from distcache.servers.data_socket import Port
from distcache.servers.fast_path import library
from distcache.servers.fast_path.selector import ServingSelector
from distcache.servers.fast_path.workers import Workers
from distcache.servers.shim import OtherReaders, Shim
from distcache.servers.stores.base import CHECK_SECONDS, RECONNECT_SECONDS, Store
from distcache.servers.stores.redis_connection import LOST, TIMEOUT, Connection
from distcache.servers.stores.redis_lending import Lender
from distcache.servers.stores.redis_store import RedisStore

log = logging.getLogger(__name__)


class FastPath(OtherReaders):
    """Python serves every read until `run` has started the workers, and for good if it cannot.

    `selector` is that of the running event loop.
    """

    def __init__(self, port: Port, store: Store, selector: ServingSelector, threads: int) -> None:
        self._port = port
        self._store = store
        self._selector = selector
        self._threads = threads
        self._workers: Workers | None = None
        self._connections: dict[int, Connection] = {}
        # What the workers were told last.
        self._buckets: frozenset[int] = frozenset()
        self._coherence: Coherence[Any] | None = None

    async def run(self, shim: Shim, receive: Callable[[list[bytes]], None]) -> None:
        """Serve the port until cancelled, and give `receive` the datagrams that are not plain."""
        try:
            if not isinstance(store := self._store, RedisStore):
                raise SetupError("the fast path needs a Redis")
            if (lender := store.lender).obstacle:
                raise SetupError(f"the fast path cannot use {lender.obstacle}")
            # A compiler may take many seconds, in which the shim has to serve.
            await asyncio.to_thread(library.built)
            workers = Workers(self._port, self._selector, self._threads)
        except SetupError as error:
            level = logging.WARNING if self._threads > 1 else logging.INFO
            log.log(level, "Python serves all reads, on one thread: %s", error)
            return
        self._workers, shim.other_readers = workers, self
        self.follow(shim)
        self._port.stop_feeding()
        with workers.running(receive, self._lost):
            await daemon.together(*(self._keep_connected(lender, workers, n) for n in range(workers.count)))

    def follow(self, shim: Shim) -> None:
        """Pass on what the shim allows now. Call it after each event, before anything leaves the shim."""
        if (workers := self._workers) is None:
            return
        if shim.coherence is not self._coherence:
            self._coherence, self._buckets = shim.coherence, frozenset()
            workers.allow(self._buckets, shim.hash_tags)
            workers.clear()
            for digest in shim.watched_digests():
                workers.exclude(digest, True)
        if (buckets := shim.plain_buckets) is not self._buckets:
            if buckets != self._buckets:
                workers.allow(buckets, shim.hash_tags)
            self._buckets = buckets

    def add_counts(self, counters: dict[str, int]) -> None:
        """Add the workers' share to the shim's counters."""
        reads, repeats, unsent = map(self._total, ("reads", "repeats", "unsent"))
        counters["fast_reads"] = reads
        counters["reads"] += reads
        counters["datagrams"] += reads + repeats
        for name, count in (("repeats", repeats), ("unsent", unsent)):
            if count:
                counters[name] = counters.get(name, 0) + count

    def dropped(self) -> int:
        """Return how many datagrams have found no room, in the socket or on their way to Python."""
        return self._port.dropped() + self._total("shed")

    def _total(self, counter: str) -> int:
        return self._workers.total(counter) if self._workers else 0

    def watch_key(self, digest: bytes, is_watched: bool) -> None:
        assert self._workers is not None
        self._workers.exclude(digest, is_watched)

    def recent_keys(self, digest: bytes) -> list[bytes]:
        assert self._workers is not None
        return list(self._workers.recent_keys(digest))

    def stall(self) -> float:
        assert self._workers is not None
        return max(map(self._workers.stall, range(self._threads)))

    def _lost(self, index: int) -> None:
        if (connection := self._connections.get(index)) is not None:
            connection.close(ConnectionResetError("the connection was closed"))

    async def _keep_connected(self, lender: Lender, workers: Workers, index: int) -> None:
        problem_log = daemon.DeduplicatedLog(f"the connection of the fast path's thread {index + 1}")
        while True:
            try:
                async with lender.connection() as connection:
                    self._connections[index] = connection
                    with workers.connected(index, connection.transport.get_extra_info("socket")):
                        problem_log.note("")
                        while not await connection.closed(TIMEOUT):
                            if workers.stall(index) >= TIMEOUT:
                                lender.time_out()
                await asyncio.sleep(RECONNECT_SECONDS)
            except LOST as error:
                problem_log.note(str(error) or "Redis does not answer")
                await asyncio.sleep(CHECK_SECONDS)
