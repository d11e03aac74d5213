"""Runs a client leaf inside another program: a software switch, its agent and its lease.

It is in no topology. It takes its configuration from the controller, and calls the cache nodes over tunnels.
"""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Awaitable, Callable, Sequence

from distcache.agents.agent import Agent
from distcache.agents.daemon import AgentDaemon
from distcache.agents.lease_holder import LeaseHolder
from distcache.core.address import Address
from distcache.core.protocol.leases import UNLISTED_ADDRESSES, UNLISTED_CHIP, UNLISTED_CLIENT_PORT
from distcache.core.protocol.messages import AgentConfig
from distcache.core.protocol.wire import SERVICE_PORT
from distcache.core.runtime import daemon
from distcache.core.runtime.tcp import Tcp
from distcache.core.runtime.tunnel_keys import KeyFile
from distcache.tofino import software_fabric
from distcache.tofino.soft import Fabric
from distcache.tofino.soft.bfrt.local import LocalDriver

_POLL_SECONDS = 0.02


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
        switch.open_tunnels(("0.0.0.0", 0), keys.keys)
        fabric.start()

    async def run(self, client: Callable[[Address], Awaitable[None]]) -> None:
        """Join the cluster, and then run `client` too, which gets the address to send its requests to."""

        async def run_client() -> None:
            while not (await self._agent.health()).done:  # noqa: ASYNC110
                await asyncio.sleep(_POLL_SECONDS)
            service = ((await self._agent.configuration()).service_address, SERVICE_PORT)
            bound = self._switch.attach_udp(self._port, ("127.0.0.1", 0), self._lease.address, service)
            await client(Address(*bound))

        reloading = [self._keys.follow(self._switch.tunnels.set_keys)]
        if self._credentials is not None:
            reloading.append(self._credentials.watch(lambda: None))
        await daemon.together(self._agent.drive(), run_client(), *reloading)

    def admit_only(self, sender: Address) -> None:
        """Take requests from this socket alone, so that other programs cannot get past a proxy's password."""
        self._switch.connect_udp(self._port, sender)

    async def counters(self) -> dict[str, int]:
        """Return what the leaf has dropped, by reason."""
        return dict((await self._agent.reading()).numbers)

    @property
    def has_lease(self) -> bool:
        return self._lease.is_held


def _random_address() -> str:
    return str(UNLISTED_ADDRESSES[secrets.randbelow(UNLISTED_ADDRESSES.num_addresses)])
