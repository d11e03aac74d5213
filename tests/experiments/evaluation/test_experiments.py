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
    assert {job.setting.write_ratio for job in writes} == {0, 0.05, 0.2, 0.5, 1}
    default = Job(Setting("distcache", 32, 32, 100, seed=7), loads.zipf(0.99, 10**8))
    assert all(default in planned(name) for name in ("skew", "cache-size", "scale", "writes"))
    assert planned("failure") == [Job(default.setting, default.load, "timeline")]


def test_smaller_runs():
    assert {(job.setting.racks, job.setting.rack_servers) for job in planned("skew", True)} == {(8, 8)}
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
