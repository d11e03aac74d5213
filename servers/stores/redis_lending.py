"""Lends connections to readers that speak to Redis themselves, as the fast path does."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from distcache.servers.stores.redis_connection import Connection
from distcache.servers.stores.redis_endpoint import Endpoint
from distcache.servers.stores.redis_link import RedisLink


class Lender:
    """A lent connection leads to the Redis that takes the link's writes, and is closed when the link is."""

    def __init__(self, endpoint: Endpoint, link: RedisLink) -> None:
        self._endpoint = endpoint
        self._link = link
        self._is_linked = asyncio.Event()
        self._lent: set[Connection] = set()

    @property
    def obstacle(self) -> str:
        """What in the store's URL rules lending out, if anything does."""
        if self._endpoint.wait_for_replicas:
            # A read must wait with the writes before it, until the replicas have those.
            return "a store that waits for its replicas"
        return "TLS" if self._endpoint.is_tls else ""

    def link_connected(self) -> None:
        self._is_linked.set()

    def link_lost(self) -> None:
        self._is_linked.clear()
        for connection in self._lent:
            connection.close(ConnectionResetError("the shim has lost its own connection"))

    def time_out(self) -> None:
        """Have the store count as lost, since it has owed a borrower a reply for too long."""
        if self._link.connection is not None:
            self._link.connection.close(asyncio.TimeoutError())

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[Connection]:
        """Wait for the link, and yield a connection from whose socket nothing reads. Raises one of LOST."""
        await self._is_linked.wait()
        async with self._endpoint.connected() as connection:
            self._lent.add(connection)
            try:
                await self._check_same_redis(connection)
                connection.transport.pause_reading()
                yield connection
            finally:
                self._lent.remove(connection)

    async def _check_same_redis(self, connection: Connection) -> None:
        """Raise unless the link sees this connection. A name or a load balancer may lead elsewhere by now."""
        name = b"distcache-reads-%b" % secrets.token_hex(8).encode()
        await connection.require("CLIENT", "SETNAME", name)
        if (linked := self._link.connection) is None or name not in await linked.require("CLIENT", "LIST"):
            raise ConnectionError("it does not lead to the Redis that takes the shim's writes")
        if await connection.closed(0):
            raise ConnectionResetError("the connection was closed")
