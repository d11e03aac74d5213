"""Scans, counts and flushes the keys of all servers, and runs other commands on each server.

Every call names the buckets that its server should have. If a migration has changed them, the work starts
again, so that no key is missed by moving to a server that has had its turn.
"""

from __future__ import annotations

import hashlib
import random
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, nullcontext
from typing import NamedTuple, TypeVar

from distcache.clients.calls import commands
from distcache.clients.calls.caller import Caller, ServerView, concurrently
from distcache.clients.calls.execution import MAX_WHOLE_BYTES, Execution, RejectedError
from distcache.clients.calls.replies import CHUNK_BYTES
from distcache.core.errors import DistCacheError, StoreError
from distcache.core.protocol import wire
from distcache.core.protocol.calls import Call, Flag, Verdict, Words

T = TypeVar("T")

# The most and the fewest keys that a store looks at in one step.
PAGE_KEYS = 1024
_MIN_PAGE_KEYS = 32
# One SCAN gives no more than about this many bytes of keys.
_SCAN_BYTES = 1 << 20
# What Python needs to keep a key, besides its name.
_KEY_OVERHEAD = 100
MAX_KEYS_BYTES = 48 << 20
# A cursor ends in so many bits that stand for the placement. With more it would not fit JavaScript's numbers.
_PLACEMENT_BITS = 16


class Selection(NamedTuple):
    """Which keys are meant: those of one database or, for None, of all, by their stored names."""

    database: int | None = 0
    pattern: bytes = b"*"
    type: bytes | None = None

    @property
    def prefix(self) -> bytes:
        return wire.database_prefix(self.database or 0)


class _MovedError(DistCacheError):
    """A server has other buckets than it was thought to have."""


async def scan(caller: Caller, selection: Selection, cursor: int, count: int) -> tuple[int, list[bytes]]:
    """Do what SCAN does. A cursor holds a server's place in the order, its own cursor, and the placement."""

    async def go_on(servers: list[ServerView]) -> tuple[int, list[bytes]]:
        placement = _number_of(servers)
        position, began_under = divmod(cursor, 1 << _PLACEMENT_BITS)
        own_cursor, place = divmod(position if began_under == placement else 0, len(servers))
        keys, size, left = list[bytes](), 0, count
        while left > 0 and len(keys) < count and size < _SCAN_BYTES:
            step = max(_MIN_PAGE_KEYS, min(left, PAGE_KEYS))
            own_cursor, page = await _page(caller, servers[place], selection, own_cursor, step)
            keys, size = keys + page, size + _size_of(page)
            if own_cursor:
                left -= step
            elif (place := place + 1) == len(servers):
                return 0, keys
        return (own_cursor * len(servers) + place) << _PLACEMENT_BITS | placement, keys

    return await _settled(caller, go_on)


async def keys(caller: Caller, selection: Selection) -> list[bytes]:
    """Return all of the keys, or raise if they would take too much memory."""

    async def collect(servers: list[ServerView]) -> list[bytes]:
        found, size, has_turn = dict[bytes, None](), 0, False
        async with AsyncExitStack() as stack:
            for server in servers:
                async for page in _pages(caller, server, selection):
                    found |= dict.fromkeys(page)
                    if (size := size + _size_of(page)) > MAX_KEYS_BYTES:
                        raise StoreError(f"more than {len(found):,} keys match, which is too many; use SCAN")
                    if size > CHUNK_BYTES and not has_turn:
                        await stack.enter_async_context(caller.gathering)
                        has_turn = True
        return [*found]

    return await _settled(caller, collect)


async def size(caller: Caller, selection: Selection) -> int:
    """Return the number of keys. It takes a scan, since a store has other keys too."""

    async def count(server: ServerView) -> int:
        return sum([int(number) async for (number,) in _pages(caller, server, selection, flags=Flag.COUNT)])

    return sum(await _settled(caller, lambda servers: concurrently([*map(count, servers)])))


async def flush(caller: Caller, selection: Selection) -> None:
    """Delete the keys, some at a time. One that is written meanwhile may stay."""

    async def empty(server: ServerView) -> None:
        async for page in _pages(caller, server, selection):
            if page:
                deletion = Execution(caller, [commands.prepare([b"unlink", *page], selection.database or 0)])
                await deletion.run(checks_first=False)
                if (reply := (await deletion.replies())[0]).startswith(b"-"):
                    raise RejectedError(reply)

    try:
        await _settled(caller, lambda servers: concurrently([*map(empty, servers)]))
    except RejectedError:
        raise
    except DistCacheError as error:
        raise StoreError(
            f"{error.write_cause or error}; some keys may have been deleted, and others not"
        ) from None


async def random_key(caller: Caller, selection: Selection) -> bytes | None:
    async def draw(servers: list[ServerView]) -> bytes | None:
        for server in random.sample(servers, len(servers)):
            # Any number is a cursor. If no key follows it, the scan starts from the front.
            for cursor in (random.getrandbits(32), 0):
                async for page in _pages(caller, server, selection, cursor):
                    if page:
                        return random.choice(page)
        return None

    return await _settled(caller, draw)


async def on_each_server(caller: Caller, words: Words, flags: Flag) -> list[bytes]:
    """Run a command once on every server, and return the replies in the order of the servers' names."""
    replies: dict[str, bytes] = {}

    async def run(server: ServerView) -> None:
        reply = await caller.call(server.key, Call([words], flags, fingerprint=server.fingerprint))
        if reply.verdict is Verdict.ELSEWHERE:
            return
        if reply.lengths[0] > MAX_WHOLE_BYTES:
            raise StoreError(f"the command was run, but its reply has more than {MAX_WHOLE_BYTES} bytes")
        async with caller.gathering if reply.lengths[0] > CHUNK_BYTES else nullcontext():
            replies[server.name] = await reply.next()

    async def run_on_rest(servers: list[ServerView]) -> None:
        # A server that fails may have run the command, so its error ends the work.
        await concurrently([run(server) for server in servers if server.name not in replies])
        if any(server.name not in replies for server in servers):
            raise _MovedError

    try:
        await _settled(caller, run_on_rest)
    except DistCacheError as error:
        if not replies:
            raise
        raise StoreError(f"{error}; it was run on {', '.join(sorted(replies))}") from None
    return [replies[name] for name in sorted(replies)]


async def _settled(caller: Caller, work: Callable[[list[ServerView]], Awaitable[T]]) -> T:
    """Do the work on the cluster's servers, and again if their buckets turn out to have changed."""
    while True:
        async for is_retry in caller.attempts():
            began = caller.now()
            try:
                return await work(await caller.servers(afresh=is_retry))
            except _MovedError:
                # Work that had gone on for a while has met another change, which gets a timeout of its own.
                if is_retry and caller.now() - began > caller.timeout / 2:
                    break


async def _pages(
    caller: Caller, server: ServerView, selection: Selection, cursor: int = 0, flags: Flag = Flag.NONE
) -> AsyncIterator[list[bytes]]:
    while True:
        cursor, page = await _page(caller, server, selection, cursor, PAGE_KEYS, flags)
        yield page
        if not cursor:
            return


async def _page(
    caller: Caller, server: ServerView, selection: Selection, cursor: int, count: int, flags: Flag = Flag.NONE
) -> tuple[int, list[bytes]]:
    """Take one step of a server's scan. Return its next cursor, and the keys without their prefix."""
    prefix = selection.prefix
    words = [b"scan", b"%d" % cursor, b"count", b"%d" % count, b"match", prefix + selection.pattern]
    words += [] if selection.type is None else [b"type", selection.type]
    flags |= Flag.FIRST_DATABASE if selection.database == 0 else Flag.NONE
    reply = await caller.call(server.key, Call([words], flags, fingerprint=server.fingerprint))
    if reply.verdict is Verdict.ELSEWHERE:
        raise _MovedError
    following, *found = await reply.rest()
    if reply.verdict is Verdict.REJECTED:
        raise RejectedError(following)
    return int(following), [key.removeprefix(prefix) for key in found]


def _size_of(page: list[bytes]) -> int:
    return sum(map(len, page)) + _KEY_OVERHEAD * len(page)


def _number_of(servers: list[ServerView]) -> int:
    """Return the number that stands for a placement in a cursor. It is never zero."""
    digest = hashlib.blake2b(repr([(each.name, each.fingerprint) for each in servers]).encode()).digest()
    return 1 + int.from_bytes(digest, "big") % ((1 << _PLACEMENT_BITS) - 1)
