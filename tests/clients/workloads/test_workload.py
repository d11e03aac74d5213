import itertools
from collections import Counter

import pytest
from scipy import stats

from distcache.clients.workloads import loads
from distcache.clients.workloads.workload import spread_writes, zipf


@pytest.mark.parametrize("ratio", [0, 0.002, 0.03, 0.07, 1 / 3, 0.43, 0.62, 0.8, 0.999, 1])
def test_every_stretch_has_its_share_of_writes(ratio):
    writes = [write is not None for write in spread_writes(3000, ratio)]
    assert sum(writes) == round(3000 * ratio)
    assert all(abs(total - ratio * n) < 1 for n, total in enumerate(itertools.accumulate(writes), 1))


@pytest.mark.parametrize("exponent", [0, 0.99, 1.21])
def test_the_sampler_without_numpy_draws_the_distribution_of_the_one_with(exponent):
    counts = Counter(zipf(40, 50_000, exponent, 0).keys)
    drawn = [counts[b"item:%d" % rank] for rank in range(1, 41)]
    assert stats.chisquare(drawn, 50_000 * loads.zipf(exponent, 40).shares(40)).pvalue > 1e-4
