import functools
import itertools
import random

import pytest

from distcache.clients.workloads.ideal_caches import best_fixed_set, lru, optimum


def most_hits(reads, slots):
    """Try every choice of keys to keep after every read."""

    @functools.cache
    def best(position, cached):
        if position == len(reads):
            return 0
        within_reach = cached | {reads[position]}
        choices = itertools.combinations(within_reach, min(slots, len(within_reach)))
        return (reads[position] in cached) + max(best(position + 1, frozenset(kept)) for kept in choices)

    return best(0, frozenset())


@pytest.mark.parametrize("slots", [0, 1, 2, 3])
def test_the_optimum_is_the_best_of_all_choices_and_no_other_cache_beats_it(slots):
    for seed in range(10):
        reads = random.Random(seed).choices(range(6), k=80)
        assert optimum(reads, slots) == most_hits(reads, slots) / 80, seed
        assert max(lru(reads, slots), best_fixed_set(reads, slots)) <= optimum(reads, slots), seed


def test_a_loop_defeats_lru_and_a_change_of_keys_defeats_a_fixed_set():
    loop, change = [1, 2, 3] * 4, [1] * 6 + [2] * 4
    assert (lru(loop, 2), best_fixed_set(loop, 2)) == (0, 0.5)
    assert (lru(change, 1), best_fixed_set(change, 1)) == (0.8, 0.5)
