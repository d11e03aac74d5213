from dataclasses import replace

import pytest

from distcache.core.protocol import wire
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
from distcache.servers import shim
from distcache.servers.coherence import two_phase
from distcache.servers.stores.base import FaultKind, Fill, StoreFault, StoreResult
from support.clusters import configs, layout, serving

CONFIG = configs(serving(layout(spines=1, servers="a")))["a"]
LEAF, SPINE = (peer.id for peer in CONFIG.caches)


class Rig:
    def __init__(self, config=CONFIG, purged=True):
        self.shim = shim.Shim("a")
        self.shim.configure(config, 0.0)
        self.shim.store_connected()
        self.sequence = 0
        self.data = {}
        if purged:
            self.purge()

    def purge(self):
        for cache, purge in list(self.shim.purges.pending.items()):
            self.shim.purges.confirm(cache, purge)

    def request(self, op, key, value=b"", now=0.0):
        self.sequence += 1
        self.shim.receive(wire.request(op, 1, self.sequence, digest_of(key), key, value), now)
        return self.sent()

    def acknowledge(self, datagram):
        self.shim.receive(datagram[:1] + bytes([Op.ACK]) + datagram[2:], 0.0)
        return self.sent()

    def sent(self):
        while commands := self.shim.take_commands(0.0):
            for command in commands:
                if not isinstance(command, Fill) and command.op == Op.SET:
                    self.data[command.key] = command.value
                self.shim.stored(command, StoreResult(Status.OK, self.data.get(command.key, b"")), 0.0)
        datagrams, self.shim.out.datagrams = self.shim.out.datagrams, []
        return datagrams

    def cache(self, key):
        self.request(Op.GET, key)
        for cache in (LEAF, SPINE):
            assert self.shim.register(cache, 128, [DirectoryEntry(digest_of(key), 7)]) == []
        for update in self.sent():
            self.acknowledge(update)


def ops(datagrams):
    return [Op(datagram[1]) for datagram in datagrams]


def refusal(datagrams):
    (packet,) = map(wire.decode, datagrams)
    assert packet.status == Status.RETRY
    return packet.value.decode()


def test_a_write_invalidates_then_stores_then_answers_then_updates():
    rig = Rig()
    rig.cache(b"k")
    (invalidation,) = rig.request(Op.SET, b"k", b"v")
    assert ops([invalidation]) == [Op.INVALIDATE] and rig.data == {}
    assert ops(rig.request(Op.SET, b"other", b"v")) == [Op.REPLY]
    rig.shim.coherence.tick(1.0)
    assert rig.sent() == [invalidation]
    assert ops(rig.acknowledge(invalidation)) == [Op.REPLY, Op.UPDATE] and rig.data[b"k"] == b"v"


def test_an_old_acknowledgement_lets_no_later_write_through():
    rig = Rig()
    rig.cache(b"k")
    (first,) = rig.request(Op.SET, b"k", b"1")
    rig.acknowledge(first)
    rig.request(Op.SET, b"k", b"2")
    assert rig.acknowledge(first) == [] and rig.data[b"k"] == b"1"


def test_a_write_waits_for_a_silent_spine_only_until_the_controller_drops_it():
    rig = Rig()
    rig.cache(b"k")
    rig.request(Op.SET, b"k", b"v")
    rig.shim.configure(replace(CONFIG, epoch=2, caches=CONFIG.caches[:1]), 0.0)
    rig.shim.coherence.tick(1.0)
    (invalidation,) = rig.sent()
    assert wire.decode_coherence(wire.decode(invalidation))[1].spine_generation == 0
    assert ops(rig.acknowledge(invalidation))[0] == Op.REPLY
    with pytest.raises(RefusedError, match="in service"):
        rig.shim.register(SPINE, 128, [DirectoryEntry(digest_of(b"k"), 8)])


def test_a_version_that_nears_its_width_has_the_key_evicted():
    rig = Rig()
    rig.cache(b"k")
    rig.shim.coherence.directory[digest_of(b"k")].version = wire.MAX_VERSION - 1
    (invalidation,) = rig.request(Op.SET, b"k", b"v")
    assert ops(rig.acknowledge(invalidation)) == [Op.REPLY]
    for cache in (LEAF, SPINE):
        assert rig.shim.coherence.evictions(cache) == {
            EvictionReason.VERSIONS_USED: [DirectoryEntry(digest_of(b"k"), 7)]
        }


@pytest.mark.parametrize(
    ("outcome", "reason"),
    [
        (StoreResult(Status.RETRY, b"Redis is overloaded"), EvictionReason.FILL_FAILED),
        (StoreResult(Status.STORE_ERROR, b"BUSY"), EvictionReason.FILL_FAILED),
        (StoreResult(Status.OK, bytes(513)), EvictionReason.TOO_LONG),
    ],
)
def test_an_eviction_says_what_was_wrong_with_the_fill(outcome, reason):
    rig, entry = Rig(), DirectoryEntry(digest_of(b"k"), 7)
    rig.request(Op.GET, b"k")
    rig.shim.register(LEAF, 128, [entry])
    rig.shim.stored(*rig.shim.take_commands(0.0), outcome, 0.0)
    assert rig.shim.coherence.evictions(LEAF) == {reason: [entry]}


def test_an_eviction_for_a_migration_says_so():
    rig = Rig()
    rig.cache(b"k")
    assert not rig.shim.uncache(frozenset([server_bucket(digest_of(b"k"))]))
    assert list(rig.shim.coherence.evictions(LEAF)) == [EvictionReason.MIGRATION]


def test_nothing_stays_cached_from_a_store_that_has_become_a_replica():
    rig, entry = Rig(), DirectoryEntry(digest_of(b"k"), 8)
    rig.cache(b"k")
    rig.shim.store_checked(StoreFault(FaultKind.REPLICA, "a replica"), 0.0)
    assert rig.shim.purges.pending.keys() == {LEAF, SPINE}
    rig.purge()
    assert rig.shim.register(LEAF, 128, [entry]) == [entry]
    assert wire.decode(rig.request(Op.GET, b"k")[0]).status == Status.OK
    rig.shim.store_checked(None, 0.0)
    assert rig.shim.register(LEAF, 128, [entry]) == []


@pytest.mark.parametrize("prefer_availability", [False, True])
def test_a_new_shim_takes_no_write_before_the_purge_unless_told_to(prefer_availability):
    rig = Rig(replace(CONFIG, prefer_availability=prefer_availability), purged=False)
    assert "waiting for the agents" in refusal(rig.request(Op.SET, b"k", b"early"))
    assert wire.decode(rig.request(Op.GET, b"k")[0]).status == Status.OK
    rig.request(Op.SET, b"k", b"late", now=60.0)
    assert bool(rig.data) == prefer_availability


def test_a_lost_store_has_every_cache_purged():
    rig = Rig()
    rig.cache(b"k")
    rig.shim.store_lost("gone", 0.0)
    assert rig.shim.out.calls == rig.shim.purges.pending.keys() == {LEAF, SPINE}
    assert "gone" in refusal(rig.request(Op.GET, b"k"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"epoch": 0}, "older"),
        ({"cluster": "x"}, "another cluster"),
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
    assert rig.shim.register(LEAF, 128, [DirectoryEntry(digest_of(b"k"), 7)]) != []
    assert wire.decode(rig.request(Op.SET, b"other", b"v")[0]).status == Status.OK


def test_overload_is_shed_and_counted(monkeypatch):
    monkeypatch.setattr(two_phase, "MAX_WAITING_WRITES", 1)
    rig = Rig()
    rig.cache(b"k")
    rig.request(Op.SET, b"k", b"1")
    assert "too many writes" in refusal(rig.request(Op.SET, b"k", b"2"))
    for sequence in range(shim.MAX_COMMANDS + 1):
        rig.shim.receive(wire.request(Op.GET, 2, sequence, digest_of(b"x"), b"x"), 0.0)
    assert "overloaded" in refusal(rig.shim.out.datagrams)
    assert rig.shim.counters()["refused"] == rig.shim.counters()["shed_requests"] == 2


def test_holders_beyond_the_limit_are_declined_until_others_leave(monkeypatch):
    monkeypatch.setattr(shim, "MAX_HOLDERS", 3)
    rig, entries = Rig(), [DirectoryEntry(digest_of(b"k"), generation) for generation in range(1, 6)]
    assert rig.shim.register(LEAF, 128, entries[:1] * 2 + entries) == entries[3:]
    assert rig.shim.counters()["shed_holdings"] == 2
    rig.shim.unregister(LEAF, [entries[0], entries[0], entries[4]])
    assert rig.shim.register(SPINE, 128, entries) == entries[1:]
    rig.shim.store_lost("gone", 0.0)
    rig.shim.store_connected()
    rig.purge()
    assert rig.shim.register(LEAF, 128, entries) == entries[3:]


def test_fills_do_not_pile_up_before_a_slow_store(monkeypatch):
    monkeypatch.setattr(shim, "MAX_BACKLOG", 10)
    rig = Rig()
    rig.request(Op.GET, b"k")
    for generation in range(1, 101):
        entries = [DirectoryEntry(digest_of(b"k"), generation)]
        rig.shim.register(LEAF, 128, entries)
        rig.shim.unregister(LEAF, entries)
    assert (len(rig.shim.take_commands(0.0)), rig.shim.counters()["shed_holdings"]) == (10, 90)


@pytest.mark.parametrize(
    ("width", "size", "generation"),
    [(2**31 - 1, 16, 1), (-1, 16, 1), (128, 0, 1), (128, 16, 0), (128, 16, 2**32)],
)
def test_an_entry_that_no_packet_could_carry_is_refused_whole(width, size, generation):
    rig = Rig()
    with pytest.raises(RefusedError, match="does not fit"):
        rig.shim.register(
            LEAF, width, [DirectoryEntry(digest_of(b"k"), 1), DirectoryEntry(bytes(size), generation)]
        )
    assert not rig.shim.coherence.directory


def test_a_slow_store_gets_neither_repeats_nor_the_reads_that_a_fill_can_answer():
    rig = Rig()
    rig.cache(b"k")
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


@pytest.mark.parametrize(("size", "lifetime"), [(513, None), (5, 150)])
def test_a_value_too_wide_or_too_near_its_end_is_not_sent_to_the_switches(size, lifetime):
    rig = Rig()
    rig.request(Op.GET, b"k")
    rig.shim.register(LEAF, 128, [DirectoryEntry(digest_of(b"k"), 7)])
    (fill,) = rig.shim.take_commands(0.0)
    rig.shim.stored(fill, StoreResult(Status.OK, bytes(size), lifetime), 0.0)
    assert rig.sent() == []


def test_copies_are_invalidated_before_their_key_expires():
    rig = Rig()
    rig.request(Op.GET, b"k")
    rig.shim.register(LEAF, 128, [DirectoryEntry(digest_of(b"k"), 7)])
    (fill,) = rig.shim.take_commands(0.0)
    rig.shim.stored(fill, StoreResult(Status.OK, b"v", 5000), 0.0)
    rig.acknowledge(*rig.sent())
    rig.shim.tick(4.8)
    assert rig.sent() == []
    rig.shim.tick(4.95)
    assert ops(rig.sent()) == [Op.INVALIDATE]
