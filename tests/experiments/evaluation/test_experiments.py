from itertools import pairwise

import pytest

from distcache.clients.workloads import loads
from distcache.core.errors import ConfigError
from distcache.experiments.evaluation import experiments, measure
from distcache.experiments.evaluation.experiments import Job, Observer
from distcache.experiments.evaluation.setting import Setting

pytestmark = [pytest.mark.switch, pytest.mark.slow]

COMPARED = {"nocache", "partition", "replication", "distcache", "adaptive"}
TINY = [
    Job(Setting(mechanism, racks=2, rack_servers=2, cache_size=2, virtual_time=True), loads.zipf(1.2, 500))
    for mechanism in ("nocache", "distcache")
]


class Log(Observer):
    def __init__(self, interrupt=False):
        self.stored = []
        self.interrupt = interrupt

    def finished(self, job, record, stored):
        self.stored.append(stored)
        if self.interrupt:
            raise KeyboardInterrupt


def planned(experiment, quick=False, racks=None):
    return experiments.jobs_of(
        experiment, experiments.sized(Setting(seed=7), experiment, quick, racks, None), quick
    )


def test_the_settings_are_the_papers():
    skew = {(job.load.exponent, job.setting.mechanism) for job in planned("skew")}
    ablations = {(0.99, "one-hash"), (0.99, "random")}
    assert (
        skew == {(exponent, name) for exponent in (0, 0.9, 0.95, 0.99, 1.21) for name in COMPARED} | ablations
    )
    assert {job.setting.cache_size for job in planned("cache-size")} == {1, 2, 5, 10, 100}
    assert {job.setting.racks for job in planned("scale")} == {2, 8, 16, 32, 64, 128}
    writes = planned("writes")
    assert {(job.load.exponent, job.setting.cache_size) for job in writes} == {(0.9, 10), (0.99, 100)}
    assert {job.setting.write_ratio for job in writes} == {0, 0.002, 0.01, 0.02, 0.05, 0.2, 0.5, 1}
    assert {job.setting.mechanism for job in writes if job.setting.coherence == "two-phase"} == {"distcache"}
    assert {job.setting.mechanism for job in writes if job.setting.uniform_writes} == COMPARED
    assert {(job.setting.spines, job.setting.spine_capacity) for job in planned("spines")} == {
        (32, 1),
        (8, 4),
        (4, 8),
    }
    default = Job(Setting("distcache", 32, 32, 100, seed=7), loads.zipf(0.99, 10**8))
    assert all(default in planned(name) for name in ("skew", "cache-size", "scale", "writes", "headline"))
    assert planned("failure") == [Job(default.setting, default.load, "timeline")]


def test_three_layers_are_compared_with_two_that_have_as_many_switches():
    shapes = {
        (job.setting.layers, job.setting.spine_count, job.setting.spine_capacity) for job in planned("layers")
    }
    assert shapes == {(2, 32, 1), (2, 64, 1), (3, 64, 1)}
    skew = experiments.jobs_of("skew", Setting(layers=3), quick=False)
    assert {job.setting.mechanism for job in skew} == COMPARED | {"random"}


def test_the_headline_has_three_seeds_and_shares_the_first_with_the_write_experiment():
    headline = planned("headline")
    assert len(headline) == 2 * 6 * 3 and {job.setting.seed for job in headline} == {7, 8, 9}
    assert all(job in planned("writes") for job in headline if job.setting.seed == 7)
    with pytest.raises(ConfigError, match="leave out --seeds"):
        experiments.jobs_of("failure", Setting(), False, 2)


def test_the_quick_skew_experiment_tells_all_mechanisms_apart():
    base = experiments.sized(Setting(virtual_time=True), "skew", True, None, None)
    skewed = [job for job in experiments.jobs_of("skew", base, True) if job.load.exponent]
    rates = {r.setting.mechanism: r.point.throughput for r in experiments.run(skewed, None, None, 1, Log())}
    assert rates.keys() == COMPARED | {"one-hash", "random"}
    assert all(measure.PRECISION * lower < higher for lower, higher in pairwise(sorted(rates.values()))), (
        rates
    )
    assert max(rates["one-hash"], rates["random"]) < rates["distcache"] < rates["adaptive"]


def test_equal_jobs_are_measured_once(monkeypatch):
    measured = []

    def overloaded(setting, *_):
        measured.append(setting)
        raise measure.OverloadError("too slow")

    monkeypatch.setattr(measure, "measure", overloaded)
    jobs = [Job(Setting("nocache", cache_size=size), loads.uniform()) for size in (1, 2)]
    records = experiments.run(jobs, None, None, 1, Log())
    assert [(record.setting.cache_size, record.overload) for record in records] == [
        (1, "too slow"),
        (2, "too slow"),
    ]
    assert len(measured) == 1


def test_smaller_runs():
    assert {(job.setting.racks, job.setting.rack_servers) for job in planned("writes", True)} == {(8, 8)}
    assert {job.setting.racks for job in planned("scale", True)} == {2, 4, 8}
    assert {job.setting.racks for job in planned("scale", racks=20)} == {2, 8, 16, 20}


def test_a_run_measures_only_what_is_missing_and_processes_change_nothing(tmp_path):
    nocache, distcache = experiments.run(TINY, tmp_path, None, 2, Log())
    assert nocache.point.throughput < distcache.point.throughput
    (tmp_path / "points" / nocache.file_name()).unlink()
    log = Log()
    assert experiments.run(TINY, tmp_path, None, 1, log) == [nocache, distcache]
    assert log.stored == [True, False]


def test_an_overload_is_recorded_at_once_and_tried_again(tmp_path, monkeypatch):
    def overloaded(*_):
        raise measure.OverloadError("too slow")

    monkeypatch.setattr(measure, "measure", overloaded)
    with pytest.raises(KeyboardInterrupt):
        experiments.run(TINY, tmp_path, None, 1, Log(interrupt=True))
    [saved] = (tmp_path / "points").iterdir()
    assert "too slow" in saved.read_text()
    log = Log()
    records = experiments.run(TINY, tmp_path, None, 1, log)
    assert [(record.point, record.overload) for record in records] == [(None, "too slow")] * 2
    assert log.stored == [False, False]


def test_the_wall_clock_gets_one_process():
    with pytest.raises(ConfigError, match="add --virtual-time"):
        experiments.run(planned("skew"), None, None, 2, Log())
