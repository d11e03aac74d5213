"""Feeds events to a Shim and carries out what it asks for. It owns no task, socket or clock.

The shim's daemon runs this on the event loop, and the evaluation runs it in steps of its own clock. So all
that the coherence protocol needs of the store and the agents belongs here, and not in either of them.
"""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence

from distcache.core.protocol.messages import CacheId, DirectoryEntry, KeyName, KeyRate, ShimConfig
from distcache.core.protocol.services import AgentService
from distcache.servers.inspection import Inspector
from distcache.servers.shim import Shim
from distcache.servers.stores.base import Command, StoreResult
from distcache.servers.usage import MAX_REPORTED

log = logging.getLogger(__name__)


class ShimRunner(ABC):
    """The part of ShimService that serves requests and caches. A subclass supplies the I/O.

    `send` returns how many datagrams it could not send, and `clock` the time in seconds.
    """

    def __init__(self, shim: Shim, send: Callable[[list[bytes]], int], clock: Callable[[], float]) -> None:
        self._shim = shim
        self._send = send
        self._clock = clock
        self._inspector = Inspector(shim, self._changed)

    @abstractmethod
    def _changed(self) -> None:
        """Have `flush` called, at once or soon, and take note of `wake_at`. It follows every event."""

    @abstractmethod
    def _submit(self, batch: list[Command]) -> None:
        """Send commands to the store, whose results go to `stored`."""

    @abstractmethod
    def _schedule_calls(self, caches: set[CacheId]) -> None:
        """Have `call_agent` run for each of these caches. The set is cleared afterwards."""

    # Calls from the controller and the agents.

    async def configure(self, config: ShimConfig) -> None:
        self._shim.check(config)
        if config != self._shim.config:
            self._reconfigure(config)
            self._changed()

    def _reconfigure(self, config: ShimConfig) -> None:
        """Put a new configuration in force."""
        earlier = self._shim.config
        self._shim.configure(config, self._clock())
        if earlier is None or earlier.coherence != config.coherence:
            log.info(
                "the coherence protocol is %s; writes wait until the caches are purged", config.coherence
            )

    async def names(self, digests: list[bytes]) -> list[KeyName]:
        return self._inspector.names(digests)

    async def write_report(self) -> list[KeyRate]:
        return self._shim.usage.report(self._clock())

    async def set_no_cache(self, digests: list[bytes]) -> None:
        self._shim.coherence.set_no_cache(digests[:MAX_REPORTED])
        self._changed()

    async def register(
        self, cache: CacheId, width: int, entries: list[DirectoryEntry], can_replace: bool
    ) -> list[DirectoryEntry]:
        declined = self._shim.register(cache, width, entries, can_replace)
        self._changed()
        return declined

    async def unregister(self, cache: CacheId, entries: list[DirectoryEntry]) -> None:
        self._shim.unregister(cache, entries, self._clock())
        self._changed()

    async def directory_of(self, cache: CacheId) -> list[DirectoryEntry]:
        return self._shim.coherence.directory_of(cache)

    # Events from the fabric, the store and the clock.

    def receive(self, datagrams: Sequence[bytes]) -> None:
        now = self._clock()
        self._shim.out.counters["datagrams"] += len(datagrams)
        for datagram in datagrams:
            self._shim.receive(datagram, now)
        self._changed()

    def stored(self, results: Iterable[tuple[Command, StoreResult]]) -> None:
        now = self._clock()
        for command, result in results:
            self._shim.stored(command, result, now)
        self._changed()

    def store_connected(self) -> None:
        self._shim.store_connected()

    @property
    def wake_at(self) -> float:
        """When to call `tick`. It is infinite while the shim has no timer."""
        return self._shim.wake_at

    def tick(self, now: float) -> None:
        """Act on the timers that are due. It is safe to call early."""
        self._shim.tick(now)
        self._changed()

    # Output.

    def flush(self) -> None:
        """Empty the shim's outbox."""
        out = self._shim.out
        if self._shim.calls.waiting:
            self._shim.calls.advance(self._clock())
        if out.datagrams:
            datagrams, out.datagrams = out.datagrams, []
            if unsent := self._send(datagrams):
                out.counters["unsent"] += unsent
        if out.commands or self._shim.coherence.unsent_fills:
            self._submit(self._shim.take_commands(self._clock()))
        if out.calls:
            self._schedule_calls(out.calls)
            out.calls.clear()

    async def call_agent(self, cache: CacheId, agent: AgentService) -> None:
        """Have a cache's agent carry out its pending purge and evictions. They stay pending if it fails."""
        shim = self._shim
        if (purge := shim.purges.pending.get(cache)) is not None:
            await agent.purge(shim.name)
            shim.purges.confirm(cache, purge)
        for reason, entries in shim.coherence.evictions(cache).items():
            await agent.evict(entries, reason)
            await self.unregister(cache, entries)
