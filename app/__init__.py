"""DistCache: hot keys of a key-value store, cached in the switches.

These names are the public Python interface; docs/client.md describes them.
"""

from distcache.clients.asynchronous import AsyncClient
from distcache.clients.blocking import Client
from distcache.clients.stats import Stats
from distcache.core.errors import (
    CommandError,
    ConfigError,
    DistCacheError,
    InvalidRequestError,
    OutcomeUnknownError,
    RequestTimeoutError,
    StoreError,
    UnavailableError,
)

__all__ = [
    "AsyncClient",
    "Client",
    "CommandError",
    "ConfigError",
    "DistCacheError",
    "InvalidRequestError",
    "OutcomeUnknownError",
    "RequestTimeoutError",
    "Stats",
    "StoreError",
    "UnavailableError",
]
