import errno
import random
import socket

import pytest

from distcache.core.protocol import wire
from distcache.core.runtime import datagrams
from distcache.core.runtime.datagrams import BATCH, Datagrams
from support.labs import eventually


@pytest.fixture(params=["1", "0"], ids=["batched", "single"])
def ends(request, monkeypatch):
    monkeypatch.setenv(datagrams.BATCHING_VARIABLE, request.param)
    with socket.socket(type=socket.SOCK_DGRAM) as near, socket.socket(type=socket.SOCK_DGRAM) as far:
        far.bind(("127.0.0.1", 0))
        yield near, far


def gather(receiver, count):
    received = []

    def enough():
        batch = receiver.receive()
        assert len(batch) <= BATCH
        received.extend(batch)
        return len(received) >= count

    eventually(enough)
    return received


@pytest.mark.parametrize("connected", [True, False])
@pytest.mark.parametrize(
    "lengths",
    [[7], [0, 0, 0], [60] * 150, [wire.MAX_DATAGRAM] * 9, [0, 1, 60, 61, 1500] * 10],
    ids=["one", "empty", "many", "long", "mixed"],
)
def test_every_datagram_arrives_intact_and_in_order_among_its_length(ends, connected, lengths):
    near, far = ends
    if connected:
        near.connect(far.getsockname())
    sent = [random.Random(index).randbytes(length) for index, length in enumerate(lengths)]
    receiver = Datagrams(far)
    assert Datagrams(near, None if connected else far.getsockname()).send(sent) == 0
    assert sorted(gather(receiver, len(sent)), key=len) == sorted(sent, key=len)
    assert receiver.receive() == []


def test_a_datagram_that_is_too_long_arrives_too_long(ends):
    near, far = ends
    near.sendto(bytes(20_000), far.getsockname())
    assert [len(each) for each in gather(Datagrams(far), 1)] == [wire.MAX_DATAGRAM + 1]


def test_what_cannot_be_sent_is_counted_and_the_rest_goes(ends):
    near, far = ends
    errors = []
    sender = Datagrams(near, far.getsockname(), errors.append)
    assert sender.send([bytes(70_000), b"a", bytes(70_000), b"b"]) == 2
    assert [error.errno for error in errors] == [errno.EMSGSIZE] * 2
    assert gather(Datagrams(far), 2) == [b"a", b"b"]


def test_a_batch_that_the_kernel_refuses_goes_singly(ends):
    near, far = ends
    # Linux's SO_NO_CHECK: it will not segment without checksums.
    near.setsockopt(socket.SOL_SOCKET, 11, 1)
    assert Datagrams(near, far.getsockname()).send([b"a", b"b"]) == 0
    assert gather(Datagrams(far), 2) == [b"a", b"b"]


@pytest.mark.parametrize("next_step", ["receive", "send"])
def test_a_closed_port_is_reported(ends, next_step):
    near, far = ends
    near.connect(far.getsockname())
    far.close()
    errors = []
    sender = Datagrams(near, on_error=errors.append)
    sender.send([b"a"])
    step = sender.receive if next_step == "receive" else lambda: sender.send([b"b", b"c"])
    eventually(lambda: [step()] and errors)
    assert isinstance(errors[0], ConnectionRefusedError)
