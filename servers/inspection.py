"""What an operator can ask a shim about its keys, and dropping them from the switches."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from distcache.core.errors import StoreError, UnavailableError
from distcache.core.protocol import slots
from distcache.core.protocol.messages import EvictionReason, KeyFacts, KeyName
from distcache.core.protocol.wire import Status
from distcache.core.runtime import daemon
from distcache.servers.shim import Shim
from distcache.servers.stores.base import StoreResult

# This is below a caller's timeout.
TIMEOUT = 4.0


class Inspector:
    """Serves `distcache explain`, `top` and `drop`. `flush` sends what the shim has in its outbox."""

    def __init__(self, shim: Shim, flush: Callable[[], None]) -> None:
        self._shim = shim
        self._flush = flush

    def names(self, digests: list[bytes]) -> list[KeyName]:
        directory, found = self._shim.coherence.directory, []
        for digest in digests:
            for part, owner in enumerate([digest, *slots.part_digests(digest[:16])]):
                if owner in directory and (key := directory[owner].key) is not None:
                    found.append(KeyName(digest, key, part))
                    break
        return found

    async def describe(self, key: bytes) -> KeyFacts:
        coherence, digest, results = (
            self._shim.coherence,
            self._shim.digest_of(key),
            asyncio.Queue[StoreResult](),
        )
        self._shim.look_up(key, results.put_nowait)
        self._flush()
        status, value, lifetime = await results.get()
        if status > Status.ABSENT:
            raise StoreError(value.decode(errors="replace"))
        cached = coherence.directory.get(digest)
        return KeyFacts(
            len(value) if status == Status.OK else None,
            lifetime,
            valid=cached is not None and cached.is_served,
            no_cache=digest in coherence.no_cache,
        )

    async def drop(self, key: bytes) -> int:
        """Evict a key's copies, and return how many there were once none of them is left."""
        coherence = self._shim.coherence
        if (cached := coherence.directory.get(self._shim.digest_of(key))) is None:
            await self._wait_until(lambda: True)
            return 0
        holders = set(cached.holders)
        coherence.evict(cached, holders, EvictionReason.DROPPED)
        # A purge replaces the whole directory.
        await self._wait_until(
            lambda: self._shim.coherence is not coherence or holders.isdisjoint(cached.holders)
        )
        return len(holders)

    async def drop_all(self) -> int:
        count = self._shim.coherence.holder_count
        self._shim.purge_caches("the switches are being emptied", daemon.now())
        await self._wait_until(lambda: True)
        return count

    async def _wait_until(self, is_gone: Callable[[], bool]) -> None:
        """Wait until the condition holds and no purge is pending, which could hide a copy."""
        self._flush()
        deadline = daemon.now() + TIMEOUT
        while self._shim.purges.pending or not is_gone():
            if daemon.now() > deadline:
                raise UnavailableError(f"an agent does not answer {self._shim.name}, which keeps trying")
            await asyncio.sleep(0.01)
