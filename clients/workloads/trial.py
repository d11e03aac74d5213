"""One measured run of a workload against a cluster, as `distcache load` makes it."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from distcache.clients.asynchronous import AsyncClient
from distcache.clients.stats import hits_between, reads_between
from distcache.clients.workloads.runner import Runner
from distcache.clients.workloads.workload import Workload
from distcache.core.errors import DistCacheError


@dataclass(frozen=True)
class TrialResult:
    """The figures of a run. The names of the fields are keys of `distcache load --json`."""

    requests: int
    writes: int
    requests_per_second: int
    hit_ratio: float
    # These three also count the warm-up and the last read of each written key.
    checked: int
    wrong: int
    failed: int


async def run(
    service: str, workload: Workload, warm_up: int, value_bytes: int, say: Callable[[str], None]
) -> TrialResult:
    """Store the keys, run the workload, whose first requests are the warm-up, and delete the keys."""
    keys = dict.fromkeys(workload.keys)
    async with AsyncClient(service) as client:
        runner = Runner(client, value_bytes)
        try:
            say(f"Storing {len(keys):,} keys")
            await runner.store(keys, workload.sizes)
            say("Warming up")
            await runner.run(workload.part(0, warm_up))
            say("Measuring")
            before, earlier_writes, start = client.stats(), runner.writes, time.monotonic()
            await runner.run(workload.part(warm_up))
            after, seconds = client.stats(), time.monotonic() - start
            # Otherwise a write that no read follows would never be checked.
            await runner.read(dict.fromkeys(itertools.compress(workload.keys, workload.writes)))
        finally:
            await _delete(keys, runner, say if runner.done > runner.failed else None)
    count = len(workload.keys) - warm_up
    return TrialResult(
        requests=count,
        writes=runner.writes - earlier_writes,
        requests_per_second=round(count / seconds),
        hit_ratio=round(hits_between(before, after) / max(1, reads_between(before, after)), 4),
        checked=runner.checked,
        wrong=runner.wrong,
        failed=runner.failed,
    )


async def _delete(keys: Iterable[bytes], runner: Runner, warn: Callable[[str], None] | None) -> None:
    try:
        await runner.clean_up(keys)
    except DistCacheError as error:
        if warn:
            example = next(iter(keys)).decode(errors="replace")
            warn(f"Some keys of this run, which are named like {example}, were not deleted: {error}")
