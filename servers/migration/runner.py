"""Runs both sides of a shim's migrations on the event loop, and carries out their actions."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import ExitStack, closing, suppress
from typing import Any, TypeVar, cast

from distcache.core.errors import DistCacheError, StoreError
from distcache.core.protocol.messages import Batch, CancelledMigration, RefusedError, Target
from distcache.core.protocol.services import SHIM, ShimService
from distcache.core.runtime import daemon, rpc
from distcache.servers.jobs import BackgroundJob
from distcache.servers.migration import actions
from distcache.servers.migration.actions import Action, Steps
from distcache.servers.migration.source import MigrationSource
from distcache.servers.migration.target import MigrationTarget
from distcache.servers.shim import Shim
from distcache.servers.stores.base import Store

T = TypeVar("T")
CONFIRM_RETRY_SECONDS = 0.1


class MigrationRunner:
    """`flush` sends what the shim has in its outbox."""

    def __init__(
        self,
        shim: Shim,
        store: Store,
        network: rpc.Network,
        tasks: daemon.Tasks,
        flush: Callable[[], None],
        wall: Callable[[], float],
    ) -> None:
        self.source = MigrationSource(shim)
        self._target = MigrationTarget(shim, wall)
        self._shim = shim
        self._store = store
        self._network = network
        self._tasks = tasks
        self._flush = flush
        self._obstacle_log = daemon.DeduplicatedLog("migration")
        self._targets: list[Target] = []
        self._sending: asyncio.Task[None] | None = None
        self._may_confirm = asyncio.Event()
        self._may_discard = asyncio.Event()
        # The last epoch of whose cancelled migrations the store holds nothing.
        self.discarded = 0
        # Both are by source.
        self._beginnings: dict[str, BackgroundJob[int]] = {}
        self._locks = defaultdict[str, asyncio.Lock](asyncio.Lock)

    def configured(self) -> None:
        """Start or stop sending, and confirm incoming copies, as the shim's new configuration asks."""
        migration = self._shim.migration
        if (targets := migration.targets if migration else []) != self._targets:
            self._targets = targets
            if self._sending is not None:
                self._sending.cancel()
            if targets:
                self._sending = self._tasks.spawn("migration", self._send(self._sending))
        self._may_confirm.set()
        self._may_discard.set()

    def store_connected(self) -> None:
        self._may_confirm.set()

    async def begin_copy(self, source: str, buckets: list[int], is_intact: bool) -> int:
        async def begin() -> int:
            async with self._locks[source]:
                return await self._drive(self._target.begin(source, frozenset(buckets), is_intact))

        job = self._beginnings.setdefault(source, BackgroundJob("clearing an earlier copy", self._tasks))
        return await job.result(begin)

    async def continue_copy(self, batch: Batch) -> bool:
        return await self._drive(self._target.store(batch))

    async def has_copy(self, source: str) -> bool:
        if self._locks[source].locked():
            raise RefusedError(f"{self._shim.name} is busy with the copy from {source}")
        async with self._locks[source]:
            return await self._drive(self._target.confirm(source))

    async def confirm_incoming(self) -> None:
        """Confirm the buckets that the shim is given, without waiting for their source to ask."""
        ownership = self._shim.ownership
        while True:
            await daemon.wait(self._may_confirm, CONFIRM_RETRY_SECONDS if ownership.unconfirmed else None)
            for source in list(ownership.unconfirmed):
                with suppress(StoreError, RefusedError):
                    await self.has_copy(source)

    async def discard_cancelled(self) -> None:
        """Delete the copies of the migrations that are called off, and retry while the store fails."""
        finished: list[CancelledMigration] = []
        problem_log = daemon.DeduplicatedLog("deleting the copy of a cancelled migration")
        while True:
            await daemon.wait(self._may_discard, CONFIRM_RETRY_SECONDS if problem_log.problem else None)
            if (config := self._shim.config) is None:
                continue
            finished = [each for each in finished if each in config.cancelled]
            try:
                for each in config.cancelled:
                    if each not in finished:
                        async with self._locks[each.source]:
                            await self._drive(self._target.discard(each.source, frozenset(each.buckets)))
                        finished.append(each)
            except DistCacheError as error:
                problem_log.note(error)
            else:
                problem_log.note("")
                self.discarded = config.epoch

    async def _send(self, previous: asyncio.Task[None] | None) -> None:
        await daemon.end([previous] if previous else [])
        with ExitStack() as stack:
            stack.callback(self._obstacle_log.note, "")
            shims = {
                target.shim: stack.enter_context(rpc.Connection(self._network, SHIM, target.shim)).stub()
                for target in self._targets
            }
            await self._drive(self.source.run(), shims)

    async def _drive(self, steps: Steps[T], shims: Mapping[str, ShimService] | None = None) -> T:
        """Carry out the actions one after another, and return what the steps end with."""
        with closing(steps):
            try:
                action = next(steps)
                while True:
                    self._obstacle_log.note(self.source.obstacle)
                    self._flush()
                    try:
                        result = await self._perform(action, shims or {})
                    except DistCacheError as error:
                        action = steps.throw(error)
                    else:
                        action = steps.send(result)
            except StopIteration as end:
                return cast(T, end.value)

    async def _perform(self, action: Action[Any], shims: Mapping[str, ShimService]) -> object:
        match action:
            case actions.Sleep(seconds):
                await asyncio.sleep(seconds)
            case actions.StartScan(progress):
                return self._store.scan(progress)
            case actions.ContinueScan(scan):
                return await anext(cast(AsyncIterator[list[bytes]], scan), None)
            case actions.ReadKeys(keys):
                return await self._store.read(keys)
            case actions.RemoveKeys(keys):
                await self._store.remove(keys)
            case actions.WriteRecord(key, value):
                await self._store.write_record(key, value)
            case actions.StoreBatch(batch):
                return await self._store.store_batch(batch)
            case actions.BeginCopy(shim, source, buckets, is_intact):
                return await shims[shim].begin_copy(source, buckets, is_intact)
            case actions.ContinueCopy(shim, batch) if any(item.is_dump for item in batch.items):
                return await shims[shim].continue_copy_with_dumps(batch)
            case actions.ContinueCopy(shim, batch):
                return await shims[shim].continue_copy(batch)
            case actions.HasCopy(shim, source):
                return await shims[shim].has_copy(source)
            case _:
                raise NotImplementedError(action)
        return None
