"""Benchmarks a skewed workload on throttled Redis servers, through the proxy and through twemproxy."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from functools import partial

from distcache.clients.workloads import workload
from distcache.experiments.bench import fixture
from distcache.experiments.bench.method import Comparison, Effort, Figure, in_turns
from distcache.experiments.bench.slow_stores import SlowStores
from distcache.experiments.bench.traffic import Load

SERVER_RATE = 250
KEYS, EXPONENT = 10_000, 0.99
WARM_SECONDS = 10


def figures(effort: Effort) -> Iterator[Figure]:
    keys = workload.zipf(KEYS, 200_000, EXPONENT, 0).keys
    with fixture.set_up() as bench:
        stores = SlowStores.plain(bench, 16)
        lab = stores.lab(fixture.shape())
        fixture.fill_all(lab, keys)
        stores.limit(SERVER_RATE)
        ours, peer = bench.proxy(lab).address, bench.twemproxy(stores.addresses).address
        for name, write_ratio in (("reads", 0.0), ("5% writes", 0.05)):
            load = Load.of(keys, write_ratio, datagrams=False)
            load.offer(ours, WARM_SECONDS * effort.seconds)
            offer = partial(load.offer, seconds=2 * effort.seconds)
            pairs = in_turns(effort, partial(offer, ours), partial(offer, peer))
            row = Comparison(f"skew, {name}: throughput", "twemproxy's shards", "a second")
            yield row.figure((a.requests / a.seconds, b.requests / b.seconds) for a, b in pairs)
            row = dataclasses.replace(row, what=f"skew, {name}: 99th percentile", unit="ms")
            yield row.figure((a.p99_milliseconds, b.p99_milliseconds) for a, b in pairs)
