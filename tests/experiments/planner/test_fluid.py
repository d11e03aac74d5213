from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from distcache.core.protocol.coherence_protocols import CoherenceProtocol
from distcache.experiments.planner import rounds
from distcache.experiments.planner.fluid import CachedKey, Model, bound, write_through_limit

STORE_FIRST, TWO_PHASE = CoherenceProtocol.STORE_FIRST, CoherenceProtocol.TWO_PHASE


@pytest.fixture
def unshared(monkeypatch):
    """Gives every write a round of its own that no read notices, which leaves the model linear."""
    monkeypatch.setattr(
        rounds, "estimate", lambda *_: rounds.Rounds(per_write=1.0, missed=0.0, passed_on=0.0)
    )


def one_key(write_ratio=0.0, spines=(), in_leaf=True, split_with=(), capacities=(1, 10, [20, 30, 1000])):
    server, leaf, spine_capacities = capacities
    key = CachedKey(1.0, 0, in_leaf, spines, split_with)
    return Model([0], [server], [leaf], spine_capacities, [0.0], [key], write_ratio)


@pytest.mark.parametrize(
    ("model", "throughput", "bottleneck"),
    [
        (one_key(), 10, "leaf 0"),
        (one_key(spines=(0,)), 30, "leaf 0 and spine 0"),
        (one_key(spines=(0, 1)), 60, "leaf 0, spine 0 and spine 1"),
        (one_key(spines=(0, 1, 2)), 1050, "all spines"),
        (one_key(spines=(1,), in_leaf=False), 31, "server 0 and spine 1"),
        (one_key(spines=(1,), split_with=(1,)), 20, "leaf 0"),
        (one_key(spines=(0, 1), split_with=(0, 1)), 30, "leaf 0"),
        (one_key(spines=(0,), split_with=(0, 1)), 15, "leaf 0"),
        (one_key(split_with=(1,)), 10, "leaf 0"),
        (one_key(spines=(1,), in_leaf=False, split_with=(1,)), 2, "server 0"),
    ],
)
def test_one_key_by_arithmetic(model, throughput, bottleneck):
    result = bound(model)
    assert (result.throughput, result.bottleneck) == (pytest.approx(throughput), bottleneck)


@pytest.mark.parametrize(
    ("model", "two_phase", "store_first", "bottleneck"),
    [
        (one_key(1.0), 1 / 3, 1 / 2, "server 0"),
        (one_key(0.5, spines=(0,)), 2 / 3, 1, "server 0"),
        (one_key(1.0, spines=(0, 1, 2)), 1 / 7, 1 / 6, "server 0"),
        (one_key(1.0, capacities=(999, 6, [999])), 2, 3, "leaf 0"),
        (one_key(1.0, spines=(0,), capacities=(999, 6, [999])), 2, 2, "leaf 0"),
        (one_key(1.0, spines=(0, 1), capacities=(999, 999, [20, 50, 1000])), 10, 20, "spine 0"),
        (one_key(1.0, spines=(0,), capacities=(999, 999, [30])), 10, 15, "all spines"),
    ],
)
def test_the_packets_of_a_round(unshared, model, two_phase, store_first, bottleneck):
    for protocol, throughput in ((TWO_PHASE, two_phase), (STORE_FIRST, store_first)):
        result = bound(replace(model, coherence=protocol))
        assert (result.throughput, result.bottleneck) == (pytest.approx(throughput), bottleneck)


@pytest.mark.parametrize("protocol", CoherenceProtocol)
@pytest.mark.parametrize("spines", [(0,), (0, 1, 2)])
@pytest.mark.parametrize("write_ratio", [0.002, 0.1, 1.0])
def test_the_rate_fills_the_server_with_the_rounds_of_that_same_rate(protocol, spines, write_ratio):
    model = replace(one_key(write_ratio, spines, capacities=(1, 999, [999] * 3)), coherence=protocol)
    rate = bound(model).throughput
    writes = rate * write_ratio
    shared = rounds.estimate(protocol, np.array([writes]), protocol.packets_per_round(len(spines)))
    packets = writes * shared.per_write * protocol.packets_per_round(len(spines))
    assert writes + packets + (rate - writes) * shared.missed == pytest.approx(1, rel=0.005)
    assert rate < write_through_limit(model) == pytest.approx(1 / write_ratio)


@pytest.mark.parametrize(("split_with", "throughput"), [((), 45), ((0, 1), 20)])
def test_reads_that_find_a_further_copy_invalid_cost_the_leaf_too(monkeypatch, split_with, throughput):
    monkeypatch.setattr(rounds, "estimate", lambda *_: rounds.Rounds(0.0, 0.0, passed_on=0.5))
    model = one_key(1e-9, spines=(0, 1), split_with=split_with, capacities=(1, 10, [25, 30, 1000]))
    assert bound(model).throughput == pytest.approx(throughput)


def test_each_key_pays_for_its_own_writes():
    keys = [CachedKey(0.5, server, True) for server in (0, 1)]
    model = Model([0, 0], [1, 1], [99], [99], [0, 0], keys, [0.0, 0.5])
    assert (write_through_limit(model), bound(model).bottleneck) == (pytest.approx(4), "server 1")


def test_loss_is_shed_where_it_helps_most():
    model = Model([0] * 3, [1] * 3, [99], [99], [0.5, 0.25, 0.25], names=["a", "b", "c", "l", "s"])
    assert bound(model, 0.1).throughput == pytest.approx(1 / 0.4)
    assert bound(model, 0.1).bottleneck == "server a"
    assert bound(model, 0.4).throughput == pytest.approx(1 / 0.2)
    assert bound(model, 0.4).bottleneck == "all servers"


def test_shares_must_add_up():
    with pytest.raises(ValueError, match=r"add up to 0\.5"):
        bound(Model([0], [1], [1], [1], [0.5]))


def written_out(model, loss):
    """The same program with nothing left out or merged: a variable for each path, through each spine."""
    capacities = np.concatenate([model.server_capacities, model.leaf_capacities, model.spine_capacities])
    unit = np.eye(len(capacities))
    spines = unit[-len(model.spine_capacities) :]
    leaf = [unit[len(model.uncached) + rack] for rack in model.server_racks]
    flows = [(share, spines + leaf[server] + unit[server]) for server, share in enumerate(model.uncached)]
    for key in model.cached:
        stored = leaf[key.server] + unit[key.server]
        by_leaf = spines + (leaf[key.server] if key.in_leaf else stored)
        holders = spines[list(key.spines)]
        reads = key.share * (1 - model.write_ratio)
        if not key.split_with:
            flows.append((reads, [*by_leaf, *holders]))
        else:
            share, onward = reads / (len(key.split_with) + 1), leaf[key.server] if key.in_leaf else stored
            flows.append((share, by_leaf))
            flows += [(share, [spines[one] + onward * (one not in key.spines)]) for one in key.split_with]
        coherence = 2 * max(1, len(key.spines)) * stored + 2 * holders.sum(axis=0)
        writes = key.share * model.write_ratio
        flows += [(writes, spines + stored), (writes, [coherence])]
    paths = np.array([path for _, theirs in flows for path in theirs])
    owners = np.array([index for index, (_, theirs) in enumerate(flows) for _ in theirs])
    carried = [[*(owners == index), -share] for index, (share, _) in enumerate(flows)]
    total = sum(share for share, _ in flows)
    result = optimize.linprog(
        [0] * len(paths) + [-1],
        A_ub=[*np.c_[paths.T, np.zeros(len(capacities))], *carried, [-1] * len(paths) + [total - loss]],
        b_ub=[*capacities, *[0] * len(flows), 0],
    )
    return -result.fun


@pytest.mark.parametrize("loss", [0, 0.001, 0.1])
def test_pruning_and_merging_change_no_result(unshared, loss):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        shares = rng.dirichlet(np.r_[np.full(6, rng.choice([0.05, 1])), np.full(14, 0.4)])
        keys = []
        for share in shares[6:]:
            spines = tuple(rng.permutation(4)[: rng.choice([0, 1, 1, 1, 2, 4])])
            split_with = tuple(rng.permutation(4)[: rng.integers(1, 3)]) if rng.random() < 0.1 else ()
            keys.append(
                CachedKey(share, rng.integers(6), not spines or rng.random() < 0.7, spines, split_with)
            )
        capacities = [rng.uniform(1, 4, count) * rng.choice([1, 2, 8]) for count in (6, 3, 4)]
        model = Model(
            [0, 0, 1, 1, 2, 2],
            *capacities,
            shares[:6],
            keys,
            rng.choice([0, 0, 0.05, 1]),
            coherence=TWO_PHASE,
        )
        assert bound(model, loss).throughput == pytest.approx(written_out(model, loss), rel=1e-5), seed
