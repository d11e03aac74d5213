"""Reads a store directly, and injects faults into it, given its URL.

On a deployment it runs as a program on the store's machine, given an action and the file that holds the URL.
"""

from __future__ import annotations

import asyncio
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import redis

from distcache.core import urls
from distcache.core.address import Address
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.drills.target import STALL_SECONDS
from distcache.servers.stores import memcached_link
from distcache.servers.stores.redis_endpoint import direct_url

_TIMEOUT = 10.0


class MemoryLimit(NamedTuple):
    """A Redis's memory limit and eviction policy."""

    maxmemory: str
    policy: str


def values(store: str, keys: Sequence[bytes]) -> list[bytes | None]:
    if store.startswith(urls.MEMCACHED_SCHEME):
        return asyncio.run(_in_memcached(urls.memcached_address(store), keys))
    with _connected(store) as connection:
        return list(connection.mget(keys))


def stall(store: str, seconds: float) -> None:
    with _connected(store) as connection:
        connection.client_pause(round(seconds * 1000))


def limit(store: str) -> MemoryLimit:
    with _connected(store) as connection:
        settings = connection.config_get("maxmemory*")
        return MemoryLimit(settings["maxmemory"], settings["maxmemory-policy"])


def exhaust(store: str) -> None:
    """Make Redis refuse writes as if it were full. Eviction goes off first, to keep the user's keys."""
    with _connected(store) as connection:
        connection.config_set("maxmemory-policy", "noeviction")
        connection.config_set("maxmemory", 1)


def restore(store: str, before: MemoryLimit) -> None:
    """Undo `exhaust`. The policy is restored last, or Redis would evict the user's keys."""
    with _connected(store) as connection:
        connection.config_set("maxmemory", before.maxmemory)
        connection.config_set("maxmemory-policy", before.policy)


async def _in_memcached(address: Address, keys: Sequence[bytes]) -> list[bytes | None]:
    try:
        async with memcached_link.connected(address) as link:
            found = await asyncio.wait_for(link.load(map(memcached_link.name_of, keys)), _TIMEOUT)
    except (OSError, EOFError, asyncio.TimeoutError) as error:
        raise UnavailableError(f"the Memcached at {address} does not serve: {error}") from None
    return [found[key].value if key in found else None for key in keys]


@contextmanager
def _connected(store: str) -> Iterator[Any]:
    try:
        with redis.Redis.from_url(direct_url(store), socket_timeout=_TIMEOUT) as connection:
            yield connection
    except (redis.RedisError, ConnectionError) as error:
        raise UnavailableError(f"a Redis does not serve: {error}") from None


def _act(action: str, url: str) -> None:
    """Print the values of the keys on the standard input, or inject a fault until that input ends."""
    if action == "values":
        found = values(url, list(map(bytes.fromhex, json.load(sys.stdin))))
        print(json.dumps([None if value is None else value.hex() for value in found]))
        return
    before = limit(url)
    try:
        stall(url, STALL_SECONDS) if action == "stall" else exhaust(url)
        print("done", flush=True)
        sys.stdin.read()
    finally:
        if action == "exhaust":
            restore(url, before)


if __name__ == "__main__":
    try:
        _act(sys.argv[1], Path(sys.argv[2]).read_text())
    except DistCacheError as error:
        sys.exit(f"problem: {error}")
