"""Measures writes through the proxy beside twemproxy, under redis-benchmark, in requests a second.

Both sides have as many Redis servers, with the same settings. The time is the wall clock's, so everything
counts that shares the machine: the switches, the shims, the stores and redis-benchmark itself.
"""

from __future__ import annotations

import csv
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import hiredis

from distcache.clients.proxy import resp
from distcache.core.topology import StoreSettings
from distcache.experiments.bench import fixture
from distcache.experiments.bench.fixture import Server
from distcache.experiments.bench.method import Comparison, Effort, Figure, Goal, WrongResultError
from distcache.experiments.bench.traffic import CLIENTS, VALUE

HALF, MORE = Goal("at least", 0.5), Goal("at least", 1.0)
DEPTH = 16
KEYS = 100_000
COUNTER_CLIENTS = 200
# The keys that redis-benchmark writes, unless it is told to choose at random.
_KEY, _COUNTER = b"key:__rand_int__", b"counter:__rand_int__"
# The requests of the first run, from whose rate the length of the next is found.
FIRST_RUN = 4000


@dataclass(frozen=True)
class _Case:
    """What redis-benchmark is asked for."""

    what: str
    goal: Goal
    command: str
    clients: int = CLIENTS
    depth: int = DEPTH
    # The keys among which it chooses at random, if it does.
    keys: int = 0
    reorders: bool = False


_ONE_KEY = _Case("pipelined SET, one key", HALF, "set")
_RANDOM = _Case("pipelined SET, random keys", HALF, "set", keys=KEYS)
_REORDERED = _Case("pipelined SET, random keys, --reorder-writes", HALF, "set", keys=KEYS, reorders=True)
_HOT_COUNTER = _Case(f"INCR, one key, {COUNTER_CLIENTS} connections", MORE, "incr", COUNTER_CLIENTS, 1)
# By the number of servers. Further servers change nothing for one key, and with one the order costs nothing.
CASES = {1: (_ONE_KEY, _RANDOM, _HOT_COUNTER), 4: (_RANDOM, _REORDERED)}


def figures(effort: Effort) -> Iterator[Figure]:
    for stores in (fixture.STORES, StoreSettings()):
        for servers, cases in CASES.items():
            with fixture.set_up() as bench:
                lab = bench.lab(fixture.shape(1, servers, 2), stores)
                peer = bench.twemproxy([bench.redis(stores) for _ in range(servers)])
                for case in cases:
                    ours = bench.proxy(lab, flags=["--reorder-writes"] * case.reorders)
                    where = f"{servers} server{'s' * (servers > 1)}, {stores.durability}"
                    yield Comparison(f"{case.what}; {where}", "twemproxy", "a second", case.goal).measure(
                        effort, _Side(ours, case, effort).run, _Side(peer, case, effort).run
                    )


class _Side:
    """One side of a comparison. Each run is sized to take about the effort's seconds."""

    def __init__(self, server: Server, case: _Case, effort: Effort) -> None:
        self._server = server
        self._case = case
        self._seconds = effort.seconds
        self._requests = FIRST_RUN

    def run(self) -> float:
        """Return the requests a second. Raise unless the writes are there afterwards."""
        case = self._case
        # Every connection sends whole pipelines.
        count = (self._requests // (case.clients * case.depth) + 1) * case.clients * case.depth
        options = ["-t", case.command, "-n", count, "-c", case.clients, "-P", case.depth, "-d", len(VALUE)]
        options += ["-r", case.keys] * bool(case.keys)
        sample = [b"key:%012d" % number for number in range(0, case.keys, 200)] or [_KEY]
        self._ask(b"DEL", _COUNTER, *sample)
        # It stops at the first reply that is an error.
        report = fixture.redis_benchmark(self._server, "--csv", *options)
        if case.command == "incr":
            check_count(self._ask(b"GET", _COUNTER), count)
        else:
            check_values(self._ask(b"MGET", *sample), count, case.keys)
        rate = float(list(csv.reader(report.splitlines()))[-1][1])
        self._requests = max(FIRST_RUN, round(rate * self._seconds))
        return rate

    def _ask(self, *words: bytes) -> Any:
        """Return the reply to one command. redis-py would first send some that twemproxy does not take."""
        reader = hiredis.Reader()
        with socket.create_connection(self._server.address, fixture.TIMEOUT) as connection:
            connection.sendall(resp.array([*map(resp.bulk, words)]))
            while (reply := reader.gets()) is False and (data := connection.recv(1 << 16)):
                reader.feed(data)
        if reply is False or isinstance(reply, hiredis.ReplyError):
            raise WrongResultError(f"{words[0].decode()} has failed: {reply or 'the connection was closed'}")
        return reply


def check_count(value: object, increments: int) -> None:
    if value != b"%d" % increments:
        raise WrongResultError(f"the counter is {value!r} after {increments:,} increments")


def check_values(values: list[bytes | None], writes: int, keys: int) -> None:
    """Raise unless a sample of the keys has as many values as random writes leave, within a wide margin."""
    written = [value for value in values if value is not None]
    expected = len(values) * (1 - (1 - 1 / keys) ** writes) if keys else len(values)
    least = expected - 5 * expected**0.5 if keys else expected
    if len(written) < least or any(len(value) != len(VALUE) for value in written):
        raise WrongResultError(
            f"{len(written):,} of {len(values):,} keys have a value, where about {expected:,.0f} "
            f"should have one of {len(VALUE)} bytes"
        )
