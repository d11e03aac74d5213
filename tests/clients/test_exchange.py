"""One call's requests, resends and errors, without sockets."""

import pytest

from distcache import (
    InvalidRequestError,
    OutcomeUnknownError,
    RequestTimeoutError,
    StoreError,
    UnavailableError,
)
from distcache.clients.exchange import WINDOW, Exchange, Identity
from distcache.clients.requests import Request
from distcache.core.protocol import wire
from distcache.core.protocol.wire import Op, Status

GET, SET = Request(Op.GET, b"k"), Request(Op.SET, b"k", b"v")


def begin(*requests, identity=None):
    return Exchange(identity or Identity(), requests, "here:1", timeout=1.0, resend_after=0.1)


def answer(exchange, datagram, status, value=b""):
    exchange.receive(wire.reply(wire.decode(datagram), status, value))


def run_out(exchange, *statuses):
    """Answer the transmissions in turn, and the rest with the last status. None is silence."""
    now, left = 0.0, list(statuses)
    while True:
        for datagram in exchange.poll(now):
            if (status := left.pop(0) if len(left) > 1 else left[0]) is not None:
                answer(exchange, datagram, status, b"because")
        now = exchange.wake_at


def test_a_resend_is_the_same_request_with_its_age():
    exchange = begin(SET)
    (first,) = map(wire.decode, exchange.poll(0))
    assert (first.status, exchange.poll(0.09)) == (0, [])
    assert [*map(wire.decode, exchange.poll(0.1))] == [first._replace(status=1)]


@pytest.mark.parametrize(
    ("request_", "statuses", "error", "message"),
    [
        (GET, [None], RequestTimeoutError, "no answer from here:1"),
        (GET, [Status.RETRY], UnavailableError, "because"),
        (GET, [None, Status.STORE_ERROR], StoreError, "because"),
        (SET, [None], OutcomeUnknownError, "may or may not"),
        (SET, [Status.RETRY], UnavailableError, "was not applied"),
        (SET, [None, Status.RETRY], OutcomeUnknownError, "may or may not"),
        (SET, [Status.UNKNOWN, Status.RETRY], OutcomeUnknownError, "may or may not"),
        (SET, [Status.STORE_ERROR], StoreError, "because"),
        (SET, [None, Status.STORE_ERROR], OutcomeUnknownError, "may or may not"),
        (SET, [Status.INVALID], InvalidRequestError, "because"),
    ],
)
def test_the_error_says_what_a_request_may_have_done(request_, statuses, error, message):
    with pytest.raises(error, match=message) as caught:
        run_out(begin(request_), *statuses)
    assert type(caught.value) is error


def test_a_late_reply_to_an_earlier_call_is_ignored():
    identity = Identity()
    (early,) = begin(GET, identity=identity).poll(0)
    exchange = begin(GET, identity=identity)
    (current,) = exchange.poll(0)
    answer(exchange, early, Status.OK, b"old")
    exchange.receive(b"noise")
    assert not exchange.finished
    answer(exchange, current, Status.OK, b"new")
    assert exchange.results == [b"new"]


def test_many_reads_keep_their_order_within_a_window():
    exchange = begin(*(Request(Op.GET, b"%d" % n) for n in range(100)))
    while not exchange.finished:
        sent = exchange.poll(0)
        assert len(sent) <= WINDOW
        for datagram in reversed(sent):
            answer(exchange, datagram, Status.OK, wire.decode(datagram).key)
    assert exchange.results == [b"%d" % n for n in range(100)]


def test_a_sequence_never_wraps_under_one_identity():
    identity = Identity(5)
    identity.sequence = wire.MAX_SEQUENCE
    assert (identity.advance(), identity.client) == (1, 6)


def test_a_store_error_carries_the_refusal():
    exchange = begin(SET)
    (sent,) = exchange.poll(0)
    with pytest.raises(StoreError, match=r"^Redis refused: OOM full$") as caught:
        answer(exchange, sent, Status.STORE_ERROR, b"Redis refused: OOM full")
    assert caught.value.refusal.code == "OOM"


def test_the_error_of_several_writes_quotes_the_cause_without_its_verdict_on_one():
    with pytest.raises(OutcomeUnknownError, match=r"key 1 of 2.* The cause: no answer from here:1 in 1 s$"):
        run_out(begin(SET, SET), None)
