import itertools
import random

import pytest

from distcache.agents.admission import HOLD_DOWN_SECONDS, MAX_CANDIDATES, MAX_REPORTS, MAX_WATCHED, Admission
from distcache.core.protocol.admission_policies import POLICIES, policy_named
from distcache.core.protocol.messages import EvictionReason
from support.modelled_caches import Chip

DEFAULT = policy_named("")


def zipf(rng, first=0, keys=2000, reads=10_000):
    weights = list(itertools.accumulate(1 / rank for rank in range(1, keys + 1)))
    return rng.choices(range(first, first + keys), cum_weights=weights, k=reads)


def test_a_steady_workload_causes_no_churn():
    chip, rng = Chip(50), random.Random(1)
    for _ in range(20):
        chip.second(zipf(rng))
    settled = chip.evictions
    for _ in range(60):
        chip.second(zipf(rng))
    assert chip.evictions - settled <= 1
    assert set(range(20)) <= chip.hits.keys()


def test_equal_keys_do_not_take_turns():
    chip, rng = Chip(10), random.Random(2)
    for _ in range(60):
        chip.second(rng.choices(range(100), k=2000))
    assert (len(chip.hits), chip.evictions) == (10, 0)


@pytest.mark.parametrize(("policy", "hottest"), [("hysteresis", 30), ("recency", 25)])
def test_a_new_hot_set_is_in_after_three_periods(policy, hottest):
    """Under `recency` keys get slots in the order of their reports, which ranks cool keys less well."""
    chip, rng = Chip(50, policy), random.Random(3)
    hit_ratios = [chip.second(zipf(rng, first)) for first in [0] * 5 + [10_000] * 3]
    assert set(range(10_000, 10_000 + hottest)) <= chip.hits.keys()
    assert hit_ratios[-1] > 0.98 * hit_ratios[4]


def test_a_period_reads_a_bounded_number_of_entries():
    admission = Admission(DEFAULT, 5000, 4, 0.0)
    for key in admission.admit(list(range(9000)), 0.0):
        admission.added(key, 0.0, 4)
    admission.admit(list(range(9000)), 0.5)
    assert len(admission.watched()) <= MAX_WATCHED and len(admission.candidates()) == MAX_CANDIDATES
    assert MAX_WATCHED + 4 * MAX_CANDIDATES < 2000


def test_a_flood_of_reports_raises_the_threshold_for_a_while():
    admission = Admission(DEFAULT, 10, 4, 0.0)
    admission.admit(list(range(MAX_REPORTS + 1)), 0.5)
    admission.end_period(1.0)
    raised = admission.threshold
    admission.end_period(2.0)
    assert (raised, admission.threshold) == (8, 4)


@pytest.mark.parametrize("reason", ["FILL_FAILED", "MIGRATION", "VERSIONS_USED"])
def test_a_key_evicted_for_a_transient_reason_returns_at_once(reason):
    admission = Admission(DEFAULT, 10, 4, 0.0)
    admission.hold_down(b"k", 0.0, EvictionReason[reason])
    assert admission.admit([b"k"], 0.0)


@pytest.mark.parametrize("reason", [0, 1, 2, 3, 99])
def test_a_held_down_key_returns_later(reason):
    admission = Admission(DEFAULT, 10, 4, 0.0)
    admission.hold_down(b"k", 0.0, EvictionReason(reason))
    assert not admission.admit([b"k"], HOLD_DOWN_SECONDS - 1)
    assert admission.admit([b"k"], HOLD_DOWN_SECONDS)


def test_only_a_clear_winner_is_swapped_in_early_and_only_for_a_key_that_was_measured():
    admission = Admission(DEFAULT, 2, 4, 0.0)
    admission.added(b"known", 0.0, 4)
    admission.observe(b"known", 50, 2**32, 1.0)
    admission.added(b"just admitted", 1.0, 4)
    assert admission.early_swaps({b"warm": 120}) == []
    assert admission.early_swaps({b"warm": 120, b"hot": 500, b"hotter": 900}) == [(b"known", b"hotter", 900)]


@pytest.mark.parametrize(("policy", "cached"), [("hysteresis", "first"), ("greedy", "second")])
def test_only_the_greedy_policy_follows_a_small_change_in_popularity(policy, cached):
    chip = Chip(1, policy)
    for reads in [["first"] * 200] * 3 + [["first", "second", "first", "second", "second"] * 100] * 5:
        chip.second(reads)
    assert (list(chip.hits), chip.evictions) == ([cached], cached == "second")


@pytest.mark.parametrize(("policy", "threshold"), [("hysteresis", 500), ("greedy", 250)])
def test_a_full_cache_wants_reports_only_of_keys_that_could_win_on_four_pipes(policy, threshold):
    chip = Chip(1, policy)
    for _ in range(3):
        chip.second(["only"] * 1000)
    assert chip.admission.threshold == threshold


@pytest.mark.parametrize("policy", POLICIES.values(), ids=POLICIES)
@pytest.mark.parametrize("resident", [0, 1, 50, 10_000])
def test_no_key_wins_below_the_rate_that_its_policy_gives(policy, resident):
    least = policy.rate_to_beat(resident)
    assert not any(policy.should_replace(least * part, resident) for part in (0, 0.5, 0.99))
    assert policy.should_replace(100 * (least + 1), resident)
