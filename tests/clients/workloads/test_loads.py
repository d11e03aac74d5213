import pickle

import numpy as np
import pytest
from scipy import special, stats

from distcache.clients.workloads import loads
from distcache.core.errors import ConfigError

DRAWS = 400_000


def fits(counts, shares):
    """By chi-square. The seeds are fixed, and a wrong distribution gives a p of next to nothing."""
    return stats.chisquare(counts, shares / shares.sum() * counts.sum()).pvalue > 1e-4


def harmonic(keys, exponent):
    """From closed forms that the code under test does not use."""
    if exponent == 1:
        return special.digamma(keys + 1) + np.euler_gamma
    if exponent > 1:
        return special.zeta(exponent) - special.zeta(exponent, keys + 1)
    series = (
        keys ** (1 - exponent) / (1 - exponent)
        + keys**-exponent / 2
        - exponent * keys ** (-exponent - 1) / 12
    )
    return special.zetac(exponent) + 1 + series


@pytest.mark.parametrize("exponent", [0, 0.3, 0.9, 0.99, 1 - 1e-12, 1, 1.21, 2.5])
def test_zipf_draws_each_of_a_few_keys_as_often_as_it_should(exponent):
    load = loads.zipf(exponent, 40)
    weights = np.arange(1.0, 41) ** -exponent
    assert load.shares(100) == pytest.approx(weights / weights.sum())
    assert fits(np.bincount(load.draw(DRAWS, np.random.default_rng(1))), weights)


@pytest.mark.parametrize("exponent", [0.5, 0.99, 1.0, 1.21])
def test_zipf_is_right_from_the_head_to_the_tail_of_100_million_keys(exponent):
    load = loads.zipf(exponent)
    assert load.shares(3)[0] == pytest.approx(1 / harmonic(10**8, exponent), rel=1e-9)
    edges = np.array([10**power for power in range(1, 8)] + [5 * 10**7, 10**8])
    ranks = load.draw(DRAWS, np.random.default_rng(2))
    assert ranks.dtype == np.int64 and ranks.min() >= 0 and ranks.max() < 10**8
    counts = np.bincount(np.searchsorted(edges, ranks, side="right"))
    assert fits(counts, np.diff([0, *harmonic(edges.astype(float), exponent)]))
    assert fits(np.bincount(ranks[ranks > 10**6] % 8), np.ones(8))


def test_zipf_at_its_edges():
    rng = np.random.default_rng(3)
    assert list(loads.zipf(0.99, 1).draw(3, rng)) == list(loads.zipf(900).draw(3, rng)) == [0, 0, 0]
    assert len(loads.zipf(0.99).draw(0, rng)) == 0


@pytest.mark.parametrize(
    ("exponent", "keys"), [(-1, 9), (float("nan"), 9), (float("inf"), 9), (1, 0), (1, 10**12)]
)
def test_an_impossible_zipf_is_refused(exponent, keys):
    with pytest.raises(ConfigError):
        loads.zipf(exponent, keys)


def test_a_hotspot_draws_what_it_shares():
    load = loads.Hotspot(name="hotspot", keys=20, hot_keys=4, hot_share=0.8)
    assert list(load.shares(5)) == pytest.approx([0.2, 0.2, 0.2, 0.2, 0.0125])
    assert fits(np.bincount(load.draw(DRAWS, np.random.default_rng(4))), load.shares(20))


def test_a_trace_is_ranked_by_frequency_and_replayed_in_order():
    load = loads.replay("t", b"c a b a b a d".split())
    assert (load.keys, list(load.shares(9) * 7)) == (4, pytest.approx([3, 2, 1, 1]))
    drawn = {"".join(map(str, load.draw(17, np.random.default_rng(seed)))) for seed in range(60)}
    assert drawn == {("2010103" * 4)[start : start + 17] for start in range(7)}


def test_a_load_crosses_to_another_process_and_keeps_its_identity():
    different = [loads.zipf(0.99), loads.zipf(0.9900001), loads.replay("t", [b"a", b"b", b"a"])]
    different.append(loads.replay("t", [b"a", b"a", b"b"]))
    assert len({str(load.identity()) for load in different}) == 4
    for load in different:
        copy = pickle.loads(pickle.dumps(load))
        assert copy.identity() == load.identity()
        assert list(copy.draw(9, np.random.default_rng(5))) == list(load.draw(9, np.random.default_rng(5)))


def test_uniform_writes_leave_only_the_reads_skewed():
    load = loads.zipf(1.0, 10)
    shares, ratios = load.mix(10, 0.2, uniform_writes=True)
    assert shares * ratios == pytest.approx([0.02] * 10)
    assert shares * (1 - ratios) == pytest.approx(0.8 * load.shares(10))
    shares, ratios = load.mix(10, 0.2)
    assert (list(shares), list(ratios)) == (list(load.shares(10)), [0.2] * 10)
