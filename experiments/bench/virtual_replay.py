"""Replays a whole trace at a chosen rate in virtual time, where the machine cannot affect the hit ratio.

The evaluation's testbed takes the default lab's shape. It runs the P4, the shims and the cache managers, and
checks every value. It has no proxy, and so merges no reads.
"""

from __future__ import annotations

import asyncio
import json
from collections.abc import Iterator

import numpy as np

from distcache.clients.workloads import loads
from distcache.core import topology
from distcache.experiments.bench import fixture, replay
from distcache.experiments.bench.method import Effort, Figure
from distcache.experiments.evaluation import cluster
from distcache.experiments.evaluation.setting import Setting

# In nanoseconds. Short ticks would take many times as long, and only make fills a little quicker.
_TICK = 1_000_000


def figures(trace: replay.Trace, rate: int, _: Effort) -> Iterator[Figure]:
    yield from replay.cache_figures(trace, asyncio.run(_replay(trace, rate)))


async def _replay(trace: replay.Trace, rate: int) -> replay.CacheCounts:
    lab = topology.parse(json.dumps(fixture.shape()))
    racks = sum(leaf.caches for leaf in lab.leaves)
    setting = Setting(
        racks=racks,
        rack_servers=len(lab.servers) // racks,
        cache_size=lab.cache_size,
        spines=len(lab.spines),
        virtual_time=True,
        learn=True,
        # Each server can take half of all requests, so that bursts do not fill its queue.
        server_rate=rate // 2,
    )
    numbers, is_write = np.divmod(np.array(trace.requests, np.int64), 2)
    async with cluster.running(setting, loads.uniform(trace.keys), None) as testbed:
        testbed.tick, testbed.control.learning = _TICK, True
        run = await testbed.offer(np.arange(len(numbers)) * 10**9 // rate, numbers, is_write.astype(np.bool_))
        insertions = sum(manager.counters["insertions"] for manager in testbed.switches.managers)
    return replay.CacheCounts(replay.slots_of(lab), run.hit_ratio(), insertions, len(numbers) / rate)
