"""Measures how costs grow: each at ten times the usual keys, clients, run time or racks, beside the usual."""

from __future__ import annotations

import asyncio
import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial

import psutil

from distcache.clients.blocking import Client
from distcache.control import remote
from distcache.core.runtime import processes
from distcache.core.runtime.tcp import Tcp
from distcache.experiments.bench import fixture, latency, servers
from distcache.experiments.bench.method import Comparison, Effort, Figure, cpu_seconds, in_turns
from distcache.experiments.bench.traffic import CLIENTS, Load
from distcache.lab.record import LabRecord


def figures(effort: Effort) -> Iterator[Figure]:
    for part in (_shim_figures, _cache_figures, _rack_figures):
        with fixture.set_up() as bench:
            yield from part(bench, effort)


def _shim_figures(bench: fixture.Fixture, effort: Effort) -> Iterator[Figure]:
    def cost(
        server: fixture.Server, load: Load, clients: int = CLIENTS, seconds: float = effort.seconds
    ) -> float:
        return 1e6 / servers.rate(server, load, seconds, clients)

    def mebibytes(server: fixture.Server) -> float:
        return psutil.Process(server.pid).memory_info().rss / 2**20

    (small_lab, small), (large_lab, large) = servers.one_server(bench), servers.one_server(bench)
    few, many = latency.COLD[:10_000], latency.COLD
    fixture.fill(small_lab, few)
    fixture.fill(large_lab, many)
    usual, wide = (Load.of(keys, servers.WRITE_RATIO, datagrams=True) for keys in (few, many))
    row = partial(Comparison, beside="10,000")
    yield row("100,000 stored keys: the shim's CPU", unit="us").measure(
        effort, partial(cost, large, wide), partial(cost, small, usual)
    )
    yield row("100,000 stored keys: its memory", unit="MiB").figure([(mebibytes(large), mebibytes(small))])

    before = cost(small, usual), mebibytes(small)
    cost(small, usual, seconds=9 * (effort.rounds + 2) * effort.seconds)
    row = partial(Comparison, beside="after a tenth")
    yield row("a long run: the shim's CPU", unit="us").figure([(cost(small, usual), before[0])])
    yield row("a long run: its memory", unit="MiB").figure([(mebibytes(small), before[1])])

    row = partial(Comparison, beside="50")
    yield row("500 clients: the shim's CPU", unit="us").measure(
        effort, partial(cost, large, wide, 10 * CLIENTS), partial(cost, small, usual)
    )
    yield row("500 clients: its memory", unit="MiB").figure([(mebibytes(large), mebibytes(small))])


def _cache_figures(bench: fixture.Fixture, effort: Effort) -> Iterator[Figure]:
    def side(size: int) -> Callable[[], tuple[float, float, float]]:
        lab, keys = bench.lab(fixture.shape(1, 1, 1, cache_size=size)), latency.COLD[:size]
        fixture.fill(lab, keys)
        with Client(str(lab.service), timeout=30) as client:
            fixture.heat(client, keys)
        load, names = Load.of(keys, 0.0, datagrams=True), ("switches", "agent-spine1", "shim-rack1-s1")
        switches, agent, shim = (lab.processes[name].pid for name in names)

        def measure() -> tuple[float, float, float]:
            before = cpu_seconds(switches), cpu_seconds(agent)
            served = load.offer(lab.service, 3 * effort.seconds)
            return (
                1e6 * (cpu_seconds(switches) - before[0]) / served.requests,
                100 * (cpu_seconds(agent) - before[1]) / served.seconds,
                psutil.Process(shim).memory_info().rss / 2**20,
            )

        return measure

    pairs = in_turns(effort, side(2560), side(256))
    kinds = (
        ("the switches' CPU for a hit", "us"),
        ("an agent's CPU", "% of a core"),
        ("the shim's memory", "MiB"),
    )
    for index, (what, unit) in enumerate(kinds):
        yield Comparison(f"2,560 cached keys: {what}", "256", unit).figure(
            (a[index], b[index]) for a, b in pairs
        )


def _rack_figures(bench: fixture.Fixture, effort: Effort) -> Iterator[Figure]:
    """Compare a lab of 40 racks with one of 4. While one is measured, the other is frozen."""

    def side(lab: LabRecord, other: LabRecord) -> tuple[float, float, float]:
        processes.freeze(other.processes.values())
        processes.thaw(lab.processes.values())
        bench.repair(lab)
        cold = itertools.cycle(latency.COLD)
        with Client(str(lab.service), timeout=30) as client:
            fixture.heat(client, [b"hot"])
            hit = fixture.time_reads(client, itertools.repeat(b"hot"), None, True, effort.seconds)
            miss = fixture.time_reads(client, cold, None, False, effort.seconds)
        return hit, miss, _drain_cpu_milliseconds(lab)

    large, small = (bench.lab(fixture.shape(racks, 1)) for racks in (40, 4))
    pairs = in_turns(effort, partial(side, large, small), partial(side, small, large))
    kinds = (("a hit", "us"), ("a miss", "us"), ("the controller's CPU to take a spine out", "ms"))
    for index, (what, unit) in enumerate(kinds):
        yield Comparison(f"40 racks: {what}", "4", unit).figure((a[index], b[index]) for a, b in pairs)


def _drain_cpu_milliseconds(lab: LabRecord) -> float:
    """Return the controller's CPU time to drain a spine, less what it spends at rest.

    A drain goes through the same epochs as a failure.
    """

    def set_drained(drained: bool) -> None:
        asyncio.run(remote.set_drained(Tcp(), lab.controller_addresses, "spine1", drained))

    pid = lab.processes["controller"].pid
    before, start = cpu_seconds(pid), time.monotonic()
    set_drained(True)
    after = cpu_seconds(pid)
    time.sleep(time.monotonic() - start)
    at_rest = cpu_seconds(pid) - after
    set_drained(False)
    return 1000 * (after - before - at_rest)
