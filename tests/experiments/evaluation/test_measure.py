"""Small testbeds, measured with packets through the compiled P4."""

import functools
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from statistics import mean

import numpy as np
import psutil
import pytest

from distcache.clients.workloads import loads
from distcache.clients.workloads.checkers.versioned import WrongValueError
from distcache.core.errors import ConfigError
from distcache.core.protocol.wire import Status
from distcache.experiments.evaluation import stores
from distcache.experiments.evaluation.failure import failure
from distcache.experiments.evaluation.measure import OverloadError, measure, trial_of
from distcache.experiments.evaluation.setting import Setting
from distcache.servers.stores.base import StoreResult

pytestmark = [pytest.mark.switch, pytest.mark.store, pytest.mark.slow]

SMALL = Setting(racks=8, rack_servers=8, cache_size=20, virtual_time=True)
STEEP = loads.zipf(1.5, 100_000)
EXAMPLE = Path(__file__).parents[3] / "examples/testbed.yaml"


@functools.cache
def point(mechanism, load=STEEP, **changes):
    return measure(replace(SMALL, mechanism=mechanism, **changes), load)


@pytest.mark.parametrize(
    "mechanism", ["nocache", "partition", "replication", "distcache", "adaptive", "one-hash", "random"]
)
def test_a_point_is_near_its_bound_and_lies_between_two_trials(mechanism):
    found = point(mechanism)
    assert 0.85 <= found.throughput / found.bound <= 1.05
    assert found.throughput == max(t.offered for t in found.trials if t.passed)
    assert min(t.offered for t in found.trials if not t.passed) < 1.03 * found.throughput
    assert (found.hit_ratio == 0) == (mechanism == "nocache")


def test_misses_do_not_herd_onto_one_of_many_spines():
    """Their replies are slow, and so are the reports of a spine's load that they carry."""
    found = point("nocache", loads.uniform(), racks=32)
    assert found.throughput > 0.85 * found.bound


def test_the_servers_queues_hold_a_uniform_load_below_its_bound(monkeypatch):
    usual = point("nocache", loads.uniform(), racks=2, rack_servers=32)
    for module in ("servers", "cluster"):
        monkeypatch.setattr(f"distcache.experiments.evaluation.{module}.QUEUE", 128)
    longer = measure(replace(SMALL, mechanism="nocache", racks=2, rack_servers=32), loads.uniform())
    assert usual.throughput < 0.98 * usual.bound < longer.throughput


def test_each_step_of_the_design_gains():
    rates = [point(name).throughput for name in ("nocache", "partition", "distcache", "adaptive")]
    # The hottest key has 38% of the requests. Under random arrivals, its server cannot be kept quite full.
    assert 0.9 < rates[0] * STEEP.shares(1)[0] < 1
    assert all(later > 1.4 * earlier for earlier, later in pairwise(rates))
    assert 0 < point("adaptive").extra_copies < 16 and point("distcache").extra_copies == 0


def test_a_seed_repeats_and_another_differs():
    assert measure(replace(SMALL, mechanism="partition"), STEEP) == point("partition")
    assert point("partition", seed=2) != point("partition")


@pytest.mark.parametrize("mechanism", ["replication", "adaptive"])
def test_empty_caches_learn(mechanism):
    assert point(mechanism, learn=True).throughput > 0.9 * point(mechanism).throughput


@pytest.fixture
def short_trials(monkeypatch):
    monkeypatch.setattr("distcache.experiments.evaluation.measure.LEAST_REQUESTS", 8000)


def test_two_phase_writes_cost_replication_most_and_adaptive_nothing(short_trials):
    mechanisms = ("nocache", "replication", "distcache", "adaptive")
    points = {m: point(m, write_ratio=0.5, coherence="two-phase") for m in mechanisms}
    rates = {mechanism: found.throughput for mechanism, found in points.items()}
    assert 2 * rates["replication"] < rates["distcache"] < 0.9 * rates["nocache"]
    assert rates["adaptive"] > 0.95 * rates["nocache"]
    # One write's many coherence packets must not pass for a full queue.
    assert rates["replication"] > 0.8 * points["replication"].bound


def test_store_first_comes_near_the_limit_and_the_model_follows_both_protocols(short_trials):
    new, old = (point("distcache", write_ratio=0.5, coherence=name) for name in ("store-first", "two-phase"))
    assert new.write_through_limit == old.write_through_limit
    assert 1.5 * old.throughput < new.throughput and 0.8 < new.throughput / new.write_through_limit < 1
    for found in (new, old):
        assert found.throughput == pytest.approx(found.bound, rel=0.2)
        assert found.read_latency.ms["p50"] < found.write_latency.ms["p50"]
    assert 1 <= new.idle_write_latency.service_times["p99"] <= old.idle_write_latency.service_times["p99"] < 4


def test_a_point_has_no_latency_for_what_it_lacks():
    assert point("distcache").write_latency is None and point("distcache").idle_write_latency is not None
    assert point("nocache").idle_write_latency is None and point("nocache").write_through_limit is None


@pytest.mark.parametrize(
    ("lost_reads", "lost_writes", "passed"), [(9, 1, True), (0, 2, False), (10, 0, False), (0, 0, True)]
)
def test_reads_and_writes_are_judged_apart(lost_reads, lost_writes, passed):
    writes, lost = np.arange(10_000) < 1000, np.zeros(10_000, np.bool_)
    lost[1000 - lost_writes : 1000 + lost_reads] = True
    trial = trial_of(1.0, lost, writes)
    assert trial.loss <= 0.001 and trial.passed == passed
    assert (trial.read_loss, trial.write_loss) == (lost_reads / 9000, lost_writes / 1000)


def test_uniform_writes_spare_the_hottest_server(short_trials):
    found = point("nocache", write_ratio=0.5, uniform_writes=True)
    assert found.throughput == pytest.approx(2 * point("nocache").throughput, rel=0.1)
    assert found.throughput == pytest.approx(found.bound, rel=0.1)


def test_fewer_and_faster_spines_carry_more_of_a_hot_key():
    found = point("distcache", spines=2)
    assert found.throughput > 1.4 * point("distcache").throughput
    assert 0.85 <= found.throughput / found.bound <= 1.05


def test_a_third_layer_carries_half_as_much_again_of_a_hot_key():
    two, three = point("distcache"), point("distcache", layers=3)
    assert three.bound == pytest.approx(1.5 * two.bound, rel=0.1)
    assert three.throughput > 0.95 * three.bound and three.extra_copies == 0


def test_a_shifting_hot_set_needs_learning_and_costs_throughput():
    shifting = replace(STEEP, shift=(0.5, 1000))
    with pytest.raises(ConfigError, match="--learn"):
        point("distcache", shifting)
    assert (
        point("distcache", shifting, learn=True, racks=2).throughput
        < point("distcache", racks=2).throughput / 2
    )


@pytest.mark.parametrize("result", [StoreResult(Status.OK, b"x" * 64), StoreResult(Status.ABSENT)])
def test_a_wrong_value_ends_the_measurement(monkeypatch, result):
    def submit(self, commands):
        for command in commands:
            self._listener.stored([(command, result)])

    monkeypatch.setattr(stores.ModelStore, "submit", submit)
    with pytest.raises(WrongValueError):
        measure(SMALL, STEEP)


def test_a_dead_spine_costs_its_share_until_the_remap():
    timeline = failure(SMALL, loads.uniform())

    def between(start, end):
        samples = zip(timeline.seconds, timeline.answered, strict=True)
        return mean(rate for when, rate in samples if start < when < end) / timeline.offered

    (failed_at, _), (remap, _), (restore, _) = timeline.events
    assert between(failed_at + 1, remap) == pytest.approx(7 / 8, abs=0.03)
    for span in ((0, failed_at), (remap, restore), (restore, 99)):
        assert between(*span) == pytest.approx(1, abs=0.03)


def test_an_overloaded_machine_gives_no_figure_and_leaves_no_redis():
    before = set(psutil.Process().children(recursive=True))
    with pytest.raises(OverloadError, match="this machine is the bottleneck"):
        measure(replace(SMALL, virtual_time=False, server_rate=100_000), loads.uniform(1000))
    assert set(psutil.Process().children(recursive=True)) <= before


def test_the_example_file_runs_and_says_when_cables_are_short():
    assert measure(replace(SMALL, mechanism="partition"), STEEP, EXAMPLE).bound == point("partition").bound
    with pytest.raises(ConfigError, match="queues for 35 emulated switches, and 36 are needed"):
        measure(replace(SMALL, racks=36), STEEP, EXAMPLE)


@pytest.mark.parametrize(
    "change",
    [
        {"racks": 0},
        {"racks": 257},
        {"rack_servers": 513},
        {"write_ratio": 2},
        {"cache_size": 5000},
        {"spines": 257},
        {"spine_speed": 0.01},
        {"coherence": "none"},
    ],
)
def test_a_setting_that_cannot_run_is_refused(change):
    with pytest.raises(ConfigError):
        measure(replace(SMALL, **change), STEEP)
