"""Copies one batch of an import's keys, and accounts for each of them."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from redis import exceptions

from distcache.clients.asynchronous import AsyncClient
from distcache.clients.importing.progress import KeyCounts
from distcache.clients.importing.source import Source
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.protocol import wire

# Replies count against the source's `maxmemory`, so asking for much at once makes it evict keys.
_BYTES_AT_ONCE = 64 << 10
# What `PTTL` says of a key without an expiry, and of one that does not exist.
_PERSISTENT, _MISSING = -1, -2

T = TypeVar("T")


async def copy_keys(
    source: Source, cache: AsyncClient, keys: Sequence[bytes], overwrite: bool, counts: KeyCounts
) -> None:
    """Copy these keys with their expiry, and add what became of each to `counts`."""

    async def write(key: bytes, value: bytes, expiry: float | None) -> None:
        # A lifetime holds even if this machine's clock differs from the stores'. A date would not.
        lifetime = None if expiry is None else round((expiry - time.monotonic()) * 1000)
        if lifetime is not None and lifetime <= 0:
            counts.expired += 1
        elif await cache.set(key, value, px=lifetime, nx=not overwrite):
            counts.copied += 1
        else:
            counts.kept += 1

    entries = []
    for group in _groups(await _importable(source, keys, counts)):
        asked = time.monotonic()
        for key, value, lifetime in await _ask(source, group, ("GET", "PTTL")):
            if _is_unreadable(key, (value, lifetime), counts):
                continue
            if value is None or lifetime == _MISSING:
                counts.expired += 1
            else:
                entries.append((key, value, None if lifetime == _PERSISTENT else asked + lifetime / 1000))
    await _all(write(*entry) for entry in entries)


async def has_first_keys(source: Source, cache: AsyncClient) -> bool:
    """Return whether DistCache has the keys with which an import of this source begins.

    If not, it has lost what an earlier run copied, or is another DistCache at the same address.
    """
    cursor = 0
    while True:
        cursor, keys = await source.scan(cursor)
        sample = await _importable(source, keys, KeyCounts())
        if sample or not cursor:
            break
    found = await _all(cache.exists(key) for key in sample)
    missing = [key for key, exists in zip(sample, found, strict=True) if not exists]
    # A key may have expired in both meanwhile.
    return not await _importable(source, missing, KeyCounts())


async def _importable(source: Source, keys: Sequence[bytes], counts: KeyCounts) -> dict[bytes, int]:
    """Return the length of each key's value that DistCache can take, and count the other keys."""
    ordinary = [key for key in keys if not key.startswith(wire.RESERVED_PREFIX)]
    counts.reserved += len(keys) - len(ordinary)
    lengths = {}
    for key, kind, length in await _ask(source, ordinary, ("TYPE", "STRLEN")):
        if kind == b"none":
            counts.expired += 1
        elif isinstance(kind, bytes) and kind != b"string":
            counts.other_types += 1
        elif _is_unreadable(key, (kind, length), counts):
            continue
        # The value is not fetched to be measured: untouched zeros stand in for it, and cost no memory.
        elif reason := wire.validation_error(key, bytes(length)):
            counts.refused += 1
            counts.explain(key, reason)
        else:
            lengths[key] = length
    return lengths


def _is_unreadable(key: bytes, replies: Iterable[Any], counts: KeyCounts) -> bool:
    """Return whether the source refuses this key alone, and count it. Raise any other error."""
    for reply in replies:
        if isinstance(reply, exceptions.NoPermissionError | exceptions.AskError):
            denied = isinstance(reply, exceptions.NoPermissionError)
            counts.unreadable += 1
            counts.explain(key, str(reply) if denied else "it lies on a master that does not have its slot")
            return True
        if isinstance(reply, exceptions.ResponseError):
            raise reply
    return False


async def _ask(source: Source, keys: Sequence[bytes], commands: tuple[str, str]) -> Iterator[Any]:
    """Return each key with its replies to the two commands."""
    replies = await source.pipeline([(command, key) for key in keys for command in commands])
    return zip(keys, replies[::2], replies[1::2], strict=True)


def _groups(lengths: dict[bytes, int]) -> Iterator[list[bytes]]:
    """Split keys into groups whose values are small enough to fetch together."""
    group, size = list[bytes](), 0
    for key, length in lengths.items():
        if group and size + length > _BYTES_AT_ONCE:
            yield group
            group, size = [], 0
        group.append(key)
        size += length
    yield group


async def _all(requests: Iterable[Awaitable[T]]) -> list[T]:
    """Return the results of requests to DistCache. Let all of them end before one's error is raised."""
    results = []
    for ending in await asyncio.gather(*requests, return_exceptions=True):
        if isinstance(ending, DistCacheError):
            raise UnavailableError(f"{ending}; the same command goes on from here")
        if isinstance(ending, BaseException):
            raise ending
        results.append(ending)
    return results
