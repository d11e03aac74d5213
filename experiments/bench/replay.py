"""Replays a whole trace through the proxy and through twemproxy, and compares the hits with ideal caches'."""

from __future__ import annotations

import asyncio
import functools
import itertools
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from distcache.clients.workloads import ideal_caches, traces, values
from distcache.core.errors import ConfigError
from distcache.core.protocol.services import AGENT, SHIM
from distcache.core.protocol.wire import Op
from distcache.core.runtime import rpc
from distcache.core.runtime.tcp import Tcp
from distcache.core.topology import Topology
from distcache.experiments.bench import fixture
from distcache.experiments.bench.method import Comparison, Effort, Figure
from distcache.experiments.bench.traffic import VALUE, Load, command
from distcache.lab.record import LabRecord

_IDEAL_CACHES = {
    "Belady's optimum": ideal_caches.optimum,
    "LRU": ideal_caches.lru,
    "the best fixed set": ideal_caches.best_fixed_set,
}


@dataclass(frozen=True)
class Trace:
    """A trace with its keys numbered. Request 2n reads key n, and request 2n + 1 writes it."""

    keys: int
    requests: array[int]

    @classmethod
    def read(cls, source: traces.Source) -> Trace:
        numbers: dict[bytes, int] = {}
        with traces.opened(source) as reader:
            requests = array(
                "I",
                (
                    2 * numbers.setdefault(request.key, len(numbers)) + (request.op is not Op.GET)
                    for request in reader.requests(traces.MOST_HELD)
                ),
            )
            summary = reader.summary()
        if not summary.complete:
            raise ConfigError(f"{source.path}: has over {traces.MOST_HELD:,} requests; replay a part of it")
        if summary.writes == summary.requests:
            raise ConfigError(f"{source.path}: has no reads, and so no hit ratio; check --trace-columns")
        return cls(len(numbers), requests)

    @functools.cached_property
    def reads(self) -> array[int]:
        return array("I", (request for request in self.requests if request % 2 == 0))

    def parts(self, count: int) -> list[array[int]]:
        """Cut the requests into that many runs, or fewer if some would be empty."""
        ends = sorted({len(self.requests) * number // count for number in range(count + 1)})
        return [self.requests[start:end] for start, end in itertools.pairwise(ends)]


class CacheCounts(NamedTuple):
    """What all caches together did in a replay."""

    slots: int
    # The share of the reads that reached no server.
    hit_ratio: float
    insertions: int
    seconds: float


def figures(trace: Trace, effort: Effort) -> Iterator[Figure]:
    """Replay the trace from empty caches. Each round is one part of it, on both sides."""
    keys = [b"key:%012d" % number for number in range(trace.keys)]
    stored = [values.make(key, 0, len(VALUE)) for key in keys]
    requests = [command(key, new) for key, value in zip(keys, stored, strict=True) for new in (b"", value)]
    load, expected = Load(requests, datagrams=False), b"".join(2 * value for value in stored)
    with fixture.set_up() as bench:
        lab = bench.lab(fixture.shape())
        ours = bench.proxy(lab).address
        peer = bench.twemproxy([bench.redis() for _ in lab.topology.servers]).address
        for side in (ours, peer):
            load.replay(side, array("I", range(1, len(requests), 2)), expected)
        rounds = []
        for number, part in enumerate(trace.parts(effort.rounds)):
            step = -1 if number % 2 else 1
            rounds.append([load.replay(side, part, expected) for side in (ours, peer)[::step]][::step])
        counted = asyncio.run(_counters(lab))
    yield Comparison("replay: throughput", "twemproxy", "a second").figure(
        (a.requests / a.seconds, b.requests / b.seconds) for a, b in rounds
    )
    hit_ratio, seconds = 1 - counted["server reads"] / len(trace.reads), sum(a.seconds for a, _ in rounds)
    yield from cache_figures(
        trace, CacheCounts(slots_of(lab.topology), hit_ratio, counted["insertions"], seconds)
    )


def slots_of(topology: Topology) -> int:
    return topology.cache_size * sum(switch.caches for switch in topology.switches)


def cache_figures(trace: Trace, counts: CacheCounts) -> Iterator[Figure]:
    """Compare a replay's hit ratio with that of each ideal cache that has any hits, and give its churn."""
    for name, ideal in _IDEAL_CACHES.items():
        if theirs := ideal(trace.reads, counts.slots):
            row = Comparison("replay: hit ratio", f"{name}, {counts.slots:,} slots", "%")
            yield row.figure([(100 * counts.hit_ratio, 100 * theirs)])
    yield Comparison("replay: insertions", "requests", "a second").figure(
        [(counts.insertions / counts.seconds, len(trace.requests) / counts.seconds)]
    )


async def _counters(lab: LabRecord) -> Counter[str]:
    """Return the reads that have reached the lab's shims, and the keys that its agents have inserted."""
    counted, topology = Counter[str](), lab.topology
    for server in topology.servers:
        shim = rpc.stub(Tcp(), SHIM, str(lab.address("shim", server.name)), fixture.TIMEOUT)
        counted["server reads"] += (await shim.counters()).get("reads", 0)
    for switch in topology.switches:
        agent = rpc.stub(Tcp(), AGENT, str(lab.address("agent", switch.name)), fixture.TIMEOUT)
        counted["insertions"] += (await agent.counters()).get("insertions", 0)
    return counted
