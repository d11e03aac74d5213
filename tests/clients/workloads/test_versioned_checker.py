"""The evaluation's check of values, against a search through every order, and on broken systems."""

import itertools
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from distcache.clients.workloads import loads
from distcache.clients.workloads.checkers.versioned import NEVER, History, Reads, Writes, WrongValueError
from distcache.core.protocol.wire import Op, Status
from distcache.experiments.evaluation import stores
from distcache.experiments.evaluation.failure import failure
from distcache.experiments.evaluation.measure import measure
from distcache.experiments.evaluation.setting import Setting
from distcache.servers.coherence.two_phase import Coherence
from distcache.servers.stores.base import Fill, StoreResult

WRITING = Setting(racks=2, rack_servers=4, cache_size=10, write_ratio=0.2, virtual_time=True)
STEEP = loads.zipf(1.5, 1000)


def check(history, writes=(), reads=()):
    """A write is (key, began, ended, refused), and a read (key, began, ended, version)."""
    keys, began, ended, refused = np.array(writes, np.int64).reshape(-1, 4).T
    history.check(Writes(keys, began, ended, refused > 0), Reads(*np.array(reads, np.int64).reshape(-1, 4).T))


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


def test_the_check_agrees_with_a_search_through_every_order():
    dice, verdicts = random.Random(1), Counter()

    def request():
        began = dice.randrange(8)
        return int(dice.random() < 0.15), began, began + dice.randrange(3)

    for _ in range(1500):
        writes = [(*request(), dice.random() < 0.1) for _ in range(dice.randint(1, 3))]
        writes = [(*write[:2], NEVER, write[3]) if dice.random() < 0.2 else write for write in writes]
        reads = [(*request(), dice.randint(0, len(writes))) for _ in range(dice.randint(1, 3))]
        try:
            check(History(), writes, reads)
            passed = True
        except WrongValueError:
            passed = False
        assert passed == has_an_order(writes, reads), (writes, reads)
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
    history, ms = History(), 1_000_000
    check(history, [(7, 0, ms, 0), (7, 2 * ms, 3 * ms, 0), (7, 4 * ms, NEVER, 1), (8, 0, ms, 0)])
    check(history, reads=[(7, 8 * ms, 9 * ms, 2)])
    with pytest.raises(WrongValueError, match=reason):
        check(history, reads=[(7, 10 * ms, 11 * ms, version)])


@pytest.fixture
def no_invalidations(monkeypatch):
    """Shims send a write to the store, and tell no switch."""
    monkeypatch.setattr(Coherence, "write", lambda self, _, request, now: self._out.commands.append(request))


@pytest.mark.usefixtures("no_invalidations")
@pytest.mark.parametrize(
    ("experiment", "setting", "load"),
    [
        (measure, WRITING, STEEP),
        (measure, WRITING, replace(STEEP, value_bytes=1)),
        (measure, replace(WRITING, virtual_time=False), STEEP),
        (failure, WRITING, STEEP),
    ],
    ids=["virtual time", "short values", "wall clock", "timeline"],
)
def test_a_shim_that_does_not_invalidate_fails_the_experiment(experiment, setting, load):
    with pytest.raises(WrongValueError, match="was stale"):
        experiment(setting, load)


def test_a_store_that_loses_one_write_in_a_hundred_fails_the_experiment(monkeypatch):
    submit, writes = stores.ModelStore.submit, itertools.count(1)

    def lose_some(self, commands):
        for command in commands:
            if not isinstance(command, Fill) and command.op == Op.SET and next(writes) % 100 == 0:
                self._listener.stored([(command, StoreResult(Status.OK))])
            else:
                submit(self, [command])

    monkeypatch.setattr(stores.ModelStore, "submit", lose_some)
    with pytest.raises(WrongValueError, match="was stale"):
        measure(WRITING, STEEP)


@pytest.mark.parametrize("mechanism", ["distcache", "replication", "adaptive"])
def test_reads_stay_linearizable_while_a_spine_fails_and_returns(mechanism):
    timeline = failure(replace(WRITING, mechanism=mechanism), STEEP)
    assert min(timeline.answered[:4]) > 0 and timeline.answered[-1] > 0
