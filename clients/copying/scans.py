"""Takes a copy through the keys of its sources, and records each step so that a later run can resume."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from distcache.clients.copying import progress
from distcache.clients.copying.batch import Copier
from distcache.clients.copying.databases import Source, Target
from distcache.clients.copying.progress import KeyCounts, Report, Scan, summed
from distcache.core.protocol.keys import digest_of

# How many keys are listed at once, and how many are copied between two records of the progress.
PAGE_KEYS = 500
BATCH_KEYS = 4000
_SAMPLE_KEYS = 200


@dataclass(frozen=True)
class Options:
    """What an import and an export have in common."""

    service: str
    progress_file: Path
    overwrite: bool = False
    # The database of DistCache, if the user has named one.
    database: int | None = None
    # Before each batch it is given the counts so far and the number of keys in all.
    on_progress: Callable[[KeyCounts, int], None] = lambda *_: None


class Route(Protocol):
    """The keys of one source, and where each goes."""

    async def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        """Do what SCAN does."""

    def split(self, keys: list[bytes]) -> Iterator[tuple[Source, Target, list[bytes]]]:
        """Group listed keys by their databases, under the names that they have there."""


class Scans:
    """One run of a command, over one source after another."""

    def __init__(self, options: Options, verb: str) -> None:
        self.report = Report()
        self.total = 0
        self._options = options
        self._verb = verb
        self._recorded = progress.load(options.progress_file, verb)

    async def resumed(self, job: str, route: Route) -> Scan | None:
        """Return the recorded scan of this job, if there is one and the target still has what it copied."""
        scan = self._recorded.get(job)
        return scan if scan is not None and await _has_first_keys(route) else None

    async def finish(
        self, scan: Scan, route: Route, check: Callable[[], Awaitable[None]] | None = None
    ) -> None:
        """Copy the keys that the scan has yet to reach. `check` may raise before a batch is recorded."""
        options, label = self._options, digest_of(scan.job.encode()).hex()[:16].encode()
        self._recorded[scan.job] = scan
        while not scan.finished:
            options.on_progress(summed([self.report.counts, scan]), self.total)
            # A scan may list a key twice.
            keys = dict[bytes, None]()
            while len(keys) < BATCH_KEYS and not scan.finished:
                scan.cursor, page = await route.scan(scan.cursor, PAGE_KEYS)
                scan.finished = not scan.cursor
                keys |= dict.fromkeys(page)
            for source, target, names in route.split([*keys]):
                await Copier(source, target, options.overwrite, label, scan).copy(names)
            if check is not None:
                await check()
            progress.save(options.progress_file, self._recorded.values())

    def count(self, scan: Scan, name: str, size: int) -> None:
        """Add a finished scan to the report. `size` is the number of keys that its source has by now."""
        self.report.counts = summed([self.report.counts, scan])
        if scan.keys_before is not None and (gained := size - scan.keys_before) > 0:
            self.report.warnings.append(
                f"{name} gained {gained:,} keys meanwhile, which may be missing; "
                f"stop its writers and {self._verb} again"
            )

    async def end(self) -> Report:
        """Delete the progress file, and return the report."""
        await asyncio.to_thread(self._options.progress_file.unlink, missing_ok=True)
        return self.report


async def _has_first_keys(route: Route) -> bool:
    """Return whether the target has the keys with which a copy of this source begins.

    If not, it has lost what an earlier run copied, or is another one at the same address.
    """
    cursor, sampled = 0, 0
    while True:
        cursor, keys = await route.scan(cursor, _SAMPLE_KEYS)
        for source, target, names in route.split(keys):
            copier = Copier(source, target, False, b"", KeyCounts())
            sample = await copier.expected(names)
            found = await target.run([(b"EXISTS", key) for key in sample])
            # A key may have expired in both meanwhile.
            if await copier.expected([key for key, count in zip(sample, found, strict=True) if count == 0]):
                return False
            sampled += len(sample)
        if sampled or not cursor:
            return True
