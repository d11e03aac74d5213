"""Opens connections to the Redis that a URL names, over TCP, TLS or a Unix socket, or through Sentinels.

redis-py reads the URL and makes the TLS context. It is slow to import, so a URL that has nothing but an
address does without it.
"""

from __future__ import annotations

import asyncio
import re
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, nullcontext
from typing import Any, NamedTuple

from distcache.core import urls
from distcache.core.address import Address
from distcache.core.errors import ConfigError
from distcache.core.runtime import daemon
from distcache.servers.stores.redis_connection import TIMEOUT, Connection, Replies
from distcache.servers.stores.redis_sentinel import MasterTracker

_ONLY_AN_ADDRESS = re.compile(r"redis://([0-9a-z.-]+):([0-9]+)")


class _Settings(NamedTuple):
    """What a URL says of each connection."""

    # An address, or the path of a Unix socket.
    place: Address | str
    username: str | None = None
    password: str | None = None
    db: int | str = 0
    tls: ssl.SSLContext | None = None


class Endpoint:
    """The Redis that a URL names."""

    def __init__(self, url: str) -> None:
        store = urls.redis_store(url)
        # How many replicas must have a write before it is acknowledged.
        self.wait_for_replicas = store.wait_for_replicas
        self._tracker = MasterTracker(store.sentinels, self._dial) if store.sentinels else None
        self._settings = _settings(store.direct(), urls.redacted(url))
        self.is_tls = self._settings.tls is not None

    @asynccontextmanager
    async def connected(
        self, answered: Callable[[Replies], None] = lambda _: None
    ) -> AsyncIterator[Connection]:
        """Open a connection that is logged in to the URL's database. Raises one of LOST.

        One to a Sentinel's master is closed with a ConnectionResetError as soon as that master is replaced.
        """
        connection = Connection(answered)
        async with self._tracker.following(connection) if self._tracker else nullcontext() as master:
            try:
                await _unless_closed(connection, self._open(connection, master))
                yield connection
            finally:
                connection.close(ConnectionResetError("the connection was closed"))

    async def master(self) -> Address:
        """Return the master that the URL's Sentinels name now, or raise ConnectionError."""
        assert self._tracker is not None
        async with self._tracker.following(Connection(lambda _: None)) as master:
            return master

    async def _open(self, connection: Connection, master: Address | None) -> None:
        settings = self._settings
        if isinstance(settings.place, str):
            await asyncio.get_running_loop().create_unix_connection(lambda: connection, settings.place)
        else:
            await self._dial(connection, master or settings.place)
        if settings.username:
            await connection.require("AUTH", settings.username, settings.password or "")
        elif settings.password:
            await connection.require("AUTH", settings.password)
        if master is not None and (await connection.require("ROLE"))[0] != b"master":
            raise ConnectionError(f"the Sentinels name {master} as the master, but it is not one")
        if settings.db:
            await connection.require("SELECT", settings.db)

    async def _dial(self, connection: Connection, address: Address) -> None:
        await asyncio.get_running_loop().create_connection(
            lambda: connection, *address, ssl=self._settings.tls
        )


def _settings(url: str, shown: str) -> _Settings:
    if plain := _ONLY_AN_ADDRESS.fullmatch(url):
        return _Settings(Address(plain[1], int(plain[2])))
    import redis.asyncio

    try:
        options = urls.redis_options(url)
        made = options.pop("connection_class")(**options)
        is_unix = isinstance(made, redis.asyncio.UnixDomainSocketConnection)
        tls = made.ssl_context.get() if isinstance(made, redis.asyncio.SSLConnection) else None
    except (ValueError, TypeError, OSError, redis.RedisError) as error:
        raise ConfigError(f"the Redis URL {shown} will not do: {error}") from None
    place = made.path if is_unix else Address(made.host, made.port)
    return _Settings(place, made.username, made.password, made.db, tls)


def direct_url(url: str) -> str:
    """Return a URL by which redis-py reaches a store, until its next fail-over.

    This blocks while it asks any Sentinels, and raises ConnectionError if they name no master.
    """
    store = urls.redis_store(url)
    return store.direct(asyncio.run(Endpoint(url).master()) if store.sentinels else None)


async def _unless_closed(connection: Connection, opening: Coroutine[Any, Any, None]) -> None:
    """Await the opening of the connection, but raise as soon as that is closed or has taken too long.

    A master whose machine is gone would otherwise hold up the move to its successor.
    """
    tasks = [
        asyncio.create_task(opening, name="opening"),
        asyncio.create_task(connection.watch(), name="loss"),
    ]
    try:
        await asyncio.wait(tasks, timeout=TIMEOUT, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await daemon.end(tasks)
        errors = [error for task in tasks if not task.cancelled() and (error := task.exception())]
    if errors:
        raise errors[0]
    if tasks[0].cancelled():
        raise asyncio.TimeoutError
