import tracemalloc
from collections import Counter

import pytest

from distcache.clients.workloads import key_counts
from distcache.clients.workloads.traces import Request
from distcache.core.protocol.wire import Op

pytestmark = pytest.mark.slow


def test_reads_writes_and_the_longest_size_add_up_across_batches():
    first = {Request(b"a", value_bytes=9): 2, Request(b"b"): 4, Request(b"a", Op.SET, 30): 1}
    counts = key_counts.count([first, {Request(b"a", Op.DELETE): 2}], most_keys=2)
    assert (counts.keys, counts.exact) == (2, True)
    assert (list(counts.requests), list(counts.writes), list(counts.value_bytes)) == ([5, 4], [3, 0], [30, 0])


def ever_new_keys(batches):
    """Each batch has 1,000 keys of its own and a hot one. Another turns hot in the last quarter."""
    for batch in range(batches):
        tally = Counter(Request(b"%d %d" % (batch, n)) for n in range(1000))
        yield tally + Counter({Request(b"hot"): 100, Request(b"late"): 2 * (4 * batch >= 3 * batches)})


def test_beyond_the_limit_hot_keys_keep_their_counts_and_the_keys_are_estimated():
    counts = key_counts.count(ever_new_keys(200), most_keys=2000)
    assert not counts.exact and counts.keys == pytest.approx(200_002, rel=0.02)
    assert (len(counts.requests), list(counts.requests[:3])) == (2000, [20_000, 100, 1])


def test_memory_does_not_grow_with_the_number_of_keys():
    def peak(batches):
        tracemalloc.start()
        try:
            key_counts.count(ever_new_keys(batches), most_keys=20_000)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(240) < 1.1 * peak(80)
