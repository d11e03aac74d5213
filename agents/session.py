"""Runs an Agent on the event loop's clock, until the connection is lost or a new Agent is needed."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from functools import partial
from typing import TypeVar

from distcache.agents import hot_keys
from distcache.agents.admission import PERIOD
from distcache.agents.agent import Agent
from distcache.agents.cache_manager import CacheManager
from distcache.agents.notices import Notices
from distcache.agents.telemetry import Telemetry
from distcache.core.errors import UnavailableError
from distcache.core.protocol.messages import AgentConfig, RefusedError, Server
from distcache.core.protocol.services import SHIM, ShimService
from distcache.core.runtime import daemon, rpc
from distcache.core.runtime.rpc import Network
from distcache.tofino.driver import DisconnectedError, Driver, DriverError

T = TypeVar("T")

SHARE_SECONDS = 0.1
RETRY_SECONDS = 0.2
DIGEST_WAIT = 1.0
GLANCE_SECONDS = 0.1
# After so many periods with no packet, the switch is looked at half as often.
QUIET_PERIODS = 3


class Session:
    """Everything that touches the Agent runs on `worker`, one thread. Reports and renewals have their own."""

    def __init__(
        self, agent: Agent, driver: Driver, worker: Executor, network: Network, down_uplinks: list[int]
    ) -> None:
        self.agent = agent
        self.down_uplinks = down_uplinks
        self._network = network
        self._driver = driver
        self._worker = worker
        self._tasks = daemon.Tasks()
        self._news: dict[str, asyncio.Event] = {}
        if agent.manager is not None:
            for server in agent.manager.servers:
                self._news[server.name] = asyncio.Event()
                # Made here, so that the table never grows while the worker goes through it.
                agent.manager.notices.setdefault(server.name, Notices())
        self._over = False
        self._silent_periods = 0
        self._asked = asyncio.Event()
        self._reported = asyncio.Event()

    @property
    def quiet(self) -> bool:
        return self._silent_periods >= QUIET_PERIODS

    def look_at_links(self) -> None:
        """For the next time that the controller asks, which so sets the pace."""
        self._asked.set()

    async def run(self, next_config: Callable[[], Awaitable[AgentConfig]]) -> None:
        """Raises the first DriverError, after which the Agent's picture of the switch is in doubt."""
        outgrown = asyncio.Event()

        async def follow() -> None:
            while await self.do(partial(self.agent.adjust, await next_config())):
                pass
            outgrown.set()

        try:
            async with self._tasks as tasks:
                tasks.spawn("configurations", follow())
                if self.agent.config.uplinks:
                    tasks.spawn("links", self._watch_links())
                tasks.spawn("reports", self._hear())
                if (manager := self.agent.manager) is not None:
                    tasks.spawn("reviews", self._review())
                    tasks.spawn("glances", self._glance(manager))
                    for server in manager.servers:
                        tasks.spawn(f"shim {server.name}", self._inform(manager, server))
                if self.agent.telemetry is not None and self.agent.telemetry.spans_pipes:
                    tasks.spawn("loads", self._share(self.agent.telemetry))
                await tasks.watch(outgrown)
        finally:
            self._over = True

    async def do(self, work: Callable[[], T]) -> T:
        def guarded() -> tuple[T, list[str]]:
            if self._over:
                raise DisconnectedError("the agent is setting its switch up again")
            try:
                result = work()
            except DriverError:
                self._over = True
                raise
            notices = self.agent.manager.notices if self.agent.manager else {}
            return result, [
                server for server, pending in notices.items() if pending.holds or pending.releases
            ]

        try:
            result, servers = await asyncio.get_running_loop().run_in_executor(self._worker, guarded)
        except DriverError as error:
            self._tasks.fail(error)
            raise
        for server in servers:
            self._news[server].set()
        return result

    async def _hear(self) -> None:
        """On a switch with no cache too: this is how a lost connection shows."""
        while True:
            records = await asyncio.to_thread(self._driver.digests, DIGEST_WAIT)
            if records and (manager := self.agent.manager) is not None:
                self._silent_periods = 0
                await self.do(partial(manager.hear, records, daemon.now()))
                self._reported.set()

    async def _glance(self, manager: CacheManager) -> None:
        while True:
            await daemon.wait(self._reported, None)
            await asyncio.sleep(GLANCE_SECONDS)
            await self.do(partial(manager.glance, daemon.now()))

    async def _review(self) -> None:
        due = daemon.now()
        while True:
            self._silent_periods += 1
            if await self.do(partial(self.agent.review, daemon.now())):
                self._silent_periods = 0
                await asyncio.to_thread(hot_keys.renew, self._driver)
            due = max(due + PERIOD * (1 + self.quiet), daemon.now() + PERIOD / 2)
            await asyncio.sleep(due - daemon.now())

    async def _watch_links(self) -> None:
        while True:
            await daemon.wait(self._asked, None)
            self.down_uplinks = await asyncio.to_thread(self.agent.down_uplinks)

    async def _share(self, telemetry: Telemetry) -> None:
        while True:
            busy = await self.do(partial(telemetry.share, daemon.now()))
            await asyncio.sleep(SHARE_SECONDS if busy else 2 * PERIOD if self.quiet else PERIOD / 2)

    async def _inform(self, manager: CacheManager, server: Server) -> None:
        complaints = daemon.DeduplicatedLog(f"shim {server.name}")
        with rpc.Connection(self._network, SHIM, server.shim) as connection:
            while True:
                try:
                    await self._deliver(manager, server, connection.stub())
                except (UnavailableError, RefusedError) as error:
                    complaints.note(error)
                    await self.do(manager.notices[server.name].undelivered)
                    await asyncio.sleep(RETRY_SECONDS)
                else:
                    complaints.note("")
                    await daemon.wait(self._news[server.name], None)

    async def _deliver(self, manager: CacheManager, server: Server, shim: ShimService) -> None:
        notices = manager.notices[server.name]
        sent = await self.do(notices.copy)
        if not sent:
            return
        releases = sorted(sent.releases)
        if sent.audit:
            believed = await shim.directory_of(manager.id)
            releases += await self.do(lambda: manager.ended(believed))
        if releases:
            await shim.unregister(manager.id, releases)
        if sent.holds and (declined := await shim.register(manager.id, manager.width, sorted(sent.holds))):
            await self.do(lambda: manager.evict(declined))
        await self.do(lambda: notices.delivered(sent))
