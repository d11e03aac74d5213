"""Finds out in which buckets a store holds keys, for when nothing else says where the keys lie."""

from __future__ import annotations

import asyncio
from contextlib import suppress

from distcache.core.errors import StoreError
from distcache.core.protocol.keys import key_text
from distcache.core.protocol.messages import ShimConfig, ShimPlacement
from distcache.servers.jobs import BackgroundJob
from distcache.servers.shim import Shim
from distcache.servers.stores import records
from distcache.servers.stores.base import Store

# Keys come in no order of buckets, so a wrong placement shows within the first few.
SAMPLE_KEYS = 1000
RECHECK_SECONDS = 2.0


class PlacementScan:
    """Answers a controller that has no state, and checks the placement that it then gives this shim."""

    def __init__(self, shim: Shim, store: Store, job: BackgroundJob[list[int]]) -> None:
        # It is set while the store holds keys that no request can reach.
        self.warning = ""
        self._shim = shim
        self._store = store
        self._job = job

    async def placement(self, hash_tags: bool) -> ShimPlacement:
        occupied = [] if self._shim.config else await self._job.result(lambda: self._occupied(hash_tags))
        return ShimPlacement(self._shim.config, occupied)

    async def check_first_configuration(self) -> None:
        """Warn for as long as the store holds keys in buckets that the shim was not given."""
        while True:
            with suppress(StoreError):
                if (stray := await self._stray_key()) is None:
                    self.warning = ""
                    return
                self.warning = (
                    f"its store holds keys that no request can reach, such as {key_text(stray[:40])}; "
                    "see 'A controller has lost its state' in the runbook"
                )
            await asyncio.sleep(RECHECK_SECONDS)

    async def _occupied(self, hash_tags: bool) -> list[int]:
        found: set[int | None] = set()
        async for keys in self._store.scan():
            found.update(records.bucket_of(key, hash_tags) for key in keys)
        return sorted(bucket for bucket in found if bucket is not None)

    async def _stray_key(self) -> bytes | None:
        seen = 0
        async for keys in self._store.scan():
            assert self._shim.config is not None
            expected = {None, *_buckets_with_keys(self._shim.config)}
            for key in keys:
                # A scan may name a key that is gone.
                if (
                    self._shim.bucket_of(key) not in expected
                    and (await self._store.read([key]))[0].value is not None
                ):
                    return key
            if (seen := seen + len(keys)) >= SAMPLE_KEYS:
                break
        return None


def _buckets_with_keys(config: ShimConfig) -> list[int]:
    moving = [each.buckets for each in config.incoming] + [each.buckets for each in config.cancelled]
    moving += [each.buckets for each in config.migration.targets] if config.migration else []
    return [*config.buckets, *(bucket for buckets in moving for bucket in buckets)]
