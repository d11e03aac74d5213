"""The experiment of the paper's section 6.4: spines fail one by one, are remapped, and come back."""

from __future__ import annotations

import asyncio
import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from distcache.clients.workloads.loads import Load
from distcache.core.errors import ConfigError
from distcache.experiments.evaluation.cluster import EmulatedCluster, running
from distcache.experiments.evaluation.generator import RequestStream
from distcache.experiments.evaluation.measure import OverloadError
from distcache.experiments.evaluation.placement import CacheLoader
from distcache.experiments.evaluation.setting import Setting, Timeline

# The times are in seconds. An eighth of the spines fail, at even intervals between the first two.
FIRST_FAILURE, LAST_FAILURE, REMAP, RESTORE, END = 2.0, 8.0, 11.0, 16.0, 20.0
BIN_SECONDS = 0.25
# A server's rate in virtual time. It is lower than for a point, as the timeline has to last many seconds.
SERVER_RATE = 100


def failure(
    setting: Setting,
    load: Load,
    testbed: Path | None = None,
    on_progress: Callable[[float], None] = lambda done: None,
) -> Timeline:
    """Measure the timeline at half the cluster's capacity, as the paper does. Progress goes from 0 to 1."""
    if setting.spine_count < 2:
        raise ConfigError("the failure experiment needs at least 2 racks, and so 2 spines")
    if setting.virtual_time and setting.server_rate is None:
        setting = dataclasses.replace(setting, server_rate=SERVER_RATE)

    async def run() -> Timeline:
        async with running(setting, load, testbed) as cluster:
            await CacheLoader(cluster).prepare()
            return await _run_timeline(cluster, on_progress)

    return asyncio.run(run())


async def _run_timeline(cluster: EmulatedCluster, on_progress: Callable[[float], None]) -> Timeline:
    setting, rng = cluster.setting, np.random.default_rng([cluster.setting.seed, 3])
    spines = set(range(setting.spine_count))
    failing = rng.choice(len(spines), max(1, len(spines) // 8), replace=False).tolist()
    failures = np.linspace(FIRST_FAILURE, LAST_FAILURE, len(failing)).tolist()
    events = [*((when, "fail") for when in failures), (REMAP, "remap"), (RESTORE, "restore")]
    pending, alive = list(events), list(failing)

    async def after_tick(run: RequestStream, now: int) -> bool:
        elapsed = (now - int(run.times[0])) / 1e9
        on_progress(min(1.0, max(0.0, elapsed / END)))
        if pending and elapsed >= pending[0][0]:
            match pending.pop(0)[1]:
                case "fail":
                    cluster.switches.set_power(alive.pop(), False)
                case "remap":
                    await cluster.control.remap(spines.difference(failing))
                case _:
                    for spine in failing:
                        cluster.switches.set_power(spine, True)
                    await cluster.control.remap(spines)
        return True

    rate = len(cluster.servers.shims) / 2
    count = round(rate * cluster.server_rate * END)
    times, writes = cluster.arrivals(rate, count, rng), rng.random(count) < setting.write_ratio
    cluster.control.learning = cluster.control.advising = True
    numbers = cluster.aim_writes(cluster.load.draw(count, rng), writes, rng)
    run = await cluster.offer(times, numbers, writes, after_tick)
    if cluster.lag > cluster.timeout or cluster.wires.overruns():
        raise OverloadError(
            f"this machine is the bottleneck: it fell {cluster.lag / 1e6:,.0f} ms behind; "
            f"lower --server-rate from {cluster.server_rate}, or use --virtual-time"
        )
    # Leave out the last bin, which random arrivals may leave short.
    edges = np.arange(0, END - BIN_SECONDS / 2, BIN_SECONDS)
    answered, _ = np.histogram(times[run.served(cluster.timeout)] / 1e9, edges)
    middles = edges[:-1] + BIN_SECONDS / 2
    return Timeline(rate, middles.tolist(), (answered / BIN_SECONDS / cluster.server_rate).tolist(), events)
