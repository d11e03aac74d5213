"""Opens connections to the Redis that a URL names, over TCP, TLS or a Unix socket.

redis-py reads the URL and makes the TLS context.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

import redis.asyncio
from redis.exceptions import RedisError

from distcache.core import urls
from distcache.core.errors import ConfigError
from distcache.servers.stores.redis_connection import TIMEOUT, Connection, Replies


class Endpoint:
    """The Redis that a URL names."""

    def __init__(self, url: str) -> None:
        # How many replicas must have a write before it is acknowledged.
        self.wait_for_replicas = 0
        try:
            options = urls.redis_options(url)
            self._settings: Any = options.pop("connection_class")(**options)
            is_tls = isinstance(self._settings, redis.asyncio.SSLConnection)
            self._tls = self._settings.ssl_context.get() if is_tls else None
        except (ValueError, TypeError, OSError, RedisError) as error:
            raise ConfigError(f"the Redis URL {urls.redacted(url)} will not do: {error}") from None

    @asynccontextmanager
    async def connected(
        self, answered: Callable[[Replies], None] = lambda _: None
    ) -> AsyncIterator[Connection]:
        """Open a connection that is logged in to the URL's database. Raises one of LOST."""
        connection = Connection(answered)
        try:
            await asyncio.wait_for(self._open(connection), TIMEOUT)
            yield connection
        finally:
            connection.close(ConnectionResetError("the connection was closed"))

    async def _open(self, connection: Connection) -> None:
        loop, settings = asyncio.get_running_loop(), self._settings
        if isinstance(settings, redis.asyncio.UnixDomainSocketConnection):
            await loop.create_unix_connection(lambda: connection, settings.path)
        else:
            await loop.create_connection(lambda: connection, settings.host, settings.port, ssl=self._tls)
        if settings.username:
            await connection.require("AUTH", settings.username, settings.password or "")
        elif settings.password:
            await connection.require("AUTH", settings.password)
        if settings.db:
            await connection.require("SELECT", settings.db)
