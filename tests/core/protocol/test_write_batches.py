"""The format of a batch of writes and of its reply."""

import random

import pytest

from distcache.core.protocol import probes, wire, write_batches
from distcache.core.protocol.write_batches import FOLLOWS, INDEPENDENT, SKIP, SKIPPED, WriteBatch

BATCH = WriteBatch([(b"a", b"set", b""), (b"", b"incr"), (b"c", b"del")], bytes([INDEPENDENT, FOLLOWS, SKIP]))


def test_the_bytes_are_those_of_the_specification():
    lengths = b"\0\1\0\3\0\0" + b"\0\0\0\4" + b"\0\1\0\3"
    assert BATCH.pack() == b"\3" + b"\0\1\2" + b"\3\2\2" + lengths + b"asetincrcdel"
    assert write_batches.unpack(BATCH.pack()) == BATCH and BATCH.keys == [b"a", b""]


def test_a_damaged_batch_is_malformed_or_means_exactly_its_bytes():
    rng, packed = random.Random(0), BATCH.pack()
    for end in range(len(packed)):
        with pytest.raises(wire.MalformedError):
            write_batches.unpack(packed[:end])
    for _ in range(3000):
        damaged = bytearray(packed)
        damaged[rng.randrange(len(packed))] = rng.choice((0, 1, 2, 3, 129, 255))
        try:
            found = write_batches.unpack(bytes(damaged))
        except wire.MalformedError:
            continue
        assert found.pack() == damaged and all(len(write) >= 2 for write in found.writes)


@pytest.mark.parametrize(
    "write",
    [
        b"k get",
        b"k flushall",
        b"k SET v",
        b"k getset v",
        b"k set v nx GeT",
        b"k set v get\0x",
        b"k del other",
        b"k set v nx nx nx nx nx nx",
        b"__distcache__:1:x set v",
        b"k" * 1025 + b" set v",
    ],
)
def test_a_batch_carries_only_writes_of_one_valid_key_whose_reply_has_no_value(write):
    good = [(b"k", b"set", b"get", b"ex", b"5"), (b"not__distcache__:", b"set", b"v")]
    assert write_batches.can_carry_all(good)
    assert not write_batches.can_carry_all([good[0], tuple(write.split(b" "))])


@pytest.mark.parametrize("write", [(b"k", b"incr"), (b"k" * 1024, b"set", bytes(500), b"ex", b"5")])
def test_writes_that_fit_by_their_sizes_fit_a_datagram(write):
    count = (wire.MAX_PAYLOAD - write_batches.overhead(write)) // write_batches.sizes([write])[0]
    packed = WriteBatch([write] * count, bytes(count)).pack()
    assert len(write[0] + packed) <= wire.MAX_PAYLOAD and len(write_batches.unpack(packed).writes) == count


def test_a_reply_has_one_line_for_each_write():
    replies = [b"+OK\r\n", SKIPPED, b"$-1\r\n"]
    assert write_batches.unpack_replies(write_batches.pack_replies(replies), 3) == replies
    for value in (b"", b"+OK\r\n", write_batches.pack_replies(replies[:2])):
        with pytest.raises(wire.MalformedError):
            write_batches.unpack_replies(value, 3)


def test_a_report_without_the_last_byte_promises_no_batches():
    packed = probes.ProbeReport("a", frozenset({1}), "why", takes_batches=True).pack()
    assert probes.unpack(packed).takes_batches and not probes.unpack(packed[:-1]).takes_batches
