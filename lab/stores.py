"""Checks that the external stores of a lab's topology answer, and configures the stores that the lab runs.

redis-py is imported on first use, because it is slow to load and most starts of a lab do not need it.
"""

from __future__ import annotations

import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import psutil

from distcache.core import urls
from distcache.core.address import Address
from distcache.core.errors import ConfigError, StoreKind, UnavailableError
from distcache.core.protocol.wire import is_record
from distcache.core.topology import Host, StoreSettings

if TYPE_CHECKING:
    import redis

_TIMEOUT = 10.0
# Memcached's `cache_memlimit` takes no less.
_LEAST_MEMCACHED_MEGABYTES = 8


def require_reachable(server: Host) -> None:
    """Fail at once if the server's `store` does not answer. Its shim would go on trying."""
    import redis

    url = str(server.store)
    with _failing_as(f"cannot use {urls.redacted(url)}, the store of {server.name}", "or correct `store`"):
        if urls.store_kind(url) is StoreKind.MEMCACHED:
            _memcached_command(urls.memcached_address(url), "version", "VERSION")
        else:
            with _redis(url) as store, suppress(redis.exceptions.NoPermissionError, redis.BusyLoadingError):
                store.ping()


def has_keys(server: Host) -> bool:
    """Return whether the server's `store` holds anything."""
    require_reachable(server)
    url = str(server.store)
    with _failing_as(f"cannot look into the store of {server.name}", "or correct `store`"):
        if urls.store_kind(url) is StoreKind.MEMCACHED:
            return "STAT curr_items 0" not in _memcached_command(urls.memcached_address(url), "stats", "END")
        with _redis(url) as store:
            return any(not is_record(key) for key in store.scan_iter(count=1000))


def configure(server: str, url: str, settings: StoreSettings) -> None:
    """Give a running store these settings. It keeps its keys."""
    with _failing_as(f"cannot configure the store of {server}", "and run `distcache lab up` again"):
        if urls.store_kind(url) is StoreKind.MEMCACHED:
            _configure_memcached(urls.memcached_address(url), settings)
            return
        with _redis(url) as store:
            # Otherwise the old policy could evict keys to meet the new limit.
            store.config_set("maxmemory-policy", "noeviction")
            for name, value in settings.redis_config().items():
                store.config_set(name, value)


def memcached_megabytes(settings: StoreSettings) -> int:
    """Return Memcached's limit. It always has one, and takes memory only as it needs it."""
    megabytes: int = (settings.maxmemory or psutil.virtual_memory().total) >> 20
    return megabytes


def require_memcached_support(settings: StoreSettings) -> None:
    if settings.maxmemory_policy not in ("noeviction", "allkeys-lru"):
        raise ConfigError(
            f"Memcached has no maxmemory_policy {settings.maxmemory_policy}; write noeviction or allkeys-lru"
        )
    if memcached_megabytes(settings) < _LEAST_MEMCACHED_MEGABYTES:
        raise ConfigError(f"Memcached needs a maxmemory of at least {_LEAST_MEMCACHED_MEGABYTES}mb; raise it")


def _configure_memcached(address: Address, settings: StoreSettings) -> None:
    evicts = "STAT evictions on" in _memcached_command(address, "stats settings", "END")
    if evicts != settings.evicts:
        raise ConfigError(
            "a running Memcached cannot change its maxmemory_policy; "
            f"keep {'allkeys-lru' if evicts else 'noeviction'}, "
            "or run `distcache lab down` first, which loses its keys"
        )
    _memcached_command(address, f"cache_memlimit {memcached_megabytes(settings)}", "OK")


def _memcached_command(address: Address, command: str, last: str) -> list[str]:
    """Send a command, and return the STAT lines of its reply. The next line must start with `last`."""
    with socket.create_connection(address, _TIMEOUT) as connection, connection.makefile("rb") as answer:
        connection.sendall(f"{command}\r\n".encode())
        lines = []
        while (line := answer.readline(4096).decode(errors="replace").strip()).startswith("STAT "):
            lines.append(line)
    if not line.startswith(last):
        raise ConnectionError(f"it answers `{command}` with {line[:80]!r}, unlike a Memcached")
    return lines


def _redis(url: str) -> redis.Redis:
    import redis

    from distcache.servers.stores.redis_endpoint import direct_url

    return redis.Redis.from_url(
        direct_url(url), socket_timeout=_TIMEOUT, socket_connect_timeout=_TIMEOUT, protocol=2
    )


@contextmanager
def _failing_as(what: str, remedy: str) -> Iterator[None]:
    import redis

    try:
        yield
    except (redis.RedisError, OSError) as error:
        raise UnavailableError(f"{what}: {str(error).rstrip('.')}; see that it runs, {remedy}") from None
