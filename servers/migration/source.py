"""The source's side of a migration: it sends buckets to their targets, in stages that the controller sets.

Copying sends every key while writes go on, and then those that were written meanwhile. Once sealed, the shim
serves the buckets no more and sends the rest. The controller then gives them to the targets, and cleaning
deletes them here, as long as each target says that it has the whole copy.

Each parcel names the one before it, so a target notices when its store has lost any. The copy then begins
again, as it does when this shim or its store has restarted.

The last parcel of a sealed copy carries a receipt: the epoch of the seal. The target's store keeps it, and
the controller passes it to the target, which serves the buckets only while the two agree. A target that has
lost the receipt gets the copy again. Unless cleaning has begun to delete here, it first drops what it has,
which may include keys that clients have deleted since.
"""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from distcache.core.errors import DistCacheError, StoreError, UnavailableError
from distcache.core.protocol.keys import server_bucket
from distcache.core.protocol.messages import Batch, Item, Migration, MigrationStage, RefusedError
from distcache.core.protocol.services import SHIM, ShimService
from distcache.core.protocol.wire import Op, Packet
from distcache.core.runtime import daemon, rpc
from distcache.core.runtime.rpc import Network
from distcache.servers.shim import Shim
from distcache.servers.stores import records
from distcache.servers.stores.base import BATCH_KEYS, Command, Store

PAUSE_SECONDS = 0.05
# After an obstacle, since getting past it may take a scan.
RETRY_SECONDS = 0.2
# Of keys that were written and wait to be sent. With more, the copy begins again.
MAX_CHANGED = 1 << 18


class CopyLostError(DistCacheError):
    """The copy so far cannot be trusted, and begins again."""


@dataclass
class _Target:
    shim: str
    buckets: frozenset[int]
    peer: rpc.Connection[ShimService]
    # Of the last parcel that it has taken.
    number: int = 0


@dataclass
class _Copy:
    """One attempt to bring the targets up to date."""

    targets: list[_Target]
    buckets: frozenset[int]
    # The count of the shim's connections to its store when the copy began.
    connection: int
    # The keys that have yet to be sent as they are now, in order.
    pending: dict[bytes, None]
    scanned: bool = False


class MigrationSource:
    def __init__(self, shim: Shim, store: Store, network: Network, flush: Callable[[], None]) -> None:
        # The `since` of the last stage that is finished.
        self.done = 0
        # The receipt of the last sealed copy.
        self.receipt = 0
        self.complaints = daemon.DeduplicatedLog("handover")
        self._shim = shim
        self._store = store
        self._network = network
        self._flush = flush
        self._copy: _Copy | None = None

    def note(self, batch: Iterable[Command]) -> None:
        """Remember the writes among these commands, which are going to the store."""
        if (copy := self._copy) is None:
            return
        for command in batch:
            if not isinstance(command, Packet) or command.op in (Op.GET, Op.QUERY):
                continue
            if server_bucket(command.digest) in copy.buckets:
                copy.pending |= {command.key: None, records.of_client(command.client): None}
        if len(copy.pending) > MAX_CHANGED:
            self._copy = None

    async def run(self) -> None:
        """Follow the migration of the shim's configuration through its stages, until that has none."""
        if (migration := self._shim.migration) is None:
            return
        targets = [
            _Target(heir.shim, frozenset(heir.buckets), rpc.Connection(self._network, SHIM, heir.shim))
            for heir in migration.targets
        ]
        try:
            while (migration := self._shim.migration) is not None:
                try:
                    if self.done != migration.since or migration.stage == MigrationStage.COPYING:
                        await self._step(migration, targets)
                    self.complaints.note("")
                except DistCacheError as error:
                    if isinstance(error, CopyLostError):
                        self._copy, self.done = None, 0
                    self.complaints.note(error)
                    await asyncio.sleep(RETRY_SECONDS)
                await asyncio.sleep(PAUSE_SECONDS)
        finally:
            self._copy = None
            self.complaints.note("")
            for target in targets:
                target.peer.close()

    async def _step(self, migration: Migration, targets: list[_Target]) -> None:
        if migration.stage == MigrationStage.CLEANING:
            await self._clean(targets, migration.receipt)
        else:
            copy = await self._copy_all(targets, is_intact=True)
            # With no copy in a switch, no write is waiting for one: all are at the store, and noted.
            uncached = self._shim.uncache(copy.buckets)
            self._flush()
            await self._catch_up(copy, BATCH_KEYS if migration.stage == MigrationStage.COPYING else 1)
            if not uncached:
                return
            if migration.stage == MigrationStage.SEALED:
                # A store that takes no writes must not keep its keys from leaving.
                with suppress(StoreError):
                    await self._store.write_record(records.INTACT, b"%d" % migration.since)
                await self._finish(copy, migration.since)
                self.receipt = migration.since
        self.done = migration.since

    async def _copy_all(self, targets: list[_Target], is_intact: bool) -> _Copy:
        """Send every key, unless that has been done. The keys that are written meanwhile stay pending."""
        if (copy := self._copy) is None:
            # The keys may be cached again until the scan is over.
            self._shim.uncache(frozenset())
            for target in targets:
                await self._begin(target, is_intact)
            buckets = frozenset[int]().union(*(target.buckets for target in targets))
            copy = self._copy = _Copy(targets, buckets, self._shim.store_connections, {})
        if not copy.scanned:
            async for keys in self._store.scan():
                placed = ((key, records.bucket_of(key)) for key in keys)
                copy.pending |= {
                    key: None for key, bucket in placed if bucket is None or bucket in copy.buckets
                }
                await self._catch_up(copy, BATCH_KEYS)
                self.complaints.note("")
            copy.scanned = True
        return copy

    async def _begin(self, target: _Target, is_intact: bool) -> None:
        name = self._shim.name
        target.number = await target.peer.stub().begin_copy(name, sorted(target.buckets), is_intact)
        (ours,) = await self._store.read([records.of_source(name)])
        if records.Progress.decode(ours.value).number == target.number:
            raise StoreError(
                f"the shim at {target.shim} has the same store as {name}; give it one of its own"
            )

    async def _catch_up(self, copy: _Copy, few: int) -> None:
        """Send pending keys: one parcel, and more until fewer than `few` are left."""
        self._check(copy)
        while keys := list(itertools.islice(copy.pending, BATCH_KEYS)):
            # Before they are read, so that a write from here on makes its key pending again.
            for key in keys:
                del copy.pending[key]
            items: list[Item] = []
            try:
                items = await self._store.read(keys)
            finally:
                copy.pending |= dict.fromkeys(keys[len(items) :])
            self._check(copy)
            placed = [(records.bucket_of(item.key), item) for item in items]
            for target in copy.targets:
                if theirs := [item for bucket, item in placed if bucket is None or bucket in target.buckets]:
                    await self._send(target, theirs)
            if len(copy.pending) < few:
                break

    async def _finish(self, copy: _Copy, receipt: int) -> None:
        self._check(copy)
        for target in copy.targets:
            await self._send(target, [], receipt)

    def _check(self, copy: _Copy) -> None:
        if copy is not self._copy:
            raise CopyLostError("keys are written faster than they can be sent; the copy begins again")
        if copy.connection != self._shim.store_connections:
            raise CopyLostError("this server's store may have restarted; the copy begins again")

    async def _send(self, target: _Target, items: Sequence[Item], receipt: int = 0) -> None:
        """Send one parcel until the target has it."""
        parcel = Batch(self._shim.name, target.number + 1, list(items), target.number, receipt)
        while True:
            try:
                is_stored = await target.peer.stub().continue_copy(parcel)
                break
            except (UnavailableError, RefusedError) as error:
                self.complaints.note(error)
                await asyncio.sleep(RETRY_SECONDS)
        if not is_stored:
            raise CopyLostError(f"the store behind {target.shim} has lost data; the copy begins again")
        target.number = parcel.number

    async def _clean(self, targets: list[_Target], receipt: int) -> None:
        leaving = frozenset[int]().union(*(target.buckets for target in targets))
        await self._confirm(targets, receipt)
        await self._store.remove([records.INTACT])
        async for keys in self._store.scan():
            if moved := [key for key in keys if records.bucket_of(key) in leaving]:
                await self._confirm(targets, receipt)
                await self._store.remove(moved)

    async def _confirm(self, targets: list[_Target], receipt: int) -> None:
        """Return once every target has the sealed copy. One that has lost it gets what is left here."""
        for target in targets if receipt else ():
            while not await target.peer.stub().has_copy(self._shim.name):
                self._copy = None
                (intact,) = await self._store.read([records.INTACT])
                copy = await self._copy_all([target], records.number_in(intact.value) == receipt)
                await self._catch_up(copy, 1)
                await self._finish(copy, receipt)
