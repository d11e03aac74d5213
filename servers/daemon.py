"""The shim's daemon. It runs a ShimRunner on the event loop, with a real store and network.

It adds what needs tasks of its own: timers, retries, checks of the store, and migrations.
"""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from distcache.core import release
from distcache.core.address import Address
from distcache.core.errors import StoreError, UnavailableError
from distcache.core.protocol.messages import (
    Batch,
    CacheId,
    CachePeer,
    Health,
    KeyFacts,
    ProbePath,
    RefusedError,
    ShimAmendment,
    ShimConfig,
    ShimPlacement,
)
from distcache.core.protocol.services import AGENT, SHIM
from distcache.core.protocol.wire import Packet
from distcache.core.runtime import daemon, metrics, rpc
from distcache.core.runtime.persisted_config import PersistedConfig
from distcache.core.runtime.rpc import Network
from distcache.servers.jobs import BackgroundJob
from distcache.servers.link_prober import LinkProber
from distcache.servers.migration.runner import MigrationRunner
from distcache.servers.placement_scan import PlacementScan
from distcache.servers.runner import ShimRunner
from distcache.servers.shim import Shim
from distcache.servers.stores.base import Command, FaultKind, Store, StoreFault, StoreResult

if TYPE_CHECKING:
    from distcache.servers.fast_path.runner import FastPath

RETRY_SECONDS = 0.1
# With these faults the store still serves reads, and adding a server may be the cure.
_ADVISORY = (FaultKind.FULL, FaultKind.CANNOT_MIGRATE)
# A timer may fire this much before its time.
_CLOCK_GRAIN = 1e-6


class ShimDaemon(ShimRunner):
    """Implements ShimService, and is its store's Listener.

    `send` returns how many datagrams it could not send, and `dropped` how many the socket has lost.
    `port_counters` returns what else the port counts. A `fast_path` takes the plain reads off the shim.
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
        admin_commands: bool = False,
        port_counters: Callable[[], dict[str, int]] = dict,
        fast_path: FastPath | None = None,
    ) -> None:
        super().__init__(Shim(name, wall), send, daemon.now)
        self._shim.calls.allows_admin = admin_commands
        self._shim.calls.problem = store.call_problem
        self._dropped = dropped
        self._port_counters = port_counters
        self._fast_path = fast_path
        self._store = store
        self._network = network
        self._persisted = persisted
        self._store_log = daemon.DeduplicatedLog("store")
        self._fault_log = daemon.DeduplicatedLog("the store's fitness")
        self._tasks = daemon.Tasks()
        self._callers: dict[CachePeer, tuple[asyncio.Task[None], asyncio.Event]] = {}
        self._wake_at = math.inf
        self._sooner = asyncio.Event()
        self._migrations = MigrationRunner(self._shim, store, network, self._tasks, self._changed, wall)
        self._prober = LinkProber(self._shim, send, dropped)
        self._placement_scan = PlacementScan(
            self._shim, store, BackgroundJob("scanning its store", self._tasks)
        )

    async def run(self, listen: Address) -> None:
        async with self._tasks as tasks:
            if (persisted_config := self._persisted.load()) is not None:
                self._shim.check(persisted_config)
                self._adopt(persisted_config)
                self._changed()
            async with self._network.serving(SHIM, self, listen):
                tasks.spawn("store", self._store.run(self))
                tasks.spawn("store checks", self._store.watch(self._store_checked))
                tasks.spawn("tracking", self._store.track(self._shim.cached_keys, self._store_changed))
                tasks.spawn("incoming migrations", self._migrations.confirm_incoming())
                tasks.spawn("cancelled migrations", self._migrations.discard_cancelled())
                tasks.spawn("timers", self._run_timers())
                if self._fast_path is not None:
                    tasks.spawn("fast path", self._fast_path.run(self._shim, self.receive))
                await tasks.watch()

    async def amend(self, amendment: ShimAmendment) -> Health:
        await self.configure(amendment.applied_to(self._shim.config))
        return await self.health()

    async def placement(self, hash_tags: bool = False) -> ShimPlacement:
        try:
            return await self._placement_scan.placement(hash_tags)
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
            release=release.version(),
            scanned=source.progress[0],
            sent=source.progress[1],
            discarded=self._migrations.discarded,
            takes_probes=True,
            takes_amendments=True,
        )

    async def counters(self) -> dict[str, int]:
        counters = {**self._shim.counters(), "shed_datagrams": self._dropped(), **self._port_counters()}
        if self._fast_path is not None:
            self._fast_path.add_counts(counters)
        return counters

    async def reading(self) -> metrics.Reading:
        health, fault = await self.health(), self._shim.store_fault
        is_full = fault is not None and fault.kind == FaultKind.FULL
        return metrics.Reading(health.problem or (health.warning if is_full else ""), await self.counters())

    async def probe(self, paths: list[ProbePath]) -> list[int]:
        return await self._prober.probe(paths)

    async def send_burst(self, path: ProbePath) -> None:
        self._prober.send_burst(path)

    async def describe(self, key: bytes) -> KeyFacts:
        return await self._inspector.describe(key)

    async def drop(self, key: bytes) -> int:
        return await self._inspector.drop(key)

    async def drop_all(self) -> int:
        return await self._inspector.drop_all()

    async def begin_copy(self, source: str, buckets: list[int], is_intact: bool) -> int:
        return await self._migrations.begin_copy(source, buckets, is_intact)

    async def continue_copy(self, batch: Batch) -> bool:
        return await self._migrations.continue_copy(batch)

    async def continue_copy_with_dumps(self, batch: Batch) -> bool:
        return await self._migrations.continue_copy(batch)

    async def has_copy(self, source: str) -> bool:
        return await self._migrations.has_copy(source)

    async def continue_unchecked_copy(self, batch: Batch) -> None:
        await self._migrations.continue_copy(batch)

    def store_connected(self) -> None:
        self._store_log.note("")
        self._shim.calls.problem = self._store.call_problem
        super().store_connected()
        self._migrations.store_connected()

    def store_lost(self, reason: str) -> None:
        self._store_log.note(reason)
        self._shim.store_lost(reason, daemon.now())
        self._changed()

    def _store_changed(self, keys: list[bytes]) -> None:
        self._shim.store_changed(keys, daemon.now())
        self._changed()

    def _store_checked(self, fault: StoreFault | None) -> None:
        self._fault_log.note(fault.reason if fault else "")
        self._shim.store_checked(fault, daemon.now())
        self._changed()

    def _reconfigure(self, config: ShimConfig) -> None:
        self._persisted.save(config)
        if self._shim.config is None:
            self._tasks.spawn("placement check", self._placement_scan.check_first_configuration())
        self._adopt(config)

    def _adopt(self, config: ShimConfig) -> None:
        """Put a saved configuration in force, and stop calling the agents that it no longer names."""
        super()._reconfigure(config)
        for peer in [peer for peer in self._callers if peer not in config.caches]:
            self._callers.pop(peer)[0].cancel()
            # If its agent has only moved, what is pending goes to the new address.
            self._shim.out.calls.add(peer.id)
        self._migrations.configured()

    def _changed(self) -> None:
        if self._fast_path is not None:
            self._fast_path.follow(self._shim)
        if (out := self._shim.out).written:
            self._migrations.source.note_written(out.written)
            out.written = []
        while out.interrupts:
            request = out.interrupts.pop()
            self._store.interrupt(request.value, partial(self._interrupted, request))
        self.flush()
        if self._shim.wake_at < self._wake_at:
            self._sooner.set()

    def _interrupted(self, request: Packet, result: StoreResult) -> None:
        self._shim.answer(request, result, daemon.now())
        self._changed()

    def _submit(self, batch: list[Command]) -> None:
        self._migrations.source.note_writes(batch)
        self._store.submit(batch)

    def _schedule_calls(self, caches: set[CacheId]) -> None:
        for peer in self._shim.config.caches if self._shim.config else ():
            if peer.id not in caches:
                continue
            if peer in self._callers:
                self._callers[peer][1].set()
            else:
                work = asyncio.Event()
                self._callers[peer] = (
                    self._tasks.spawn(f"agent {peer.agent}", self._run_agent_calls(peer, work)),
                    work,
                )

    async def _run_timers(self) -> None:
        while True:
            self._wake_at = self._shim.wake_at
            await daemon.wait(
                self._sooner, None if self._wake_at == math.inf else self._wake_at - daemon.now()
            )
            self.tick(daemon.now() + _CLOCK_GRAIN)

    async def _run_agent_calls(self, peer: CachePeer, work: asyncio.Event) -> None:
        """Call one agent whenever there is work for it, and retry for as long as that fails."""
        problem_log = daemon.DeduplicatedLog(f"agent {peer.agent}")
        with rpc.Connection(self._network, AGENT, peer.agent) as connection:
            agent = connection.stub()
            while peer in self._callers:
                try:
                    await self.call_agent(peer.id, agent)
                    problem_log.note("")
                except (UnavailableError, RefusedError) as error:
                    problem_log.note(error)
                await (
                    daemon.wait(work, RETRY_SECONDS)
                    if problem_log.problem
                    else connection.wait_for_work(work)
                )
