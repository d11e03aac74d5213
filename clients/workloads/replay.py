"""Sends a user's workload in a drill: a list of requests, at a fixed rate, over and over."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Callable
from dataclasses import dataclass

from distcache.clients.asynchronous import AsyncClient
from distcache.clients.workloads.paced import PacedWorkload, TrackedKey
from distcache.clients.workloads.workload import Workload
from distcache.core.errors import UnavailableError
from distcache.core.runtime import daemon

# In a `Script`, these stand where a write has its size.
READ, DELETE = 0, -1
# A key's writes have to come from one client, one at a time. Each server has this many such writers.
WRITERS = 8
_READERS = 4
# A write fails unsent once it has waited this long for its writer, which is a client's timeout.
_QUEUE_SECONDS = 3.0
_TICK_SECONDS = 0.001


@dataclass(frozen=True)
class Script:
    """A workload without the names of its keys, in a form that can be sent to another machine."""

    name: str
    rate: int
    # The size of each key's first value.
    sizes: list[int]
    # Each request is a key's place in `sizes`, and READ, DELETE or the size of a value to write.
    requests: list[tuple[int, int]]

    @classmethod
    def of(cls, workload: Workload, rate: int, value_bytes: int) -> Script:
        """Convert a workload. Times to live are left out."""
        numbers = {key: number for number, key in enumerate(dict.fromkeys(workload.keys))}
        sizes = [workload.sizes.get(key, value_bytes) for key in numbers]
        requests = []
        for key, write in itertools.zip_longest(workload.keys, workload.writes):
            size = (
                READ
                if write is None
                else DELETE
                if write.deletes
                else write.value_bytes or sizes[numbers[key]]
            )
            requests.append((numbers[key], size))
        return cls(workload.name, rate, sizes, requests)


class Replay:
    """Sends a script through a paced workload, which checks and counts the requests.

    The loop is open: a request is sent when it is due, whatever has become of those before it. Its latency
    counts from then.
    """

    def __init__(self, workload: PacedWorkload, script: Script, server_of: Callable[[bytes], str]) -> None:
        self._workload = workload
        self._script = script
        self._keys: list[TrackedKey] = []
        self._locks: dict[AsyncClient, asyncio.Lock] = {}
        readers = [workload.new_client() for _ in range(_READERS)]
        writers: dict[tuple[str, int], AsyncClient] = {}
        for number in range(len(script.sizes)):
            key = workload.new_key(readers[number % _READERS])
            if (place := (server_of(key.name), number % WRITERS)) not in writers:
                writers[place] = workload.new_client()
                self._locks[writers[place]] = asyncio.Lock()
            key.writer, key.is_measured = writers[place], True
            self._keys.append(key)

    async def store(self) -> None:
        """Give each key its first value. Raise at the first that fails."""

        async def store(writer: AsyncClient) -> None:
            for key, size in zip(self._keys, self._script.sizes, strict=True):
                if key.writer is writer and not await self._workload.put(key, size):
                    raise UnavailableError(f"the workload's keys cannot be stored: {key.write_error}")

        await daemon.together(*map(store, self._locks))

    async def send(self) -> None:
        """Send requests until the paced workload stops, and then wait for those in flight."""
        start, in_flight = daemon.now(), set[asyncio.Task[None]]()
        try:
            for count, (number, size) in enumerate(itertools.cycle(self._script.requests)):
                due = start + count / self._script.rate
                if (ahead := due - daemon.now()) > 0 or count % 64 == 0:
                    await asyncio.sleep(max(ahead, _TICK_SECONDS))
                if self._workload.is_stopping:
                    break
                in_flight.add(task := asyncio.create_task(self._request(self._keys[number], size, due)))
                task.add_done_callback(in_flight.discard)
            await asyncio.gather(*in_flight)
        finally:
            await daemon.end(list(in_flight))

    async def _request(self, key: TrackedKey, size: int, due: float) -> None:
        if size == READ:
            await self._workload.read(key, due)
            return
        async with self._locks[key.writer]:
            if daemon.now() < due + _QUEUE_SECONDS:
                await self._workload.put(key, None if size == DELETE else size, due)
            else:
                error = UnavailableError("the write was not sent, as earlier ones to its server still waited")
                self._workload.count_failure(key, due, error)
