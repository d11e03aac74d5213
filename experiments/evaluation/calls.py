"""The testbed's control network, on which a call goes straight to an object in this process.

A thousand shims cannot each keep a Thrift connection to dozens of agents on one machine.
"""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from distcache.core.address import Address
from distcache.core.errors import DistCacheError
from distcache.core.protocol.services import Interface, Service
from distcache.core.runtime import rpc


class InProcessNetwork:
    """Implements rpc.Network. Calls take no time, and none is lost."""

    def __init__(self) -> None:
        self._handlers: dict[tuple[str, str], object] = {}
        self._failures: list[DistCacheError] = []

    def add(self, service: Service[Interface], address: str, handler: object) -> Interface:
        """Serve an address, and return a stub for it. The handler needs only the methods that get called."""
        self._handlers[service.name, address] = handler
        return rpc.Connection(self, service, address).stub()

    def raise_failure(self) -> None:
        """Raise the first error of any call. The controller ignores those, and a measurement must not."""
        if self._failures:
            raise self._failures[0]

    def channel(self, service: Service[Any], address: str) -> rpc.Channel:
        return _Channel(self._handlers[service.name, address], self._failures)

    @asynccontextmanager
    async def serving(
        self, service: Service[Interface], handler: Interface, address: Address
    ) -> AsyncIterator[None]:
        self.add(service, str(address), handler)
        try:
            yield
        finally:
            del self._handlers[service.name, str(address)]


class _Channel:
    def __init__(self, handler: object, failures: list[DistCacheError]) -> None:
        self._handler = handler
        self._failures = failures

    async def send(self, call: rpc.Call) -> Any:
        try:
            return await getattr(self._handler, call.method)(*call.arguments)
        except DistCacheError as error:
            self._failures.append(error)
            raise

    def close(self) -> None:
        pass
