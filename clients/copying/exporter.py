"""Copies the keys of DistCache to a Redis or a Redis Cluster."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace

from distcache.clients.calls import caller, keyspace
from distcache.clients.calls.caller import Caller, concurrently
from distcache.clients.calls.keyspace import Selection
from distcache.clients.copying import cache
from distcache.clients.copying.databases import RESUMES, TIMEOUT, Source, Target
from distcache.clients.copying.progress import Report, Scan
from distcache.clients.copying.redis_server import Endpoint, NoDatabaseError
from distcache.clients.copying.redis_target import RedisTarget
from distcache.clients.copying.scans import Options, Scans
from distcache.core.errors import ConfigError, SetupError, UnavailableError
from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of

# How often a scan starts again by itself, after a store has restarted or keys have moved.
_MAX_SCANS = 3


@dataclass
class _Route:
    calls: Caller
    # The database to export, or None for all.
    database: int | None
    # By the number of DistCache's database.
    targets: dict[int, RedisTarget]

    async def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        with cache.resumable():
            return await keyspace.scan(self.calls, Selection(self.database), cursor, count)

    def split(self, keys: list[bytes]) -> Iterator[tuple[Source, Target, list[bytes]]]:
        groups = cache.by_database(keys) if self.database is None else {self.database: keys}
        for number, names in groups.items():
            if number not in self.targets:
                raise UnavailableError(f"database {number} of DistCache has gained keys meanwhile; {RESUMES}")
            yield cache.CacheDatabase(self.calls, number), self.targets[number], names


async def copy(url: str, options: Options) -> Report:
    """Export to `url`, and delete the progress file at the end."""
    endpoint, scans = Endpoint.parse(url), Scans(options, "export")
    async with AsyncExitStack() as stack:
        calls = stack.enter_context(caller.connected(options.service, TIMEOUT))
        await cache.require_scans(calls, "export")
        sizes = await _sizes(calls)
        numbers = _database_numbers(sizes, options.database, endpoint.database)
        targets = {ours: await _target(endpoint, ours, theirs, stack) for ours, theirs in numbers.items()}
        is_whole = options.database is None and endpoint.database is None
        route = _Route(calls, None if is_whole else options.database or 0, targets)
        scans.total = sum(sizes[number] for number in numbers)
        scans.report.other_databases = {n: size for n, size in sizes.items() if n not in numbers}
        what = "all databases" if is_whole else f"databases {numbers}"
        to = f"{what} to {await targets[min(targets)].incarnation()}, overwrite: {options.overwrite}"
        scan = await _copy_all(route, to, scans)
        with cache.resumable():
            scans.count(scan, "DistCache", await keyspace.size(calls, Selection(route.database)))
    return await scans.end()


async def _copy_all(route: _Route, to: str, scans: Scans) -> Scan:
    """Scan until one pass has been made without a store restarting, which takes a cursor's meaning."""
    incarnation = await _incarnation(route.calls)
    for _ in range(_MAX_SCANS):
        job = f"{incarnation}, {to}"
        scan = await scans.resumed(job, route) or Scan(job=job, keys_before=scans.total)
        await scans.finish(scan, route)
        began, incarnation = incarnation, await _incarnation(route.calls)
        if incarnation == began:
            return scan
        scans.report.warnings[:] = [
            "a server of DistCache restarted or keys moved meanwhile, so the export went over all keys again"
        ]
    raise UnavailableError("servers of DistCache keep restarting or moving keys; export again once they rest")


async def _incarnation(calls: Caller) -> str:
    """Return a text that changes when a shim or a store restarts, or keys move between servers."""
    origins: list[bytes | None] = []
    with cache.resumable():
        async for _ in calls.attempts():
            servers = await calls.servers(afresh=True)
            if all(origins := await concurrently([cache.origin(calls, server) for server in servers])):
                break
    return digest_of(repr(origins).encode()).hex()


async def _sizes(calls: Caller) -> Counter[int]:
    """Return the number of keys in each database that has any."""
    cursor, others = 0, Selection(None, wire.RESERVED_PREFIX + b"*")
    with cache.resumable():
        sizes = Counter({0: await keyspace.size(calls, Selection(0))})
        while True:
            cursor, keys = await keyspace.scan(calls, others, cursor, keyspace.PAGE_KEYS)
            sizes.update(cache.located(key)[0] for key in keys)
            if not cursor:
                return +sizes


def _database_numbers(sizes: Counter[int], ours: int | None, theirs: int | None) -> dict[int, int]:
    """Return the target's database for each of DistCache's that is to be exported."""
    if ours is not None:
        return {ours: ours if theirs is None else theirs}
    if theirs is None:
        return {number: number for number in sorted({0, *sizes})}
    if others := sorted(sizes.keys() - {0}):
        raise ConfigError(
            f"the URL names one database, and DistCache has keys in its database {others[0]}; "
            "leave the number out of the URL to export all databases, or choose one with --database"
        )
    return {0: theirs}


async def _target(endpoint: Endpoint, ours: int, theirs: int, stack: AsyncExitStack) -> RedisTarget:
    try:
        return await RedisTarget(replace(endpoint, database=theirs), stack).open()
    except NoDatabaseError as error:
        remedy = (
            "nothing was copied; export one database at a time, "
            f"such as with --database {ours} and a URL that names database 0"
        )
        raise SetupError(f"{error}; {remedy if endpoint.database is None else 'correct the URL'}") from None
