"""What the shim does under either coherence protocol. tests/servers/coherence has what sets them apart."""

import random
from dataclasses import replace

import pytest

from distcache.core.protocol import slots, wire
from distcache.core.protocol.keys import digest_of, server_bucket
from distcache.core.protocol.messages import (
    DirectoryEntry,
    EvictionReason,
    Migration,
    MigrationStage,
    RefusedError,
    Target,
)
from distcache.core.protocol.wire import Op, Status
from distcache.servers import intake, shim
from distcache.servers.coherence import base
from distcache.servers.coherence.hints import CROWDED_SECONDS
from distcache.servers.stores.base import FaultKind, Fill, StoreFault, StoreResult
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


@pytest.fixture(params=[CONFIG, TWO_PHASE], ids=lambda config: config.coherence)
def rig(request):
    return Rig(request.param)


def test_a_burst_of_writes_to_a_cached_key_queues_one_fill(rig):
    rig.cache(b"k")
    for number in range(100):
        rig.send(Op.SET, b"k", b"%d" % number)
    for invalidation in rig.shim.out.datagrams:
        rig.shim.receive(invalidation[:1] + bytes([Op.ACK]) + invalidation[2:], 0.0)
    assert [isinstance(command, Fill) for command in rig.shim.take_commands(0.0)] == [False] * 100 + [True]


@pytest.mark.parametrize(("caches", "hint"), [([SPINE], 1), ([LEAF, SPINE], 0), ([LEAF], 0), ([], 0)])
def test_a_key_that_only_a_spine_holds_gets_the_hint_once_its_leaf_has_seen_enough_reads(rig, caches, hint):
    rig.cache(b"k", caches)
    for _ in range(2):
        assert [rig.request(Op.GET, b"k")[0][45] for _ in range(100)] == [0] * 16 + [hint] * 84
        rig.wait(2.0)


@pytest.mark.parametrize(
    ("cache", "is_asked", "hint"), [(LEAF, False, 1), (LEAF, True, 0), (SPINE, False, 0)]
)
def test_the_hint_comes_at_once_while_the_leaf_evicts_keys_of_its_own_accord(rig, cache, is_asked, hint):
    rig.cache(b"k", [SPINE])
    rig.cache(b"other", [cache])
    if is_asked:
        rig.shim.coherence.set_no_cache([digest_of(b"other")])
    rig.shim.unregister(cache, [entry_of(b"other")], rig.now)
    assert rig.request(Op.GET, b"k")[0][45] == hint
    rig.wait(CROWDED_SECONDS)
    assert rig.request(Op.GET, b"k")[0][45] == 0


@pytest.mark.parametrize(("caches", "hint"), [([SPINE], 3), ([OTHER_SPINE], 5), ([SPINE, OTHER_SPINE], 1)])
def test_with_three_layers_the_hint_names_the_one_that_has_the_key(caches, hint):
    rig = Rig(replace(CONFIG, third_layer=[OTHER_SPINE.node]))
    rig.cache(b"k", caches)
    assert [rig.request(Op.GET, b"k")[0][45] for _ in range(20)] == [0] * 16 + [hint] * 4


@pytest.mark.parametrize(
    ("width", "size", "lifetime", "round_trips"),
    [
        (128, 128, None, 1),
        (128, 129, None, 2),
        (256, 256, None, 1),
        (256, 257, None, 2),
        (256, 248, 60_000, 1),
        (256, 249, 60_000, 2),
    ],
)
def test_a_value_that_fits_the_slots_has_no_parts(rig, width, size, lifetime, round_trips):
    (update,) = fill(rig, {LEAF: width}, StoreResult(Status.OK, b"x" * size, lifetime))
    content = update.value[12 : 12 + (wire.decode_coherence(update)[0] & wire.MAX_WIDTH)]
    whole = content if content == b"x" * size else slots.unpack_envelope(content).head
    assert (len(whole) == size) == (round_trips == 1)


def fill(rig, widths, result):
    """Give a key these holders, and return the packets that follow this result of its fill."""
    rig.request(Op.GET, b"k")
    for cache, width in widths.items():
        rig.shim.register(cache, width, [entry_of(b"k")])
    rig.shim.stored(*rig.shim.take_commands(0.0), result, 0.0)
    return list(map(wire.decode, rig.sent()))


@pytest.mark.parametrize("config", [CONFIG, TWO_PHASE], ids=lambda config: config.coherence)
@pytest.mark.parametrize(("lifetime", "narrow", "wide"), [(None, 128, 1008), (60_000, 120, 1000)])
def test_each_holder_gets_every_value_that_fits_it_whole(config, lifetime, narrow, wide):
    too_long = {EvictionReason.TOO_LONG: [entry_of(b"k")]}
    rig = Rig(config)
    for length in range(1030):
        value = random.Random(length).randbytes(length)
        updates = fill(rig, {SPINE: 128, LEAF: 1008}, StoreResult(Status.OK, value, lifetime))
        assert rig.shim.coherence.evictions(SPINE) == ({} if length <= narrow else too_long)
        assert rig.shim.coherence.evictions(LEAF) == ({} if length <= wide else too_long)
        assert len(updates) == (length <= wide)
        for update in updates:
            stamp, path = wire.decode_coherence(update)
            assert path.leaf_generation and bool(path.spine_generation) == (length <= narrow)
            content = update.value[12 : 12 + wire.decode_stamp(stamp).length]
            assert (slots.unpack_envelope(content).head if lifetime else content) == value
        for cache in (SPINE, LEAF):
            rig.shim.unregister(cache, [entry_of(b"k")], 0.0)


def test_a_packet_is_padded_for_a_wide_switch_that_it_only_passes(rig):
    rig.shim.configure(replace(rig.shim.config, value_bytes=1008), 0.0)
    for _ in range(2):
        (update,) = fill(rig, {SPINE: 128}, StoreResult(Status.OK, b"v"))
        assert update.value[12:] == b"v".ljust(1008, b"\0")
        rig.shim.purge_caches("a purge keeps the width", 0.0)
        rig.purge()


def test_a_narrow_copy_is_invalidated_before_a_write_that_outgrows_it_is_answered(rig):
    rig.acknowledge(*map(wire.encode, fill(rig, {SPINE: 128, LEAF: 1008}, StoreResult(Status.OK, b"v"))))
    (first,) = rig.request(Op.SET, b"k", bytes(1000))
    assert ops([first]) == [Op.INVALIDATE] and wire.decode_coherence(wire.decode(first))[1].spine_generation
    stamp, path = wire.decode_coherence(wire.decode(rig.acknowledge(first)[-1]))
    assert wire.decode_stamp(stamp).length == 1000 and path.leaf_generation and not path.spine_generation


def test_a_version_that_nears_its_width_has_the_key_evicted(rig):
    rig.cache(b"k")
    rig.shim.coherence.directory[digest_of(b"k")].version = wire.MAX_VERSION - 1
    (invalidation,) = rig.request(Op.SET, b"k", b"v")
    assert ops(rig.acknowledge(invalidation)) == [Op.REPLY]
    for cache in (LEAF, SPINE):
        assert rig.shim.coherence.evictions(cache) == {EvictionReason.VERSIONS_USED: [entry_of(b"k")]}


@pytest.mark.parametrize(
    ("outcome", "reason"),
    [
        (StoreResult(Status.RETRY, b"Redis is overloaded"), EvictionReason.FILL_FAILED),
        (StoreResult(Status.STORE_ERROR, b"BUSY"), EvictionReason.FILL_FAILED),
        (StoreResult(Status.OK, bytes(513)), EvictionReason.TOO_LONG),
    ],
)
def test_an_eviction_says_what_was_wrong_with_the_fill(outcome, reason):
    rig, entry = Rig(), entry_of(b"k")
    rig.request(Op.GET, b"k")
    rig.shim.register(LEAF, 128, [entry])
    rig.shim.stored(*rig.shim.take_commands(0.0), outcome, 0.0)
    assert rig.shim.coherence.evictions(LEAF) == {reason: [entry]}


def test_an_eviction_for_a_migration_says_so(rig):
    rig.cache(b"k")
    assert not rig.shim.uncache(frozenset([server_bucket(digest_of(b"k"))]))
    assert list(rig.shim.coherence.evictions(LEAF)) == [EvictionReason.MIGRATION]


def test_nothing_stays_cached_from_a_store_that_has_become_a_replica():
    rig, entry = Rig(), DirectoryEntry(digest_of(b"k"), 8)
    rig.cache(b"k")
    rig.shim.store_checked(StoreFault(FaultKind.REPLICA, "a replica"), 0.0)
    assert rig.shim.purges.pending.keys() == set(CACHES)
    rig.purge()
    assert rig.shim.register(LEAF, 128, [entry]) == [entry]
    assert wire.decode(rig.request(Op.GET, b"k")[0]).status == Status.OK
    rig.shim.store_checked(None, 0.0)
    assert rig.shim.register(LEAF, 128, [entry]) == []


@pytest.mark.parametrize("prefer_availability", [False, True])
def test_a_new_shim_serves_nothing_before_the_purge_unless_told_to(prefer_availability):
    rig = Rig(replace(CONFIG, prefer_availability=prefer_availability), purged=False)
    assert "waiting for the agents" in refusal(rig.request(Op.SET, b"k", b"early"))
    assert "waiting for the agents" in refusal(rig.request(Op.GET, b"k"))
    rig.wait(60.0)
    assert (wire.decode(rig.request(Op.GET, b"k")[0]).status == Status.OK) == prefer_availability
    rig.request(Op.SET, b"k", b"late")
    assert bool(rig.data) == prefer_availability


def test_a_lost_store_has_every_cache_purged(rig):
    rig.cache(b"k")
    rig.shim.store_lost("gone", 0.0)
    assert rig.shim.out.calls == rig.shim.purges.pending.keys() == set(CACHES)
    assert "gone" in refusal(rig.request(Op.GET, b"k"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"epoch": 0}, "older"),
        ({"cluster": "x"}, "another cluster"),
        ({"coherence": "three-phase"}, "upgrade it"),
        ({"name": "b"}, "not of b"),
        ({"buckets": [1]}, "4095 buckets from a without moving"),
    ],
)
def test_a_configuration_that_is_not_for_it_is_refused(change, message):
    with pytest.raises(RefusedError, match=message):
        Rig().shim.check(replace(CONFIG, **change))


def test_a_sealed_bucket_is_neither_served_nor_cached():
    target = Target("localhost:1", [server_bucket(digest_of(b"k"))])
    rig = Rig(replace(CONFIG, migration=Migration(MigrationStage.SEALED, 1, [target])))
    assert "moving" in refusal(rig.request(Op.GET, b"k"))
    assert rig.shim.register(LEAF, 128, [entry_of(b"k")]) != []
    assert wire.decode(rig.request(Op.SET, b"other", b"v")[0]).status == Status.OK


def test_overload_is_shed_and_counted(rig, monkeypatch):
    monkeypatch.setattr(base, "MAX_WAITING", 1)
    rig.cache(b"k")
    rig.request(Op.SET, b"k", b"1")
    assert "too many requests" in refusal(rig.request(Op.SET, b"k", b"2"))
    for sequence in range(intake.MAX_COMMANDS + 1):
        rig.shim.receive(wire.request(Op.GET, 2, sequence, digest_of(b"x"), b"x"), 0.0)
    assert "overloaded" in refusal(rig.shim.out.datagrams)
    assert rig.shim.counters()["refused"] == rig.shim.counters()["shed_requests"] == 2


def test_holders_beyond_the_limit_are_declined_until_others_leave(monkeypatch):
    monkeypatch.setattr(shim, "MAX_HOLDERS", 3)
    rig, entries = Rig(), [DirectoryEntry(digest_of(b"k"), generation) for generation in range(1, 6)]
    assert rig.shim.register(LEAF, 128, entries[:1] * 2 + entries) == entries[3:]
    assert rig.shim.counters()["shed_holdings"] == 2
    rig.shim.unregister(LEAF, [entries[0], entries[0], entries[4]], 0.0)
    assert rig.shim.register(SPINE, 128, entries) == entries[1:]
    rig.shim.store_lost("gone", 0.0)
    rig.shim.store_connected()
    rig.purge()
    assert rig.shim.register(LEAF, 128, entries) == entries[3:]


def test_fills_do_not_pile_up_before_a_slow_store(monkeypatch):
    monkeypatch.setattr(shim, "MAX_BACKLOG", 10)
    rig = Rig()
    keys = [b"%d" % number for number in range(100)]
    for key in keys:
        rig.request(Op.GET, key)
    for key in keys:
        entries = [entry_of(key)]
        rig.shim.register(LEAF, 128, entries)
        rig.shim.unregister(LEAF, entries, 0.0)
    assert (len(rig.shim.take_commands(0.0)), rig.shim.counters()["shed_holdings"]) == (10, 90)


@pytest.mark.parametrize(
    ("width", "size", "generation"),
    [(2**31 - 1, 16, 1), (-1, 16, 1), (128, 0, 1), (128, 16, 0), (128, 16, 2**32)],
)
def test_an_entry_that_no_packet_could_carry_is_refused_whole(rig, width, size, generation):
    with pytest.raises(RefusedError, match="does not fit"):
        rig.shim.register(
            LEAF, width, [DirectoryEntry(digest_of(b"k"), 1), DirectoryEntry(bytes(size), generation)]
        )
    assert not rig.shim.coherence.directory


@pytest.mark.parametrize(("size", "lifetime"), [(513, None), (5, 150)])
def test_a_value_too_wide_or_too_near_its_end_is_not_sent_to_the_switches(rig, size, lifetime):
    rig.request(Op.GET, b"k")
    rig.shim.register(LEAF, 128, [entry_of(b"k")])
    (fill,) = rig.shim.take_commands(0.0)
    rig.shim.stored(fill, StoreResult(Status.OK, bytes(size), lifetime), 0.0)
    assert rig.sent() == []


def test_copies_are_invalidated_before_their_key_expires(rig):
    rig.request(Op.GET, b"k")
    rig.shim.register(LEAF, 128, [entry_of(b"k")])
    (fill,) = rig.shim.take_commands(0.0)
    rig.shim.stored(fill, StoreResult(Status.OK, b"v", 5000), 0.0)
    rig.acknowledge(*rig.sent())
    assert rig.wait(4.8) == []
    rig.shim.tick(4.95)
    for fill in rig.shim.take_commands(4.95):
        rig.shim.stored(fill, StoreResult(Status.OK, b"v", 50), 4.95)
    assert ops(rig.sent()) == [Op.INVALIDATE]
