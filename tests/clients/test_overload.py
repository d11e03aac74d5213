"""Clients of a service that never gives a useful answer."""

import asyncio
import os
import socket
from collections import Counter
from contextlib import closing

import pytest

from distcache import AsyncClient, Client, OutcomeUnknownError, RequestTimeoutError, UnavailableError
from distcache.clients import asynchronous
from distcache.clients.exchange import Exchange
from distcache.clients.socket_pool import PooledSocket
from distcache.core.address import Address
from distcache.core.protocol.keys import Hashing
from support.calls import in_loop


@pytest.fixture
def service():
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        yield silent


def address(service):
    return f"127.0.0.1:{service.getsockname()[1]}"


@in_loop
async def test_calls_beyond_the_backlog_are_refused_and_counted(service, monkeypatch):
    monkeypatch.setattr(asynchronous, "MAX_CALLS", 2)
    monkeypatch.setattr(asynchronous, "MAX_WAITING", 3)
    async with AsyncClient(address(service), timeout=0.02) as client:
        for _ in range(2):
            errors = await asyncio.gather(*(client.get("k") for _ in range(7)), return_exceptions=True)
            assert list(map(type, errors)) == [RequestTimeoutError] * 5 + [UnavailableError] * 2
        assert client.stats().shed == 4


@in_loop
async def test_a_calls_timeout_includes_its_wait(service, monkeypatch):
    monkeypatch.setattr(asynchronous, "MAX_CALLS", 2)
    async with AsyncClient(address(service), timeout=0.5) as client:
        errors = await asyncio.gather(*(client.set("k", "v") for _ in range(100)), return_exceptions=True)
    kinds = Counter(map(type, errors))
    assert kinds[OutcomeUnknownError] + kinds[UnavailableError] == 100 and kinds[OutcomeUnknownError] <= 5


@pytest.mark.slow
@in_loop
async def test_writes_to_a_closed_port_are_known_not_to_be_applied(service):
    async with AsyncClient(address(service), timeout=1) as client:
        service.close()
        errors = await asyncio.gather(*(client.set("k", "v") for _ in range(9)), return_exceptions=True)
    assert {type(error) for error in errors} == {UnavailableError}
    assert "nothing listens" in str(errors[0])


@pytest.mark.timeout(60)
def test_an_endless_stream_of_stray_datagrams_does_not_outlast_the_timeout(service, monkeypatch):
    poll, peers = Exchange.poll, []

    def stray(*_):
        service.sendto(b"stray", peers[0])

    def poll_and_begin(exchange, now):
        if exchange._flights and not peers:
            peers.append(service.recvfrom(100)[1])
            stray()
            stray()
        return poll(exchange, now)

    # Each one that is read brings the next, so the socket is never empty.
    monkeypatch.setattr(Exchange, "receive", stray)
    monkeypatch.setattr(Exchange, "poll", poll_and_begin)
    with (
        Client(address(service), timeout=0.3, resend_after=0.01) as client,
        pytest.raises(RequestTimeoutError),
    ):
        client.get("k")


def test_reads_that_are_not_answered_at_once_spin_ever_more_rarely(service, monkeypatch):
    spun, number = set(), 0
    monkeypatch.setattr(os, "sched_yield", lambda: spun.add(number))
    with closing((pooled := PooledSocket(Address.parse(address(service)), Hashing())).socket):
        while number < 1000:
            assert pooled.fast_get(b"k", 0) is False
            number += 1
    assert sorted(spun) == [0, 1, 3, 7, 15, 31, 63, 127, 255, 511, 767]
