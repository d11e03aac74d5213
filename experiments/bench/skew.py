"""Benchmarks a skewed workload on throttled Redis servers, through the proxy and through twemproxy."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Iterator
from functools import partial

from distcache.clients.workloads import workload
from distcache.core.address import Address
from distcache.core.runtime import processes
from distcache.experiments.bench import fixture, throttle
from distcache.experiments.bench.method import Comparison, Effort, Figure, in_turns
from distcache.experiments.bench.traffic import Load
from distcache.lab import ports
from distcache.lab.record import LabRecord

SERVER_RATE = 250
KEYS, EXPONENT = 10_000, 0.99
WARM_SECONDS = 10


def figures(effort: Effort) -> Iterator[Figure]:
    keys = workload.zipf(KEYS, 200_000, EXPONENT, 0).keys
    with fixture.set_up() as bench:
        lab = bench.lab(fixture.shape())
        fixture.fill_all(lab, keys)
        stores = _throttle_stores(bench, lab)
        ours, peer = bench.proxy(lab).address, bench.twemproxy(stores).address
        for name, write_ratio in (("reads", 0.0), ("5% writes", 0.05)):
            load = Load.of(keys, write_ratio, datagrams=False)
            load.offer(ours, WARM_SECONDS * effort.seconds)
            offer = partial(load.offer, seconds=2 * effort.seconds)
            pairs = in_turns(effort, partial(offer, ours), partial(offer, peer))
            row = Comparison(f"skew, {name}: throughput", "twemproxy's shards", "a second")
            yield row.figure((a.requests / a.seconds, b.requests / b.seconds) for a, b in pairs)
            row = dataclasses.replace(row, what=f"skew, {name}: 99th percentile", unit="ms")
            yield row.figure((_p99(a.latencies), _p99(b.latencies)) for a, b in pairs)


def _throttle_stores(bench: fixture.Fixture, lab: LabRecord) -> list[Address]:
    """Put a throttle in front of each store, and restart the shims on those. Return their addresses."""
    names = [server.name for server in lab.topology.servers]

    def command(last: Address, _: Address) -> list[str]:
        lab.ports |= zip(
            (f"detour/{name}" for name in names), (*claims.take(len(names) - 1), last.port), strict=True
        )
        pairs = (f"{lab.address('detour', name)}={lab.address('store', name)}" for name in names)
        return [sys.executable, "-m", throttle.__name__, str(SERVER_RATE), *pairs]

    with ports.PortReservations() as claims:
        bench.serve(command)
    lab.save()
    processes.stop([lab.processes[f"shim-{name}"] for name in names])
    bench.repair(lab)
    return [lab.address("detour", name) for name in names]


def _p99(latencies: list[float]) -> float:
    return 1000 * latencies[len(latencies) * 99 // 100]
