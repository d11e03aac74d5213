"""Runs many seeds, on several cores."""

from __future__ import annotations

import logging
import multiprocessing
import signal
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from distcache.core.protocol.slots import NODE_SLOT_BYTES, SLOT_BYTES
from distcache.tofino import software_fabric
from distcache.tofino.soft import Program
from distcache.verify.simulation import scenario, shapes
from distcache.verify.simulation.scenario import SeedResult

_CHUNK = 5


def program(name: str, layers: int = 2, tunnels: bool = False) -> Program:
    """Return a P4 program, built with the simulation's few slots."""
    width = NODE_SLOT_BYTES if tunnels and name != "client_leaf" else SLOT_BYTES
    return software_fabric.compiled(name, shapes.SLOTS, "tofino", width, tunnels, layers)


def run_seed(seed: int, layers: int | None = None, tunnels: bool | None = None) -> SeedResult:
    layers = layers or shapes.LAYERS[seed % len(shapes.LAYERS)]
    tunnels = shapes.TUNNELS[seed % len(shapes.TUNNELS)] if tunnels is None else tunnels
    # The daemons would log every fault.
    logging.disable(logging.CRITICAL)
    try:
        return scenario.run(
            seed, partial(program, layers=layers, tunnels=tunnels), layers=layers, tunnels=tunnels
        )
    finally:
        logging.disable(logging.NOTSET)


def run(
    seeds: range, jobs: int, layers: int | None = None, tunnels: bool | None = None
) -> Iterator[SeedResult]:
    """Yield the result of each seed, in order. Without `layers` or `tunnels`, each seed has its own."""
    run_one = partial(run_seed, layers=layers, tunnels=tunnels)
    if jobs == 1 or len(seeds) <= _CHUNK:
        yield from map(run_one, seeds)
        return
    pool = ProcessPoolExecutor(
        jobs, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    try:
        yield from pool.map(run_one, seeds, chunksize=_CHUNK)
    finally:
        pool.shutdown(cancel_futures=True)
