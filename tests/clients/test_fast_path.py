"""The fast path for reads, driven without sockets."""

import itertools
import random
from collections import Counter

import pytest

from distcache.clients import fast_path
from distcache.clients.dispatcher import Dispatcher, Settings
from distcache.clients.exchange import Exchange, Identity
from distcache.clients.jobs import Job
from distcache.clients.requests import Request
from distcache.clients.stats import Stats, hits_between, reads_between
from distcache.core.protocol import slots, wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.wire import Copy, Op, Status

DIGEST = digest_of(b"k")
WALL = 1000.0
SETTINGS = Settings(timeout=1.0, resend_after=0.1, window=8, backlog=100, fail_fast=False)


def answer(request, status=Status.OK, value=b"vv", copy=Copy.LEAF):
    reply = bytearray(wire.reply(wire.decode(request), status, value))
    reply[3] = copy
    return bytes(reply)


def pending_read(client):
    read = fast_path.Read()
    read.client, read.digest = client, DIGEST
    return read


def single_reader():
    tally = Counter()
    return fast_path.SingleReader(2**64 - 1, tally, lambda: WALL), tally


def test_a_plain_get_has_the_bytes_of_a_general_request():
    assert fast_path.build_get(7, DIGEST, b"k") == wire.request(Op.GET, 7, 1, DIGEST, b"k")


@pytest.mark.parametrize(("status", "copy"), list(itertools.product(Status, Copy)))
def test_only_a_value_from_a_switch_is_a_hit(status, copy):
    pending = {7: (read := pending_read(7))}
    reply = answer(fast_path.build_get(7, DIGEST, b"k"), status, copy=copy)
    found = fast_path.take_hits([reply], pending)
    if status == Status.OK and copy != Copy.SERVER:
        assert (found, read.result, pending) == (([read], [copy], []), b"vv", {})
    else:
        assert (found, pending) == (([], [], [reply]), {7: read})


def test_a_batch_gives_each_read_its_own_value_once():
    pending = {client: pending_read(client) for client in (1, 2, 3)}
    one, two = (answer(fast_path.build_get(n, DIGEST, b"k"), value=b"%d" % n, copy=n) for n in (1, 2))
    hits, sources, others = fast_path.take_hits([two, b"noise", one, two], pending)
    assert [(read.client, read.result) for read in hits] == [(2, b"2"), (1, b"1")]
    assert (sources, others, list(pending)) == ([Copy.LEAF, Copy.SPINE], [b"noise", two], [3])


def test_padding_and_the_key_behind_a_value_are_left_out():
    reader, _ = single_reader()
    reply = bytearray(answer(reader.begin(b"k")) + bytes(14) + b"k")
    reply[5] = 1
    assert reader.finish(bytes(reply)) == b"vv"


@pytest.mark.parametrize("copy", Copy)
@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda reply: reply[:-1], id="value cut short"),
        pytest.param(lambda reply: reply[:20], id="header cut short"),
        pytest.param(lambda reply: reply + bytes(wire.MAX_DATAGRAM), id="too long"),
        pytest.param(lambda reply: b"\2" + reply[1:], id="version"),
        pytest.param(lambda reply: reply[:1] + bytes([Op.GET]) + reply[2:], id="op"),
        pytest.param(lambda reply: reply[:8] + bytes(8) + reply[16:], id="client"),
        pytest.param(lambda reply: reply[:20] + bytes(16) + reply[36:], id="digest"),
    ],
)
def test_a_datagram_that_is_not_the_reply_settles_nothing(damage, copy):
    reader, tally = single_reader()
    assert reader.finish(damage(answer(reader.begin(b"k"), copy=copy))) is False
    assert reader.reply is None and not tally


@pytest.mark.parametrize("copy", Copy)
def test_a_late_reply_to_an_earlier_read_of_the_same_key_is_ignored(copy):
    reader, _ = single_reader()
    early, current = reader.begin(b"k"), reader.begin(b"k")
    assert reader.finish(answer(early, value=b"old", copy=copy)) is False
    assert reader.finish(answer(current, value=b"new", copy=copy)) == b"new"


@pytest.mark.parametrize("copy", Copy)
@pytest.mark.parametrize(
    ("status", "value", "result"),
    [
        (Status.OK, b"v", b"v"),
        (Status.OK, b"", b""),
        (Status.ABSENT, b"", None),
        (Status.ABSENT, slots.pack_envelope(b"v", WALL + 1), b"v"),
        (Status.ABSENT, slots.pack_envelope(b"v", WALL), False),
        (Status.ABSENT, slots.pack_envelope(bytes(300), None), False),
        (Status.ABSENT, b"no envelope", False),
        (Status.RETRY, b"later", False),
    ],
)
def test_the_single_reader_and_the_dispatcher_settle_the_same_replies(status, value, result, copy):
    reader, tally = single_reader()
    assert reader.finish(answer(reader.begin(b"k"), status, value, copy)) == result
    assert tally == Counter({copy: int(result is not False)})
    assert (reader.reply is not None) == (result is False)

    counted = Counter()
    dispatcher = Dispatcher("here:1", SETTINGS, counted, lambda: WALL)
    # After a first hit, the dispatcher expects a switch to answer the key.
    for reply in ((Status.OK, b"first", Copy.LEAF), (status, value, copy)):
        counted.clear()
        dispatcher.submit([job := Job(Op.GET, b"k", b"", 0.0, 1.0)], 0.0)
        dispatcher.launch(0.0)
        dispatcher.receive([answer(dispatcher.outgoing.pop(), *reply)] * 2, 0.0)
    assert (job.result if job.done else False) == result and counted == tally
    assert dispatcher.ended.count(job) == job.done


def test_an_exchange_goes_on_from_the_reply_that_the_fast_path_left():
    reader, _ = single_reader()
    assert (
        reader.finish(answer(reader.begin(b"k"), Status.ABSENT, slots.pack_envelope(b"old", WALL))) is False
    )
    exchange = Exchange(Identity(), [Request(Op.GET, b"k")], "here:1", 1.0, 0.1, lambda: WALL)
    exchange.begin_with(reader.reply, 0.0)
    (request,) = exchange.poll(0.0)
    exchange.receive(answer(request, value=b"new", copy=Copy.SERVER))
    assert (wire.decode(request).op, exchange.results) == (Op.READ, [b"new"])
    reader.begin(b"k")
    assert reader.reply is None


def test_a_seeded_dispatcher_sends_the_same_datagrams_each_time():
    def sent():
        rng = random.Random(1)
        dispatcher = Dispatcher("here:1", SETTINGS, Counter(), random_client=lambda: rng.getrandbits(64))
        dispatcher.submit([Job(op, b"k", b"", 0.0, 1.0) for op in (Op.GET, Op.SET)], 0.0)
        dispatcher.launch(0.0)
        return dispatcher.outgoing

    assert len(sent()) == 2 and sent() == sent()


def test_hits_and_reads_are_counted_between_two_readings():
    before, after = Stats(1, 2, 3, 4), Stats(11, 102, 1003, 50)
    assert (hits_between(before, after), reads_between(before, after)) == (110, 1110)
