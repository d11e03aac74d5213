"""Carries counts to the Advisor and its advice back, once a second.

Advice is soft state. It is not saved, it is repeated each round, and no copy is stale for the lack of it.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable
from typing import Any

from distcache.control import plan
from distcache.control.advisor import Advisor
from distcache.control.state import State
from distcache.core.errors import UnavailableError
from distcache.core.protocol.keys import server_bucket
from distcache.core.protocol.mechanisms import Mechanism
from distcache.core.protocol.messages import RefusedError, Survey
from distcache.core.runtime.rpc import Network, Peer, Service
from distcache.core.topology import Switch

ROUND_SECONDS = 1.0
DEADLINE = 1.0


class Advising:
    def __init__(self, state: Callable[[], State], network: Network) -> None:
        self._state = state
        self._network = network
        self._peers: dict[str, Peer] = {}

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
            for peer in self._peers.values():
                peer.close()

    async def _round(self, advisor: Advisor, state: State) -> None:
        layout = state.topology
        reports = await asyncio.gather(*(self._ask("Shim", s.shim, "survey") for s in layout.servers))
        written = advisor.written(key for report in reports for key in report or ())
        digests = [key.digest for key in written]
        spines, leaves = await asyncio.gather(
            self._surveys(layout.spines, advisor.surveyed, digests),
            self._surveys(layout.leaves, advisor.surveyed, digests),
        )
        advice = advisor.decide(plan.spine_buckets(state), len(layout.servers), spines, leaves, written)
        shunned: dict[str, list[bytes]] = {server.name: [] for server in layout.servers}
        for digest in sorted(advice.shunned):
            shunned[state.server_buckets[server_bucket(digest)]].append(digest)
        await asyncio.gather(
            *(self._ask("Shim", server.shim, "shun", shunned[server.name]) for server in layout.servers),
            *(self._ask("Agent", spine.agent, "spread", advice.spreads) for spine in layout.spines),
        )
        # Last, so that a new copy is there before reads are sent to it.
        edges = (leaf for leaf in layout.leaves if leaf.name in state.client_leaves)
        await asyncio.gather(*(self._ask("Agent", leaf.agent, "spread", advice.spreads) for leaf in edges))

    async def _surveys(self, switches: Iterable[Switch], hottest: int, also: list[bytes]) -> list[Survey]:
        asked = (self._ask("Agent", s.agent, "survey", hottest, also) for s in switches if s.caches)
        return [survey for survey in await asyncio.gather(*asked) if survey is not None]

    async def _ask(self, service: Service, endpoint: str | None, method: str, *arguments: Any) -> Any:
        """None from a daemon that does not answer; the health checks say why."""
        address = str(endpoint)
        if address not in self._peers:
            self._peers[address] = self._network.peer(service, address)
        try:
            return await self._peers[address].call(method, *arguments, deadline=DEADLINE)
        except (UnavailableError, RefusedError):
            return None
