"""The agent's process: it serves Thrift, and keeps a session with its switch going."""

from __future__ import annotations

import asyncio
import secrets
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from distcache.agents.agent import Agent
from distcache.agents.keeper import Keeper, tenancies
from distcache.agents.session import Session
from distcache.core import daemon, rpc
from distcache.core.address import Address
from distcache.core.errors import ConfigError
from distcache.core.messages import AgentConfig, Health, Holding, RefusedError, check_epoch
from distcache.tofino.driver import DisconnectedError, Driver, DriverError

T = TypeVar("T")

RECONNECT_SECONDS = 0.2
# After the switch has refused a configuration.
RETRY_SECONDS = 2.0


class AgentDaemon:
    """Its public coroutines, but for `run`, are the Thrift service."""

    def __init__(self, connect: Callable[[], Driver]) -> None:
        self._connect = connect
        self._config: AgentConfig | None = None
        self._reconfigured = asyncio.Event()
        self._session: Session | None = None
        self._complaints = daemon.Complaints("switch")
        self._worker = ThreadPoolExecutor(1, "agent")
        self._tenancy = tenancies(secrets.randbits(32))

    async def run(self, listen: Address) -> None:
        async with rpc.serving("Agent", self, listen):
            while True:
                try:
                    await self._serve_switch()
                except (DriverError, ConfigError) as error:
                    self._complaints.note(error)
                    pause = RECONNECT_SECONDS if isinstance(error, DisconnectedError) else RETRY_SECONDS
                    await daemon.wait(self._reconfigured, pause)

    async def configure(self, config: AgentConfig) -> None:
        """Returns at once. The configuration is in force when `health` has its epoch and no problem."""
        check_epoch(config.epoch, self._config.epoch if self._config else 0)
        if config != self._config:
            self._config = config
            self._reconfigured.set()

    async def health(self) -> Health:
        return Health(self._config.epoch if self._config else 0, self._problem())

    async def counters(self) -> dict[str, int]:
        session = self._current()
        return await session.do(session.agent.counters)

    async def holds(self, digests: list[bytes]) -> list[bool]:
        return await self._with_keeper(lambda keeper: [digest in keeper.listed for digest in digests])

    async def sweep(self, server: str) -> None:
        await self._with_keeper(lambda keeper: keeper.sweep(server))

    async def evict(self, holdings: list[Holding]) -> None:
        await self._with_keeper(lambda keeper: keeper.evict(holdings, time.monotonic()))

    def _problem(self) -> str:
        if self._session is not None and self._session.agent.config is self._config:
            return ""
        return self._complaints.problem or (
            "setting the switch up" if self._config else "waiting for the controller"
        )

    def _current(self) -> Session:
        if self._session is None:
            raise RefusedError(self._problem())
        return self._session

    async def _with_keeper(self, work: Callable[[Keeper], T]) -> T:
        session = self._current()
        if (keeper := session.agent.keeper) is None:
            raise RefusedError("this switch has no cache")
        return await session.do(lambda: work(keeper))

    async def _serve_switch(self) -> None:
        loop = asyncio.get_running_loop()
        driver = await loop.run_in_executor(self._worker, self._connect)
        try:
            while True:
                self._reconfigured.clear()
                if self._config is None:
                    self._complaints.note("")
                    await self._reconfigured.wait()
                    continue
                # On the worker, and so behind whatever the last session still had under way.
                agent = await loop.run_in_executor(
                    self._worker, Agent, driver, self._config, self._tenancy, time.monotonic()
                )
                self._session = Session(agent, driver, self._worker)
                self._complaints.note("")
                try:
                    await self._session.run(until=self._reconfigured)
                finally:
                    self._session = None
        finally:
            driver.close()
