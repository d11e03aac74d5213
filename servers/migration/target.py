"""The target's side of a migration: it stores the source's parcels, and knows whether it has them all.

The store keeps each source's progress with the keys, so whatever loses keys also takes the progress back.
"""

from __future__ import annotations

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from distcache.core.errors import StoreError
from distcache.core.protocol.messages import Batch, RefusedError
from distcache.core.runtime import daemon
from distcache.servers.jobs import Job
from distcache.servers.shim import Shim
from distcache.servers.stores import records
from distcache.servers.stores.base import Store
from distcache.servers.stores.records import Progress

RETRY_SECONDS = 0.1
# A new copy's numbers start this far above the last, out of reach of any parcel that is still on its way.
_NUMBER_GAP = 1 << 20


class MigrationTarget:
    def __init__(self, shim: Shim, store: Store, tasks: daemon.Tasks, wall: Callable[[], float]) -> None:
        # Set when the shim may have buckets to confirm.
        self.work = asyncio.Event()
        self._shim = shim
        self._store = store
        self._tasks = tasks
        self._wall = wall
        self._beginnings: dict[str, Job[int]] = {}
        # By source. Beginning a copy and confirming one exclude each other.
        self._locks = defaultdict[str, asyncio.Lock](asyncio.Lock)

    async def begin(self, source: str, buckets: Iterable[int], is_intact: bool) -> int:
        """Return the number that the first parcel of a new copy follows."""
        job = self._beginnings.setdefault(source, Job("clearing an earlier copy", self._tasks))
        return await job.result(partial(self._begin, source, frozenset(buckets), is_intact))

    async def store(self, parcel: Batch) -> bool:
        """Return whether the store has the parcel now."""
        self._require_waiting(records.bucket_of(item.key) for item in parcel.items)
        return await self._store.store_batch(parcel)

    async def confirm(self, source: str) -> bool:
        """Return whether the store has the source's sealed copy. If so, the shim serves its buckets."""
        shim = self._shim
        if self._locks[source].locked():
            raise RefusedError(f"{shim.name} is busy with the copy from {source}")
        async with self._locks[source]:
            if (arrival := shim.unconfirmed.get(source)) is None:
                if source not in shim.confirmed:
                    raise RefusedError(f"{shim.name} has yet to hear that it owns the keys of {source}")
                return True
            connection, progress = shim.store_connections, await self._progress(source)
            if progress.receipt != arrival.receipt:
                return False
            # Clients are about to write these keys, so no parcel may be stored from here on.
            await self._record(source, Progress(0, arrival.receipt), connection)
            shim.confirm(arrival)
            return True

    async def run(self) -> None:
        """Confirm the buckets that the shim is given, without waiting for their source to ask."""
        while True:
            await daemon.wait(self.work, RETRY_SECONDS if self._shim.unconfirmed else None)
            for source in list(self._shim.unconfirmed):
                with suppress(StoreError, RefusedError):
                    await self.confirm(source)

    async def _begin(self, source: str, buckets: frozenset[int], is_intact: bool) -> int:
        shim = self._shim
        async with self._locks[source]:
            self._require_waiting(buckets)
            connection, progress = shim.store_connections, await self._progress(source)
            if (arrival := shim.unconfirmed.get(source)) and progress.receipt == arrival.receipt:
                raise RefusedError(f"{shim.name} has the sealed copy from {source} already")
            number = max(progress.number + _NUMBER_GAP, int(self._wall() * 1e6))
            # Keys in buckets that are ours are cleared only if they belong to an unfinished copy.
            may_clear = bool(progress.number) or buckets.isdisjoint(shim.owned)
            if is_intact and may_clear and progress.receipt is not None:
                if progress.number:
                    await self._record(source, Progress(number - 1), connection)
                await self._clear(source, buckets, is_ours=bool(progress.number))
            await self._record(source, Progress(number), connection)
            return number

    async def _clear(self, source: str, buckets: frozenset[int], is_ours: bool) -> None:
        """Remove an earlier copy, whose keys may have been deleted at the source since."""
        async for keys in self._store.scan():
            if found := [key for key in keys if records.bucket_of(key) in buckets]:
                if not is_ours:
                    raise RefusedError(
                        f"the store of {self._shim.name} already holds keys where those of {source} are "
                        "to go; give a new server an empty store"
                    )
                await self._store.remove(found)

    def _require_waiting(self, buckets: Iterable[int | None]) -> None:
        shim = self._shim
        if shim.config is None or not (shim.owned - shim.withheld).isdisjoint(buckets):
            raise RefusedError(f"{shim.name} is not waiting for these keys")

    async def _progress(self, source: str) -> Progress:
        (record,) = await self._store.read([records.of_source(source)])
        return Progress.decode(record.value)

    async def _record(self, source: str, progress: Progress, connection: int) -> None:
        """Store the progress, unless the store may have restarted since that connection was made."""
        if connection == self._shim.store_connections:
            await self._store.write_record(records.of_source(source), progress.encode())
        if connection != self._shim.store_connections or not self._shim.has_store:
            raise StoreError(f"the store of {self._shim.name} was lost on the way")
