"""Measures the shim and the proxy, each beside twemproxy, in requests for each CPU-second of that process."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import redis

from distcache.clients.blocking import Client
from distcache.experiments.bench import fixture
from distcache.experiments.bench.fixture import Server
from distcache.experiments.bench.method import Comparison, Effort, Figure, Goal, per_cpu_second, per_second
from distcache.experiments.bench.traffic import CLIENTS, VALUE, Load
from distcache.lab.record import LabRecord

UNIT = "a CPU-second"
GOAL = Goal("at least", 1.2)
WRITE_RATIO = 0.05
HOT_KEYS = 800


def one_server(bench: fixture.Fixture, threads: int = 1) -> tuple[LabRecord, Server]:
    """Start a lab of one server that caches nothing, and return it and its shim."""
    lab = bench.lab(fixture.shape(1, 1, 1, mechanism="nocache", shim_threads=threads))
    return lab, Server(lab.service, lab.processes["shim-rack1-s1"].pid)


def rate(server: Server, load: Load, seconds: float, clients: int = CLIENTS) -> float:
    return per_cpu_second(server.pid, lambda: load.offer(server.address, seconds, clients).requests)


def shim(effort: Effort) -> Iterator[Figure]:
    keys = [b"key:%012d" % n for n in range(10_000)]
    with fixture.set_up() as bench:
        lab, ours = one_server(bench)
        fixture.fill(lab, keys)
        peer = bench.twemproxy([lab.address("store", "rack1-s1")])
        yield Comparison("the shim, 95% reads", "twemproxy", UNIT, GOAL).measure(
            effort,
            partial(rate, ours, Load.of(keys, WRITE_RATIO, datagrams=True), effort.seconds),
            partial(rate, peer, Load.of(keys, WRITE_RATIO, datagrams=False), effort.seconds),
        )


def proxy(effort: Effort) -> Iterator[Figure]:
    keys = [b"key:%012d" % n for n in range(HOT_KEYS)]

    def read(server: Server, depth: int, hot_keys: int) -> int:
        count: int = round(effort.seconds * 60_000 * depth**0.6)
        fixture.redis_benchmark(
            server, "-q", "-t", "get", "-r", hot_keys, "-c", CLIENTS, "-P", depth, "-n", count
        )
        return count

    def by_cpu(server: Server, depth: int) -> Callable[[], float]:
        return partial(per_cpu_second, server.pid, partial(read, server, depth, HOT_KEYS))

    def by_clock(server: Server, depth: int, hot_keys: int) -> Callable[[], float]:
        return partial(per_second, partial(read, server, depth, hot_keys))

    with fixture.set_up() as bench:
        lab = bench.lab(fixture.shape())
        fixture.fill(lab, keys)
        store = bench.redis()
        with Client(str(lab.service), timeout=30) as client, redis.Redis(*store) as direct:
            direct.mset(dict.fromkeys(keys, VALUE))
            itself = Server(store, direct.info("server")["process_id"])
            fixture.heat(client, keys, 0.95)
        ours, peer = bench.proxy(lab), bench.twemproxy([store])
        two = bench.proxy(lab, flags=["--threads", "2"])
        # redis-benchmark looks at no value.
        for server in (ours, two, peer):
            Load.of(keys, 0.0, datagrams=False).offer(server.address, effort.seconds / 4)
        for what, depth in (("the proxy on hot keys", 1), ("the same, 16 in a pipeline", 16)):
            yield Comparison(what, "twemproxy", UNIT, GOAL).measure(
                effort, by_cpu(ours, depth), by_cpu(peer, depth)
            )
        yield Comparison("the same, on two read threads", "one thread", UNIT).measure(
            effort, by_cpu(two, 16), by_cpu(ours, 16)
        )
        yield Comparison("the same, on the wall clock", "one thread", "a second").measure(
            effort, by_clock(two, 16, HOT_KEYS), by_clock(ours, 16, HOT_KEYS)
        )
        yield Comparison("the proxy on one hot key", "Redis itself", "a second").measure(
            effort, by_clock(ours, 1, 1), by_clock(itself, 1, 1)
        )
