"""What drills do to a Redis directly."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import redis

from distcache.core.address import Address
from distcache.core.errors import UnavailableError

_PATIENCE = 10.0


class Limit(NamedTuple):
    maxmemory: str
    policy: str


def values(store: Address, keys: Sequence[bytes]) -> list[bytes | None]:
    with _connected(store) as connection:
        return list(connection.mget(keys))


def stall(store: Address, seconds: float) -> None:
    with _connected(store) as connection:
        connection.client_pause(round(seconds * 1000))


def limit(store: Address) -> Limit:
    with _connected(store) as connection:
        settings = connection.config_get("maxmemory*")
        return Limit(settings["maxmemory"], settings["maxmemory-policy"])


def exhaust(store: Address) -> None:
    """The policy first, or Redis would make room by evicting the user's keys."""
    with _connected(store) as connection:
        connection.config_set("maxmemory-policy", "noeviction")
        connection.config_set("maxmemory", 1)


def restore(store: Address, before: Limit) -> None:
    """The policy last, for the same reason."""
    with _connected(store) as connection:
        connection.config_set("maxmemory", before.maxmemory)
        connection.config_set("maxmemory-policy", before.policy)


@contextmanager
def _connected(store: Address) -> Iterator[Any]:
    try:
        with redis.Redis(store.host, store.port, socket_timeout=_PATIENCE) as connection:
            yield connection
    except redis.RedisError as error:
        raise UnavailableError(f"the Redis at {store} does not serve: {error}") from None
