import math
import random
import tracemalloc
from collections import Counter

import pytest

from distcache.clients.workloads import values
from distcache.clients.workloads.checkers.linearizability import Operation, is_linearizable
from distcache.clients.workloads.checkers.single_writer import CLOCK_SKEW, KeyChecker, Verdict

FRESH, STALE, WRONG = Verdict.FRESH, Verdict.STALE, Verdict.WRONG
DELETE = 8


def version(number):
    return values.make(b"k", number)


def after(writes):
    """Return a checker after that many acknowledged writes, of which number `DELETE` is a delete."""
    checker = KeyChecker(b"k")
    for number in range(1, writes + 1):
        checker.start_delete() if number == DELETE else checker.start_set()
        checker.acknowledged()
    return checker


def judge_together(checker, read, at=0):
    """Judge reads that were all in flight at once."""
    floor = checker.floor
    return [checker.judge(value, floor, at, at) for value in read]


@pytest.mark.parametrize(
    ("writes", "value", "verdict"),
    [
        (0, None, FRESH),
        (2, version(2), FRESH),
        (2, version(1), STALE),
        (2, None, STALE),
        (DELETE, None, FRESH),
        (DELETE, version(DELETE - 1), STALE),
        (DELETE + 1, None, STALE),
        (2, version(3), WRONG),
        (2, values.make(b"other", 2), WRONG),
        (2, version(2) + b"\0", WRONG),
        (2, b"", WRONG),
    ],
)
def test_a_read_after_acknowledged_writes(writes, value, verdict):
    checker = after(writes)
    assert checker.judge(value, checker.floor) is verdict


@pytest.mark.parametrize("size", [1, 64, 5000, None])
def test_the_previous_value_another_keys_and_none_all_fail(size):
    checker, other, previous = KeyChecker(b"k"), KeyChecker(b"other"), None
    for _ in range(2000):
        value = checker.start_set(size)
        checker.acknowledged()
        assert judge_together(checker, [value]) == [FRESH]
        assert FRESH not in judge_together(checker, [previous, None, value[:-1]])
        assert judge_together(other, [value]) == [WRONG]
        previous = value


def test_an_unconfirmed_write_may_show_but_not_vanish_again():
    checker = after(1)
    checker.start_set()
    assert [checker.judge(version(n), checker.floor) for n in (1, 2, 1)] == [FRESH, FRESH, STALE]


def test_the_old_value_is_stale_only_for_reads_that_start_after_an_unconfirmed_write_was_seen():
    checker = after(1)
    old, new = version(1), checker.start_set()
    assert judge_together(checker, [old, b"other"]) == [FRESH, WRONG]
    assert judge_together(checker, [new, old]) == [FRESH, FRESH]
    assert judge_together(checker, [new, old]) == [FRESH, STALE]


def test_a_read_that_started_before_the_acknowledgement_may_be_old():
    checker = after(1)
    floor = checker.floor
    checker.start_set()
    checker.acknowledged()
    assert checker.judge(version(1), floor) is FRESH


def test_a_refused_write_is_never_read_before_or_after():
    checker = after(1)
    floor, value = checker.floor, checker.start_set()
    assert (checker.refused(), checker.judge(value, floor)) == (FRESH, WRONG)
    assert (checker.judge(checker.start_set(), floor), checker.refused()) == (FRESH, WRONG)
    assert checker.judge(value, checker.floor) is WRONG


def test_a_refused_delete_explains_no_absence():
    checker = after(1)
    checker.start_delete()
    checker.refused()
    assert checker.judge(None, checker.floor) is STALE


def test_a_value_must_last_its_time_to_live_and_no_longer_and_a_deleted_one_is_gone():
    checker = KeyChecker(b"k")
    value = checker.start_set(ttl=10, start=100)
    checker.acknowledged(101)
    moments = (109.9 - CLOCK_SKEW, 110.5, 111.1 + CLOCK_SKEW)
    assert [judge_together(checker, [value, None], at) for at in moments] == [
        [FRESH, STALE],
        [FRESH, FRESH],
        [STALE, FRESH],
    ]
    checker.start_delete()
    checker.acknowledged(102)
    assert judge_together(checker, [None, value], 103) == [FRESH, STALE]


def test_memory_does_not_grow_with_the_number_of_writes():
    tracemalloc.start()
    try:
        checker = after(5000)
        assert checker.floor.number == 5000 and tracemalloc.get_traced_memory()[0] < 50_000
    finally:
        tracemalloc.stop()


def random_run(rng, write_results, error_rate):
    """Interleave one writer and three readers on a register, whose reads go wrong at the given rate.

    Return whether the checker accepted the run, and the history for the general checker.
    """
    checker, size = KeyChecker(b"k"), rng.choice([1, 16, 200])
    history, verdicts, written = [], [], [None]
    # `pending` is the latest write while it may still take effect, and `requests` are those in flight.
    register, pending, requests = None, [], {}
    for now in range(40):
        if pending and rng.random() < 0.4:
            register = pending.pop()
        client = rng.choice(["writer", "writer", "a", "b", "c"])
        if client not in requests and client == "writer":
            value = checker.start_delete() if rng.random() < 0.25 else checker.start_set(size)
            result = rng.choice(write_results)
            written.append(value)
            pending = [] if result == "refused" else [value]
            requests[client] = (now, value, result)
        elif client not in requests:
            requests[client] = (now, checker.floor, register)
        elif client == "writer":
            start, value, result = requests.pop(client)
            if result == "refused":
                verdicts.append(checker.refused())
            elif result == "unconfirmed":
                history.append(Operation(client, True, value, start))
            else:
                register = pending.pop() if pending else register
                checker.acknowledged()
                history.append(Operation(client, True, value, start, now))
        else:
            start, floor, at_start = requests.pop(client)
            value = rng.choice(
                [*written[-3:], b"junk"] if rng.random() < error_rate else [at_start, register]
            )
            verdicts.append(checker.judge(value, floor))
            history.append(Operation(client, False, value, start, now))
    if "writer" in requests:
        history.append(Operation("writer", True, requests["writer"][1], requests["writer"][0], math.inf))
    return set(verdicts) <= {FRESH}, history


def test_without_failed_writes_it_agrees_with_the_general_checker():
    rng, verdicts = random.Random(1), Counter()
    for _ in range(1000):
        accepted, history = random_run(rng, ["acknowledged"], 0.15)
        assert accepted == is_linearizable(history), history
        verdicts[accepted] += 1
    assert min(verdicts[True], verdicts[False]) > 200


def test_with_failed_writes_it_accepts_only_what_the_general_checker_does():
    """It may reject more, since it knows that an unconfirmed write cannot overtake a later one."""
    rng, verdicts = random.Random(2), Counter()
    for _ in range(1000):
        accepted, history = random_run(rng, ["acknowledged", "unconfirmed", "refused"], 0.15)
        assert is_linearizable(history) or not accepted, history
        verdicts[accepted] += 1
    assert min(verdicts[True], verdicts[False]) > 200


def test_it_accepts_every_run_of_a_correct_register():
    rng = random.Random(3)
    for _ in range(1000):
        accepted, history = random_run(rng, ["acknowledged", "unconfirmed", "refused"], 0)
        assert accepted, history
