"""Copies the keys of Redis servers or Redis Clusters into one database of DistCache.

Whatever is left behind is counted or warned of.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from distcache.clients.calls import caller
from distcache.clients.copying import cache, redis_cluster, redis_server
from distcache.clients.copying.databases import TIMEOUT, Source, Target
from distcache.clients.copying.progress import Report, Scan
from distcache.clients.copying.redis_cluster import Ownership
from distcache.clients.copying.redis_server import Endpoint, NoDatabaseError, RedisServer
from distcache.clients.copying.scans import Options, Scans
from distcache.core.errors import ConfigError, SetupError, UnavailableError


class _Shard(NamedTuple):
    """One database of one server, with its slots if it is part of a cluster."""

    endpoint: Endpoint
    ownership: Ownership | None


class _Route(NamedTuple):
    source: RedisServer
    target: Target

    async def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        return await self.source.scan(cursor, count)

    def split(self, keys: list[bytes]) -> Iterator[tuple[Source, Target, list[bytes]]]:
        yield self.source, self.target, keys


async def copy(urls: Sequence[str], options: Options) -> Report:
    """Import from each URL in turn, and delete the progress file at the end."""
    shards = [shard for seed in _parsed(urls) for shard in await _shards(seed)]
    scans = Scans(options, "import")
    shards = await _inspect(shards, scans)
    with caller.connected(options.service, TIMEOUT) as calls:
        target = cache.CacheDatabase(calls, options.database or 0, await cache.takes_calls(calls))
        for endpoint, ownership in shards:
            async with redis_server.connected(endpoint) as source:
                await _copy_shard(_Route(source, target), ownership, scans, options)
    if scans.report.counts.other_types and not target.takes_every_type:
        scans.report.warnings.append(
            "this DistCache takes only strings; other types need Redis as its store, and shims after 0.1.0"
        )
    return await scans.end()


def _parsed(urls: Sequence[str]) -> list[Endpoint]:
    endpoints = []
    for number, url in enumerate(urls, 1):
        try:
            endpoints.append(Endpoint.parse(url))
        except ConfigError as error:
            raise ConfigError(f"URL {number}: {error}" if len(urls) > 1 else str(error)) from None
    return endpoints


async def _shards(seed: Endpoint) -> list[_Shard]:
    try:
        async with redis_server.connected(seed) as server:
            if await server.is_in_cluster():
                return [_Shard(*master) for master in await redis_cluster.masters(server)]
    except NoDatabaseError as error:
        raise SetupError(f"{error}; correct the URL") from None
    return [_Shard(seed, None)]


async def _inspect(shards: list[_Shard], scans: Scans) -> list[_Shard]:
    """Count the keys of the shards and of their other databases. Return each shard once."""
    # Both by server and database.
    distinct, others = dict[tuple[object, int], _Shard](), dict[tuple[object, int], int]()
    for shard in shards:
        async with redis_server.connected(shard.endpoint) as source:
            info = await source.info()
            server: object = info.get("run_id") or shard.ownership or shard.endpoint.address
            if (server, source.database) in distinct:
                continue
            distinct[server, source.database] = shard
            scans.total += (size := await source.size())
            scans.report.warnings += _replica_warnings(source.endpoint.name, info, size)
            if (sizes := await source.other_databases()) is not None:
                scans.report.other_databases = {}
                others |= {(server, number): count for number, count in sizes.items()}
    totals = Counter[int]()
    for (server, number), count in others.items():
        totals[number] += 0 if (server, number) in distinct else count
    if scans.report.other_databases is not None:
        scans.report.other_databases = dict(+totals)
    return [*distinct.values()]


def _replica_warnings(name: str, info: dict[str, str], size: int) -> list[str]:
    """Return why a server may lack its master's keys. Raise if it certainly does."""
    if not info:
        return [f"{name} refuses INFO, so evictions and a replica's broken link would go unnoticed"]
    if info.get("master_link_status") != "down":
        return []
    if not size or info.get("master_sync_in_progress") == "1":
        raise UnavailableError(
            f"{name} is a replica that has not received its master's keys; "
            "wait until it has, or import from the master"
        )
    return [f"{name} is a replica that is cut off from its master, so it may lack newer keys"]


async def _copy_shard(route: _Route, ownership: Ownership | None, scans: Scans, options: Options) -> None:
    """Copy a server's keys, or those that an earlier run did not reach."""
    source, warnings = route.source, scans.report.warnings
    name, before = source.endpoint.name, await source.info()
    job = f"{await source.incarnation()}/{source.database} to {options.service}"
    job += f"/{options.database}" if options.database else ""
    job += f", overwrite: {options.overwrite}" + (f", {ownership}" if ownership else "")
    scan = await scans.resumed(job, route) or Scan(
        job=job,
        keys_before=await source.size(),
        evictions_before=int(before["evicted_keys"]) if "evicted_keys" in before else None,
    )
    if scan.other_types and route.target.takes_every_type:
        warnings.append(
            f"an earlier run left out {scan.other_types:,} keys of {name} for their type; "
            "import again to try them too"
        )
    check = functools.partial(redis_cluster.check_unchanged, source, ownership) if ownership else None
    await scans.finish(scan, route, check)
    after = await source.info()
    # A proxy may keep the connection open while the server behind it is replaced.
    if after.get("run_id") != before.get("run_id"):
        raise UnavailableError(f"{name} has restarted meanwhile, so keys may be missing; import again")
    scans.count(scan, name, await source.size())
    if (
        scan.evictions_before is not None
        and (evicted := int(after.get("evicted_keys", 0)) - scan.evictions_before) > 0
    ):
        warnings.append(f"{name} evicted {evicted:,} keys meanwhile, perhaps before they were copied")
