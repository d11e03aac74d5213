import asyncio
import itertools

import pytest

from distcache import AsyncClient
from distcache.clients.workloads.checkers.sequential import CLOCK_SKEW, Checker
from distcache.clients.workloads.runner import Runner, on_own_keys, recorded, spread_writes
from distcache.clients.workloads.traces import Request
from distcache.core.protocol.wire import Op


@pytest.mark.parametrize("ratio", [0, 0.002, 0.03, 0.07, 1 / 3, 0.43, 0.62, 0.8, 0.999, 1])
def test_every_stretch_has_its_share_of_writes(ratio):
    writes = [write is not None for write in spread_writes(3000, ratio)]
    assert sum(writes) == round(3000 * ratio)
    assert all(abs(total - ratio * n) < 1 for n, total in enumerate(itertools.accumulate(writes), 1))


@pytest.mark.parametrize("size", [1, 64, 5000, None])
def test_the_previous_value_another_keys_and_none_are_all_wrong(size):
    checker, previous = Checker(), None
    for _ in range(2000):
        value = checker.next_value(b"k", size)
        checker.wrote(b"k", value, 0, 0, 0)
        assert checker.count_wrong([b"k"], [value], 0, 0) == 0
        wrong = [previous, None, value[:-1], value]
        assert checker.count_wrong([b"k", b"k", b"k", b"other"], wrong, 0, 0) == 4
        previous = value


def test_after_a_write_of_unknown_outcome_is_seen_the_old_value_is_stale():
    checker = Checker()
    checker.wrote(b"k", b"old", 0, 0, 0)
    checker.may_have_written(b"k", b"new", 0, 0)
    assert checker.count_wrong([b"k"] * 2, [b"old", b"other"], 0, 0) == 1
    assert checker.count_wrong([b"k"] * 2, [b"new", b"old"], 0, 0) == 0
    assert checker.count_wrong([b"k"] * 2, [b"new", b"old"], 0, 0) == 1


def test_a_value_must_last_its_time_to_live_and_no_longer_and_a_deleted_one_is_gone():
    checker = Checker()
    checker.wrote(b"k", b"v", 10, 100, 101)
    moments = (109.9 - CLOCK_SKEW, 110.5, 111.1 + CLOCK_SKEW)
    assert [checker.count_wrong([b"k"], [b"v"], at, at) for at in moments] == [0, 0, 1]
    assert [checker.count_wrong([b"k"], [None], at, at) for at in moments] == [1, 0, 0]
    checker.wrote(b"k", None, 0, 102, 102)
    assert [checker.count_wrong([b"k"], [value], 103, 103) for value in (None, b"v")] == [0, 1]


def test_a_trace_is_run_with_its_operations_sizes_and_times_to_live(lab, client):
    requests = [
        Request(b"read", Op.GET, 0, 0, 40),
        Request(b"read", Op.GET, 300, 0, 40),
        Request(b"written", Op.SET, 700, 5000),
        Request(b"deleted", Op.DELETE),
        Request(b"deleted"),
        Request(b"written"),
        Request(b"unsized"),
    ]
    workload = recorded("t", on_own_keys(requests), with_sizes=True)
    keys = list(dict.fromkeys(workload.keys))

    async def main():
        async with AsyncClient(lab.service, timeout=20) as cache:
            runner = Runner(cache, 11)
            await runner.store(keys, workload.sizes)
            await runner.run(workload)
            return runner.checked, runner.wrong, runner.failed

    assert asyncio.run(main()) == (5, 0, 0)
    assert [client.strlen(key) for key in keys] == [300, 700, 0, 11] and len(keys[0]) == 40
    assert 4000 < client.ttl(keys[1]) <= 5000 and client.ttl(keys[0]) == -1
    for key in keys:
        client.delete(key)
