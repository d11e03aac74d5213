"""Runs a Shim on the event loop, between the fabric, the store and the other daemons."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Sequence

from distcache.core.address import Address
from distcache.core.errors import StoreError, UnavailableError
from distcache.core.protocol.messages import (
    Batch,
    CacheId,
    CachePeer,
    DirectoryEntry,
    Health,
    KeyFacts,
    KeyName,
    KeyRate,
    RefusedError,
    ShimConfig,
    ShimPlacement,
)
from distcache.core.protocol.services import AGENT, SHIM
from distcache.core.runtime import daemon, metrics, rpc
from distcache.core.runtime.persisted_config import PersistedConfig
from distcache.core.runtime.rpc import Network
from distcache.servers.inspection import Inspector
from distcache.servers.jobs import BackgroundJob
from distcache.servers.migration.runner import MigrationRunner
from distcache.servers.placement_scan import PlacementScan
from distcache.servers.shim import Shim
from distcache.servers.stores.base import Command, FaultKind, Store, StoreFault, StoreResult
from distcache.servers.usage import MAX_REPORTED

RETRY_SECONDS = 0.1
# The store still serves reads, and adding a server may be the cure.
_ADVISORY = (FaultKind.FULL, FaultKind.CANNOT_MIGRATE)
# A timer may fire this much before its time.
_CLOCK_GRAIN = 1e-6


class ShimDaemon:
    """Implements ShimService, and is its store's Listener.

    `send` returns how many datagrams it could not send, and `dropped` how many the socket has lost.
    """

    def __init__(
        self,
        name: str,
        send: Callable[[list[bytes]], int],
        store: Store,
        network: Network,
        persisted: PersistedConfig[ShimConfig],
        dropped: Callable[[], int] = lambda: 0,
        wall: Callable[[], float] = time.time,
    ) -> None:
        self._shim = Shim(name, wall)
        self._send = send
        self._dropped = dropped
        self._store = store
        self._network = network
        self._persisted = persisted
        self._store_log = daemon.DeduplicatedLog("store")
        self._fault_log = daemon.DeduplicatedLog("the store's fitness")
        self._tasks = daemon.Tasks()
        self._callers: dict[CachePeer, tuple[asyncio.Task[None], asyncio.Event]] = {}
        self._wake_at = math.inf
        self._sooner = asyncio.Event()
        self._migrations = MigrationRunner(self._shim, store, network, self._tasks, self._flush, wall)
        self._placement_scan = PlacementScan(
            self._shim, store, BackgroundJob("scanning its store", self._tasks)
        )
        self._inspector = Inspector(self._shim, self._flush)

    async def run(self, listen: Address) -> None:
        async with self._tasks as tasks:
            if (persisted_config := self._persisted.load()) is not None:
                self._shim.check(persisted_config)
                self._adopt(persisted_config)
            async with self._network.serving(SHIM, self, listen):
                tasks.spawn("store", self._store.run(self))
                tasks.spawn("store checks", self._store.watch(self._store_checked))
                tasks.spawn("incoming migrations", self._migrations.confirm_incoming())
                tasks.spawn("timers", self._keep_time())
                await tasks.watch()

    async def configure(self, config: ShimConfig) -> None:
        self._shim.check(config)
        if config != self._shim.config:
            self._persisted.save(config)
            if self._shim.config is None:
                self._tasks.spawn("placement check", self._placement_scan.check_first_configuration())
            self._adopt(config)

    async def placement(self) -> ShimPlacement:
        try:
            return await self._placement_scan.placement()
        except StoreError:
            # The fault names the cause and the remedy, where the scan's error is only a symptom.
            if (fault := self._shim.store_fault) is not None and fault.kind != FaultKind.FULL:
                raise StoreError(fault.reason) from None
            raise

    async def health(self) -> Health:
        shim, source, fault = self._shim, self._migrations.source, self._shim.store_fault
        problem, warning = shim.write_problem(daemon.now()), self._placement_scan.warning
        advice = fault.reason if fault is not None and fault.kind in _ADVISORY else ""
        if fault is not None and not advice and shim.has_store:
            problem = fault.reason
        elif shim.purges.pending and not problem:
            warning = "takes writes although switches may hold its keys unknown to it: reads may be stale"
        elif unconfirmed := shim.ownership.unconfirmed:
            warning = f"holds off the keys from {', '.join(unconfirmed)} until its store has their whole copy"
        return Health(
            epoch=shim.config.epoch if shim.config else 0,
            problem=problem,
            done=source.done,
            warning=warning or advice,
            cluster=shim.config.cluster if shim.config else "",
            obstacle=source.obstacle,
            receipt=source.receipt,
            advisory=bool(advice) and not problem and not warning,
        )

    async def counters(self) -> dict[str, int]:
        return {**self._shim.counters(), "shed_datagrams": self._dropped()}

    async def reading(self) -> metrics.Reading:
        health, fault = await self.health(), self._shim.store_fault
        is_full = fault is not None and fault.kind == FaultKind.FULL
        return metrics.Reading(health.problem or (health.warning if is_full else ""), await self.counters())

    async def names(self, digests: list[bytes]) -> list[KeyName]:
        return self._inspector.names(digests)

    async def describe(self, key: bytes) -> KeyFacts:
        return await self._inspector.describe(key)

    async def drop(self, key: bytes) -> int:
        return await self._inspector.drop(key)

    async def drop_all(self) -> int:
        return await self._inspector.drop_all()

    async def write_report(self) -> list[KeyRate]:
        return self._shim.usage.report(daemon.now())

    async def set_no_cache(self, digests: list[bytes]) -> None:
        self._shim.coherence.set_no_cache(digests[:MAX_REPORTED])
        self._flush()

    async def register(
        self, cache: CacheId, width: int, entries: list[DirectoryEntry]
    ) -> list[DirectoryEntry]:
        declined = self._shim.register(cache, width, entries)
        self._flush()
        return declined

    async def unregister(self, cache: CacheId, entries: list[DirectoryEntry]) -> None:
        self._shim.unregister(cache, entries)
        self._flush()

    async def directory_of(self, cache: CacheId) -> list[DirectoryEntry]:
        return self._shim.coherence.directory_of(cache)

    async def begin_copy(self, source: str, buckets: list[int], is_intact: bool) -> int:
        return await self._migrations.begin_copy(source, buckets, is_intact)

    async def continue_copy(self, batch: Batch) -> bool:
        return await self._migrations.continue_copy(batch)

    async def has_copy(self, source: str) -> bool:
        return await self._migrations.has_copy(source)

    async def continue_unchecked_copy(self, batch: Batch) -> None:
        await self._migrations.continue_copy(batch)

    def receive(self, datagrams: Sequence[bytes]) -> None:
        now = daemon.now()
        self._shim.out.counters["datagrams"] += len(datagrams)
        for datagram in datagrams:
            self._shim.receive(datagram, now)
        self._flush()

    def stored(self, results: Iterable[tuple[Command, StoreResult]]) -> None:
        now = daemon.now()
        for command, result in results:
            self._shim.stored(command, result, now)
        self._flush()

    def store_connected(self) -> None:
        self._store_log.note("")
        self._shim.store_connected()
        self._migrations.store_connected()

    def store_lost(self, reason: str) -> None:
        self._store_log.note(reason)
        self._shim.store_lost(reason, daemon.now())
        self._flush()

    def _store_checked(self, fault: StoreFault | None) -> None:
        self._fault_log.note(fault.reason if fault else "")
        self._shim.store_checked(fault, daemon.now())
        self._flush()

    def _adopt(self, config: ShimConfig) -> None:
        self._shim.configure(config, daemon.now())
        for peer in [peer for peer in self._callers if peer not in config.caches]:
            self._callers.pop(peer)[0].cancel()
        for peer in config.caches:
            if peer not in self._callers:
                work = asyncio.Event()
                self._callers[peer] = (
                    self._tasks.spawn(f"agent {peer.agent}", self._call_agent(peer, work)),
                    work,
                )
        self._migrations.configured()
        self._flush()

    def _flush(self) -> None:
        out = self._shim.out
        if out.datagrams:
            datagrams, out.datagrams = out.datagrams, []
            if unsent := self._send(datagrams):
                out.counters["unsent"] += unsent
        if out.commands:
            batch = self._shim.take_commands(daemon.now())
            self._migrations.source.note_writes(batch)
            self._store.submit(batch)
        if out.calls:
            for peer, (_, work) in self._callers.items():
                if peer.id in out.calls:
                    work.set()
            out.calls.clear()
        if self._shim.wake_at < self._wake_at:
            self._sooner.set()

    async def _keep_time(self) -> None:
        while True:
            self._wake_at = self._shim.wake_at
            await daemon.wait(
                self._sooner, None if self._wake_at == math.inf else self._wake_at - daemon.now()
            )
            self._shim.tick(daemon.now() + _CLOCK_GRAIN)
            self._flush()

    async def _call_agent(self, peer: CachePeer, work: asyncio.Event) -> None:
        problem_log = daemon.DeduplicatedLog(f"agent {peer.agent}")
        shim = self._shim
        with rpc.Connection(self._network, AGENT, peer.agent) as connection:
            agent = connection.stub()
            while peer in self._callers:
                try:
                    if (purge := shim.purges.pending.get(peer.id)) is not None:
                        await agent.purge(shim.name)
                        shim.purges.confirm(peer.id, purge)
                    for reason, entries in shim.coherence.evictions(peer.id).items():
                        await agent.evict(entries, reason)
                        await self.unregister(peer.id, entries)
                    problem_log.note("")
                except (UnavailableError, RefusedError) as error:
                    problem_log.note(error)
                await daemon.wait(work, RETRY_SECONDS if problem_log.problem else None)
