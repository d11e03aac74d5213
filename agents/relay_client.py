"""The agent's end of relay.py."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator

from distcache.core.errors import DistCacheError
from distcache.core.protocol.services import RELAY
from distcache.core.runtime import daemon, rpc

RETRY_SECONDS = 0.2
RENEW_TIMEOUT = 0.4


class RelayClient:
    """Calls the relay of this agent's chip. Without it the cache stays coherent, and finds no new hot key."""

    def __init__(self, network: rpc.Network, address: str) -> None:
        self._network = network
        self._address = address
        self._problem_log = daemon.DeduplicatedLog("relay")

    @property
    def problem(self) -> str:
        """Why no hot key is reported, or nothing."""
        return self._problem_log.problem

    async def reports(self, node: int) -> AsyncGenerator[list[bytes], None]:
        """Yield the digests of this node's hot keys as they come, and retry for as long as that fails."""
        has_failed = False
        with rpc.Connection(self._network, RELAY, self._address) as connection:
            while True:
                try:
                    digests = await connection.stub().reports(node)
                except DistCacheError as error:
                    # One call fails whenever this agent itself has been held up.
                    if has_failed:
                        self._problem_log.note(f"it finds no new hot keys: {error}")
                    has_failed = True
                    await asyncio.sleep(RETRY_SECONDS)
                else:
                    has_failed = False
                    self._problem_log.note("")
                    yield digests

    async def renew_sketch(self) -> None:
        await rpc.or_none(rpc.stub(self._network, RELAY, self._address, RENEW_TIMEOUT).renew_sketch())
