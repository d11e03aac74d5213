"""The testbed's control plane. It decides when agents, shims and the controller call one another.

What they say is the daemons' own code: agents/registration.py, servers/runner.py and control/advising.py.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from typing import TypeVar

from distcache.agents.admission import PERIOD
from distcache.agents.agent import Agent
from distcache.agents.cache_manager import CacheManager
from distcache.agents.registration import update_directory
from distcache.agents.telemetry import Telemetry
from distcache.control.advising import Advising
from distcache.control.plan import Planner
from distcache.control.state import State
from distcache.core.protocol.messages import CacheId, DirectoryEntry, EvictionReason, LoadReport, ReplicaSet
from distcache.core.protocol.services import AGENT, SHIM, AgentService
from distcache.experiments.evaluation import racks
from distcache.experiments.evaluation.calls import InProcessNetwork
from distcache.experiments.evaluation.servers import Servers
from distcache.experiments.evaluation.switches import Switches

T = TypeVar("T")

# How often the switches' hot-key reports are collected.
_REPORT_SECONDS = 0.01


class ControlPlane:
    """Connects the emulated agents, shims and controller, and runs their periodic work."""

    def __init__(self, state: State, switches: Switches, servers: Servers) -> None:
        # Whether agents take in the keys that their switches report.
        self.learning = False
        # Whether the controller advises.
        self.advising = False
        self._state = state
        self._switches = switches
        self._servers = servers
        self._reports_at = self._review_at = 0.0
        self._network = network = InProcessNetwork()
        self._controller = Advising(lambda: self._state, network)
        # The stubs of the shims, by their servers' names.
        self.shims = {
            host.name: network.add(SHIM, str(host.shim), shim)
            for host, shim in zip(state.topology.servers, servers.shims, strict=True)
        }
        self._agents: dict[CacheId, AgentService] = {}
        for chip in switches.chips:
            for switch, manager, telemetry in zip(chip.nodes, chip.managers, chip.telemetry, strict=True):
                agent = _CacheAgent(manager, telemetry, servers.clock)
                self._agents[manager.id] = network.add(AGENT, str(switch.agent), agent)
        for leaf in state.topology.leaves:
            if not leaf.caches:
                network.add(AGENT, str(leaf.agent), _ClientLeafAgent(switches.leaves.agent, servers.clock))

    async def step(self, now: float) -> None:
        """Make the calls that are due."""
        chips = self._switches.chips
        await self._servers.call_agents(self._agents)
        if (self.learning or self.advising) and now >= self._review_at:
            self._review_at = now + PERIOD
            for chip in chips:
                chip.review(now)
            if self.advising:
                await self._controller.advise()
                self._network.raise_failure()
            await self.update_directories()
        if self.learning and now >= self._reports_at:
            self._reports_at = now + _REPORT_SECONDS
            await self._update_directories([one for chip in chips for one in chip.receive_reports(now)])

    async def configure_shims(self) -> None:
        planner = Planner(self._state)
        for host in self._state.topology.servers:
            await self.shims[host.name].configure(planner.shim(host))

    async def update_directories(self) -> None:
        """Tell the shims of every cache's insertions and evictions."""
        await self._update_directories(self._switches.managers)

    async def remap(self, serving: Collection[int]) -> None:
        """Put only these spines in service. The client leaf stops choosing one before shims stop waiting."""
        self._state = racks.with_spines(self._state, serving)
        self._switches.reconfigure(self._state)
        await self.configure_shims()
        await self.update_directories()

    async def _update_directories(self, managers: Iterable[CacheManager]) -> None:
        for manager in managers:
            # Taking them out saves going through a thousand servers that have nothing pending.
            while manager.pending_updates:
                server, pending = manager.pending_updates.popitem()
                await update_directory(manager, pending, self.shims[server], _at_once)


async def _at_once(work: Callable[[], T]) -> T:
    return work()


class _CacheAgent:
    """The part of AgentService that shims and the controller use, for one emulated spine or storage leaf."""

    def __init__(self, manager: CacheManager, telemetry: Telemetry, clock: Callable[[], float]) -> None:
        self._manager = manager
        self._telemetry = telemetry
        self._clock = clock

    async def load_report(self, hottest: int, also: list[bytes]) -> LoadReport:
        return LoadReport(self._telemetry.rate, self._manager.rates(hottest, also))

    async def set_replicas(self, replica_sets: list[ReplicaSet]) -> None:
        self._manager.pin(replica_sets, self._clock())

    async def purge(self, server: str) -> None:
        # Every new shim purges every cache, and these are still empty.
        if self._manager.entries:
            self._manager.purge(server)

    async def evict(self, entries: list[DirectoryEntry], reason: int) -> None:
        self._manager.evict_for(EvictionReason(reason), entries, self._clock())


class _ClientLeafAgent:
    """The part of AgentService that the controller uses, for the emulated client leaf."""

    def __init__(self, agent: Agent, clock: Callable[[], float]) -> None:
        self._agent = agent
        self._clock = clock

    async def set_replicas(self, replica_sets: list[ReplicaSet]) -> None:
        self._agent.set_replicas(replica_sets, self._clock())
