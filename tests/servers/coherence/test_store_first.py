"""The order of the store-first protocol, in a whole shim."""

from dataclasses import replace

import pytest

from distcache.core.protocol import commands, wire
from distcache.core.protocol.messages import EvictionReason
from distcache.core.protocol.wire import Op, Status
from distcache.servers.stores.base import Fill, StoreResult
from support.shim_logic import (
    CACHES,
    CONFIG,
    LEAF,
    OTHER_SPINE,
    SPINE,
    TWO_PHASE,
    Rig,
    entry_of,
    ops,
    refusal,
)

STRLEN = commands.pack([b"STRLEN"])


@pytest.fixture
def rig():
    rig = Rig()
    rig.cache(b"k")
    return rig


def visited(datagram):
    _, path = wire.decode_coherence(wire.decode(datagram))
    spine = next(cache for cache in (SPINE, OTHER_SPINE) if cache.node == path.spine)
    return [LEAF] * bool(path.leaf_generation) + [spine] * bool(path.spine_generation)


def steps(rig, datagrams):
    """Acknowledge every packet in turn, and return what the shim sent at each step."""
    seen = []
    while datagrams:
        seen.append([Op.REPLY if one[1] == Op.REPLY else (Op(one[1]), *visited(one)) for one in datagrams])
        datagrams = rig.acknowledge(*(one for one in datagrams if one[1] != Op.REPLY))
    return seen


def carried(datagram):
    return wire.decode(datagram).value[12:].rstrip(b"\0")


def test_a_write_is_stored_at_once_and_answered_after_one_packet(rig):
    (replacement,) = rig.request(Op.SET, b"k", b"v")
    assert rig.data == {b"k": b"v"} and carried(replacement) == b"v"
    assert ops(rig.request(Op.SET, b"other", b"v")) == [Op.REPLY]
    assert steps(rig, [replacement]) == [[(Op.REPLACE, LEAF, SPINE)], [Op.REPLY]]


@pytest.mark.parametrize(
    ("caches", "without_replace", "expected"),
    [
        ([LEAF], [], [[(Op.REPLACE, LEAF)], [Op.REPLY]]),
        ([SPINE], [], [[(Op.REPLACE, SPINE)], [Op.REPLY]]),
        (
            CACHES,
            [],
            [
                [(Op.INVALIDATE, OTHER_SPINE)],
                [(Op.REPLACE, LEAF, SPINE)],
                [Op.REPLY, (Op.UPDATE, OTHER_SPINE)],
            ],
        ),
        (
            [LEAF, SPINE],
            [SPINE],
            [[(Op.INVALIDATE, SPINE)], [(Op.REPLACE, LEAF)], [Op.REPLY, (Op.UPDATE, SPINE)]],
        ),
        ([LEAF, SPINE], [LEAF], [[(Op.INVALIDATE, LEAF, SPINE)], [Op.REPLY, (Op.UPDATE, LEAF, SPINE)]]),
    ],
    ids=["leaf", "spine", "two spines", "an old spine", "an old leaf"],
)
def test_the_copies_that_one_packet_cannot_replace_are_invalid_meanwhile(caches, without_replace, expected):
    rig = Rig()
    rig.cache(b"k", caches, without_replace)
    assert steps(rig, rig.request(Op.SET, b"k", b"v")) == expected


def test_a_replacement_that_gets_no_answer_is_done_in_two_packets(rig):
    rig.request(Op.SET, b"k", b"v")
    expected = [[(Op.INVALIDATE, LEAF, SPINE)], [Op.REPLY, (Op.UPDATE, LEAF, SPINE)]]
    assert steps(rig, rig.wait(0.03)) == expected


def test_the_writes_that_come_during_a_round_share_the_next(rig):
    (first,) = rig.request(Op.SET, b"k", b"0")
    assert [rig.request(Op.SET, b"k", b"%d" % number) for number in range(1, 51)] == [[]] * 50
    reply, second = rig.acknowledge(first)
    assert ops([reply]) == [Op.REPLY] and carried(second) == b"50"
    assert rig.acknowledge(first) == []
    assert ops(rig.acknowledge(second)) == [Op.REPLY] * 50


def test_a_get_during_a_round_waits_for_it_and_gets_its_value(rig):
    (first,) = rig.request(Op.SET, b"k", b"1")
    rig.request(Op.SET, b"k", b"2")
    assert rig.request(Op.GET, b"k") == []
    replies = {packet.sequence: packet.value for packet in map(wire.decode, rig.acknowledge(first))}
    assert replies[rig.sequence] == b"1" and rig.sequence - 1 not in replies


def test_another_read_waits_for_the_last_write_that_it_has_seen(rig):
    (first,) = rig.request(Op.SET, b"k", b"1")
    rig.request(Op.SET, b"k", b"22")
    assert rig.request(Op.QUERY, b"k", STRLEN) == []
    _, second = rig.acknowledge(first)
    assert [wire.decode(reply).sequence for reply in rig.acknowledge(second)][-1] == rig.sequence


def test_a_get_does_not_get_a_value_that_has_expired_during_the_round(rig):
    rig.send(Op.SET, b"k", b"v")
    write, fill = rig.shim.take_commands(0.0)
    rig.shim.stored(write, StoreResult(Status.OK), 0.0)
    rig.shim.stored(fill, StoreResult(Status.OK, b"v", 500), 0.0)
    (replacement,) = rig.request(Op.GET, b"k")
    rig.now, rig.data[b"k"] = 0.6, b"from the store"
    assert wire.decode(rig.acknowledge(replacement)[-1]).value == b"from the store"


def test_a_new_holder_holds_no_read_up():
    rig = Rig()
    rig.cache(b"k", [LEAF])
    rig.shim.register(SPINE, 128, [entry_of(b"k")])
    assert ops(rig.request(Op.GET, b"k")) == [Op.REPLY, Op.UPDATE]


def test_a_value_that_has_outgrown_the_slots_is_answered_once_they_are_invalid(rig):
    assert steps(rig, rig.request(Op.SET, b"k", bytes(513))) == [[(Op.INVALIDATE, LEAF, SPINE)], [Op.REPLY]]
    assert rig.shim.coherence.evictions(LEAF) == {EvictionReason.TOO_LONG: [entry_of(b"k")]}
    assert ops(rig.request(Op.SET, b"k", bytes(514))) == [Op.REPLY]


def test_a_write_waits_for_a_silent_spine_only_until_the_controller_drops_it(rig):
    rig.request(Op.SET, b"k", b"v")
    rig.wait(0.03)
    rig.shim.configure(replace(CONFIG, epoch=2, caches=CONFIG.caches[:1]), rig.now)
    assert steps(rig, rig.wait(0.03)) == [[(Op.INVALIDATE, LEAF)], [Op.REPLY, (Op.UPDATE, LEAF)]]


@pytest.mark.parametrize("is_filled", [False, True])
def test_everything_is_answered_when_the_last_holder_leaves(rig, is_filled):
    rig.send(Op.SET, b"k", b"1")
    if is_filled:
        rig.sent()
    rig.send(Op.SET, b"k", b"2")
    rig.send(Op.GET, b"k")
    for cache in (LEAF, SPINE):
        rig.shim.unregister(cache, [entry_of(b"k")], 0.0)
    assert [(packet.op, packet.status) for packet in map(wire.decode, rig.sent())] == [(Op.REPLY, 0)] * 3
    assert rig.wait(1.0) == []


def test_a_stuck_round_says_which_writes_are_in_the_store(rig):
    rig.request(Op.SET, b"k", b"stored")
    rig.wait(0.03)
    invalidation, *rest = rig.wait(2.5)
    assert "does not answer" in refusal(rest, Status.UNKNOWN)
    for op in (Op.SET, Op.GET):
        assert "does not answer" in refusal(rig.request(op, b"k", b"refused" * (op == Op.SET)))
    (update,) = rig.acknowledge(invalidation)
    assert carried(update) == rig.data[b"k"] == b"stored"


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_purge_holds_back_the_reads_of_just_the_keys_whose_store_is_ahead(rig, is_stored):
    rig.cache(b"quiet")
    rig.send(Op.SET, b"k", b"v")
    if is_stored:
        rig.sent()
    rig.shim.purge_caches("emptying", 0.0)
    assert refusal(rig.sent(), Status.UNKNOWN) == "emptying"
    rig.shim.purge_caches("emptying again", 0.0)
    assert "waiting for the agents" in refusal(rig.request(Op.GET, b"k"))
    assert wire.decode(rig.request(Op.GET, b"quiet")[0]).status == Status.OK
    rig.purge()
    assert wire.decode(rig.request(Op.GET, b"k")[0]).value == b"v"


def test_a_key_whose_store_is_ahead_enters_no_cache_until_all_are_purged(rig):
    rig.request(Op.SET, b"k", b"v")
    rig.shim.purge_caches("emptying", 0.0)
    rig.shim.purges.confirm(LEAF, rig.shim.purges.pending[LEAF])
    entries = [entry_of(b"k", 8), entry_of(b"quiet")]
    assert rig.shim.register(LEAF, 128, entries) == entries[:1]
    rig.purge()
    assert rig.shim.register(LEAF, 128, entries) == []


def test_a_change_of_protocol_empties_the_caches_first(rig):
    rig.request(Op.SET, b"k", b"1")
    rig.shim.configure(replace(TWO_PHASE, epoch=2), 0.0)
    assert "protocol" in refusal(rig.sent(), Status.UNKNOWN)
    assert "waiting for the agents" in refusal(rig.request(Op.GET, b"k"))
    rig.purge()
    rig.cache(b"k")
    assert ops(rig.request(Op.SET, b"k", b"2")) == [Op.INVALIDATE]


def test_a_burst_of_writes_over_several_turns_has_one_fill_at_the_store(rig):
    at_store = []
    for number in range(100):
        rig.send(Op.SET, b"k", b"%d" % number)
        at_store += rig.shim.take_commands(0.0)
    assert (len(at_store), sum(isinstance(command, Fill) for command in at_store)) == (101, 1)
