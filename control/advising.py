"""Collects load reports for the Advisor once a second, and sends its advice to the agents and shims.

Advice is soft state. It is not saved, it is repeated each round, and no copy goes stale without it.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable

from distcache.control import plan
from distcache.control.advisor import Advisor
from distcache.control.state import State
from distcache.core.protocol.coherence_protocols import CoherenceProtocol
from distcache.core.protocol.keys import server_bucket
from distcache.core.protocol.mechanisms import Mechanism
from distcache.core.protocol.messages import LoadReport, ReplicaSet
from distcache.core.protocol.services import AGENT, SHIM, AgentService, ShimService
from distcache.core.runtime import rpc
from distcache.core.runtime.rpc import Network
from distcache.core.topology import Host, Switch

ROUND_SECONDS = 1.0
TIMEOUT = 1.0


class Advising:
    """Runs the rounds of advice. `state` returns the controller's current state."""

    def __init__(self, state: Callable[[], State], network: Network) -> None:
        # The latest, for the client leaves that are in no topology.
        self.replica_sets: list[ReplicaSet] = []
        self._state = state
        self._network = network
        self._agents: dict[str, rpc.Connection[AgentService]] = {}
        self._shims: dict[str, rpc.Connection[ShimService]] = {}
        # The advisor remembers its last advice, which holds only while these settings stay the same.
        self._advisors: dict[tuple[Mechanism, int, CoherenceProtocol], Advisor] = {}

    async def run(self) -> None:
        """Advise once a second, until cancelled."""
        try:
            while True:
                await asyncio.sleep(ROUND_SECONDS)
                await self.advise()
        finally:
            for agent in self._agents.values():
                agent.close()
            for shim in self._shims.values():
                shim.close()

    async def advise(self) -> None:
        """Run one round, if the mechanism takes advice. A daemon that does not answer is left out."""
        state = self._state()
        layout = state.topology
        settings = (Mechanism(layout.mechanism), layout.cache_size, CoherenceProtocol(layout.coherence))
        self._advisors = {settings: self._advisors.get(settings) or Advisor(*settings)}
        if settings[0].is_advised:
            await self._round(self._advisors[settings], state)
        else:
            self.replica_sets = []

    async def _round(self, advisor: Advisor, state: State) -> None:
        layout = state.topology
        reports = await rpc.gather_or_none(self._shim(s).write_report() for s in layout.live_servers)
        written = advisor.written(key for report in reports for key in report or ())
        digests = [key.digest for key in written]
        spines, leaves = await asyncio.gather(
            self._load_reports(layout.spines, advisor.reported_keys, digests),
            self._load_reports(layout.leaves, advisor.reported_keys, digests),
        )
        second, third = plan.spine_buckets(state), plan.third_buckets(state)
        advice = advisor.decide(second, len(layout.servers), spines, leaves, written, third)
        no_cache: dict[str, list[bytes]] = {server.name: [] for server in layout.servers}
        for digest in sorted(advice.no_cache):
            no_cache[state.server_buckets[server_bucket(digest)]].append(digest)
        await rpc.gather_or_none(
            [
                *(self._shim(server).set_no_cache(no_cache[server.name]) for server in layout.live_servers),
                *(self._agent(spine).set_replicas(advice.replica_sets) for spine in layout.spines),
            ]
        )
        # The client leaves come last, so that a new copy is there before reads are sent to it.
        self.replica_sets = advice.replica_sets
        client_leaves = (leaf for leaf in layout.leaves if leaf.name in state.client_leaves)
        await rpc.gather_or_none(self._agent(s).set_replicas(advice.replica_sets) for s in client_leaves)

    async def _load_reports(
        self, switches: Iterable[Switch], hottest: int, also: list[bytes]
    ) -> list[LoadReport]:
        asked = (self._agent(s).load_report(hottest, also) for s in switches if s.caches)
        return [report for report in await rpc.gather_or_none(asked) if report is not None]

    def _agent(self, switch: Switch) -> AgentService:
        if (address := str(switch.agent)) not in self._agents:
            self._agents[address] = rpc.Connection(self._network, AGENT, address)
        return self._agents[address].stub(TIMEOUT)

    def _shim(self, server: Host) -> ShimService:
        if (address := str(server.shim)) not in self._shims:
            self._shims[address] = rpc.Connection(self._network, SHIM, address)
        return self._shims[address].stub(TIMEOUT)
