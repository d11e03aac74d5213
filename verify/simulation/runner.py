"""Runs many seeds, on several cores."""

from __future__ import annotations

import logging
import multiprocessing
import signal
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

from distcache import p4_16
from distcache.tofino import software_fabric
from distcache.tofino.soft import Program
from distcache.verify.simulation import scenario, shapes
from distcache.verify.simulation.scenario import SeedResult

_CHUNK = 5


def program(name: str) -> Program:
    """Return a P4 program, built with the simulation's few slots."""
    return software_fabric.compiled(name, shapes.SLOTS, "tofino")


def run_seed(seed: int) -> SeedResult:
    # The daemons would log every fault.
    logging.disable(logging.CRITICAL)
    try:
        return scenario.run(seed, program)
    finally:
        logging.disable(logging.NOTSET)


def run(seeds: range, jobs: int) -> Iterator[SeedResult]:
    """Yield the result of each seed, in order."""
    for name in p4_16.PROGRAMS:
        program(name)
    if jobs == 1 or len(seeds) <= _CHUNK:
        yield from map(run_seed, seeds)
        return
    pool = ProcessPoolExecutor(
        jobs, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    try:
        yield from pool.map(run_seed, seeds, chunksize=_CHUNK)
    finally:
        pool.shutdown(cancel_futures=True)
