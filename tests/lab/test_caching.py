"""Caching end to end: client, switches, agents, shims and Redis."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from distcache.core.address import Address
from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.wire import InvalidationPath, Op, Status
from support import labs
from support.labs import eventually

pytestmark = pytest.mark.lab


@pytest.fixture
def raw(lab):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.connect(Address.parse(lab.service))
        sock.settimeout(20)
        yield sock


def test_a_hot_key_moves_into_both_layers_and_redis_hears_no_more_of_it(lab, client):
    client.set("hot", "value")
    lab.heat(client, "hot")
    assert [name[:4] for name in lab.holders(b"hot")] == ["spin", "rack"]
    before = lab.lookups()
    assert client.mget(["hot"] * 2000) == [b"value"] * 2000
    assert lab.lookups() == before


def test_reads_are_shared_between_the_two_copies(lab, client):
    lab.heat(client, "shared")
    # For many times the 100 ms in which a leaf may go by a load that earlier tests have left.
    before, reads, end = client.stats(), 0, time.monotonic() + 1.5
    while time.monotonic() < end or reads < 4000:
        reads += len(client.mget(["shared"] * 500))
    assert 0.25 < (client.stats().spine_hits - before.spine_hits) / reads < 0.75


def test_data_lies_in_redis_under_the_users_key(lab, client):
    client.set("plain key", b"\0plain")
    assert {store.get("plain key") for store in lab.stores()} == {None, b"\0plain"}


def test_absence_is_cached_and_ends_with_a_write(lab, client):
    lab.heat(client, "absent")
    assert client.get("absent") is None
    client.set("absent", "")
    assert client.get("absent") == b""
    lab.heat(client, "absent")
    assert client.delete("absent")
    assert client.mget(["absent"] * 50) == [None] * 50


def test_switches_return_every_length_exactly(lab, client):
    key = "k" * 1024
    for length in (*range(131), 232, 233, 360, 361, 488, 489, 512):
        value = bytes(1 + (length + n) % 255 for n in range(length))
        client.set(key, value)
        lab.heat(client, key)
        assert client.mget([key] * 8) == [value] * 8


def test_a_value_too_large_for_a_switch_comes_from_the_shim(lab, client):
    lab.heat(client, "grows")
    client.set("grows", b"x" * 513)
    assert client.mget(["grows"] * 100) == [b"x" * 513] * 100
    eventually(lambda: not lab.holders(b"grows"))


def test_tofino2_switches_answer_values_of_256_bytes(tmp_path):
    topology = (
        "version: 1\nvalue_bytes: 256\ncache_slots: 16384\nspines: [{chip: tofino2}]\n"
        "leaves: [{name: rack, chip: tofino2, servers: 1}, {name: edge, chip: tofino2, clients: 1}]\n"
    )
    with labs.running(tmp_path, topology) as lab, lab.client(timeout=20) as client:
        for value in (bytes(range(256)), bytes(reversed(range(256)))):
            client.set("wide", value)
            lab.heat(client, "wide")
            assert client.mget(["wide"] * 100) == [value] * 100
        # A narrower switch would need a slot for each part of the value.
        assert lab.total("shim", "held") == 1


def test_no_read_is_older_than_an_acknowledged_write(lab, client):
    acknowledged, done = [0], threading.Event()
    client.set("race", "0")
    lab.heat(client, "race")
    before = client.stats()

    def read():
        while not done.is_set():
            least = acknowledged[0]
            assert min(map(int, client.mget(["race"] * 8))) >= least

    with ThreadPoolExecutor() as pool:
        readers = [pool.submit(read) for _ in range(3)]
        try:
            for version in range(1, 500):
                client.set("race", str(version))
                acknowledged[0] = version
                assert int(client.get("race")) == version
        finally:
            done.set()
        for reader in readers:
            reader.result()
    assert client.stats().spine_hits > before.spine_hits


def test_a_repeated_write_does_not_undo_a_later_one(client, raw):
    first = wire.request(Op.SET, 77, 1, digest_of(b"once"), b"once", b"first")
    raw.send(first)
    assert wire.decode(raw.recv(9000)).status == Status.OK
    client.set("once", "second")
    raw.send(first)
    assert wire.decode(raw.recv(9000)).status == Status.OK
    assert client.get("once") == b"second"


def test_bad_packets_are_dropped_and_counted(lab, client, raw):
    def counts():
        return [
            lab.total(*pair)
            for pair in (
                ("agent", "dropped_malformed"),
                ("agent", "dropped_forbidden"),
                ("shim", "malformed"),
            )
        ]

    client.set("target", "true")
    lab.heat(client, "target")
    digest, (malformed, forbidden, at_shim) = digest_of(b"target"), counts()
    good = wire.request(Op.SET, 78, 1, digest, b"target", b"false")
    for datagram in (b"", b"short", b"\x09" + good[1:], good[:-1], good + b"!"):
        raw.send(datagram)
    raw.send(
        wire.coherence(digest, wire.valid_stamp(9999, b"false"), InvalidationPath(0, 1), b"false".ljust(128))
    )
    raw.send(wire.reply(wire.decode(good), Status.OK))
    raw.send(wire.request(Op.SET, 78, 2, digest, b"other key", b"false"))
    eventually(lambda: counts() == [malformed + 5, forbidden + 2, at_shim + 1])
    assert client.mget(["target", "other key"]) == [b"true", None]


def test_full_caches_follow_a_new_hot_set_and_then_rest(tmp_path):
    old, new = (tuple(b"%s:%d" % (name, n) for n in range(4)) for name in (b"old", b"new"))
    with labs.running(tmp_path, labs.TINY + "cache_size: 4\n") as lab, lab.client(timeout=20) as client:
        for keys in (old, new):
            lab.heat(client, *keys)
            eventually(
                lambda keys=keys: client.mget(keys * 20) and all(len(lab.holders(key)) == 2 for key in keys)
            )
        assert [lab.holders(key) for key in old] == [[]] * 4
        assert lab.total("agent", "evictions") == 8
        eventually(lambda: lab.total("shim", "held") == 4)
