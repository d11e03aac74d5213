"""What a shim tells a client that probes it."""

import pytest

from distcache.core.protocol import probes, wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.messages import ShimConfig
from distcache.core.protocol.probes import ProbeReport
from distcache.core.protocol.wire import Op, Status
from distcache.servers.shim import Shim
from distcache.servers.stores.base import StoreResult

OWNED = frozenset((0, 9, 4095, *range(1000, 3000)))


@pytest.fixture
def shim():
    shim = Shim("a")
    shim.configure(ShimConfig(1, "a", 0, [], sorted(OWNED)), 0.0)
    shim.store_connected()
    return shim


def probe(shim, now=0.0):
    shim.receive(wire.request(Op.PROBE, 1, 1, digest_of(b"any"), b"any"), now)
    reply = wire.decode(shim.out.datagrams.pop())
    assert reply.status == Status.OK and not shim.out.commands
    return probes.unpack(reply.value)


def test_it_names_its_buckets_and_a_lost_store(shim):
    assert probe(shim) == ProbeReport("a", OWNED, takes_batches=True, takes_calls=True)
    shim.store_lost("Redis is gone", 0.0)
    assert probe(shim) == ProbeReport("a", OWNED, "Redis is gone", takes_batches=True, takes_calls=True)
    shim.store_connected()
    shim.calls.problem = "its store is Memcached"
    assert probe(shim) == ProbeReport("a", OWNED, takes_batches=True)


def test_a_stall_counts_only_while_the_store_owes_an_answer(shim):
    for sequence in (1, 2):
        shim.receive(wire.request(Op.GET, 1, sequence, digest_of(b"hello"), b"hello"), 10.0)
    first, second = shim.take_commands(10.0)
    assert probe(shim, 12.0).stall == 2.0
    shim.stored(first, StoreResult(Status.ABSENT), 13.0)
    assert probe(shim, 13.5).stall == 0.5
    shim.stored(second, StoreResult(Status.ABSENT), 14.0)
    assert probe(shim, 99.0).stall == 0.0


def test_a_report_has_the_documented_bytes_and_may_grow():
    report = ProbeReport("a", frozenset((0, 15)), "no", 0.258)
    packed = b"\x80\x01" + bytes(510) + b"\0\0\x01\x02\x01\x02ano"
    assert report.pack() == packed + b"\0" and probes.unpack(packed + b"\0more") == report
    for length in (0, 517, len(packed) - 1):
        with pytest.raises(wire.MalformedError):
            probes.unpack(packed[:length])
