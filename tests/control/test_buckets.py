from collections import Counter

from distcache.control import buckets
from distcache.core.protocol.keys import BUCKETS

EQUAL = tuple((name, 1.0) for name in "abcd")


def test_losing_spines_moves_their_buckets_and_no_others():
    before = buckets.to_spines(EQUAL, tuple("abcd"))
    for left in ("abc", "ad"):
        after = buckets.to_spines(EQUAL, tuple(left))
        assert all(old == new for old, new in zip(before, after, strict=True) if old in left)
        assert {new for old, new in zip(before, after, strict=True) if old not in left} == set(left)


def test_shares_follow_capacity():
    shares = Counter(buckets.to_spines((("fast", 3.0), ("slow", 1.0)), ("fast", "slow")))
    assert 2.5 < shares["fast"] / shares["slow"] < 3.6


def test_the_first_placement_does_not_depend_on_the_files_order():
    assert (
        buckets.to_servers("bac") == buckets.to_servers("abc") == ["a"] * 1366 + ["b"] * 1365 + ["c"] * 1365
    )


def test_new_servers_get_an_equal_share_and_old_ones_only_give():
    owners = buckets.to_servers("abc")
    for source, targets in buckets.transfers(owners, "abcde").items():
        for target, moved in targets.items():
            assert target in "de" and {owners[bucket] for bucket in moved} == {source}
            for bucket in moved:
                owners[bucket] = target
    assert set(Counter(owners).values()) == {BUCKETS // 5, BUCKETS // 5 + 1}
    assert buckets.transfers(owners, "abcde") == {}
