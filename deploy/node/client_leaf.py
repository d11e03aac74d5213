"""Runs a client leaf inside another program: a software switch, its agent and its lease.

It is in no topology. It takes its configuration from the controller, and calls the cache nodes over tunnels.
"""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Awaitable, Callable, Sequence

from distcache.agents import tables
from distcache.agents.agent import Agent
from distcache.agents.daemon import AgentDaemon
from distcache.agents.lease_holder import LeaseHolder
from distcache.core.address import Address
from distcache.core.documents.validation import abbreviate
from distcache.core.protocol.leases import UNLISTED_ADDRESSES, UNLISTED_CHIP, UNLISTED_CLIENT_PORT
from distcache.core.protocol.messages import AgentConfig, TunnelPeer
from distcache.core.protocol.wire import SERVICE_PORT
from distcache.core.runtime import daemon
from distcache.core.runtime.tcp import Tcp
from distcache.core.runtime.tunnel_keys import KeyFile
from distcache.tofino import software_fabric
from distcache.tofino.soft import Fabric
from distcache.tofino.soft.bfrt.local import LocalDriver

_JOIN_POLL_SECONDS = 0.02
_POLL_SECONDS = 1.0
# A node is reported once its tunnel has been down for this long.
_SILENCE_SECONDS = 1.0


class _Unpersisted:
    """The `PersistedConfig` of a leaf that is a new one at each start."""

    def load(self) -> AgentConfig | None:
        return None

    def save(self, config: AgentConfig) -> None:
        pass


class ClientLeaf:
    """One client leaf, on a fabric that the caller owns. It reloads its keys and certificate."""

    def __init__(self, fabric: Fabric, network: Tcp, controllers: Sequence[str], keys: KeyFile) -> None:
        self._keys, self._credentials = keys, network.credentials
        # The cluster's layers are not known yet, and a build for three runs two as well.
        program = software_fabric.compiled("client_leaf", 1, UNLISTED_CHIP, tunnels=True, layers=3)
        self._switch = switch = fabric.add_switch("client leaf", program)
        self._port = software_fabric.device_port(switch, UNLISTED_CLIENT_PORT)
        self._lease = LeaseHolder(network, controllers, _random_address)
        self._agent = AgentDaemon(
            lambda: LocalDriver(switch),
            lambda driver, config, now: Agent(driver, config, iter(()), now),
            network,
            _Unpersisted(),
            lease=self._lease,
        )
        self._has_joined = asyncio.Event()
        self._silence_log = daemon.DeduplicatedLog("the tunnels")
        switch.open_tunnels(("0.0.0.0", 0), keys.keys)
        fabric.start()

    async def run(self, client: Callable[[Address], Awaitable[None]]) -> None:
        """Join the cluster, and then run `client` too, which gets the address to send its requests to."""

        async def run_client() -> None:
            await self._has_joined.wait()
            service = ((await self._agent.configuration()).service_address, SERVICE_PORT)
            bound = self._switch.attach_udp(self._port, ("127.0.0.1", 0), self._lease.address, service)
            await client(Address(*bound))

        reloading = [self._keys.follow(self._switch.tunnels.set_keys)]
        if self._credentials is not None:
            reloading.append(self._credentials.watch(lambda: None))
        await daemon.together(self._agent.drive(), self._watch_nodes(), run_client(), *reloading)

    def admit(self, sender: Address) -> None:
        """Take requests only from admitted sockets, lest other programs get past a proxy's password."""
        self._switch.admit_udp(self._port, sender)

    async def counters(self) -> dict[str, int]:
        """Return what the leaf has dropped, by reason."""
        return dict((await self._agent.reading()).numbers)

    @property
    def has_lease(self) -> bool:
        return self._lease.is_held

    async def _watch_nodes(self) -> None:
        """Log the nodes that do not answer. The leaf has joined once any node has answered."""
        heard_at: dict[TunnelPeer, float] = {}
        while True:
            await asyncio.sleep(_POLL_SECONDS if self._has_joined.is_set() else _JOIN_POLL_SECONDS)
            if not (await self._agent.health()).done:
                continue
            nodes, now = (await self._agent.configuration()).tunnels, daemon.now()
            heard_at = {node: heard_at.get(node, now) for node in nodes}
            for node in nodes:
                # An appliance's tunnel always counts as up.
                if self._switch.tunnels.is_up(tables.mac(node.mac)):
                    heard_at[node] = now
                    if not node.unprotected:
                        self._has_joined.set()
            silent = [node.endpoint for node in nodes if now - heard_at[node] >= _SILENCE_SECONDS]
            self._silence_log.note(
                f"no answer from {abbreviate(silent)}; "
                "a cache node must run, have the key of --tunnel-key, and be reachable by UDP"
                if silent
                else ""
            )


def _random_address() -> str:
    return str(UNLISTED_ADDRESSES[secrets.randbelow(UNLISTED_ADDRESSES.num_addresses)])
