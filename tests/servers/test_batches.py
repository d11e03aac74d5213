"""Which writes of a batch the shim lets through to its store."""

from dataclasses import replace

import pytest

from distcache.core.protocol import probes, wire, write_batches
from distcache.core.protocol.keys import digest_of, server_bucket
from distcache.core.protocol.wire import Op, Status
from distcache.core.protocol.write_batches import FOLLOWS, INDEPENDENT
from support.shim_logic import CONFIG, TWO_PHASE, Rig, refusal
from support.write_batches import batch


def applied(rig, *writes, marks=None):
    rig.send(Op.BATCH, *batch(*writes, marks=marks))
    (command,) = rig.shim.take_commands(0.0)
    return write_batches.unpack(command.value).keys


@pytest.mark.parametrize("config", [CONFIG, TWO_PHASE], ids=lambda config: config.coherence)
def test_a_cached_key_is_skipped_with_the_writes_that_follow_it(config):
    rig = Rig(config)
    rig.cache(b"hot")
    writes = (b"a del", b"hot del", b"b del", b"c del", b"d del", b"e del")
    marks = (INDEPENDENT, FOLLOWS, FOLLOWS, FOLLOWS, INDEPENDENT, FOLLOWS)
    assert applied(rig, *writes, marks=marks) == [b"a", b"d", b"e"]
    # The store is asked even so, since only its record knows whether this is a repeat.
    assert applied(rig, b"hot del", b"a del", marks=marks[:2]) == []


def test_another_servers_key_is_skipped_unless_it_leads_the_batch():
    foreign = server_bucket(digest_of(b"foreign"))
    rig = Rig(replace(CONFIG, buckets=[bucket for bucket in CONFIG.buckets if bucket != foreign]))
    assert applied(rig, b"a del", b"foreign del", b"b del") == [b"a", b"b"]
    assert "moving" in refusal(rig.request(Op.BATCH, *batch(b"foreign del", b"a del")))


def test_no_batch_is_taken_before_the_caches_are_purged():
    assert "waiting for the agents" in refusal(Rig(purged=False).request(Op.BATCH, *batch(b"a del")))


@pytest.mark.parametrize(
    "value", [b"", b"\2\0", batch(b"a del", b"a flushall")[1], batch(b"__distcache__: del")[1]]
)
def test_an_invalid_batch_is_refused_whole(value):
    rig = Rig()
    rig.send(Op.BATCH, b"a", value)
    assert rig.shim.take_commands(0.0) == []
    assert wire.decode(*rig.sent()).status == Status.INVALID


def test_each_write_counts_for_its_key():
    rig = Rig()
    rig.shim.usage.report(0.0)
    applied(rig, b"a incr", b"b incr", b"b incr", b"b incr")
    assert [tuple(vars(rate).values()) for rate in rig.shim.usage.report(1.0)] == [(digest_of(b"b"), 0, 3)]
    assert rig.shim.counters()["writes"] == 4


def test_a_probe_says_that_the_shim_takes_batches():
    assert probes.unpack(wire.decode(*Rig().request(Op.PROBE, b"a")).value).takes_batches
