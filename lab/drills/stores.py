"""What drills do to a store directly, given its URL."""

from __future__ import annotations

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import redis

from distcache.core.address import Address
from distcache.core.errors import UnavailableError
from distcache.servers import memcached_link

_PATIENCE = 10.0


class Limit(NamedTuple):
    maxmemory: str
    policy: str


def values(store: str, keys: Sequence[bytes]) -> list[bytes | None]:
    if store.startswith(memcached_link.SCHEME):
        return asyncio.run(_in_memcached(memcached_link.address_of(store), keys))
    with _connected(store) as connection:
        return list(connection.mget(keys))


def stall(store: str, seconds: float) -> None:
    with _connected(store) as connection:
        connection.client_pause(round(seconds * 1000))


def limit(store: str) -> Limit:
    with _connected(store) as connection:
        settings = connection.config_get("maxmemory*")
        return Limit(settings["maxmemory"], settings["maxmemory-policy"])


def exhaust(store: str) -> None:
    """The policy first, or Redis would make room by evicting the user's keys."""
    with _connected(store) as connection:
        connection.config_set("maxmemory-policy", "noeviction")
        connection.config_set("maxmemory", 1)


def restore(store: str, before: Limit) -> None:
    """The policy last, for the same reason."""
    with _connected(store) as connection:
        connection.config_set("maxmemory", before.maxmemory)
        connection.config_set("maxmemory-policy", before.policy)


async def _in_memcached(address: Address, keys: Sequence[bytes]) -> list[bytes | None]:
    try:
        async with memcached_link.connected(address) as link:
            found = await asyncio.wait_for(link.load(map(memcached_link.name_of, keys)), _PATIENCE)
    except (OSError, EOFError, asyncio.TimeoutError) as error:
        raise UnavailableError(f"the Memcached at {address} does not serve: {error}") from None
    return [found[key].value if key in found else None for key in keys]


@contextmanager
def _connected(store: str) -> Iterator[Any]:
    try:
        with redis.Redis.from_url(store, socket_timeout=_PATIENCE) as connection:
            yield connection
    except redis.RedisError as error:
        raise UnavailableError(f"a Redis does not serve: {error}") from None
