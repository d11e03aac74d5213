import itertools
import math
import random

from distcache.lab.sim.history import Operation, is_linearizable, witness


def write(value, start, end=math.inf):
    return Operation("w", True, value, start, end)


def read(value, start, end):
    return Operation("r", False, value, start, end)


def by_trying_every_order(history):
    certain = [op for op in history if op.end < math.inf]
    doubtful = [op for op in history if op.end == math.inf]
    for count in range(len(doubtful) + 1):
        for chosen in itertools.combinations(doubtful, count):
            for order in itertools.permutations([*certain, *chosen]):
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
