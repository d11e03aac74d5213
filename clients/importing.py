"""Copies the string keys of a Redis into DistCache. Each step is recorded, so that a later run can go on."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import redis.asyncio as redis
from redis.exceptions import RedisError

from distcache.clients.asynchronous import AsyncClient
from distcache.core import files, wire
from distcache.core.errors import ConfigError, DistCacheError, UnavailableError
from distcache.core.keys import key_text

FORMAT_VERSION = 1
BATCH = 200
MAX_LISTED = 100
_PATIENCE = 30.0


@dataclass
class Progress:
    # The Redis's run and database, and the service. A cursor means nothing to any other.
    job: str
    cursor: int = 0
    copied: int = 0
    # DistCache had them already.
    kept: int = 0
    other_types: int = 0
    refused: int = 0
    reasons: list[str] = field(default_factory=list)

    @property
    def seen(self) -> int:
        return self.copied + self.kept + self.other_types + self.refused


async def copy(
    url: str, service: str, record: Path, overwrite: bool, tell: Callable[[Progress, int], None]
) -> Progress:
    """`tell` is also given the number of keys in all. The record is deleted at the end."""
    try:
        source: Any = redis.from_url(url, socket_timeout=_PATIENCE, protocol=2)
    except ValueError as error:
        raise ConfigError(f"the Redis URL will not do: {error}") from None
    try:
        async with source, AsyncClient(service, timeout=_PATIENCE) as cache:
            progress, total = _resumed(record, await _job(source, service, overwrite)), await source.dbsize()
            while True:
                tell(progress, total)
                progress.cursor, keys = await source.scan(progress.cursor, count=BATCH)
                await _copy(source, cache, keys, overwrite, progress)
                if not progress.cursor:
                    break
                files.save_state(record, FORMAT_VERSION, asdict(progress))
            if await _job(source, service, overwrite) != progress.job:
                raise UnavailableError(
                    "the Redis has restarted meanwhile, so keys may be missing; import again"
                )
    except RedisError as error:
        raise UnavailableError(
            f"cannot read the Redis: {error}; the same command goes on from here"
        ) from None
    await asyncio.to_thread(record.unlink, missing_ok=True)
    return progress


async def _job(source: Any, service: str, overwrite: bool) -> str:
    database = source.connection_pool.connection_kwargs.get("db", 0)
    return f"{(await source.info('server'))['run_id']}/{database} to {service}, overwrite: {overwrite}"


def _resumed(record: Path, job: str) -> Progress:
    try:
        earlier = Progress(**files.load_state(record, FORMAT_VERSION) or {"job": job})
    except TypeError:
        raise files.damaged(record) from None
    return earlier if earlier.job == job else Progress(job)


async def _copy(
    source: Any, cache: AsyncClient, keys: list[bytes], overwrite: bool, progress: Progress
) -> None:
    keys = [key for key in keys if not key.startswith(wire.RESERVED_PREFIX)]
    # One transaction, so that a value and its lifetime belong together.
    pipeline = source.pipeline()
    for key in keys:
        pipeline.strlen(key).getrange(key, 0, wire.MAX_VALUE).pttl(key)
    now = time.time_ns() // 1_000_000
    replies = await pipeline.execute(raise_on_error=False)

    async def one(key: bytes, length: int | RedisError, value: bytes, lifetime: int) -> None:
        if isinstance(length, RedisError):
            if "WRONGTYPE" not in str(length):
                raise length
            progress.other_types += 1
        elif objection := wire.objection(key, value):
            progress.refused += 1
            reason = objection.replace(f"has {wire.MAX_VALUE + 1} ", f"has {length} ")
            progress.reasons += [f"{key_text(key[:100])}: {reason}"][: MAX_LISTED - len(progress.reasons)]
        elif lifetime != -2:
            stored = await cache.set(
                key, value, pxat=None if lifetime < 0 else now + lifetime, nx=not overwrite
            )
            progress.copied += stored
            progress.kept += not stored

    endings = await asyncio.gather(
        *(one(key, *replies[3 * n : 3 * n + 3]) for n, key in enumerate(keys)), return_exceptions=True
    )
    for ending in endings:
        if isinstance(ending, DistCacheError):
            raise UnavailableError(f"{ending}; the same command goes on from here")
        if ending is not None:
            raise ending
