"""Measures how a dead store, a frozen shim, a huge MGET or many connections slow a proxy's other requests."""

from __future__ import annotations

import csv
import itertools
import socket
import statistics
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

from distcache.clients.proxy import resp
from distcache.core.runtime import daemon, processes
from distcache.experiments.bench import fixture
from distcache.experiments.bench.fixture import Server
from distcache.experiments.bench.method import Comparison, Effort, Figure, WrongResultError
from distcache.experiments.bench.traffic import CLIENTS, VALUE, Load
from distcache.lab.record import LabRecord

VICTIM = "rack1-s1"
PACED_RATE = 1000
HUGE_MGET = resp.MAX_WORDS - 1
CROWD = 5000
# The proxy's default.
TIMEOUT = 3.0
_REPLY = resp.bulk(VALUE)


def figures(effort: Effort) -> Iterator[Figure]:
    daemon.raise_descriptor_limit(2 * CROWD)
    keys = [b"key:%012d" % n for n in range(HUGE_MGET)]
    with fixture.set_up() as bench:
        lab = bench.lab(fixture.shape(1, 4, 1, mechanism="nocache"))
        fixture.fill_all(lab, keys)
        stores = [lab.address("store", server.name) for server in lab.topology.servers]
        ours, peer = bench.proxy(lab, TIMEOUT), bench.twemproxy(stores)

        yield Comparison("the slowest GET beside a huge MGET", "twemproxy", "ms").measure(
            effort, partial(_slowest_beside_mget, ours, keys), partial(_slowest_beside_mget, peer, keys)
        )
        yield Comparison(f"INCR from {CROWD:,} connections", f"{CLIENTS} connections", "a second").measure(
            effort, partial(_increments, ours, CROWD, effort), partial(_increments, ours, CLIENTS, effort)
        )
        reads = partial(_reads_beside_victim, lab, ours, keys[:10_000], effort.seconds)
        yield Comparison("reads beside a frozen shim", "none frozen", "a second").measure(
            effort, partial(reads, frozen=True), partial(reads, frozen=False)
        )
        processes.stop([lab.processes[f"store-{VICTIM}"]])
        paced = keys[: max(100, round(PACED_RATE * effort.seconds))]
        yield Comparison("a GET beside a dead store, median", "twemproxy", "ms").measure(
            effort, partial(_paced_wait, ours, paced), partial(_paced_wait, peer, paced)
        )


def _command(*words: bytes) -> bytes:
    return resp.array(list(map(resp.bulk, words)))


class _Connection:
    """A connection that sends only what it is given. twemproxy hangs up on redis-py's greeting."""

    def __init__(self, server: Server) -> None:
        self._address = server.address
        self._socket = socket.create_connection(server.address, fixture.TIMEOUT)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._replies = self._socket.makefile("rb")
        self.send = self._socket.sendall

    def close(self) -> None:
        self._replies.close()
        self._socket.close()

    def receive(self, expected: bytes, may_fail: bool = False) -> bool:
        """Read a reply. Return False for an error if it `may_fail`, and raise for any other surprise."""
        line = self._replies.readline()
        if may_fail and line.startswith(b"-"):
            return False
        if not expected.startswith(line) or line + self._replies.read(len(expected) - len(line)) != expected:
            raise WrongResultError(f"{self._address} gave a wrong reply, which starts with {line[:200]!r}")
        return True


def _slowest_beside_mget(server: Server, keys: Sequence[bytes]) -> float:
    """Return the milliseconds of the slowest GET on one connection, while another reads all keys at once."""
    request, reply = _command(b"MGET", *keys), resp.array([_REPLY] * len(keys))
    waits: list[float] = []
    with (
        closing(_Connection(server)) as huge,
        closing(_Connection(server)) as other,
        ThreadPoolExecutor(2) as pool,
    ):
        pool.submit(huge.send, request)
        receiving = pool.submit(huge.receive, reply)
        while not waits or not receiving.done():
            start = time.perf_counter()
            other.send(_command(b"GET", keys[0]))
            other.receive(_REPLY)
            waits.append(time.perf_counter() - start)
        receiving.result()
    return 1000 * max(waits)


def _increments(server: Server, connections: int, effort: Effort) -> float:
    """Return the INCRs a second, on 10,000 keys. An error ends redis-benchmark, and so the measurement."""
    count = max(connections, round(50_000 * effort.seconds))
    table = fixture.redis_benchmark(
        server, "--csv", "-t", "incr", "-r", 10_000, "-c", connections, "-n", count
    )
    return float(next(csv.DictReader(table.splitlines()))["rps"])


def _reads_beside_victim(
    lab: LabRecord, server: Server, keys: Sequence[bytes], seconds: float, frozen: bool
) -> float:
    """Return the reads a second of other servers' keys, from when one connection asks for the victim's."""
    placed = fixture.by_server(lab, keys)
    flood = b"".join(_command(b"GET", key) for key in placed.pop(VICTIM))
    load = Load.of(list(itertools.chain(*placed.values())), 0.0, datagrams=False)
    shim = lab.processes[f"shim-{VICTIM}"]
    with closing(_Connection(server)) as flooding:
        try:
            if frozen:
                processes.freeze([shim])
            flooding.send(flood)
            served = load.offer(server.address, 3 * seconds)
        finally:
            processes.thaw([shim])
    return served.requests / served.seconds


def _paced_wait(server: Server, keys: Sequence[bytes]) -> float:
    """Send paced GETs for all servers on one connection. Return the median wait for a value, in ms."""
    with closing(_Connection(server)) as connection, ThreadPoolExecutor(1) as pool:
        sending = pool.submit(_send_paced, connection, keys)
        answered = {
            n: time.perf_counter() for n in range(len(keys)) if connection.receive(_REPLY, may_fail=True)
        }
        sent = sending.result()
    if not 0.5 < len(answered) / len(keys) < 1:
        raise WrongResultError(
            f"{len(answered)} of {len(keys)} reads had a value, with one store of four dead"
        )
    return 1000 * statistics.median(at - sent[position] for position, at in answered.items())


def _send_paced(connection: _Connection, keys: Sequence[bytes]) -> list[float]:
    """Return when each GET was sent."""
    start, sent = time.perf_counter(), []
    for position, key in enumerate(keys):
        time.sleep(max(0.0, start + position / PACED_RATE - time.perf_counter()))
        sent.append(time.perf_counter())
        connection.send(_command(b"GET", key))
    return sent
