import itertools
import math
import random

import pytest

from distcache.clients.workloads.checkers.linearizability import (
    EXPIRY,
    Operation,
    expired_reads,
    is_linearizable,
    miscounted,
    witness,
)
from distcache.verify.simulation import allowances


def write(value, start, end=math.inf):
    return Operation("w", True, value, start, end)


def read(value, start, end):
    return Operation("r", False, value, start, end)


def by_trying_every_order(history):
    confirmed = [op for op in history if op.end < math.inf]
    unconfirmed = [op for op in history if op.end == math.inf]
    for count in range(len(unconfirmed) + 1):
        for chosen in itertools.combinations(unconfirmed, count):
            for order in itertools.permutations([*confirmed, *chosen]):
                values = itertools.accumulate([None, *order], lambda v, op: op.value if op.writes else v)
                if all(
                    op.writes or op.value == value for op, value in zip(order, values, strict=False)
                ) and all(later.end >= op.start for op, later in itertools.combinations(order, 2)):
                    return True
    return False


def test_it_agrees_with_trying_every_order():
    rng, verdicts = random.Random(1), []
    for _ in range(1500):
        history = []
        for _ in range(rng.randint(1, 6)):
            start, value, kind = rng.uniform(0, 5), rng.choice([None, b"a", b"b"]), rng.random()
            end = math.inf if kind < 0.15 else start + rng.uniform(0, 2)
            history.append(Operation("c", kind < 0.55, value, start, end))
        verdicts.append(is_linearizable(history))
        assert verdicts[-1] == by_trying_every_order(history), history
    assert 400 < sum(verdicts) < 1100


def test_an_unconfirmed_write_takes_effect_at_most_once():
    history = [write(b"a", 0), read(b"a", 1, 2), write(b"b", 3, 4)]
    assert is_linearizable(history)
    assert not is_linearizable([*history, read(b"a", 5, 6)])


def test_the_witness_is_short_and_ends_with_the_stale_read():
    history = [
        op for n in range(0, 400, 4) for op in (write(b"%d" % n, n, n + 1), read(b"%d" % n, n + 2, n + 3))
    ]
    stale = read(b"8", 202.5, 202.7)
    shown = witness([*history, stale])
    assert shown[0] == write(b"8", 8, 9) and shown[-1] == stale and len(shown) < 10


@pytest.mark.parametrize(
    ("history", "is_right"),
    [
        ([write(b"1", 0, 1), write(b"2", 2, 3), read(b"2", 4, 5)], True),
        ([write(b"2", 0, 3), write(b"1", 1, 2), read(None, 0, 1)], True),
        ([write(None, 0), write(b"2", 2, 3)], True),
        ([write(b"1", 0, 1), write(b"3", 2, 3)], False),
        ([write(b"1", 0, 3), write(b"1", 1, 2)], False),
        ([write(b"1", 0, 1), read(None, 2, 3)], False),
        ([write(None, 0), read(b"2", 2, 3)], False),
        ([read(b"1", 0, 1), write(b"1", 2, 3)], False),
    ],
)
def test_an_increment_counts_once_or_if_unconfirmed_perhaps_not_at_all(history, is_right):
    assert (not miscounted(history)) == is_right


@pytest.mark.parametrize("value", [b"1\0", b"", b"one", b" 1"])
def test_a_counter_that_reads_as_no_number_is_miscounted(value):
    assert miscounted([write(b"1", 0, 1), garbled := read(value, 2, 3)]) == [garbled]


def test_a_loss_excuses_old_values_only_until_the_next_write():
    def is_right(*later):
        return is_linearizable(allowances.for_losses([write(b"a", 0, 1), write(b"b", 2, 3), *later], [5]))

    assert is_right(read(None, 6, 7), read(b"a", 8, 9))
    assert not is_right(read(b"a", 3.5, 4))
    assert not is_right(read(b"never written", 6, 7))
    assert not is_right(write(b"c", 6, 7), read(None, 8, 9))


def test_skew_excuses_a_late_read_only_while_the_clocks_disagree():
    expiring = [Operation("w", True, b"a", 0, 1, expires=10), Operation(EXPIRY, True, None, 10)]
    assert not expired_reads(allowances.for_skew([*expiring, read(b"a", 12, 13)], 1))
    assert expired_reads(allowances.for_skew([*expiring, read(b"a", 14, 15)], 1))
    assert is_linearizable(allowances.for_skew([*expiring, read(None, 9.2, 9.5)], 1))
    assert not is_linearizable(allowances.for_skew([*expiring, read(None, 8, 8.5)], 1))
