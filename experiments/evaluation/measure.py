"""Measures one point: the highest offered rate that the testbed serves with the tolerated loss."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from distcache.clients.workloads.checkers.versioned import NEVER
from distcache.clients.workloads.loads import Load
from distcache.core.errors import ConfigError, DistCacheError, UnavailableError
from distcache.experiments.evaluation.cluster import EmulatedCluster, running
from distcache.experiments.evaluation.generator import RequestStream
from distcache.experiments.evaluation.placement import CacheLoader
from distcache.experiments.evaluation.setting import TOLERATED_LOSS, Latency, Point, Setting, Trial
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
# The search starts at this share of a bound. With writes it starts a little above the model's estimate,
# since a trial that fails ends early, and one that passes is long.
_START, _START_WITH_WRITES = 0.97, 1.02
_LOWEST_RATE = 0.05
_ATTEMPTS = 3
_PAUSE = 300_000_000
_CHECKS = 40
_IDLE_WRITES = 16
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
        model, extra_copies = caches.model(), caches.extra_copies()
        # The model would spend all the tolerated loss on the hottest key's writes, which a trial may not.
        bound = fluid.bound(model, 0.0 if setting.write_ratio else TOLERATED_LOSS)
        cluster.control.learning = cluster.control.advising = load.shift is not None

        # The bound only says where to start. The answer is a rate that passed, just below one that failed.
        step, start = _FIRST_STEP, _START_WITH_WRITES if setting.write_ratio else _START
        extra = MOST_EXTRA_REQUESTS if bound.at_servers or setting.write_ratio else 0
        trials, runner = [], _TrialRunner(cluster, extra)
        passed, failed, rate = 0.0, math.inf, bound.throughput * start
        while failed > passed * PRECISION:
            if rate < _LOWEST_RATE:
                raise UnavailableError(
                    "requests are lost at every rate; check the cables, ports and interfaces"
                )
            trial, run = await runner.trial(rate)
            trials.append(trial)
            on_trial(trial)
            if trial.passed:
                passed, best = rate, run
            else:
                failed = rate
            if passed and failed < math.inf:
                rate = math.sqrt(passed * failed)
            else:
                rate, step = rate * step if passed else rate / step, step**2
        latencies, served = best.latencies(), best.served(cluster.timeout)
        return Point(
            throughput=passed,
            bound=bound.throughput,
            bottleneck=bound.bottleneck,
            hit_ratio=best.hit_ratio(),
            latency_ms=_percentiles(latencies[served] / 1e6),
            extra_copies=extra_copies,
            server_rate=cluster.server_rate,
            trials=trials,
            read_latency=_latency(cluster, latencies[served & ~best.is_write]),
            write_latency=_latency(cluster, latencies[served & best.is_write]),
            idle_write_latency=await _idle_write_latency(cluster, caches.hottest_cached()),
            write_through_limit=fluid.write_through_limit(model) if setting.write_ratio else None,
        )


def _percentiles(samples: NDArray[np.floating]) -> dict[str, float]:
    return {f"p{p:g}": float(np.percentile(samples, p)) for p in _PERCENTILES}


def _latency(cluster: EmulatedCluster, nanoseconds: NDArray[np.int64]) -> Latency | None:
    if not len(nanoseconds):
        return None
    return Latency(_percentiles(nanoseconds / 1e6), _percentiles(nanoseconds / cluster.service_time))


async def _idle_write_latency(cluster: EmulatedCluster, rank: int | None) -> Latency | None:
    """Time writes to one key, each sent alone and at another point of the servers' tick."""
    if rank is None:
        return None
    cluster.control.learning = cluster.control.advising = False
    await cluster.idle(_PAUSE)
    latencies = []
    for offset in np.arange(_IDLE_WRITES) * cluster.service_time // _IDLE_WRITES:
        run = await cluster.offer(np.array([offset]), np.array([rank]), np.array([True]))
        await cluster.idle(0)
        latencies.append(run.latencies()[run.served(NEVER)])
    return _latency(cluster, np.concatenate(latencies))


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
            if trial.passed or not (lagged or cluster.wires.overruns() > overruns):
                return trial, run
        raise OverloadError(
            f"this machine is the bottleneck: at {rate * cluster.server_rate:,.0f} requests a second it "
            f"{f'fell {cluster.lag / 1e6:,.0f} ms behind' if lagged else 'dropped frames itself'}; "
            f"lower --server-rate from {cluster.server_rate}, or use --virtual-time"
        )

    async def _attempt(self, rate: float) -> tuple[Trial, RequestStream]:
        """Offer one trial's requests. Stop early once more reads or writes are lost than it may lose."""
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
        writes = kind.random(count) < cluster.setting.write_ratio
        numbers = cluster.aim_writes(numbers, writes, kind)
        kinds = (~writes, writes)
        allowed = [TOLERATED_LOSS * np.count_nonzero(which) for which in kinds]
        judged, check_at = count, 0

        async def after_tick(run: RequestStream, now: int) -> bool:
            nonlocal judged, check_at
            if now >= check_at:
                check_at = now + int(times[-1]) // _CHECKS
                overdue = int(run.times.searchsorted(now - cluster.timeout))
                lost = ~run.served(cluster.timeout, overdue)
                if any(
                    np.count_nonzero(lost & which[:overdue]) > most
                    for which, most in zip(kinds, allowed, strict=True)
                ):
                    judged = overdue
                    return False
            return True

        run = await cluster.offer(times, numbers, writes, after_tick)
        return trial_of(rate, ~run.served(cluster.timeout, judged), writes[:judged]), run


def trial_of(rate: float, lost: NDArray[np.bool_], writes: NDArray[np.bool_]) -> Trial:
    """Sum up a trial, given which of its requests were lost and which were writes."""
    read_loss, write_loss = (
        float(lost[which].mean()) if which.any() else None for which in (~writes, writes)
    )
    return Trial(rate, len(lost), float(lost.mean()), read_loss, write_loss)
