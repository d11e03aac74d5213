"""Measures what a second thread gains and costs a shim, and how one compares with its Redis."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from distcache.experiments.bench import fixture
from distcache.experiments.bench.method import Comparison, Effort, Figure, cpu_seconds, in_turns
from distcache.experiments.bench.servers import UNIT, WRITE_RATIO, one_server
from distcache.experiments.bench.traffic import Load
from distcache.lab.record import LabRecord

KEYS = [b"key:%012d" % n for n in range(10_000)]


class _Rates(NamedTuple):
    """Requests a second on the wall clock, and for each CPU-second of a part."""

    wall: float
    shim: float
    # The thread that runs Python, and the first worker.
    first_thread: float
    store: float


def figures(effort: Effort) -> Iterator[Figure]:
    with fixture.set_up() as bench:
        (two, _), (one, _) = one_server(bench, threads=2), one_server(bench)
        for lab in (two, one):
            fixture.fill(lab, KEYS)
        reads, mixed = (Load.of(KEYS, ratio, datagrams=True) for ratio in (0.0, WRITE_RATIO))
        alone = [_rates(one, reads, effort.seconds) for _ in range(effort.rounds + 1)][1:]
        yield Comparison("a shim of one thread, reads", "its Redis", UNIT).figure(
            (each.shim, each.store) for each in alone
        )
        rounds = in_turns(effort, *(partial(_rates, lab, mixed, effort.seconds) for lab in (two, one)))
        for what, unit, field in (
            ("a shim of two threads, 95% reads", "a second", "wall"),
            ("the same, by the CPU time of both", UNIT, "shim"),
            ("the same, by that of the first", UNIT, "first_thread"),
        ):
            yield Comparison(what, "one thread", unit).figure(
                (getattr(ours, field), getattr(peer, field)) for ours, peer in rounds
            )


def _rates(lab: LabRecord, load: Load, seconds: float) -> _Rates:
    shim, store = (lab.processes[f"{role}-rack1-s1"].pid for role in ("shim", "store"))

    def clocks() -> list[float]:
        first_thread = int(Path(f"/proc/{shim}/task/{shim}/schedstat").read_text().split()[0]) / 1e9
        return [cpu_seconds(shim), first_thread, cpu_seconds(store)]

    before, served = clocks(), load.offer(lab.service, seconds)
    used = (after - start for start, after in zip(before, clocks(), strict=True))
    return _Rates(served.requests / served.seconds, *(served.requests / each for each in used))
