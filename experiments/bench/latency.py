"""Measures one client's latency on the default lab, and the CPU time that the lab uses when idle."""

from __future__ import annotations

import itertools
import random
import time
from collections.abc import Iterator
from functools import partial

import redis

from distcache.agents.admission import PERIOD
from distcache.clients.blocking import Client
from distcache.clients.stats import hits_between
from distcache.experiments.bench import fixture
from distcache.experiments.bench.method import (
    Comparison,
    Effort,
    Figure,
    Goal,
    cpu_seconds,
    median_microseconds,
)
from distcache.experiments.bench.traffic import VALUE
from distcache.lab.record import LabRecord

REDIS_PY = "redis-py GET"
# So many that none is read often enough to be cached.
COLD = [b"cold:%d" % n for n in range(100_000)]


def figures(effort: Effort) -> Iterator[Figure]:
    reads = partial(fixture.time_reads, value=VALUE, seconds=effort.seconds)
    with fixture.set_up() as bench:
        lab = bench.lab(fixture.shape())
        time.sleep(8 * min(1.0, effort.seconds))
        yield Comparison("an idle lab", "one core", "% of a core", Goal("at most", 0.03)).figure(
            (_idle_cpu_percent(lab, 4 * effort.seconds), 100) for _ in range(effort.rounds)
        )
        fixture.fill(lab, COLD)
        cold, store = itertools.cycle(COLD), lab.store_url(lab.topology.servers[0].name)
        with Client(str(lab.service), timeout=30) as client, redis.Redis.from_url(store) as direct:
            direct.set(b"plain", VALUE)
            client.set(b"hot", VALUE)
            fixture.heat(client, [b"hot"])
            peer = partial(median_microseconds, effort.seconds, partial(direct.get, b"plain"), VALUE)
            yield Comparison("a hit", REDIS_PY, "us", Goal("at most", 0.35)).measure(
                effort, partial(reads, client, itertools.repeat(b"hot"), hits=True), peer
            )
            yield Comparison("a miss", REDIS_PY, "us", Goal("at most", 2)).measure(
                effort, partial(reads, client, cold, hits=False), peer
            )
            yield Comparison(
                "a write to a key with two copies", "one to an uncached key", "us", Goal("at most", 2)
            ).measure(
                effort,
                partial(_write_latency, client, b"hot", effort.seconds),
                partial(_write_latency, client, b"uncached", effort.seconds),
            )
            yield _time_to_cache("a key turns hot, with room", client, effort, [])
            background = [
                b"crowd:%d" % n for n in range(2 * len(lab.topology.spines) * lab.topology.cache_size)
            ]
            yield _time_to_cache("a key turns hot, in full caches", client, effort, background)
            alone = bench.lab(fixture.shape(1, 1, 1, mechanism="nocache"))
            fixture.fill(alone, COLD)
            with Client(str(alone.service), timeout=30) as other:
                yield Comparison("a miss, in a lab of one server", REDIS_PY, "us").measure(
                    effort, partial(reads, other, cold, hits=False), peer
                )


def _idle_cpu_percent(lab: LabRecord, seconds: float) -> float:
    pids = [process.pid for process in lab.processes.values()]
    before, start = cpu_seconds(*pids), time.monotonic()
    time.sleep(seconds)
    return 100 * (cpu_seconds(*pids) - before) / (time.monotonic() - start)


def _write_latency(client: Client, key: bytes, seconds: float) -> float:
    """Return the median microseconds of a write. A pause before each lets the copies become valid again."""
    times, end = [], time.monotonic() + seconds
    while time.monotonic() < end:
        time.sleep(0.0005)
        times.append(median_microseconds(1e-9, partial(client.set, key, VALUE), True))
    return sorted(times)[len(times) // 2]


def _time_to_cache(what: str, client: Client, effort: Effort, background: list[bytes]) -> Figure:
    """Measure the time from a new key's first read to its first hit.

    Beforehand the `background` keys are read about ten times a second, to fill the caches. The new key is
    then read alone.
    """
    rng = random.Random(0)

    def once(number: int) -> float:
        end = time.monotonic() + (1 + rng.random()) * PERIOD * bool(background)
        while time.monotonic() < end:
            client.mget(background)
            time.sleep(0.05)
        key, before, start = b"new:%d:%d" % (len(background), number), client.stats(), time.perf_counter()
        fixture.until(
            "a switch answers the key",
            lambda: client.get(key) is None and hits_between(before, client.stats()),
        )
        return 1000 * (time.perf_counter() - start)

    row = Comparison(what, "the sketch's period", "ms", Goal("at most", 0.25))
    return row.figure((once(number), 1000 * PERIOD) for number in range(2 * effort.rounds))
