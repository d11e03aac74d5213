"""The blocking client's pool of sockets, and the socket set-up that it shares with relay.py.

A call has one pooled socket to itself, so it needs no lock and no reader thread.
"""

from __future__ import annotations

import errno
import os
import select
import socket
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from distcache.clients.exchange import Exchange, Identity, random_client
from distcache.clients.fast_path import PlainResult, SingleReader
from distcache.clients.requests import Request
from distcache.clients.stats import Stats
from distcache.core.address import Address
from distcache.core.errors import ConfigError, DistCacheError, InvalidRequestError, UnavailableError
from distcache.core.protocol import wire
from distcache.core.protocol.keys import Hashing

MAX_TIMEOUT = wire.WRITE_RECORD_SECONDS / 2
RECEIVE_BUFFER = 1 << 20
RECEIVE_BATCH = 256
# A switch answers sooner than a sleeping process wakes, so a read first polls for this long.
SPIN_SECONDS = 50e-6
MAX_SLEEPS = 255
CLOSED = "this client is closed; make a new one"
# The extra byte shows that a datagram is too long.
_LONGEST = wire.MAX_DATAGRAM + 1
# Linux's IP_MTU_DISCOVER and IP_PMTUDISC_DO, which the socket module lacks.
_NEVER_FRAGMENT = (socket.IPPROTO_IP, 10, 2)


def open_socket(service: Address) -> socket.socket:
    """Return a non-blocking UDP socket that is connected to the service."""
    try:
        udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    except OSError as error:
        raise UnavailableError(f"cannot open a socket: {error.strerror}") from None
    try:
        udp.setblocking(False)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
        if sys.platform == "linux":
            udp.setsockopt(*_NEVER_FRAGMENT)
        udp.connect(service)
    except OSError as error:
        udp.close()
        raise UnavailableError(f"cannot reach {service}: {error.strerror}; check the address") from None
    return udp


def delivery_error(service: Address, error: OSError) -> DistCacheError:
    """Explain why a datagram has not arrived. After an InvalidRequestError a resend is of no use."""
    if error.errno == errno.EMSGSIZE:
        return InvalidRequestError(
            f"a datagram exceeds the MTU to {service}; enable jumbo frames on this host's interface"
        )
    if isinstance(error, ConnectionRefusedError):
        return UnavailableError(f"nothing listens at {service} (is the lab up?)")
    return UnavailableError(f"cannot reach {service}: {error.strerror}")


def check_timing(timeout: float, resend_after: float) -> None:
    if not 0 < timeout <= MAX_TIMEOUT:
        raise ConfigError(f"the timeout is {timeout}; it must be above 0 and at most {MAX_TIMEOUT:g} seconds")
    if not resend_after > 0:
        raise ConfigError(f"resend_after is {resend_after}; it must be above 0 seconds")


class PooledSocket:
    """A socket, and the identity that its requests carry."""

    def __init__(self, service: Address, hashing: Hashing) -> None:
        self.identity = Identity()
        self.reader = SingleReader(random_client(), self.identity.tally, hashing=hashing)
        self.socket = open_socket(service)
        self.readable = select.poll()
        self.readable.register(self.socket, select.POLLIN)
        self._service = service
        # The reads that are to sleep at once, and how many will after the next spin in vain.
        self._sleeps = self._backoff = 0

    def fast_get(self, key: bytes, milliseconds: float) -> PlainResult:
        """Send a GET once and wait for the next datagram. Return False unless that settles the read."""
        try:
            self.socket.send(self.reader.begin(key))
            if (datagram := self._spin()) is None:
                if not self.readable.poll(milliseconds):
                    return False
                datagram = self.socket.recv(_LONGEST)
        except OSError:
            return False
        return self.reader.finish(datagram)

    def _spin(self) -> bytes | None:
        """Return a datagram that arrives within moments. If none does, the next reads try less often."""
        if self._sleeps:
            self._sleeps -= 1
            return None
        datagram, end, is_in_time = None, time.monotonic() + SPIN_SECONDS, True
        while datagram is None and is_in_time:
            # A software switch may be waiting for this very core. Other work may keep it for much longer.
            os.sched_yield()
            if self.readable.poll(0):
                datagram = self.socket.recv(_LONGEST)
            is_in_time = time.monotonic() < end
        if is_in_time:
            self._backoff = 0
        else:
            self._sleeps, self._backoff = self._backoff, min(2 * self._backoff + 1, MAX_SLEEPS)
        return datagram

    def complete(self, exchange: Exchange) -> None:
        """Send and receive until the exchange has finished, or raises."""
        while not exchange.finished:
            self.transmit(exchange, time.monotonic())
            self.readable.poll(1000 * max(0.0, exchange.wake_at - time.monotonic()))
            self.drain(exchange)

    def transmit(self, exchange: Exchange, now: float) -> None:
        for datagram in exchange.poll(now):
            try:
                self.socket.send(datagram)
            except OSError as error:
                self._report(exchange, error)

    def drain(self, exchange: Exchange) -> None:
        """Give the exchange the datagrams that wait, up to a batch, lest a flood delay a timeout."""
        for _ in range(RECEIVE_BATCH):
            if exchange.finished:
                return
            try:
                datagram = self.socket.recv(_LONGEST)
            except BlockingIOError:
                return
            except OSError as error:
                self._report(exchange, error)
                return
            exchange.receive(datagram)

    def _report(self, exchange: Exchange, error: OSError) -> None:
        if isinstance(problem := delivery_error(self._service, error), InvalidRequestError):
            raise exchange.in_context(problem) from None
        exchange.unreachable(str(problem))


class SocketPool:
    """Lends each call a socket, and opens another when all are in use."""

    def __init__(self, address: str, timeout: float, resend_after: float) -> None:
        check_timing(timeout, resend_after)
        self._service = Address.parse(address)
        self._hashing = Hashing()
        self._timing = (timeout, resend_after)
        self._idle: defaultdict[int, list[PooledSocket]] = defaultdict(list)
        self._identities: list[Identity] = []
        self._closed = False

    def take(self) -> PooledSocket:
        """Return a socket for the caller alone, who must pass it to `give_back`."""
        if self._closed:
            raise UnavailableError(CLOSED)
        try:
            # By process: a forked child must share neither a socket nor an identity with its parent.
            return self._idle[os.getpid()].pop()
        except IndexError:
            pooled = PooledSocket(self._service, self._hashing)
            self._identities.append(pooled.identity)
            return pooled

    def give_back(self, pooled: PooledSocket) -> None:
        self._idle[os.getpid()].append(pooled)
        if self._closed:
            self.close()

    @contextmanager
    def exchange(self, requests: Sequence[Request]) -> Iterator[tuple[PooledSocket, Exchange]]:
        """Lend a socket for the block, with an exchange for these requests."""
        pooled = self.take()
        try:
            yield (
                pooled,
                Exchange(pooled.identity, requests, str(self._service), *self._timing, hashing=self._hashing),
            )
        except BaseException:
            # An error left on the socket would be taken for the next call's.
            pooled.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            raise
        finally:
            self.give_back(pooled)

    def stats(self) -> Stats:
        # Copies, since other threads may be counting.
        return Stats.of(sum((Counter(dict(identity.tally)) for identity in self._identities), Counter()))

    def close(self) -> None:
        """Close the idle sockets. One that is in use closes when its call ends."""
        self._closed = True
        for idle in list(self._idle.values()):
            with suppress(IndexError):
                while True:
                    idle.pop().socket.close()
