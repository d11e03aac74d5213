"""Lists the settings of the paper's experiments (section 6), and measures those that have no result yet."""

from __future__ import annotations

import dataclasses
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from distcache.clients.workloads import loads
from distcache.clients.workloads.loads import PAPER_EXPONENT, Load
from distcache.core.errors import ConfigError, SetupError
from distcache.core.protocol.coherence_protocols import CoherenceProtocol
from distcache.core.protocol.mechanisms import Mechanism
from distcache.experiments.evaluation import measure, provenance, results
from distcache.experiments.evaluation.failure import failure
from distcache.experiments.evaluation.results import Experiment, Measurement, TestbedId
from distcache.experiments.evaluation.series import describe, grouped
from distcache.experiments.evaluation.setting import Setting, Trial

HEADLINE_SEEDS = 3
_QUICK_SIZE = 8
# On a small cluster, most mechanisms fill the spines and tie. In this one, each meets a limit of its own.
_QUICK_SKEW = Setting(racks=32, rack_servers=2, cache_size=2)
_STEEP = 1.21
_SCALES = (2, 8, 16, 32, 64, 128)
_ABLATIONS = tuple(mechanism for mechanism in Mechanism if mechanism.traits.is_ablation)
_MECHANISMS = tuple(mechanism for mechanism in Mechanism if mechanism not in _ABLATIONS)
_HEADLINERS = (Mechanism.DISTCACHE, Mechanism.ADAPTIVE)
_HEADLINE_RATIOS = (0.0, 0.002, 0.01, 0.05, 0.2, 0.5)
# Zipf exponent, keys a switch, whether writes are uniform, and write ratios. A point takes time in proportion
# to its throughput, so the scenarios in which that stays high have fewer.
_WRITE_SCENARIOS = (
    (0.99, 100, False, (0.0, 0.002, 0.01, 0.02, 0.05, 0.2, 0.5, 1.0)),
    (0.9, 10, False, (0.0, 0.01, 0.05, 0.2, 0.5, 1.0)),
    (0.99, 100, True, (0.0, 0.05, 0.5)),
)
_QUICK_RATIOS = (0.0, 0.05, 0.5)
# How many racks a spine is as fast as.
_SPINE_SPEEDS = (1, 4, 8)
_CACHE_SIZES, _QUICK_CACHE_SIZES = (1, 2, 5, 10, 100), (1, 10, 100)


@dataclass(frozen=True)
class Job:
    """One measurement to make."""

    setting: Setting
    load: Load
    kind: Literal["point", "timeline"] = "point"

    def __str__(self) -> str:
        return describe(self.setting, self.load.name)


def sized(
    base: Setting, experiment: Experiment, quick: bool, racks: int | None, rack_servers: int | None
) -> Setting:
    """Return `base` with the size that the user gave, or else the experiment's usual one."""
    usual_racks = _QUICK_SIZE if quick else _SCALES[-1] if experiment == "scale" else base.racks
    usual_servers = _QUICK_SIZE if quick else base.rack_servers
    if quick and experiment == "skew":
        usual_racks, usual_servers = _QUICK_SKEW.racks, _QUICK_SKEW.rack_servers
        base = dataclasses.replace(base, cache_size=_QUICK_SKEW.cache_size)
    return dataclasses.replace(base, racks=racks or usual_racks, rack_servers=rack_servers or usual_servers)


def jobs_of(experiment: Experiment, base: Setting, quick: bool, seeds: int | None = None) -> list[Job]:
    """Return an experiment's jobs. `base` gives what it does not vary, and for `scale` the most racks.

    Each setting is measured with so many `seeds`, from that of `base` up.
    """
    if seeds is None:
        seeds = HEADLINE_SEEDS if experiment == "headline" else 1
    if experiment == "failure" and seeds > 1:
        raise ConfigError("the failure experiment is one timeline; leave out --seeds")
    return [
        dataclasses.replace(job, setting=dataclasses.replace(job.setting, seed=base.seed + offset))
        for job in _settings_of(experiment, base, quick)
        for offset in range(seeds)
    ]


def _settings_of(experiment: Experiment, base: Setting, quick: bool) -> list[Job]:
    def vary(mechanisms: Sequence[Mechanism], exponent: float = PAPER_EXPONENT, **changes: Any) -> list[Job]:
        return [
            Job(dataclasses.replace(base, mechanism=mechanism.value, **changes), loads.zipf(exponent))
            for mechanism in mechanisms
            if mechanism.runs_with(base.layers)
        ]

    sizes = _QUICK_CACHE_SIZES if quick else _CACHE_SIZES
    match experiment:
        case "skew" if quick:
            groups = [vary((Mechanism.NOCACHE, Mechanism.DISTCACHE), 0.0), vary(_MECHANISMS + _ABLATIONS)]
        case "skew":
            groups = [
                vary(_MECHANISMS + (_ABLATIONS if exponent == PAPER_EXPONENT else ()), exponent)
                for exponent in (0.0, 0.9, 0.95, PAPER_EXPONENT, _STEEP)
            ]
        case "cache-size":
            caching = [mechanism for mechanism in _MECHANISMS if mechanism.caches]
            groups = [vary(caching, cache_size=size) for size in sizes]
        case "scale":
            steps = (2, 4) if quick else _SCALES
            groups = [
                vary(_MECHANISMS, racks=racks)
                for racks in (*(n for n in steps if n < base.racks), base.racks)
            ]
        case "writes":
            compared = [(_MECHANISMS, base.coherence)]
            if base.coherence != CoherenceProtocol.TWO_PHASE:
                compared.append(((Mechanism.DISTCACHE,), CoherenceProtocol.TWO_PHASE.value))
            groups = [
                vary(
                    mechanisms,
                    exponent,
                    cache_size=size,
                    write_ratio=ratio,
                    uniform_writes=uniform,
                    coherence=protocol,
                )
                for exponent, size, uniform, ratios in _WRITE_SCENARIOS
                for ratio in (_QUICK_RATIOS if quick else ratios)
                for mechanisms, protocol in compared
            ]
        case "headline":
            groups = [
                vary(_HEADLINERS, write_ratio=ratio)
                for ratio in (_QUICK_RATIOS if quick else _HEADLINE_RATIOS)
            ]
        case "spines":
            counts = dict.fromkeys(max(1, base.racks // speed) for speed in _SPINE_SPEEDS)
            groups = [
                vary(_HEADLINERS, exponent, spines=count)
                for exponent in (PAPER_EXPONENT, _STEEP)
                for count in counts
            ]
        case "layers":
            # The second shape has the switches of the third, so that only the third copy sets them apart.
            shapes: tuple[dict[str, Any], ...] = (
                {"layers": 2},
                {"layers": 2, "spines": 2 * base.racks, "spine_speed": 1.0},
                {"layers": 3},
            )
            groups = [
                vary([Mechanism.DISTCACHE], exponent, cache_size=size, **shape)
                for exponent in (PAPER_EXPONENT, _STEEP)
                for size in sizes
                for shape in shapes
            ]
        case "failure":
            groups = [[Job(base, loads.zipf(PAPER_EXPONENT), "timeline")]]
    return [job for group in groups for job in group]


class Observer:
    """Receives the progress of a run. These methods do nothing, and a subclass overrides them."""

    def finished(self, job: Job, record: Measurement, stored: bool) -> None:
        """Take note of a job's result. `stored` means that an earlier run, or an equal job, measured it."""

    def trial(self, job: Job, trial: Trial) -> None:
        """Take note of one trial of a point. Worker processes do not report theirs."""

    def advanced(self, job: Job, fraction: float) -> None:
        """Take note of how much of a timeline has been measured."""


def run(
    jobs: Sequence[Job],
    folder: Path | None,
    testbed: Path | None,
    processes: int,
    observer: Observer,
    measure_remotely: Callable[[Job, Observer], Measurement] | None = None,
) -> list[Measurement]:
    """Measure the jobs, and return their results in the same order.

    Each is saved in `folder` as it ends, and one that has a figure there is not measured again. Jobs that
    must come out the same are measured once.
    """
    if processes > 1 and not all(job.setting.virtual_time for job in jobs):
        raise ConfigError(
            "on the wall clock, measurements would disturb each other; add --virtual-time or drop --jobs"
        )
    identity = TestbedId.of(testbed) if testbed else None
    commit = provenance.commit()
    records = [
        Measurement(job.kind, job.setting, job.load.identity(), identity, commit=commit) for job in jobs
    ]
    if folder is not None:
        results.prepare(folder)
    equals = grouped(range(len(jobs)), lambda index: records[index].file_name())

    def finish(result: Measurement, stored: bool) -> None:
        for place, index in enumerate(equals[result.file_name()]):
            records[index] = dataclasses.replace(result, setting=jobs[index].setting)
            observer.finished(jobs[index], records[index], stored or place > 0)

    waiting = []
    for index, *_ in equals.values():
        if folder is not None and (stored := results.find_record(folder, records[index])):
            finish(stored, True)
        else:
            waiting.append(_Task(jobs[index], records[index], folder, testbed, measure_remotely))
    alone = processes == 1 or len(waiting) < 2
    for record in (task.run(observer) for task in waiting) if alone else _in_parallel(waiting, processes):
        finish(record, False)
    return records


@dataclass(frozen=True)
class _Task:
    job: Job
    blank: Measurement
    folder: Path | None
    testbed: Path | None
    # If it is set, another machine does the measuring.
    measure_remotely: Callable[[Job, Observer], Measurement] | None

    def run(self, observer: Observer) -> Measurement:
        job = self.job
        try:
            if self.measure_remotely is not None:
                record = dataclasses.replace(self.measure_remotely(job, observer), testbed=self.blank.testbed)
            elif job.kind == "point":
                point = measure.measure(
                    job.setting, job.load, self.testbed, lambda trial: observer.trial(job, trial)
                )
                record = dataclasses.replace(self.blank, point=point)
            else:
                timeline = failure(
                    job.setting, job.load, self.testbed, lambda part: observer.advanced(job, part)
                )
                record = dataclasses.replace(self.blank, timeline=timeline)
        except measure.OverloadError as error:
            record = dataclasses.replace(self.blank, overload=str(error))
        if self.folder is not None:
            results.save_record(self.folder, record)
        return record


def _in_parallel(tasks: Sequence[_Task], processes: int) -> Iterator[Measurement]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(min(processes, len(tasks)), multiprocessing.get_context("spawn"), _init_worker)
    try:
        for future in as_completed([pool.submit(task.run, Observer()) for task in tasks]):
            yield future.result()
    except BrokenProcessPool:
        raise SetupError(
            "a measuring process died, perhaps for lack of memory; run again with fewer --jobs"
        ) from None
    finally:
        # After an error or Ctrl-C, the pool would wait for points that can take minutes.
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown(cancel_futures=True)


def _init_worker() -> None:
    """Make a worker leave Ctrl-C to its parent, and end with the parent even if that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def end_with_parent() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=end_with_parent, name="follow the parent", daemon=True).start()
