"""Notices when a cached key changes by other hands: eviction, a flush, or a write behind the shim's back.

A connection of its own reads each key shortly after the shim has filled it, with CLIENT TRACKING on. Redis
then reports the key's next change, and the key is read again. If it differs from the last fill, its copies
are out of date. A key that the shim keeps writing is never read here, since each fill is check enough.
"""

from __future__ import annotations

import asyncio
import itertools
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from distcache.core.protocol import wire
from distcache.core.protocol.wire import Status
from distcache.core.runtime import daemon
from distcache.servers.stores.base import RECONNECT_SECONDS, StoreResult
from distcache.servers.stores.redis_connection import LOST, Connection, Failure
from distcache.servers.stores.redis_endpoint import Endpoint

# A key is read this long after its fill or its report, so that the shim's own write and fill have passed.
DELAY_SECONDS = 0.01
# Hits never reach Redis, whose LRU would evict the hottest keys first. So they are touched this often. That
# is also how often they are read if Redis refuses CLIENT TRACKING.
TOUCH_SECONDS = 0.5
# The store is asked for its eviction policy this often.
_POLICY_SECONDS = 5.0
# Two readings of one expiry time may differ by this much.
_EXPIRY_SLACK = 0.05
_KEYS_AT_ONCE = 512


class _Seen(NamedTuple):
    value: bytes | None
    # By the event loop's clock.
    expiry: float


class ChangeTracker:
    """Is told of each fill's result, and reports the keys that Redis has otherwise since."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._is_running = False
        self._filled: dict[bytes, _Seen] = {}
        # When to read each key, the earliest first.
        self._due: dict[bytes, float] = {}
        self._has_work = asyncio.Event()
        self._has_filled = asyncio.Event()
        self._log = daemon.DeduplicatedLog("tracking")

    def note_write(self, key: bytes) -> None:
        """Leave a key that the shim is writing to the fill that follows, however long a slow store takes."""
        self._filled.pop(key, None)
        self._due.pop(key, None)

    def note_fill(self, key: bytes, result: StoreResult) -> None:
        if not self._is_running:
            return
        self._due.pop(key, None)
        if result.status > Status.ABSENT or len(result.value) > wire.MAX_WIDTH:
            self._filled.pop(key, None)
        else:
            self._filled[key] = _seen(result.value if result.status == Status.OK else None, result.lifetime)
            self._has_filled.set()
            self._schedule([key])

    async def run(
        self, cached: Callable[[], Collection[bytes]], changed: Callable[[list[bytes]], None]
    ) -> None:
        self._is_running = True
        while True:
            try:
                async with self._endpoint.connected() as connection:
                    await connection.require("HELLO", 3)
                    connection.on_invalidation = self._invalidated
                    (reply,) = await connection.ask([("CLIENT", "TRACKING", "ON")])
                    refusal = reply.reason if isinstance(reply, Failure) else ""
                    self._log.note(
                        refusal and f"cached keys are polled every {TOUCH_SECONDS} s, as {refusal}"
                    )
                    self._invalidated(None)
                    await daemon.together(
                        connection.until_lost(),
                        self._read_due_keys(connection, changed),
                        self._keep_keys_warm(connection, cached, is_polling=bool(refusal)),
                    )
            except LOST:
                # The shim's own connection reports a Redis that does not answer.
                await asyncio.sleep(RECONNECT_SECONDS)

    def _invalidated(self, keys: list[bytes] | None) -> None:
        """Take Redis's report of these keys, or of all."""
        self._schedule(self._filled if keys is None else self._filled.keys() & keys)

    def _schedule(self, keys: Collection[bytes]) -> None:
        if keys and not self._due:
            self._has_work.set()
        due = daemon.now() + DELAY_SECONDS
        for key in keys:
            self._due.setdefault(key, due)

    async def _read_due_keys(self, connection: Connection, changed: Callable[[list[bytes]], None]) -> None:
        while True:
            now, first = daemon.now(), [*itertools.islice(self._due.items(), _KEYS_AT_ONCE)]
            if not (keys := [key for key, due in first if due <= now]):
                await (asyncio.sleep(DELAY_SECONDS) if first else daemon.wait(self._has_work, None))
                continue
            before = [self._filled.get(key) for key in keys]
            for key in keys:
                del self._due[key]
            replies = await connection.ask([(name, key) for key in keys for name in (b"GET", b"PTTL")])
            readings = zip(keys, before, replies[::2], replies[1::2], strict=True)
            # A key that has been filled meanwhile is due again anyway.
            if stale := [
                k for k, was, *reading in readings if was is self._filled.get(k) and _differs(was, *reading)
            ]:
                changed(stale)

    async def _keep_keys_warm(
        self, connection: Connection, cached: Callable[[], Collection[bytes]], is_polling: bool
    ) -> None:
        evicts, policy_due = False, 0.0
        while True:
            if not self._filled:
                await daemon.wait(self._has_filled, None)
            await asyncio.sleep(TOUCH_SECONDS)
            for key in self._filled.keys() - cached() if self._filled else ():
                del self._filled[key]
            if is_polling:
                self._invalidated(None)
                continue
            if self._filled and daemon.now() >= policy_due:
                evicts, policy_due = await _evicts_by_use(connection), daemon.now() + _POLICY_SECONDS
            if evicts and (keys := [*self._filled]):
                starts = range(0, len(keys), _KEYS_AT_ONCE)
                await connection.ask([(b"TOUCH", *keys[start : start + _KEYS_AT_ONCE]) for start in starts])


def _seen(value: bytes | None, lifetime: int | None) -> _Seen:
    return _Seen(value, math.inf if lifetime is None or lifetime < 0 else daemon.now() + lifetime / 1000)


def _differs(filled: _Seen | None, value: Any, lifetime: Any) -> bool:
    if filled is None or isinstance(value, Failure) or isinstance(lifetime, Failure):
        return filled is not None
    seen = _seen(value, lifetime)
    return seen.value != filled.value or not math.isclose(seen.expiry, filled.expiry, abs_tol=_EXPIRY_SLACK)


async def _evicts_by_use(connection: Connection) -> bool:
    """Return whether Redis has an LRU or LFU policy, or will not say."""
    (memory,) = await connection.ask([("INFO", "memory")])
    return isinstance(memory, Failure) or b"-lru\r\n" in memory or b"-lfu\r\n" in memory
