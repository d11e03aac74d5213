"""Drives the load generator of traffic.c, which offers the same load to DistCache and in Redis's protocol."""

from __future__ import annotations

import ctypes
import functools
import itertools
import math
import random
import secrets
import socket
import time
from array import array
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from distcache.clients.proxy import resp
from distcache.core.address import Address
from distcache.core.errors import UnavailableError
from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.wire import Op
from distcache.experiments.bench.method import WrongResultError
from distcache.tofino.soft import build

VALUE = b"v" * 64
CLIENTS = 50
_SOURCE = Path(__file__).with_name("traffic.c")
_LATENCIES = 1 << 17
# Python handles Ctrl-C only between two calls of traffic.c.
_REPLAYED_A_CALL = 50_000
# What traffic.c returns for a wrong reply.
_WRONG = -2


class Served(NamedTuple):
    """What a server did under a load."""

    requests: int
    seconds: float
    # Those of the most recent requests, in seconds, in ascending order.
    latencies: list[float]

    @property
    def p99_milliseconds(self) -> float:
        return 1000 * self.latencies[len(self.latencies) * 99 // 100]


class _Script(ctypes.Structure):
    """The `struct script` of traffic.c."""

    _fields_ = (
        ("requests", ctypes.c_char_p),
        ("starts", ctypes.POINTER(ctypes.c_uint32)),
        ("count", ctypes.c_uint32),
        ("order", ctypes.c_void_p),
        ("values", ctypes.c_char_p),
        ("value_length", ctypes.c_long),
        ("value_stride", ctypes.c_long),
    )


@functools.cache
def library() -> ctypes.CDLL:
    """Compile traffic.c unless it is cached, and load it."""
    folder = build.cached(
        "bench", _SOURCE.read_text(), lambda new: build.link_library([_SOURCE], new / "bench.so")
    )
    loaded = ctypes.CDLL(str(folder / "bench.so"))
    loaded.drive.restype = ctypes.c_long
    return loaded


def command(key: bytes, value: bytes) -> bytes:
    """Return a SET in Redis's protocol, or a GET if the value is empty."""
    return resp.array(list(map(resp.bulk, (b"SET", key, value) if value else (b"GET", key))))


class Load:
    """A list of encoded requests, as datagrams or in Redis's protocol, for clients to send."""

    def __init__(self, requests: Sequence[bytes], datagrams: bool) -> None:
        self._joined, self._count, self._datagrams = b"".join(requests), len(requests), datagrams
        self._starts = (ctypes.c_uint32 * (self._count + 1))(0, *itertools.accumulate(map(len, requests)))

    @classmethod
    def of(cls, keys: Sequence[bytes], write_ratio: float, datagrams: bool) -> Load:
        # Not the seed that drew the keys, or every write would be of the hottest.
        rng = random.Random("writes")

        def request(key: bytes) -> bytes:
            op, value = (Op.SET, VALUE) if rng.random() < write_ratio else (Op.GET, b"")
            if datagrams:
                return wire.request(op, 0, 0, digest_of(key), key, value)
            return command(key, value)

        return cls(list(map(request, keys)), datagrams)

    def offer(self, address: Address, seconds: float, clients: int = CLIENTS, value: bytes = VALUE) -> Served:
        """Send the requests in a cycle. Raise unless every read returns `value`."""
        script = _Script(self._joined, self._starts, self._count, None, value, len(value), 0)
        return self._drive(address, script, seconds, clients)

    def replay(self, address: Address, order: array[int], values: bytes) -> Served:
        """Send the requests with these numbers, once. Raise unless each read returns its request's value.

        `order` has the type code "I". `values` joins a value for each request, all of one length.
        """
        length, seconds, latencies = len(values) // self._count, 0.0, []
        for first in range(0, len(order), _REPLAYED_A_CALL):
            start, count = (run := order[first : first + _REPLAYED_A_CALL]).buffer_info()
            script = _Script(self._joined, self._starts, count, start, values, length, length)
            served = self._drive(address, script, math.inf, CLIENTS)
            assert served.requests == len(run)
            seconds, latencies = seconds + served.seconds, served.latencies
        return Served(len(order), seconds, latencies)

    def _drive(self, address: Address, script: _Script, seconds: float, clients: int) -> Served:
        """Run closed-loop clients, each with a socket of its own."""
        with ExitStack() as stack:
            kind = socket.SOCK_DGRAM if self._datagrams else socket.SOCK_STREAM
            sockets = [stack.enter_context(socket.socket(type=kind)) for _ in range(clients)]
            for each in sockets:
                each.connect(address)
            latencies, start = (ctypes.c_float * _LATENCIES)(), time.perf_counter()
            done = library().drive(
                (ctypes.c_int * clients)(*(each.fileno() for each in sockets)),
                *(clients, self._datagrams, ctypes.c_uint64(secrets.randbits(63))),
                ctypes.byref(script),
                *(ctypes.c_double(seconds), latencies, ctypes.c_long(_LATENCIES)),
            )
            elapsed = time.perf_counter() - start
        if done == _WRONG:
            raise WrongResultError(f"{address} gave a wrong reply, so its speed means nothing")
        if done < 0:
            raise UnavailableError(f"a request to {address} was lost or has failed; is the machine busy?")
        return Served(done, elapsed, sorted(latencies[: min(done, _LATENCIES)]))
