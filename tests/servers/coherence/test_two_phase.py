"""The order of the paper's protocol, in a whole shim."""

from dataclasses import replace

import pytest

from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.messages import RefusedError
from distcache.core.protocol.wire import Op, Status
from distcache.servers.stores.base import StoreResult
from support.shim_logic import SPINE, TWO_PHASE, Rig, entry_of, ops, refusal


@pytest.fixture
def rig():
    rig = Rig(TWO_PHASE)
    rig.cache(b"k")
    return rig


def test_a_write_invalidates_then_stores_then_answers_then_updates(rig):
    (invalidation,) = rig.request(Op.SET, b"k", b"v")
    assert ops([invalidation]) == [Op.INVALIDATE] and rig.data == {}
    assert ops(rig.request(Op.SET, b"other", b"v")) == [Op.REPLY]
    assert rig.wait(1.0) == [invalidation]
    assert ops(rig.acknowledge(invalidation)) == [Op.REPLY, Op.UPDATE] and rig.data[b"k"] == b"v"


def test_an_old_acknowledgement_lets_no_later_write_through(rig):
    (first,) = rig.request(Op.SET, b"k", b"1")
    rig.acknowledge(first)
    rig.request(Op.SET, b"k", b"2")
    assert rig.acknowledge(first) == [] and rig.data[b"k"] == b"1"


def test_a_write_waits_for_a_silent_spine_only_until_the_controller_drops_it(rig):
    rig.request(Op.SET, b"k", b"v")
    rig.shim.configure(replace(TWO_PHASE, epoch=2, caches=TWO_PHASE.caches[:1]), 0.0)
    (invalidation,) = rig.wait(1.0)
    assert wire.decode_coherence(wire.decode(invalidation))[1].spine_generation == 0
    assert ops(rig.acknowledge(invalidation))[0] == Op.REPLY
    with pytest.raises(RefusedError, match="in service"):
        rig.shim.register(SPINE, 128, [entry_of(b"k", 8)])


def test_a_write_that_has_waited_too_long_is_refused_and_not_applied(rig):
    rig.request(Op.SET, b"k", b"v")
    invalidation, *rest = rig.wait(6.0)
    assert "does not answer" in refusal(rest)
    assert ops(rig.acknowledge(invalidation)) == [Op.UPDATE] and rig.data == {}


def test_a_slow_store_gets_neither_repeats_nor_the_reads_that_a_fill_can_answer(rig):
    (invalidation,) = rig.request(Op.SET, b"k", b"1")
    rig.shim.receive(invalidation[:1] + bytes([Op.ACK]) + invalidation[2:], 0.0)
    write, fill = rig.shim.take_commands(0.0)
    for datagram in (
        wire.request(Op.SET, 1, rig.sequence, digest_of(b"k"), b"k", b"1"),
        *(wire.request(Op.GET, 2, sequence, digest_of(b"k"), b"k") for sequence in (1, 2, 2)),
    ):
        rig.shim.receive(datagram, 0.0)
    assert rig.shim.take_commands(0.0) == [] and rig.shim.counters()["repeats"] == 2
    rig.shim.stored(write, StoreResult(Status.OK), 0.0)
    rig.shim.stored(fill, StoreResult(Status.OK, b"1"), 0.0)
    replies = [packet for packet in map(wire.decode, rig.sent()) if packet.client == 2]
    assert [(reply.sequence, reply.value) for reply in replies] == [(1, b"1"), (2, b"1")]
