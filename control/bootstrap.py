"""Asks the daemons where the keys lie, for a controller that starts without state."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from distcache.control import overview, recovery
from distcache.control.state import State
from distcache.core.errors import ConfigError, DistCacheError
from distcache.core.protocol.messages import AgentConfig, ShimPlacement
from distcache.core.protocol.services import AGENT, SHIM
from distcache.core.runtime import daemon, rpc
from distcache.core.topology import Topology

RETRY_SECONDS = 0.1
# After a refusal, every store is scanned again.
REFUSED_SECONDS = 2.0


class Bootstrap:
    """Collects the daemons' answers for recovery.py, and tries again until they give a state."""

    def __init__(self, new_cluster: str, topology: Callable[[], Topology], network: rpc.Network) -> None:
        # Why there is no state yet.
        self.concerns = ["the controller has no state, and is asking the daemons where the keys lie"]
        self._new_cluster = new_cluster
        self._topology = topology
        self._network = network
        self._log = daemon.DeduplicatedLog("bootstrapping the cluster")
        # By the server's name and its shim's address.
        self._answers: dict[tuple[str, str | None], ShimPlacement] = {}

    async def state(self) -> State:
        """Wait until every shim has answered, and their answers fit the topology."""
        while True:
            try:
                topology = self._topology()
                if not (silent := await self._ask_shims(topology)):
                    shims = {
                        server.name: self._answers[server.name, server.shim]
                        for server in topology.live_servers
                    }
                    return recovery.recover(
                        self._new_cluster, topology, shims, await self._ask_agents(topology)
                    )
                self.concerns = [
                    f"the controller waits to learn which keys lie on {reason}" for reason in silent
                ]
                pause = RETRY_SECONDS
            except ConfigError as error:
                self.concerns = [f"the controller has no state, and cannot learn where the keys lie: {error}"]
                self._answers, pause = {}, REFUSED_SECONDS
            self._log.note(self.concerns[0])
            await asyncio.sleep(pause)

    async def _ask_shims(self, topology: Topology) -> list[str]:
        """Ask those that have not answered yet, and return why some still have not."""

        async def ask(name: str, address: str | None) -> str:
            try:
                if (name, address) not in self._answers:
                    answer = await rpc.stub(self._network, SHIM, address).placement(topology.hash_tags)
                    self._answers[name, address] = answer
            except DistCacheError as error:
                return f"{name}: {error}"
            return ""

        reasons = await asyncio.gather(*(ask(server.name, server.shim) for server in topology.live_servers))
        return list(filter(None, reasons))

    async def _ask_agents(self, topology: Topology) -> list[AgentConfig]:
        asked = (
            rpc.stub(self._network, AGENT, s.agent, overview.TIMEOUT).configuration()
            for s in topology.switches
        )
        return list(filter(None, await rpc.gather_or_none(asked)))
