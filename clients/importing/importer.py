"""Copies the string keys of a Redis or a Redis Cluster into DistCache.

Each step is recorded in a progress file, so that a later run can resume. Whatever is left behind is counted
or warned of.
"""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from distcache.clients.asynchronous import AsyncClient
from distcache.clients.importing import batch, progress, redis_cluster
from distcache.clients.importing.progress import KeyCounts, Scan, summed
from distcache.clients.importing.redis_cluster import Ownership
from distcache.clients.importing.source import TIMEOUT, Endpoint, Source, connected
from distcache.core.errors import ConfigError, UnavailableError


@dataclass
class ImportReport:
    """The result of an import: what became of the keys, and what may be missing."""

    counts: KeyCounts = field(default_factory=KeyCounts)
    # The number of keys in each database that was not asked for. None if the source would not say.
    other_databases: dict[int, int] | None = None
    # Other signs that DistCache lacks keys which the source has or had.
    warnings: list[str] = field(default_factory=list)


async def copy(
    url: str,
    service: str,
    progress_file: Path,
    overwrite: bool,
    on_progress: Callable[[KeyCounts, int], None],
) -> ImportReport:
    """Import from `url`, and delete the progress file at the end.

    Before each batch, `on_progress` is given the counts so far and the number of keys in all.
    """
    servers = await _servers(Endpoint.parse(url))
    async with AsyncClient(service, timeout=TIMEOUT) as cache:
        run = _ImportRun(cache, service, progress_file, overwrite, on_progress)
        for endpoint, _ in servers:
            async with connected(endpoint) as source:
                await run.inspect(source)
        for endpoint, ownership in servers:
            async with connected(endpoint) as source:
                await run.copy(source, ownership)
    await asyncio.to_thread(progress_file.unlink, missing_ok=True)
    return run.report


async def _servers(seed: Endpoint) -> list[tuple[Endpoint, Ownership | None]]:
    """Return the servers to read, each with its slots if it is part of a cluster."""
    async with connected(seed) as source:
        match await source.mode():
            case "cluster":
                return [*await redis_cluster.masters(source)]
            case "sentinel":
                raise ConfigError(f"{seed.name} is a Sentinel; give the URL of the master that it watches")
    return [(seed, None)]


class _ImportRun:
    """One run of the command, over one server after another."""

    def __init__(
        self,
        cache: AsyncClient,
        service: str,
        progress_file: Path,
        overwrite: bool,
        on_progress: Callable[[KeyCounts, int], None],
    ) -> None:
        self.report = ImportReport()
        self._cache = cache
        self._service = service
        self._progress_file = progress_file
        self._overwrite = overwrite
        self._on_progress = on_progress
        self._scans = progress.load(progress_file)
        self._total = 0

    async def inspect(self, source: Source) -> None:
        """Count a server's keys, and see whether it is a replica that lacks its master's."""
        name, size, info = source.endpoint.name, await source.size(), await source.info()
        self._total += size
        if (others := await source.other_databases()) is not None:
            self.report.other_databases = dict(Counter(self.report.other_databases) + Counter(others))
        if not info:
            self._warn(f"{name} refuses INFO, so evictions and a replica's broken link would go unnoticed")
        elif info.get("master_link_status") == "down":
            if not size or info.get("master_sync_in_progress") == "1":
                raise UnavailableError(
                    f"{name} is a replica that has not received its master's keys; "
                    "wait until it has, or import from the master"
                )
            self._warn(f"{name} is a replica that is cut off from its master, so it may lack newer keys")

    async def copy(self, source: Source, ownership: Ownership | None) -> None:
        """Copy a server's keys, or those that an earlier run did not reach."""
        before = await source.info()
        scan = await self._resumed(source, ownership)
        while not scan.finished:
            self._on_progress(summed([self.report.counts, scan]), self._total)
            scan.cursor, keys = await source.scan(scan.cursor)
            scan.finished = not scan.cursor
            await batch.copy_keys(source, self._cache, keys, self._overwrite, scan)
            if ownership:
                await redis_cluster.check_unchanged(source, ownership)
            progress.save(self._progress_file, self._scans.values())
        name, after = source.endpoint.name, await source.info()
        # A proxy may keep the connection open while the server behind it is replaced.
        if after.get("run_id") != before.get("run_id"):
            raise UnavailableError(f"{name} has restarted meanwhile, so keys may be missing; import again")
        if scan.keys_before is not None and (gained := await source.size() - scan.keys_before) > 0:
            self._warn(
                f"{name} gained {gained:,} keys meanwhile, which may be missing; "
                "stop its writers and import again"
            )
        if (
            scan.evictions_before is not None
            and (evicted := int(after.get("evicted_keys", 0)) - scan.evictions_before) > 0
        ):
            self._warn(f"{name} evicted {evicted:,} keys meanwhile, perhaps before they were copied")
        self.report.counts = summed([self.report.counts, scan])

    async def _resumed(self, source: Source, ownership: Ownership | None) -> Scan:
        """Return the recorded scan of this server if it still holds, or else a new one."""
        job = f"{await source.incarnation()}/{source.endpoint.database} to {self._service}"
        job += f", overwrite: {self._overwrite}" + (f", {ownership}" if ownership else "")
        if job not in self._scans or not await batch.has_first_keys(source, self._cache):
            evictions = (await source.info()).get("evicted_keys")
            self._scans[job] = Scan(
                job=job,
                keys_before=await source.size(),
                evictions_before=None if evictions is None else int(evictions),
            )
        return self._scans[job]

    def _warn(self, text: str) -> None:
        self.report.warnings.append(text)
