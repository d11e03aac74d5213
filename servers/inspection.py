"""What an operator can ask a shim about its keys, and dropping them from the switches."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from distcache.core.errors import StoreError, UnavailableError
from distcache.core.protocol import slots
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.messages import EvictionReason, KeyFacts, KeyName
from distcache.core.protocol.wire import Status
from distcache.core.runtime import daemon
from distcache.servers.shim import Shim
from distcache.servers.stores.base import Fill, StoreResult

# Below a caller's deadline.
TIMEOUT = 4.0


class Inspector:
    def __init__(self, shim: Shim, flush: Callable[[], None]) -> None:
        self._shim = shim
        self._flush = flush

    def names(self, digests: list[bytes]) -> list[KeyName]:
        held, found = self._shim.coherence.held, []
        for digest in digests:
            for part, owner in enumerate([digest, *slots.part_digests(digest[:16])]):
                if owner in held and (key := held[owner].key) is not None:
                    found.append(KeyName(digest, key, part))
                    break
        return found

    async def describe(self, key: bytes) -> KeyFacts:
        shim, probe, answers = self._shim, Fill(digest_of(key), key), asyncio.Queue[StoreResult]()
        shim.probes[id(probe)] = answers.put_nowait
        shim.out.commands.append(probe)
        self._flush()
        status, value, lifetime = await answers.get()
        if status > Status.ABSENT:
            raise StoreError(value.decode(errors="replace"))
        copies = shim.coherence.held.get(probe.digest)
        return KeyFacts(
            len(value) if status == Status.OK else None,
            lifetime,
            valid=copies is not None and copies.may_be_valid and not copies.invalidating,
            no_cache=probe.digest in shim.coherence.no_cache,
        )

    async def drop(self, key: bytes) -> int:
        """Returns how many copies there were, once none of them is left."""
        coherence = self._shim.coherence
        copies = coherence.held.get(digest_of(key))
        holders = set(copies.holders if copies else ())
        if copies is not None:
            coherence.dismiss(copies, holders, EvictionReason.DROPPED)
        await self._until(
            lambda: (
                copies is None
                or coherence.held.get(copies.digest) is not copies
                or not holders & copies.holders.keys()
            )
        )
        return len(holders)

    async def drop_all(self) -> int:
        count = self._shim.coherence.holders
        self._shim.start_afresh("the switches are being emptied", daemon.now())
        await self._until(lambda: True)
        return count

    async def _until(self, is_gone: Callable[[], bool]) -> None:
        """And until no cache can hold a copy unknown to us."""
        self._flush()
        deadline = daemon.now() + TIMEOUT
        while self._shim.unswept or not is_gone():
            if daemon.now() > deadline:
                raise UnavailableError(f"an agent does not answer {self._shim.name}, which keeps trying")
            await asyncio.sleep(0.01)
