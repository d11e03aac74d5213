"""DistCache: hot keys of a key-value store, cached in the switches.

These names are the public Python interface; docs/client.md describes them.
"""

import importlib
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from distcache.clients.asynchronous import AsyncClient
    from distcache.clients.blocking import Client
    from distcache.clients.stats import Stats
else:
    # Every daemon and command imports this package, and few need a client.
    _MODULES = {"AsyncClient": "asynchronous", "Client": "blocking", "Stats": "stats"}

    def __getattr__(name):
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"distcache.clients.{_MODULES[name]}"), name)
        return globals()[name]

    def __dir__():
        return sorted({*globals(), *_MODULES})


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
