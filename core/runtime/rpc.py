"""Typed stubs for the services of core/protocol/services.py, over any network.

    health = await rpc.stub(network, SHIM, address).health()

A call raises RefusedError if the daemon declines it. It raises UnavailableError if no answer comes, and may
then have taken effect, or still do so later.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager, closing
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, cast

from distcache.core.address import Address
from distcache.core.errors import DistCacheError
from distcache.core.protocol.services import Interface, Service
from distcache.core.runtime import daemon

T = TypeVar("T")
TIMEOUT = 5.0
# How long `Connection.wait_for_work` keeps a connection that has no call.
LINGER_SECONDS = 5.0


class Call(NamedTuple):
    """One call, as a stub hands it to the network. The method has its name in the interface."""

    method: str
    arguments: tuple[Any, ...]
    timeout: float


class Channel(Protocol):
    """Carries calls to one daemon, one at a time. It connects when it has to."""

    async def send(self, call: Call) -> Any: ...

    def close(self) -> None: ...


class Network(Protocol):
    """How a daemon reaches the others: over TCP, or in a simulation."""

    def channel(self, service: Service[Any], address: str) -> Channel: ...

    def serving(
        self, service: Service[Interface], handler: Interface, address: Address
    ) -> AbstractAsyncContextManager[None]:
        """Serve calls during the block. A DistCacheError from the handler reaches the caller as a refusal."""


class Connection(Generic[Interface]):
    """A connection to one daemon that is kept between calls. Leaving its block closes it."""

    def __init__(self, network: Network, service: Service[Interface], address: str) -> None:
        self._channel = network.channel(service, address)

    def stub(self, timeout: float = TIMEOUT) -> Interface:
        """Return a stub whose calls use this connection, and each wait so many seconds for their answer."""
        return cast(Interface, _Stub(self._channel.send, timeout))

    async def wait_for_work(self, work: asyncio.Event) -> None:
        """Wait for the event and clear it. If that takes long, hang up meanwhile; the next call connects."""
        timer = asyncio.get_running_loop().call_later(LINGER_SECONDS, self.close)
        try:
            await daemon.wait(work, None)
        finally:
            timer.cancel()

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Connection[Interface]:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def stub(
    network: Network, service: Service[Interface], address: str | None, timeout: float = TIMEOUT
) -> Interface:
    """Return a stub that connects for each call, and so needs no closing."""

    async def send(call: Call) -> Any:
        with closing(network.channel(service, str(address))) as channel:
            return await channel.send(call)

    return cast(Interface, _Stub(send, timeout))


async def or_none(call: Awaitable[T]) -> T | None:
    """Return a call's result, or None if it fails. Use it where the health check reports the cause."""
    try:
        return await call
    except DistCacheError:
        return None


async def gather_or_none(calls: Iterable[Awaitable[T]]) -> list[T | None]:
    """Make the calls side by side, and return for each what `or_none` would."""
    results = await asyncio.gather(*calls, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException) and not isinstance(result, DistCacheError):
            raise result
    return [None if isinstance(result, BaseException) else result for result in results]


class _Stub:
    def __init__(self, send: Callable[[Call], Awaitable[Any]], timeout: float) -> None:
        self._send = send
        self._timeout = timeout

    def __getattr__(self, method: str) -> Callable[..., Awaitable[Any]]:
        return lambda *arguments: self._send(Call(method, arguments, self._timeout))
