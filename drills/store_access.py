"""Reaches a store directly, given its URL.

On a deployment it runs as a program on the store's machine. It takes the file that holds the URL, and prints
the values of the keys on its standard input. Keys and values are then in hexadecimal.
"""

from __future__ import annotations

import asyncio
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import redis

from distcache.core import urls
from distcache.core.address import Address
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.servers.stores import memcached_link
from distcache.servers.stores.redis_endpoint import direct_url

_TIMEOUT = 15.0


def values(store: str, keys: Sequence[bytes]) -> list[bytes | None]:
    if store.startswith(urls.MEMCACHED_SCHEME):
        return asyncio.run(_in_memcached(urls.memcached_address(store), keys))
    with connected(store) as connection:
        return list(connection.mget(keys))


@contextmanager
def connected(store: str) -> Iterator[Any]:
    try:
        with redis.Redis.from_url(direct_url(store), socket_timeout=_TIMEOUT) as connection:
            yield connection
    except (redis.RedisError, ConnectionError) as error:
        raise UnavailableError(f"a Redis does not serve: {error}") from None


async def _in_memcached(address: Address, keys: Sequence[bytes]) -> list[bytes | None]:
    try:
        async with memcached_link.connected(address) as link:
            found = await asyncio.wait_for(link.load(map(memcached_link.name_of, keys)), _TIMEOUT)
    except (OSError, EOFError, asyncio.TimeoutError) as error:
        raise UnavailableError(f"the Memcached at {address} does not serve: {error}") from None
    return [found[key].value if key in found else None for key in keys]


if __name__ == "__main__":
    try:
        stored = values(Path(sys.argv[1]).read_text(), list(map(bytes.fromhex, json.load(sys.stdin))))
    except DistCacheError as problem:
        sys.exit(f"problem: {problem}")
    print(json.dumps([None if value is None else value.hex() for value in stored]))
