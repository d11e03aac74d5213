"""Saves the keys of a cluster, one server after another, while they are written and while they migrate.

A pass scans one server for the buckets that no earlier pass has saved. It counts only if the server has had
the same buckets and the same run of its store from start to end, since only then does SCAN list every key
that existed throughout. Any other pass is discarded, and its buckets get another, wherever they are by then.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, Protocol

from distcache.clients.backup.reading import Reader, Saved
from distcache.clients.calls import caller
from distcache.clients.calls.caller import Caller, ServerView
from distcache.clients.calls.execution import RejectedError
from distcache.clients.copying import cache, scans
from distcache.clients.copying.databases import TIMEOUT
from distcache.clients.copying.progress import MAX_LISTED
from distcache.core.errors import DistCacheError, SetupError, UnavailableError
from distcache.core.protocol.calls import Call, Verdict
from distcache.core.protocol.keys import BUCKETS

# The passes that may be discarded in a row are so many, and two more for each server that may be migrating.
_SPARE_PASSES = 5

# It is given the keys that are saved so far, and the share of the buckets that are done.
OnProgress = Callable[[int, float], None]


class Destination(Protocol):
    """Takes the records of one pass after another."""

    def append(self, data: bytes) -> None:
        """Add to the records of the current pass."""

    def keep(self, server: str, keys: int) -> None:
        """End the pass, which has saved so many keys of that server."""

    def discard(self) -> None:
        """End the pass, and forget its records."""


class _Share(NamedTuple):
    """A server, and those of its buckets that are yet to be saved."""

    server: ServerView
    # As `cache.origin` gave it before the pass.
    origin: bytes
    buckets: frozenset[int]


async def save(service: str, destination: Destination, on_progress: OnProgress) -> Saved:
    """Save every key that exists from start to end, or raise."""
    with caller.connected(service, TIMEOUT) as calls:
        passes = _Passes(calls, destination, on_progress)
        try:
            await cache.require_scans(calls, "a backup")
            await passes.run()
        except SetupError:
            raise
        except DistCacheError as error:
            raise UnavailableError(f"{passes.subject} cannot be saved: {cache.cause_of(error)}") from None
    return passes.saved


class _Passes:
    """The passes of one backup."""

    def __init__(self, calls: Caller, destination: Destination, on_progress: OnProgress) -> None:
        self.saved = Saved()
        # What is being read, for an error.
        self.subject = "the keys"
        self._calls = calls
        self._destination = destination
        self._on_progress = on_progress
        self._unsaved = set(range(BUCKETS))

    async def run(self) -> None:
        # By server, since the last pass that was kept.
        discarded = Counter[str]()
        while self._unsaved:
            self.subject = "the keys"
            share = await self._next_share(discarded)
            if (saved := await self._pass(share)) is not None:
                self._destination.keep(share.server.name, saved.keys)
                self._unsaved -= share.buckets
                self.saved.keys += saved.keys
                self.saved.warnings += saved.warnings[: MAX_LISTED - len(self.saved.warnings)]
                discarded.clear()
                continue
            self._destination.discard()
            discarded[share.server.name] += 1
            if discarded.total() > _SPARE_PASSES + 2 * len({*self._calls.detector.by_bucket}):
                raise UnavailableError("it keeps restarting or changing its buckets; try again once it rests")

    async def _next_share(self, discarded: Counter[str]) -> _Share:
        """Choose a server. One that has been changing waits for the others, which lets it settle."""
        calls, share = self._calls, None
        async for is_retry in calls.attempts():
            servers = {server.name: server for server in await calls.servers(afresh=is_retry)}
            unsaved: dict[str, set[int]] = {}
            for bucket in self._unsaved:
                unsaved.setdefault(calls.detector.by_bucket[bucket].name, set()).add(bucket)
            name = min(sorted(unsaved), key=discarded.__getitem__)
            self.subject = f"the keys of {name}"
            if origin := await cache.origin(calls, servers[name]):
                share = _Share(servers[name], origin, frozenset(unsaved[name]))
                break
        assert share is not None
        return share

    async def _pass(self, share: _Share) -> Saved | None:
        """Save the keys of these buckets. Return None if some may have been missed."""
        calls, server, saved = self._calls, share.server, Saved()
        # A scan may list a key twice.
        cursor, batch = 0, dict[bytes, None]()
        while True:
            self._on_progress(self.saved.keys + saved.keys, 1 - len(self._unsaved) / BUCKETS)
            if (page := await self._page(server, cursor)) is None:
                return None
            cursor, keys = page
            batch |= {key: None for key in keys if calls.bucket_of(key) in share.buckets}
            if len(batch) >= scans.BATCH_KEYS or not cursor:
                for number, names in cache.by_database(batch).items():
                    source = cache.CacheDatabase(calls, number)
                    await Reader(source, number, self._destination.append, saved).save(names)
                batch.clear()
                if await cache.origin(calls, server) != share.origin:
                    return None
            if not cursor:
                return saved

    async def _page(self, server: ServerView, cursor: int) -> tuple[int, list[bytes]] | None:
        """Take one step of a server's scan, over all databases. Return None if its buckets have changed."""
        words = [b"scan", b"%d" % cursor, b"count", b"%d" % scans.PAGE_KEYS]
        reply = await self._calls.call(server.key, Call([words], fingerprint=server.fingerprint))
        if reply.verdict is Verdict.ELSEWHERE:
            return None
        following, *keys = await reply.rest()
        if reply.verdict is not Verdict.DONE:
            raise RejectedError(following)
        return int(following), keys
