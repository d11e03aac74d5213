"""A closed-loop load in Redis's protocol, whose every read is checked for linearizability.

It is slower than traffic.c, but can send each key to a server of its own, as Redis Cluster needs.
"""

from __future__ import annotations

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import hiredis
import numpy as np

from distcache.clients.workloads import values
from distcache.clients.workloads.checkers.versioned import Integers, Reads, VersionChecker, Writes
from distcache.clients.workloads.workload import Workload
from distcache.core.address import Address
from distcache.core.errors import UnavailableError
from distcache.experiments.bench.method import checked_version
from distcache.experiments.bench.traffic import CLIENTS, Served

_TIMEOUT = 60.0


class _Connection:
    """A connection with one command under way at a time."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer, self._parser = reader, writer, hiredis.Reader()

    async def ask(self, *words: Any) -> Any:
        self._writer.write(hiredis.pack_command(words))
        while (reply := self._parser.gets()) is False:
            if not (data := await self._reader.read(1 << 16)):
                raise UnavailableError("a server has closed the benchmark's connection")
            self._parser.feed(data)
        if isinstance(reply, hiredis.ReplyError):
            raise UnavailableError(f"a request of the benchmark has failed: {reply}")
        return reply

    def close(self) -> None:
        self._writer.close()


_Ask = Callable[..., Awaitable[Any]]


class CheckedLoad:
    """Sends a workload's requests in a cycle, each to the server that `route` gives for its key."""

    def __init__(self, workload: Workload, value_bytes: int, route: Callable[[bytes], Address]) -> None:
        self._requests = itertools.cycle(zip(workload.keys, workload.writes, strict=True))
        self._numbers = {key: number for number, key in enumerate(dict.fromkeys(workload.keys))}
        self._routes = {key: route(key) for key in self._numbers}
        self._value_bytes = value_bytes
        self._checker = VersionChecker()
        self._loop = asyncio.new_event_loop()
        self._clients: list[dict[Address, _Connection]] = []

    def fill(self) -> None:
        """Give every key its first value."""
        keys = iter(self._numbers)

        async def client(ask: _Ask) -> None:
            for key in keys:
                await ask(b"SET", key, values.make(key, 0, self._value_bytes))

        self._loop.run_until_complete(self._run(client, 10 * _TIMEOUT))

    def offer(self, seconds: float) -> Served:
        """Send requests for so long, and await the last. Raise if one fails, or a read is wrong or stale."""
        # A row is a request's key number, start, end and version.
        reads: list[tuple[int, int, int, int]] = []
        writes: list[tuple[int, int, int, int]] = []
        versions, clock = itertools.count(self._checker.next_version), time.perf_counter_ns

        async def client(ask: _Ask) -> None:
            deadline = clock() + seconds * 1e9
            for key, write in self._requests:
                start = clock()
                if write is not None:
                    await ask(b"SET", key, values.make(key, written := next(versions), self._value_bytes))
                    writes.append((self._numbers[key], start, clock(), written))
                else:
                    value = await ask(b"GET", key)
                    reads.append((self._numbers[key], start, clock(), checked_version(key, value)))
                if clock() >= deadline:
                    return

        self._loop.run_until_complete(self._run(client, seconds + _TIMEOUT))
        writes.sort(key=lambda row: row[3])
        keys, starts, ends, _ = _columns(writes)
        self._checker.check(
            Writes(keys, starts, ends, np.zeros(len(keys), np.bool_)), Reads(*_columns(reads))
        )
        _, starts, ends, _ = _columns(reads + writes)
        return Served(
            len(starts), float(ends.max() - starts.min()) / 1e9, sorted(((ends - starts) / 1e9).tolist())
        )

    def close(self) -> None:
        for connections in self._clients:
            for connection in connections.values():
                connection.close()
        self._loop.run_until_complete(asyncio.sleep(0))
        self._loop.close()

    async def _run(self, client: Callable[[_Ask], Awaitable[None]], timeout: float) -> None:
        """Run the clients. Each has a connection of its own to every server, from its first run on."""
        while len(self._clients) < CLIENTS:
            self._clients.append(connections := {})
            for server in set(self._routes.values()):
                connections[server] = _Connection(*await asyncio.open_connection(*server))

        async def ask(connections: dict[Address, _Connection], name: bytes, key: bytes, *rest: bytes) -> Any:
            return await connections[self._routes[key]].ask(name, key, *rest)

        tasks = [asyncio.ensure_future(client(partial(ask, connections))) for connections in self._clients]
        try:
            await asyncio.wait_for(asyncio.gather(*tasks), timeout)
        except asyncio.TimeoutError:
            raise UnavailableError("a request of the benchmark has no answer; is the machine busy?") from None
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


def _columns(rows: list[tuple[int, int, int, int]]) -> Integers:
    return np.array(rows, np.int64).reshape(-1, 4).T
