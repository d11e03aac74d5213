"""The C's workers as a Python object: their threads, and what passes between them and the shim."""

from __future__ import annotations

import asyncio
import math
import os
import socket
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

from distcache.core.address import ipv4_number
from distcache.core.errors import SetupError
from distcache.core.native import sodium
from distcache.core.runtime import datagrams
from distcache.servers.data_socket import Port, TunnelPort
from distcache.servers.fast_path import library
from distcache.servers.fast_path.selector import ServingSelector


class Workers:
    """api.h says what each method does. Only the event loop's thread may call them. Raises SetupError."""

    def __init__(self, port: Port, selector: ServingSelector, threads: int) -> None:
        self.count = threads
        self._selector = selector
        self._ffi, self._c = ffi, c = library.load()
        settings: Any = ffi.new("struct settings *")
        settings.udp, settings.python, settings.threads = port.fileno(), selector.fileno(), threads
        settings.blake2b = sodium.function(ffi, "crypto_generichash_blake2b_salt_personal")
        if isinstance(port, TunnelPort):
            receive, send, self._hosts = port.tunnel.for_threads(threads)
            settings.host_receive, settings.host_send = ffi.cast("void *", receive), ffi.cast("void *", send)
            settings.hosts = [ffi.cast("void *", host) for host in self._hosts]
        else:
            settings.address, settings.udp_port = ipv4_number(port.to.host), port.to.port
            settings.may_segment = datagrams.is_batching()
        if not (path := c.fast_path_new(settings)):
            raise SetupError(f"cannot start the fast path: {os.strerror(ffi.errno)}")
        self._path = ffi.gc(path, c.fast_path_free)
        self._report: Any = ffi.new("struct report *")
        self._key = ffi.new("char[]", c.MAX_PLAIN_KEY)

    @contextmanager
    def running(self, receive: Callable[[list[bytes]], None], lost: Callable[[int], None]) -> Iterator[None]:
        """Run them during the block, once.

        `receive` gets the datagrams that are not plain, and `lost` a worker that has lost its connection.
        """
        c, path, report, loop = self._c, self._path, self._report, asyncio.get_running_loop()

        def serve(timeout: float | None) -> bool:
            has_events: bool = c.fast_path_serve(path, math.inf if timeout is None else timeout, report)
            if count := report.count:
                ends: Any = self._ffi.unpack(report.ends, count)
                taken = self._ffi.buffer(report.datagrams, ends[-1])
                loop.call_soon(receive, [taken[at:end] for at, end in zip([0, *ends], ends, strict=False)])
            for index in range(report.lost.bit_length()):
                if report.lost >> index & 1:
                    lost(index)
            return has_events

        threads = []
        try:
            for index in range(1, self.count):
                (thread := threading.Thread(target=c.fast_path_work, args=(path, index))).start()
                threads.append(thread)
            self._selector.serve = serve
            yield
        finally:
            self._selector.serve = None
            c.fast_path_stop(path)
            for thread in threads:
                thread.join()

    @contextmanager
    def connected(self, index: int, redis: socket.socket) -> Iterator[None]:
        """Let a worker use this connection during the block. Its open reads then go to Python."""
        if not self._c.fast_path_connect(self._path, index, redis.fileno()):
            raise ConnectionError("there is no descriptor for another connection")
        try:
            yield
        finally:
            self._c.fast_path_connect(self._path, index, -1)

    def allow(self, buckets: Collection[int], hash_tags: bool) -> None:
        self._c.fast_path_allow(self._path, list(buckets), len(buckets), hash_tags)

    def exclude(self, digest: bytes, is_excluded: bool) -> None:
        self._c.fast_path_exclude(self._path, digest, is_excluded)

    def clear(self) -> None:
        self._c.fast_path_clear(self._path)

    def recent_keys(self, digest: bytes) -> Iterator[bytes]:
        """Yield keys that have been read lately, among which that of this digest may be."""
        for index in range(self.count):
            if length := self._c.fast_path_recent_key(self._path, index, digest, self._key):
                yield self._ffi.buffer(self._key, length)[:]

    def stall(self, index: int) -> float:
        return float(self._c.fast_path_stall(self._path, index))

    def total(self, counter: str) -> int:
        """Return the sum of one field of the workers' `struct counters`."""
        return sum(getattr(self._c.fast_path_counters(self._path, n), counter) for n in range(self.count))
