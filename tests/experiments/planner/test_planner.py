import itertools
from dataclasses import replace

import pytest

from distcache.clients.workloads import loads
from distcache.core import topology
from distcache.core.protocol.coherence_protocols import CoherenceProtocol
from distcache.core.protocol.mechanisms import Mechanism
from distcache.experiments.planner.forecast import Planner
from distcache.experiments.planner.shape import ClusterShape

COMPARED = [Mechanism(name) for name in ("nocache", "partition", "replication", "distcache", "adaptive")]


def planner(exponent=0.99, racks=32, write_ratio=0.0, **options):
    return Planner(ClusterShape.even(racks, 32), loads.zipf(exponent), write_ratio, **options)


# From a separate fluid model, with other random placements.
@pytest.mark.parametrize(
    ("exponent", "racks", "cache_size", "throughputs", "extra_copies"),
    [
        (0.9, 32, 100, (51, 652, 1024, 1024, 1024), 1),
        (0.95, 32, 100, (30, 515, 1024, 1024, 1024), 3),
        (0.99, 32, 100, (21, 416, 1024, 965, 1024), 5),
        (1.21, 32, 100, (5, 152, 1024, 328, 1024), 25),
        (0.99, 32, 10, (21, 416, 895, 913, 957), 5),
        (0.99, 8, 100, (20, 198, 256, 256, 256), 0),
        (0.99, 16, 100, (20, 299, 512, 512, 512), 1),
        (0.99, 64, 100, (21, 527, 2048, 1130, 2048), 14),
        (0.99, 128, 100, (21, 595, 4096, 1230, 4096), 35),
    ],
)
def test_the_bounds_that_the_design_rests_on(exponent, racks, cache_size, throughputs, extra_copies):
    model = planner(exponent, racks)
    expected = [model.expect(mechanism, cache_size) for mechanism in COMPARED]
    assert [one.throughput for one in expected] == pytest.approx(throughputs, rel=0.08)
    assert expected[-1].extra_copies == extra_copies


def test_each_ablation_costs_throughput():
    model = planner()
    names = ("partition", "random", "one-hash", "distcache")
    rates = [model.expect(Mechanism(name), 100).throughput for name in names]
    assert all(1.1 * lower < higher for lower, higher in itertools.pairwise(rates))


@pytest.mark.parametrize("protocol", CoherenceProtocol)
@pytest.mark.parametrize("write_ratio", [0.02, 0.2, 0.5, 1.0])
def test_writes_hurt_replication_most_and_never_put_adaptive_below_no_cache(write_ratio, protocol):
    model = planner(1.21, 16, write_ratio, coherence=protocol)
    nocache, _, replication, distcache, adaptive = (model.expect(one, 10).throughput for one in COMPARED)
    assert replication < distcache / 2
    assert adaptive >= 0.95 * max(distcache, nocache)
    assert (distcache < nocache) == (write_ratio > (0.25 if protocol is CoherenceProtocol.TWO_PHASE else 0.9))


@pytest.mark.parametrize(("write_ratio", "limit"), [(0.01, 954), (0.05, 336), (0.2, 98), (0.5, 41)])
def test_store_first_comes_near_the_write_through_limit_and_two_phase_does_not(write_ratio, limit):
    store_first, two_phase = (
        planner(write_ratio=write_ratio, coherence=protocol).expect(Mechanism.DISTCACHE, 100).throughput
        for protocol in (CoherenceProtocol.STORE_FIRST, CoherenceProtocol.TWO_PHASE)
    )
    assert two_phase < 0.5 * limit and 0.8 * limit < store_first < limit


# Measured by `distcache eval point`; docs/evaluation.md has the setting.
@pytest.mark.parametrize(("write_ratio", "measured"), [(0.001, 57.9), (0.003, 53.6), (0.01, 47.1)])
def test_writes_take_back_much_of_what_a_third_layer_gains(write_ratio, measured):
    model = Planner(ClusterShape.even(8, 8, layers=3), loads.zipf(1.5, 100_000), write_ratio)
    assert model.expect(Mechanism.DISTCACHE, 20).throughput == pytest.approx(measured, rel=0.08)


@pytest.mark.parametrize(("value_bytes", "holds_it"), [(128, True), (129, False)])
def test_an_appliance_leaves_long_values_to_the_cache_nodes(value_bytes, holds_it):
    layout = topology.parse(
        "{version: 1, links: tunnels, leaves: [{servers: 4}, {clients: 1}], spines: "
        "[{capacity: 9, appliance: {gateway_mac: '02:00:00:00:00:01'}}]}",
        "t",
    )
    model = Planner(ClusterShape.of(layout), replace(loads.zipf(0, 1), value_bytes=value_bytes), 0.0)
    for mechanism in (Mechanism.DISTCACHE, Mechanism.REPLICATION, Mechanism.ADAPTIVE):
        assert model.expect(mechanism, 10).throughput == pytest.approx(36 if holds_it else 4)


def test_uniform_writes_spare_the_cached_keys():
    model = planner(write_ratio=0.5, uniform_writes=True)
    nocache, distcache = (
        model.expect(one, 100).throughput for one in (Mechanism.NOCACHE, Mechanism.DISTCACHE)
    )
    assert nocache == pytest.approx(2 * planner().expect(Mechanism.NOCACHE, 100).throughput, rel=0.05)
    assert distcache > 900


@pytest.mark.parametrize(("spines", "speed", "racks_worth"), [(None, None, 1), (8, None, 4), (8, 2.5, 2.5)])
def test_a_faster_spine_carries_more_of_the_hottest_key(spines, speed, racks_worth):
    load = loads.zipf(1.5)
    found = Planner(ClusterShape.even(32, 32, spines, speed), load, 0.0).expect(Mechanism.DISTCACHE, 100)
    assert found.throughput == pytest.approx(32 * (1 + racks_worth) / load.shares(1)[0], rel=0.03)


def test_the_advice_is_the_smallest_cache_that_will_do():
    model = planner(racks=8)
    forecast = model.forecast(Mechanism.DISTCACHE, 100)
    assert (forecast.advised.cache_size, forecast.larger_may_help) == (20, False)
    assert model.expect(Mechanism.DISTCACHE, 10).throughput < 0.95 * 256 <= forecast.advised.throughput
    for useless in (planner(0.0, 8), planner(racks=8, write_ratio=1.0)):
        assert useless.forecast(Mechanism.DISTCACHE, 100).advised.cache_size == 0


def test_a_topology_gives_capacities_and_names():
    def expect(spine, leaf):
        text = f"""
            version: 1
            spines: [{{capacity: {spine}}}, {{capacity: {spine}}}]
            leaves: [{{name: big, servers: 6, capacity: {leaf}}}, {{servers: 2}}, {{clients: 1}}]
        """
        one = Planner(ClusterShape.of(topology.parse(text)), loads.uniform(), 0.0).expect(
            Mechanism.NOCACHE, 0
        )
        return pytest.approx(one.throughput, rel=1e-3), one.bottleneck

    assert expect(1, 1) == (4 / 0.75, "leaf big")
    assert expect(0.25, 1.5) == (2, "all spines")
    assert expect(9, 9)[0] == 8


def test_thousands_of_racks():
    model = planner(racks=2048)
    hottest = loads.zipf(0.99).shares(1)[0]
    assert model.expect(Mechanism.DISTCACHE, 20).throughput == pytest.approx(2 * 32 / hottest, rel=0.02)
    assert model.expect(Mechanism.ADAPTIVE, 20).throughput == pytest.approx(2048 * 32)
    assert (
        ClusterShape.even(129, 32).notes()
        and ClusterShape.even(257, 1).notes()
        and not ClusterShape.even(256, 16).notes()
    )
