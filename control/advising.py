"""Carries counts to the Advisor and its advice back, once a second.

Advice is soft state. It is not saved, it is repeated each round, and no copy is stale for the lack of it.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable

from distcache.control import plan
from distcache.control.advisor import Advisor
from distcache.control.state import State
from distcache.core.protocol.keys import server_bucket
from distcache.core.protocol.mechanisms import Mechanism
from distcache.core.protocol.messages import LoadReport
from distcache.core.protocol.services import AGENT, SHIM, AgentService, ShimService
from distcache.core.runtime import rpc
from distcache.core.runtime.rpc import Network
from distcache.core.topology import Host, Switch

ROUND_SECONDS = 1.0
TIMEOUT = 1.0


class Advising:
    def __init__(self, state: Callable[[], State], network: Network) -> None:
        self._state = state
        self._network = network
        self._agents: dict[str, rpc.Connection[AgentService]] = {}
        self._shims: dict[str, rpc.Connection[ShimService]] = {}

    async def run(self) -> None:
        advisors: dict[tuple[Mechanism, int], Advisor] = {}
        try:
            while True:
                await asyncio.sleep(ROUND_SECONDS)
                layout = self._state().topology
                settings = (Mechanism(layout.mechanism), layout.cache_size)
                advisors = {settings: advisors.get(settings) or Advisor(*settings)}
                if settings[0].is_advised:
                    await self._round(advisors[settings], self._state())
        finally:
            for agent in self._agents.values():
                agent.close()
            for shim in self._shims.values():
                shim.close()

    async def _round(self, advisor: Advisor, state: State) -> None:
        layout = state.topology
        reports = await asyncio.gather(*(rpc.or_none(self._shim(s).write_report()) for s in layout.servers))
        written = advisor.written(key for report in reports for key in report or ())
        digests = [key.digest for key in written]
        spines, leaves = await asyncio.gather(
            self._surveys(layout.spines, advisor.surveyed, digests),
            self._surveys(layout.leaves, advisor.surveyed, digests),
        )
        advice = advisor.decide(plan.spine_buckets(state), len(layout.servers), spines, leaves, written)
        no_cache: dict[str, list[bytes]] = {server.name: [] for server in layout.servers}
        for digest in sorted(advice.no_cache):
            no_cache[state.server_buckets[server_bucket(digest)]].append(digest)
        await asyncio.gather(
            *(
                rpc.or_none(self._shim(server).set_no_cache(no_cache[server.name]))
                for server in layout.servers
            ),
            *(rpc.or_none(self._agent(spine).set_replicas(advice.replica_sets)) for spine in layout.spines),
        )
        # Last, so that a new copy is there before reads are sent to it.
        edges = (leaf for leaf in layout.leaves if leaf.name in state.client_leaves)
        await asyncio.gather(
            *(rpc.or_none(self._agent(leaf).set_replicas(advice.replica_sets)) for leaf in edges)
        )

    async def _surveys(self, switches: Iterable[Switch], hottest: int, also: list[bytes]) -> list[LoadReport]:
        asked = (rpc.or_none(self._agent(s).load_report(hottest, also)) for s in switches if s.caches)
        return [survey for survey in await asyncio.gather(*asked) if survey is not None]

    def _agent(self, switch: Switch) -> AgentService:
        if (address := str(switch.agent)) not in self._agents:
            self._agents[address] = rpc.Connection(self._network, AGENT, address)
        return self._agents[address].stub(TIMEOUT)

    def _shim(self, server: Host) -> ShimService:
        if (address := str(server.shim)) not in self._shims:
            self._shims[address] = rpc.Connection(self._network, SHIM, address)
        return self._shims[address].stub(TIMEOUT)
