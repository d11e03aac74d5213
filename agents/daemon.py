"""The agent's daemon. It serves AgentService, and keeps a session with its switch running."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from distcache.agents.agent import Agent
from distcache.agents.cache_manager import CacheManager
from distcache.agents.dump import Dumper
from distcache.agents.lease_holder import LeaseHolder
from distcache.agents.relay_client import RelayClient
from distcache.agents.session import Session
from distcache.core import release
from distcache.core.address import Address
from distcache.core.errors import ConfigError, DistCacheError
from distcache.core.protocol.keys import DIGEST_BYTES
from distcache.core.protocol.mechanisms import MAX_REPLICATED
from distcache.core.protocol.messages import (
    AdmissionStatus,
    AgentAmendment,
    AgentConfig,
    DirectoryEntry,
    EvictionReason,
    Health,
    LoadReport,
    PageRequest,
    RefusedError,
    ReplicaSet,
    TablePage,
    TableSummary,
    check_successor,
)
from distcache.core.protocol.services import AGENT, AWAIT_SECONDS
from distcache.core.runtime import daemon, metrics
from distcache.core.runtime.persisted_config import PersistedConfig
from distcache.core.runtime.rpc import Network
from distcache.tofino.driver import DisconnectedError, Driver, DriverError

T = TypeVar("T")

RECONNECT_SECONDS = 0.2
# The pause after the switch has refused a configuration.
RETRY_SECONDS = 2.0


class AgentDaemon:
    """Implements AgentService. It reconnects to the switch, and sets it up again, after any error.

    The agent of a virtual switch has the `relay` of its chip, and that of a client leaf with tunnels has a
    `lease`.
    """

    def __init__(
        self,
        connect: Callable[[], Driver],
        make_agent: Callable[[Driver, AgentConfig, float], Agent],
        network: Network,
        persisted: PersistedConfig[AgentConfig],
        relay: RelayClient | None = None,
        dumper: Dumper | None = None,
        lease: LeaseHolder | None = None,
    ) -> None:
        self._lease = lease
        self._dumper = dumper
        self._relay = relay
        self._connect = connect
        self._make_agent = make_agent
        self._network = network
        self._persisted = persisted
        self._config = persisted.load()
        self._reconfigured = asyncio.Event()
        self._session: Session | None = None
        # An event for each call of `await_change` that is being held.
        self._watchers: list[asyncio.Event] = []
        self._problem_log = daemon.DeduplicatedLog("switch")
        self._worker = ThreadPoolExecutor(1, "agent")

    async def run(self, listen: Address) -> None:
        async with self._network.serving(AGENT, self, listen):
            await self.drive()

    async def drive(self) -> None:
        """Run the switch until cancelled, without serving calls."""
        if self._lease is None:
            await self._keep_connected()
        else:
            await daemon.together(
                self._keep_connected(), self._lease.run(lambda: self._session, self.configure)
            )

    async def configure(self, config: AgentConfig) -> None:
        """Save the configuration and return. It is in force once `health` has its epoch as `done`."""
        check_successor(config, self._config)
        if bool(config.shared_by) != (self._relay is not None):
            kind, remedy = ("virtual", "with") if config.shared_by else ("real", "without")
            raise RefusedError(f"the topology makes this a {kind} switch; start its agent {remedy} --relay")
        if (bool(config.tunnels) and config.cache is None) != (self._lease is not None):
            kind, remedy = ("no", "without") if self._lease else ("a", "with")
            raise RefusedError(
                f"this is {kind} client leaf with tunnels; start its agent {remedy} --controllers"
            )
        if config != self._config:
            self._persisted.save(config)
            self._config = config
            self._reconfigured.set()

    async def amend(self, amendment: AgentAmendment) -> Health:
        await self.configure(amendment.applied_to(self._config))
        return self._health()

    async def configuration(self) -> AgentConfig:
        if self._config is None:
            raise RefusedError("this agent has had no configuration")
        return self._config

    async def health(self) -> Health:
        if self._session is not None:
            await self._session.refresh_links()
        return self._health()

    async def await_change(self, done: int) -> int:
        if done == self._done:
            self._watchers.append(changed := asyncio.Event())
            try:
                await daemon.wait(changed, AWAIT_SECONDS)
            finally:
                self._watchers.remove(changed)
        return self._done

    @property
    def _done(self) -> int:
        return self._session.agent.config.epoch if self._session else 0

    def _announce_change(self) -> None:
        for watcher in self._watchers:
            watcher.set()

    def _health(self) -> Health:
        epoch, cluster = (self._config.epoch, self._config.cluster) if self._config else (0, "")
        if (session := self._session) is None:
            return Health(
                epoch, self._problem(), cluster=cluster, release=release.version(), takes_amendments=True
            )
        return Health(
            epoch,
            "",
            self._done,
            session.down_uplinks,
            warning=next((part.problem for part in (self._relay, self._lease) if part), ""),
            cluster=cluster,
            quiet=session.quiet,
            release=release.version(),
            takes_probes=session.agent.takes_probes,
            takes_amendments=True,
        )

    async def counters(self) -> dict[str, int]:
        session = self._current()
        return await session.do(session.agent.counters)

    async def received_bytes(self) -> dict[str, int]:
        return await asyncio.to_thread(self._current().agent.received_bytes)

    async def holds(self, digests: list[bytes]) -> list[bool]:
        return await self._with_manager(lambda manager: [digest in manager.entries for digest in digests])

    async def admission_status(self, digest: bytes) -> AdmissionStatus:
        now = daemon.now()
        return await self._with_manager(lambda manager: manager.admission_status(digest, now))

    async def reading(self) -> metrics.Reading:
        try:
            return metrics.Reading("", await self.counters())
        except DistCacheError as error:
            return metrics.Reading(str(error), {})

    async def load_report(self, hottest: int, also: list[bytes]) -> LoadReport:
        session = self._current()
        return await session.do(lambda: session.agent.load_report(hottest, also))

    async def set_replicas(self, replica_sets: list[ReplicaSet]) -> None:
        if any(
            len(one.digest) != DIGEST_BYTES or len(set(one.spines)) != len(one.spines) for one in replica_sets
        ):
            raise RefusedError(f"a replica set needs a digest of {DIGEST_BYTES} bytes, and each spine once")
        session, now = self._current(), daemon.now()
        await session.do(lambda: session.agent.set_replicas(replica_sets[:MAX_REPLICATED], now))

    async def purge(self, server: str) -> None:
        await self._with_manager(lambda manager: manager.purge(server))

    async def evict(self, entries: list[DirectoryEntry], reason: int) -> None:
        now = daemon.now()
        await self._with_manager(lambda manager: manager.evict_for(EvictionReason(reason), entries, now))

    async def tables(self) -> list[TableSummary]:
        return await self._dumping().tables()

    async def read_table(self, request: PageRequest) -> TablePage:
        return await self._dumping().page(request)

    def _dumping(self) -> Dumper:
        if self._dumper is None:
            raise RefusedError("this agent has no second connection to its switch")
        return self._dumper

    def _problem(self) -> str:
        return self._problem_log.problem or (
            "setting the switch up" if self._config else "waiting for the controller"
        )

    def _current(self) -> Session:
        if self._session is None:
            raise RefusedError(self._problem())
        return self._session

    async def _with_manager(self, work: Callable[[CacheManager], T]) -> T:
        session = self._current()
        if (manager := session.agent.manager) is None:
            raise RefusedError("this switch has no cache")
        return await session.do(lambda: work(manager))

    async def _keep_connected(self) -> None:
        while True:
            try:
                await self._serve_switch()
            except (DriverError, ConfigError) as error:
                self._problem_log.note(error)
                pause = RECONNECT_SECONDS if isinstance(error, DisconnectedError) else RETRY_SECONDS
                await daemon.wait(self._reconfigured, pause)

    async def _serve_switch(self) -> None:
        loop = asyncio.get_running_loop()
        driver = await loop.run_in_executor(self._worker, self._connect)
        try:
            self._problem_log.note("")
            while True:
                self._reconfigured.clear()
                if self._config is None:
                    await self._reconfigured.wait()
                    continue
                # The worker runs this only after whatever the last session still had under way.
                agent = await loop.run_in_executor(
                    self._worker, self._make_agent, driver, self._config, daemon.now()
                )
                down_uplinks = await loop.run_in_executor(self._worker, agent.down_uplinks)
                self._session = Session(agent, driver, self._worker, self._network, down_uplinks, self._relay)
                try:
                    self._announce_change()
                    await self._session.run(self._next_config, self._announce_change)
                finally:
                    self._session = None
                    self._announce_change()
        finally:
            driver.close()

    async def _next_config(self) -> AgentConfig:
        await daemon.wait(self._reconfigured, None)
        assert self._config is not None
        return self._config
