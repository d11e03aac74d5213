"""The checker that sorts, against a search through every order and against the general checker."""

import itertools
import math
import random
from collections import Counter

import numpy as np
import pytest

from distcache.clients.workloads.checkers.linearizability import Operation, is_linearizable
from distcache.clients.workloads.checkers.versioned import (
    NEVER,
    Reads,
    VersionChecker,
    Writes,
    WrongValueError,
)


def check(history, writes=(), reads=()):
    """A write is (key, start, end, refused), and a read (key, start, end, version)."""
    keys, start, end, refused = np.array(writes, np.int64).reshape(-1, 4).T
    history.check(Writes(keys, start, end, refused > 0), Reads(*np.array(reads, np.int64).reshape(-1, 4).T))


def has_an_order(writes, reads):
    requests = [(*write[:3], version, True) for version, write in enumerate(writes, 1) if not write[3]]
    requests += [(*read, False) for read in reads]

    def fits(order):
        values = Counter()
        for key, _, _, version, is_write in order:
            if is_write:
                values[key] = version
            elif values[key] != version:
                return False
        return not any(later[2] < earlier[1] for earlier, later in itertools.combinations(order, 2))

    return any(map(fits, itertools.permutations(requests)))


def passes_the_general_checker(writes, reads):
    histories = {0: [], 1: []}
    for version, (key, start, end, refused) in enumerate(writes, 1):
        if not refused:
            histories[key].append(Operation("w", True, version, start, math.inf if end == NEVER else end))
    for key, start, end, version in reads:
        histories[key].append(Operation("r", False, version or None, start, end))
    return all(map(is_linearizable, histories.values()))


def test_the_check_agrees_with_a_search_through_every_order():
    rng, verdicts = random.Random(1), Counter()

    def request():
        start = rng.randrange(8)
        return int(rng.random() < 0.15), start, start + rng.randrange(3)

    for _ in range(1500):
        writes = [(*request(), rng.random() < 0.1) for _ in range(rng.randint(1, 3))]
        writes = [(*write[:2], NEVER, write[3]) if rng.random() < 0.2 else write for write in writes]
        reads = [(*request(), rng.randint(0, len(writes))) for _ in range(rng.randint(1, 3))]
        try:
            check(VersionChecker(), writes, reads)
            passed = True
        except WrongValueError:
            passed = False
        assert passed == has_an_order(writes, reads) == passes_the_general_checker(writes, reads), (
            writes,
            reads,
        )
        verdicts[passed] += 1
    assert min(verdicts[True], verdicts[False]) > 200


@pytest.mark.parametrize(
    ("version", "reason"),
    [
        (0, "key 7 was stale: it returned version 0, though it began 9 ms after version 1"),
        (1, "key 7 was stale: it returned version 1, though it began 7 ms after version 2"),
        (3, "which was refused"),
        (4, "which was written to another key"),
        (5, "which was never written"),
    ],
)
def test_a_later_run_is_checked_against_the_writes_of_an_earlier_one(version, reason):
    history, ms = VersionChecker(), 1_000_000
    check(history, [(7, 0, ms, 0), (7, 2 * ms, 3 * ms, 0), (7, 4 * ms, NEVER, 1), (8, 0, ms, 0)])
    check(history, reads=[(7, 8 * ms, 9 * ms, 2)])
    with pytest.raises(WrongValueError, match=reason):
        check(history, reads=[(7, 10 * ms, 11 * ms, version)])
