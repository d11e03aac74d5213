"""Runs an Agent's periodic work and its calls to the shims on the event loop.

A session lasts until the connection to the switch is lost, or a configuration needs a new Agent.
"""

from __future__ import annotations

import asyncio
import math
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from contextlib import aclosing
from functools import partial
from typing import TypeVar

from distcache.agents import hot_keys
from distcache.agents.admission import PERIOD
from distcache.agents.agent import Agent
from distcache.agents.cache_manager import CacheManager
from distcache.agents.directory_updates import DirectoryUpdates
from distcache.agents.registration import update_directory
from distcache.agents.relay_client import RelayClient
from distcache.agents.telemetry import Telemetry
from distcache.core.errors import UnavailableError
from distcache.core.protocol.messages import AgentConfig, RefusedError, Server
from distcache.core.protocol.services import SHIM
from distcache.core.runtime import daemon, rpc
from distcache.core.runtime.rpc import Network
from distcache.tofino.driver import DisconnectedError, Driver, DriverError

T = TypeVar("T")

SHARE_SECONDS = 0.1
RETRY_SECONDS = 0.2
# A report or a lost connection ends these waits at once. They bound only how long one outlasts its session.
DIGEST_WAIT = 1.0
QUIET_DIGEST_WAIT = 10.0
# The time from a hot key's report to its early review.
EARLY_REVIEW_SECONDS = 0.1
# After this many periods with no packet, the switch is polled half as often.
QUIET_PERIODS = 3
# The time between the first audits of two shims' directories, so that few connections are open at once.
AUDIT_SECONDS = 0.002
# How long a health check waits for the state of the links, before it goes by the last one.
LINKS_SECONDS = 0.05


class Session:
    """Owns the tasks that keep one Agent running.

    Everything that touches the Agent runs on `worker`, a single thread. Waiting for reports, renewing the
    sketch and polling the links run on other threads, so that they do not hold it up. A virtual switch
    gets its reports from its chip's `relay`, which also renews the sketch.
    """

    def __init__(
        self,
        agent: Agent,
        driver: Driver,
        worker: Executor,
        network: Network,
        down_uplinks: list[int],
        relay: RelayClient | None,
    ) -> None:
        self._relay = relay
        self.agent = agent
        self.down_uplinks = down_uplinks
        self._network = network
        self._driver = driver
        self._worker = worker
        self._tasks = daemon.Tasks()
        self._has_changes: dict[str, asyncio.Event] = {}
        if agent.manager is not None:
            for server in agent.manager.servers:
                self._has_changes[server.name] = asyncio.Event()
                # Create it here, so that the dictionary never grows while the worker iterates over it.
                agent.manager.pending_updates.setdefault(server.name, DirectoryUpdates())
        self._ended = False
        self._silent_periods = 0
        self._links_wanted = asyncio.Event()
        self._links_read = asyncio.Event()
        self._links_read_at = -math.inf
        self._reported = asyncio.Event()

    @property
    def quiet(self) -> bool:
        return self._silent_periods >= QUIET_PERIODS

    async def refresh_links(self, unless_within: float = 0.0) -> None:
        """Update `down_uplinks`, unless that was done within so many seconds.

        If the switch is slow, this returns first, and the next caller gets the result.
        """
        if self.agent.config.uplinks and daemon.now() - self._links_read_at >= unless_within:
            self._links_wanted.set()
            self._links_read.clear()
            await daemon.wait(self._links_read, LINKS_SECONDS)

    async def run(
        self, next_config: Callable[[], Awaitable[AgentConfig]], adjusted: Callable[[], None]
    ) -> None:
        """Run until a configuration needs a new Agent. `adjusted` is called when any other is in force.

        It raises the first DriverError, after which the Agent no longer knows what the switch holds.
        """
        needs_new_agent = asyncio.Event()

        async def apply_configurations() -> None:
            while await self.do(partial(self.agent.adjust, await next_config())):
                adjusted()
            needs_new_agent.set()

        try:
            async with self._tasks as tasks:
                tasks.spawn("configurations", apply_configurations())
                if self.agent.config.uplinks:
                    tasks.spawn("links", self._watch_links())
                tasks.spawn("reports", self._receive_reports())
                if (manager := self.agent.manager) is not None:
                    tasks.spawn("reviews", self._review())
                    tasks.spawn("early reviews", self._review_early(manager))
                    if self._relay is not None:
                        tasks.spawn("relayed reports", self._receive_relayed(manager, self._relay))
                    for number, server in enumerate(manager.servers):
                        updates = self._update_shim(manager, server, number * AUDIT_SECONDS)
                        tasks.spawn(f"shim {server.name}", updates)
                if self.agent.telemetry is not None and self.agent.telemetry.spans_pipes:
                    tasks.spawn("loads", self._share_loads(self.agent.telemetry))
                await tasks.watch(needs_new_agent)
        finally:
            self._ended = True

    async def do(self, work: Callable[[], T]) -> T:
        """Run a function on the worker, and wake the tasks of the shims that it has left changes for.

        A DriverError ends the session.
        """

        def guarded() -> tuple[T, list[str]]:
            if self._ended:
                raise DisconnectedError("the agent is setting its switch up again")
            try:
                result = work()
            except DriverError:
                self._ended = True
                raise
            updates = self.agent.manager.pending_updates if self.agent.manager else {}
            return result, [
                server for server, pending in updates.items() if pending.insertions or pending.evictions
            ]

        try:
            result, servers = await asyncio.get_running_loop().run_in_executor(self._worker, guarded)
        except DriverError as error:
            self._tasks.fail(error)
            raise
        for server in servers:
            self._has_changes[server].set()
        return result

    async def _receive_reports(self) -> None:
        """Pass hot-key reports on. It runs without a cache too, since it detects a lost connection."""
        while True:
            timeout = QUIET_DIGEST_WAIT if self.quiet else DIGEST_WAIT
            records = await asyncio.to_thread(self._driver.digests, timeout)
            if records and (manager := self.agent.manager) is not None:
                await self._admit(partial(manager.receive_reports, records, daemon.now()))

    async def _receive_relayed(self, manager: CacheManager, relay: RelayClient) -> None:
        async with aclosing(relay.reports(manager.id.node)) as reports:
            async for digests in reports:
                if digests:
                    await self._admit(partial(manager.receive_hot_keys, digests, daemon.now()))

    async def _admit(self, work: Callable[[], None]) -> None:
        self._silent_periods = 0
        await self.do(work)
        self._reported.set()

    async def _review_early(self, manager: CacheManager) -> None:
        while True:
            await daemon.wait(self._reported, None)
            await asyncio.sleep(EARLY_REVIEW_SECONDS)
            await self.do(partial(manager.review_early, daemon.now()))

    async def _review(self) -> None:
        due = daemon.now()
        while True:
            self._silent_periods += 1
            if await self.do(partial(self.agent.review, daemon.now())):
                self._silent_periods = 0
                if self._relay is None:
                    await asyncio.to_thread(hot_keys.renew, self._driver)
                else:
                    await self._relay.renew_sketch()
            due = max(due + PERIOD * (1 + self.quiet), daemon.now() + PERIOD / 2)
            if self._relay is not None:
                # The agents that share a sketch share a clock too, and end their periods together.
                due = round(due / PERIOD) * PERIOD
            await asyncio.sleep(due - daemon.now())

    async def _watch_links(self) -> None:
        while True:
            await daemon.wait(self._links_wanted, None)
            self._links_read_at = daemon.now()
            self.down_uplinks = await asyncio.to_thread(self.agent.down_uplinks)
            self._links_read.set()

    async def _share_loads(self, telemetry: Telemetry) -> None:
        while True:
            busy = await self.do(partial(telemetry.share, daemon.now()))
            await asyncio.sleep(SHARE_SECONDS if busy else 2 * PERIOD if self.quiet else PERIOD / 2)

    async def _update_shim(self, manager: CacheManager, server: Server, delay: float) -> None:
        """Keep one shim's directory up to date, and retry for as long as it fails.

        It begins with an audit, after the delay or with the first change. A spine has every shim to tell,
        so only a connection that has lately carried a change stays open.
        """
        problem_log = daemon.DeduplicatedLog(f"shim {server.name}")
        pending = manager.pending_updates[server.name]
        has_changes = self._has_changes[server.name]
        await daemon.wait(has_changes, delay)
        with rpc.Connection(self._network, SHIM, server.shim) as connection:
            while True:
                is_audit = pending.audit
                try:
                    await update_directory(manager, pending, connection.stub(), self.do)
                except (UnavailableError, RefusedError) as error:
                    problem_log.note(error)
                    await self.do(pending.undelivered)
                    await asyncio.sleep(RETRY_SECONDS)
                else:
                    problem_log.note("")
                    if is_audit:
                        connection.close()
                    await connection.wait_for_work(has_changes)
