import pytest

from distcache.control.advisor import Advisor
from distcache.core.protocol.coherence_protocols import CoherenceProtocol
from distcache.core.protocol.keys import BUCKETS, digest_of, own_spines, spine_bucket
from distcache.core.protocol.mechanisms import Mechanism
from distcache.core.protocol.messages import KeyRate, LoadReport

HOT, WARM, COLD = (digest_of(name) for name in (b"hot", b"warm", b"cold"))
SPINES = [bucket % 8 for bucket in range(BUCKETS)]
# So half a spine's load is 1,000 requests a second.
TOTAL = 16_000


def advise(advisor, reads, written=(), buckets=SPINES, third=()):
    """Half of each key's reads are counted by a spine, and half by a leaf."""
    halves = [KeyRate(digest, rate / 2) for digest, rate in reads.items()]
    return advisor.decide(buckets, 64, [LoadReport(TOTAL, halves)], [LoadReport(0, halves)], written, third)


def copies(advice):
    return {one.digest: one.spines for one in advice.replica_sets}


def adaptive():
    return Advisor(Mechanism.ADAPTIVE, 100)


def test_no_copy_carries_over_half_a_spines_load():
    placed = copies(advise(adaptive(), {HOT: 3500, WARM: 1100, COLD: 900}))
    assert {digest: len(set(spines)) for digest, spines in placed.items()} == {HOT: 4, WARM: 2}
    assert all(spines[0] == SPINES[spine_bucket(digest)] for digest, spines in placed.items())
    assert not set(placed[HOT][1:]) & {*placed[WARM], SPINES[spine_bucket(COLD)]}


def test_with_three_layers_a_keys_own_two_spines_come_first_and_may_be_enough():
    second, third = ([first + bucket % 4 for bucket in range(BUCKETS)] for first in (0, 4))
    placed = copies(advise(adaptive(), {HOT: 3500, WARM: 1900}, buckets=second, third=third))
    assert placed.keys() == {HOT} and len(set(placed[HOT])) == 4
    assert placed[HOT][:2] == own_spines(HOT, second, third)


def test_noise_moves_no_copy_and_cooling_removes_them():
    advisor = adaptive()
    first = advise(advisor, {HOT: 3050})
    assert all(advise(advisor, {HOT: rate}) == first for rate in (2900, 3100, 2500))
    assert copies(advise(advisor, {HOT: 1400}))[HOT] == copies(first)[HOT][:2]
    assert not advise(advisor, {HOT: 100}).replica_sets


def test_a_spine_that_leaves_is_replaced():
    advisor = adaptive()
    *kept, gone = copies(advise(advisor, {HOT: 3500}))[HOT]
    buckets = [kept[0] if spine == gone else spine for spine in SPINES]
    spines = copies(advise(advisor, {HOT: 3500}, buckets=buckets))[HOT]
    assert spines[:3] == kept and len(spines) == 4 and gone not in spines
    assert not advise(advisor, {HOT: 3500}, buckets=[]).replica_sets


def test_writes_limit_the_copies():
    counts = [
        len(copies(advise(adaptive(), {HOT: 7500}, [KeyRate(HOT, 0, writes)])).get(HOT, [0]))
        for writes in (1, 30, 500)
    ]
    assert counts == [8, 3, 1]


@pytest.mark.parametrize(("coherence", "writes"), [("two-phase", 100), ("store-first", 6000)])
def test_a_much_written_key_is_on_the_no_cache_list_until_it_is_clearly_worth_caching(coherence, writes):
    advisor = Advisor(Mechanism.ADAPTIVE, 100, CoherenceProtocol(coherence))
    assert not advise(advisor, {HOT: 400}, [KeyRate(HOT, 50, writes)]).no_cache
    assert advise(advisor, {HOT: 340}, [KeyRate(HOT, 50, writes)]).no_cache == {HOT}
    assert advise(advisor, {}, [KeyRate(HOT, 400, writes)]).no_cache == {HOT}
    assert not advise(advisor, {}, [KeyRate(HOT, 500, writes)]).no_cache


def test_replication_keeps_the_hottest_everywhere_without_churn():
    advisor = Advisor(Mechanism.REPLICATION, 2)
    everywhere = list(range(8))
    assert copies(advise(advisor, {HOT: 90, WARM: 50, COLD: 45})) == {HOT: everywhere, WARM: everywhere}
    assert copies(advise(advisor, {HOT: 90, WARM: 45, COLD: 50})).keys() == {HOT, WARM}
    assert copies(advise(advisor, {HOT: 90, WARM: 20, COLD: 50})).keys() == {HOT, COLD}
