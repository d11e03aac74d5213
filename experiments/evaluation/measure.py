"""Measures one point: the highest offered rate that the testbed serves with the tolerated loss."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from distcache.clients.workloads.loads import Load
from distcache.core.errors import ConfigError, DistCacheError, UnavailableError
from distcache.experiments.evaluation.cluster import EmulatedCluster, running
from distcache.experiments.evaluation.generator import RequestStream
from distcache.experiments.evaluation.placement import CacheLoader
from distcache.experiments.evaluation.setting import TOLERATED_LOSS, Point, Setting, Trial
from distcache.experiments.evaluation.switches import BURST_ROUNDS
from distcache.experiments.planner import fluid

# A trial lasts this many service times, which is long against what queues can absorb...
TRIAL_ROUNDS = 400
# ...or up to this many requests more, if a server is the limit, as its queue is four times a switch's...
MOST_EXTRA_REQUESTS = 200_000
# ...and has enough requests for the tolerated loss to be more than a few.
LEAST_REQUESTS = 30_000
# The search ends when a rate that passes and one that fails are this close.
PRECISION = 1.025
_FIRST_STEP = 1.05
# With writes the bound is loose, and the search is longer. So it starts with wider steps, in shorter trials.
_FIRST_STEP_WITH_WRITES = 1.15
_MOST_EXTRA_WITH_WRITES = 70_000
_LOWEST_RATE = 0.05
_ATTEMPTS = 3
_PAUSE = 300_000_000
_CHECKS = 40
_PERCENTILES = (50, 99, 99.9)


class OverloadError(DistCacheError):
    """This machine, and not the system under test, is the bottleneck."""


def measure(
    setting: Setting,
    load: Load,
    testbed: Path | None = None,
    on_trial: Callable[[Trial], None] = lambda trial: None,
) -> Point:
    """Search for the point's throughput. Raise OverloadError if this machine cannot keep up."""
    if load.shift is not None and not setting.learn:
        raise ConfigError("caches that are filled beforehand cannot follow a shifting hot set; add --learn")
    return asyncio.run(_measure(setting, load, testbed, on_trial))


async def _measure(
    setting: Setting, load: Load, testbed: Path | None, on_trial: Callable[[Trial], None]
) -> Point:
    async with running(setting, load, testbed) as cluster:
        caches = CacheLoader(cluster)
        await caches.prepare()
        bound, extra_copies = fluid.bound(caches.model(), TOLERATED_LOSS), caches.extra_copies()
        cluster.control.learning = cluster.control.advising = load.shift is not None

        # The bound only says where to start. The answer is a rate that passed, just below one that failed.
        step, extra = _FIRST_STEP, MOST_EXTRA_REQUESTS
        if setting.write_ratio:
            step, extra = _FIRST_STEP_WITH_WRITES, _MOST_EXTRA_WITH_WRITES
        trials, runner = [], _TrialRunner(cluster, extra if bound.at_servers else 0)
        passed, failed, rate = 0.0, math.inf, bound.throughput * 0.97
        while failed > passed * PRECISION:
            if rate < _LOWEST_RATE:
                raise UnavailableError(
                    "requests are lost at every rate; check the cables, ports and interfaces"
                )
            trial, run = await runner.trial(rate)
            trials.append(trial)
            on_trial(trial)
            if trial.loss <= TOLERATED_LOSS:
                passed, best = rate, run
            else:
                failed = rate
            if passed and failed < math.inf:
                rate = math.sqrt(passed * failed)
            else:
                rate, step = rate * step if passed else rate / step, step**2
        latencies = np.percentile(best.latencies()[best.served(cluster.timeout)], _PERCENTILES) / 1e6
        return Point(
            throughput=passed,
            bound=bound.throughput,
            bottleneck=bound.bottleneck,
            hit_ratio=best.hit_ratio(),
            latency_ms={f"p{p:g}": float(ms) for p, ms in zip(_PERCENTILES, latencies, strict=True)},
            extra_copies=extra_copies,
            server_rate=cluster.server_rate,
            trials=trials,
        )


class _TrialRunner:
    def __init__(self, cluster: EmulatedCluster, most_extra: int) -> None:
        self._cluster = cluster
        self._most_extra = most_extra
        self._began = cluster.wires.now()

    async def trial(self, rate: float) -> tuple[Trial, RequestStream]:
        """Run a trial. If it fails while this machine lags, it proves nothing and is run again."""
        cluster = self._cluster
        for _ in range(_ATTEMPTS):
            await cluster.idle(_PAUSE)
            overruns = cluster.wires.overruns()
            trial, run = await self._attempt(rate)
            # After a stall the overdue requests go at once, and must fit the burst that a switch takes.
            lagged = cluster.lag > BURST_ROUNDS * cluster.service_time / 2
            if trial.loss <= TOLERATED_LOSS or not (lagged or cluster.wires.overruns() > overruns):
                return trial, run
        raise OverloadError(
            f"this machine is the bottleneck: at {rate * cluster.server_rate:,.0f} requests a second it "
            f"{f'fell {cluster.lag / 1e6:,.0f} ms behind' if lagged else 'dropped frames itself'}; "
            f"lower --server-rate from {cluster.server_rate}, or use --virtual-time"
        )

    async def _attempt(self, rate: float) -> tuple[Trial, RequestStream]:
        """Offer one trial's requests. Stop early once more are lost than the whole trial may lose."""
        cluster, load = self._cluster, self._cluster.load
        count = round(rate * TRIAL_ROUNDS)
        count = max(LEAST_REQUESTS, count + min(3 * count, self._most_extra))
        if load.shift is not None:
            count = max(count, round(rate * cluster.server_rate * 2 * load.shift[0]))
        clock, choice, kind = np.random.default_rng([cluster.setting.seed, 2]).spawn(3)
        times, numbers = cluster.arrivals(rate, count, clock), load.draw(count, choice)
        if load.shift is not None:
            shifts = (times + cluster.wires.now() - self._began) // max(1, round(load.shift[0] * 1e9))
            numbers = (numbers + shifts * load.shift[1]) % load.keys
        judged, lost, check_at = count, 0, 0

        async def after_tick(run: RequestStream, now: int) -> bool:
            nonlocal judged, lost, check_at
            if now >= check_at:
                check_at = now + int(times[-1]) // _CHECKS
                overdue = int(run.times.searchsorted(now - cluster.timeout))
                if (
                    lost := overdue - int(run.served(cluster.timeout, overdue).sum())
                ) > TOLERATED_LOSS * count:
                    judged = overdue
                    return False
            return True

        run = await cluster.offer(
            times, numbers, kind.random(count) < cluster.setting.write_ratio, after_tick
        )
        return Trial(rate, judged, 1 - float(run.served(cluster.timeout, judged).mean())), run
