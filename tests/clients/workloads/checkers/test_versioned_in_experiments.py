"""The evaluation's check of values catches a shim or a store that is broken on purpose."""

import itertools
from dataclasses import replace

import pytest

from distcache.clients.workloads import loads
from distcache.clients.workloads.checkers.versioned import WrongValueError
from distcache.core.protocol.wire import Op, Status
from distcache.experiments.evaluation import stores
from distcache.experiments.evaluation.failure import failure
from distcache.experiments.evaluation.measure import measure
from distcache.experiments.evaluation.setting import Setting
from distcache.servers.stores.base import Fill, StoreResult
from support import guards

pytestmark = [pytest.mark.switch, pytest.mark.slow]

WRITING = Setting(racks=2, rack_servers=4, cache_size=10, write_ratio=0.2, virtual_time=True)
STEEP = loads.zipf(1.5, 1000)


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
def test_a_shim_that_tells_no_switch_of_a_write_fails_the_experiment(experiment, setting, load, monkeypatch):
    guards.coherence(monkeypatch)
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
