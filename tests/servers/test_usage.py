from distcache.core.protocol.messages import KeyRate
from distcache.servers.usage import MAX_COUNTED, KeyUsage


def test_rates_of_written_keys():
    usage = KeyUsage()
    usage.note(b"early", reading=False)
    assert usage.report(10.0) == []
    for digest, reading in (
        [(b"a", False)] * 4 + [(b"a", True)] * 6 + [(b"read", True)] * 9 + [(b"once", False)]
    ):
        usage.note(digest, reading)
    assert usage.report(12.0) == [KeyRate(b"a", 3.0, 2.0)]
    assert usage.report(13.0) == []


def test_a_flood_of_keys_does_not_push_out_a_hot_one():
    usage = KeyUsage()
    usage.report(0.0)
    for second in (1.0, 2.0):
        for number in range(10 * MAX_COUNTED):
            usage.note(b"%d" % number, reading=False)
            if second == 1.0 or number > 2 * MAX_COUNTED:
                usage.note(b"hot", reading=False)
        assert [rate.digest for rate in usage.report(second)] == [b"hot"]
