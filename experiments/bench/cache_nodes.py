"""The paper's in-memory use case (section 3.4): cache nodes before slow stores, beside sharding alone."""

from __future__ import annotations

import operator
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from typing import NamedTuple

from distcache.clients.workloads import workload
from distcache.core.address import Address
from distcache.experiments.bench import fixture, skew
from distcache.experiments.bench.checked_load import CheckedLoad
from distcache.experiments.bench.method import Comparison, Effort, Figure, all_in_turns
from distcache.experiments.bench.slow_stores import SlowCluster, SlowStores

RACKS, RACK_SERVERS, UPPER_NODES = 2, 4, 2
# A disk that seeks for 10 ms.
STORE_RATE = 100
KEYS, VALUE_BYTES, WRITE_EVERY = skew.KEYS, 1000, 20
# These are multiples of the effort's seconds.
WARM_UP, TURN = 30, 5


class _Turn(NamedTuple):
    requests_a_second: float
    p99_milliseconds: float
    # Near 100, it shows that the stores were the bottleneck, and not the processors.
    busiest_store_percent: float


_ROWS = (("throughput", "a second"), ("99th percentile", "ms"), ("the busiest store", "% busy"))


def figures(effort: Effort) -> Iterator[Figure]:
    requests, count = workload.zipf(KEYS, 200_000, skew.EXPONENT, WRITE_EVERY), RACKS * RACK_SERVERS

    def side(stores: SlowStores, route: Callable[[bytes], Address]) -> Callable[[float], _Turn]:
        load = stack.enter_context(closing(CheckedLoad(requests, VALUE_BYTES, route)))
        load.fill()
        stores.limit(STORE_RATE)
        return partial(_turn, load, stores)

    with fixture.set_up() as bench, ExitStack() as stack:
        # Each side has stores of its own, so that none pays for another's health checks or reads its values.
        stores, shards = (SlowStores.plain(bench, count) for _ in range(2))
        cluster, twemproxy = SlowCluster(bench, count), bench.twemproxy(shards.addresses).address
        lab = stores.lab(fixture.shape(RACKS, RACK_SERVERS, UPPER_NODES, links="tunnels"))
        proxy = bench.proxy(lab).address
        ours = side(stores, lambda _: proxy)
        peers = {
            "twemproxy": side(shards, lambda _: twemproxy),
            "Redis Cluster": side(cluster, cluster.owner),
        }
        ours(WARM_UP * effort.seconds)
        rounds = all_in_turns(
            effort, [partial(each, TURN * effort.seconds) for each in (ours, *peers.values())]
        )
    for column, (what, unit) in enumerate(_ROWS):
        for place, peer in enumerate(peers, 1):
            row = Comparison(f"cache nodes, 5% writes: {what}", peer, unit)
            yield row.figure((turns[0][column], turns[place][column]) for turns in rounds)


def _turn(load: CheckedLoad, stores: SlowStores, seconds: float) -> _Turn:
    before, start = stores.commands(), time.perf_counter()
    served = load.offer(seconds)
    most = max(map(operator.sub, stores.commands(), before))
    busy = most / STORE_RATE / (time.perf_counter() - start)
    return _Turn(served.requests / served.seconds, served.p99_milliseconds, 100 * busy)
