"""Hands buckets over to their heirs, one stage at a time as the controller says.

Copying sends every key while writes go on, and then those that were written meanwhile. Once sealed, the
shim serves the buckets no more and sends the rest. The controller then gives them to the heirs, and
cleaning deletes them here. Every step is safe to repeat, so a crash only starts a stage again.
"""

from __future__ import annotations

import asyncio
import dataclasses
from collections.abc import AsyncIterator, Callable, Sequence

from distcache.core import daemon, wire
from distcache.core.errors import DistCacheError
from distcache.core.keys import digest_of, server_bucket
from distcache.core.messages import Handover, Heir, Stage
from distcache.core.rpc import Network, Peer
from distcache.servers.shim import Shim
from distcache.servers.store import PARCEL_BYTES, PARCEL_KEYS, Store

PAUSE_SECONDS = 0.05


def bucket_of(key: bytes) -> int | None:
    """None for the record of a client's last write, which every heir needs."""
    return None if key.startswith(wire.RESERVED_PREFIX) else server_bucket(digest_of(key))


class Mover:
    def __init__(self, shim: Shim, store: Store, network: Network, flush: Callable[[], None]) -> None:
        # The `since` of the last stage that is finished.
        self.done = 0
        self.complaints = daemon.Complaints("handover")
        self._shim = shim
        self._store = store
        self._network = network
        self._flush = flush
        self._copied: list[list[int]] = []

    async def run(self, handover: Handover) -> None:
        """One stage. It goes on sending what changes until it is cancelled."""
        peers = [(heir, self._network.peer("Shim", heir.shim)) for heir in handover.heirs]
        try:
            while self.done != handover.since or handover.stage == Stage.COPYING:
                try:
                    if await self._step(handover, peers):
                        self.done = handover.since
                    self.complaints.note("")
                except DistCacheError as error:
                    self.complaints.note(error)
                await asyncio.sleep(PAUSE_SECONDS)
        finally:
            for _, peer in peers:
                peer.close()

    async def _step(self, handover: Handover, peers: list[tuple[Heir, Peer]]) -> bool:
        buckets = [heir.buckets for heir in handover.heirs]
        leaving = frozenset().union(*buckets)
        if handover.stage == Stage.CLEANING:
            async for keys in self._scan():
                await self._store.remove([key for key in keys if bucket_of(key) in leaving])
            return True
        if self._copied != buckets:
            async for keys in self._scan():
                await self._send(
                    [key for key in keys if bucket_of(key) in leaving or bucket_of(key) is None], peers
                )
            self._copied = buckets
        # With no copy in a switch, no write is waiting for one: all are ahead of the next parcel.
        uncached = self._shim.uncache(leaving)
        self._flush()
        enough = PARCEL_KEYS if handover.stage == Stage.COPYING else 1
        while await self._send([], peers) >= enough:
            pass
        return uncached

    async def _scan(self) -> AsyncIterator[list[bytes]]:
        """A lost store fails the scan, whose cursor would mean nothing after a restart."""
        cursor, connection = 0, self._shim.store_connections
        while True:
            cursor, keys = await self._store.scan(cursor)
            if connection != self._shim.store_connections:
                raise DistCacheError("the store was lost during a scan")
            yield keys
            if cursor == 0:
                return

    async def _send(self, keys: Sequence[bytes], peers: list[tuple[Heir, Peer]]) -> int:
        """How many keys it sent. A parcel that is full by size counts as a full one."""
        parcel = await self._store.pack(self._shim.name, keys)
        if parcel.items:
            placed = [(bucket_of(item.key), item) for item in parcel.items]
            for heir, peer in peers:
                wanted = {None, *heir.buckets}
                if items := [item for bucket, item in placed if bucket in wanted]:
                    await peer.call("inherit", dataclasses.replace(parcel, items=items))
            await self._store.delivered()
        is_full = sum(len(item.value or b"") for item in parcel.items) >= PARCEL_BYTES
        return PARCEL_KEYS if is_full else len(parcel.items)
