"""Under the default policy a leaf follows bursts, and causes no churn without them. Time is virtual."""

import itertools
import random

import pytest

from distcache.agents.admission import MAX_CANDIDATES
from distcache.agents.turnover import MAX_PAIRS
from distcache.core.protocol.messages import EvictionReason
from support.modelled_caches import Chip


def steady(exponent, keys, rate):
    """Yield each second's reads."""
    rng, weights = random.Random(1), list(itertools.accumulate(n**-exponent for n in range(1, keys + 1)))
    while True:
        yield rng.choices(range(keys), cum_weights=weights, k=rate)


def bursts(keys_a_second, reads=12):
    """Yield each second's reads, of keys that are read a few times within 0.2 s and never again."""
    rng, names = random.Random(2), itertools.count(10**6)
    while True:
        starts = [(rng.uniform(0, 0.8), next(names)) for _ in range(keys_a_second)]
        timed = [(start + rng.uniform(0, 0.2), key) for start, key in starts for _ in range(reads)]
        yield [key for _, key in sorted(timed)]


def run(chip, workload, seconds):
    """Return the mean hit ratio, and the insertions and the evictions a second."""
    insertions, evictions = chip.insertions, chip.evictions
    hits = sum(map(chip.second, itertools.islice(workload, seconds)))
    return hits / seconds, (chip.insertions - insertions) / seconds, (chip.evictions - evictions) / seconds


def turning_over(size=256):
    chip, workload = Chip(size), bursts(50)
    run(chip, workload, 10)
    assert run(chip, workload, 1)[2] > 40
    return chip


@pytest.mark.parametrize("pipes", [1, 4])
@pytest.mark.parametrize(
    ("exponent", "keys", "rate"), [(0.99, 25_000, 5000), (0.6, 2000, 5000), (0, 400, 1000), (0, 1000, 5000)]
)
def test_a_steady_workload_causes_no_more_churn_than_under_hysteresis(exponent, keys, rate, pipes):
    seconds = list(itertools.islice(steady(exponent, keys, rate), 40))
    results = []
    for policy in ("hysteresis", "recency"):
        run(chip := Chip(128, policy, pipes=pipes), seconds[:15], 15)
        results.append(run(chip, seconds[15:], 25))
    (old_hits, old_insertions, old_evictions), (hits, insertions, evictions) = results
    assert insertions <= old_insertions + 0.1 and evictions <= min(old_evictions + 0.1, 1)
    assert hits >= old_hits - 0.005


@pytest.mark.parametrize(
    ("policy", "is_leaf", "hit_ratio"),
    [("recency", True, 8 / 12), ("recency", False, 0), ("hysteresis", True, 0)],
)
def test_a_leaf_answers_the_rest_of_a_burst(policy, is_leaf, hit_ratio):
    chip, workload = Chip(256, policy, is_leaf), bursts(50)
    run(chip, workload, 10)
    assert run(chip, workload, 10)[0] == pytest.approx(hit_ratio, abs=0.02)


def test_bursts_that_are_over_once_they_are_reported_cause_no_swaps():
    chip = Chip(256)
    run(chip, bursts(50, reads=5), 30)
    assert (len(chip.hits), chip.evictions) == (256, 0)


@pytest.mark.parametrize(("exponent", "keys"), [(0.99, 25_000), (0, 1000)])
def test_the_swaps_end_when_the_bursts_do(exponent, keys):
    chip, workload = turning_over(), steady(exponent, keys, 5000)
    run(chip, workload, 10)
    assert run(chip, workload, 20)[2] < 1


def test_bursts_do_not_displace_keys_that_stay_hot_or_are_pinned():
    chip, hot = turning_over(), list(range(20))
    chip.admission.pinned = pinned = frozenset(itertools.islice(reversed(chip.hits), 5))
    for number, reads in enumerate(itertools.islice(bursts(150), 10)):
        chip.second(reads + hot * 30)
        assert pinned <= chip.hits.keys()
        assert number < 3 or all(chip.hits[key] > 30 for key in hot)


def test_a_held_down_key_gets_no_turn():
    admission = (chip := turning_over()).admission
    admission.hold_down(b"held", chip.now, EvictionReason.WRITE_HEAVY)
    assert [swap.newcomer for swap in admission.turn_over([b"held", b"new", b"new"], chip.now)] == [b"new"]


def test_a_flood_of_bursts_stays_within_the_budgets_of_writes_and_reads():
    chip, most = Chip(2000), 0
    for reads in itertools.islice(bursts(900, reads=30), 8):
        before = chip.evictions
        for position, key in enumerate(reads):
            chip.read(key, chip.now + position / len(reads))
        assert len(chip.admission.to_estimate()) <= MAX_CANDIDATES
        chip.review()
        most = max(most, chip.evictions - before)
    assert MAX_CANDIDATES < most <= MAX_PAIRS + MAX_CANDIDATES


def test_an_idle_cache_has_nothing_to_look_up_and_its_threshold_comes_to_rest():
    chip = Chip(256)
    run(chip, bursts(900), 4)
    assert chip.admission.threshold > 4
    run(chip, itertools.repeat([]), 4)
    assert run(chip, itertools.repeat([]), 10) == (0, 0, 0)
    assert (chip.admission.threshold, chip.admission.to_estimate()) == (4, [])
