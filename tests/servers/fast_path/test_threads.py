"""Whole labs whose shims have one thread or several, while keys keep entering and leaving the switches."""

import itertools
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from distcache.clients.workloads.checkers import linearizability
from support import calls, labs
from support.labs import eventually

KEYS = [b"hot:%d" % n for n in range(3)]
COLD = {b"cold:%d" % n: b"%d" % n * (n % 7) for n in range(2000)}
CACHE_NODES = """
version: 1
links: tunnels
spines: 1
leaves: [{name: rack, servers: 1}, {name: edge, clients: 1}]
"""


def record(lab, name, writes, stop):
    """Read or write the keys in turn, and return each operation with its key."""
    history = []
    with lab.client(timeout=30) as client:
        for number, key in enumerate(itertools.cycle(KEYS)):
            start, value = time.monotonic(), b"%b %d" % (name.encode(), number)
            if writes:
                client.set(key, value)
            else:
                value = client.get(key)
            history.append((key, linearizability.Operation(name, writes, value, start, time.monotonic())))
            if stop.is_set():
                return history
    return None


def check_under_load(lab, threads):
    with lab.client(timeout=30) as client, ThreadPoolExecutor(5) as pool:
        (shim,), (store,), stop = lab.nodes("shim"), lab.stores(), Event()
        store.mset(COLD)
        for key in KEYS:
            client.delete(key)
        cold = itertools.cycle(COLD)

        def readers():
            return sum(each["name"].startswith("distcache-reads-") for each in store.client_list())

        def read_cold_keys():
            """Send a burst, which the threads share."""
            keys = list(itertools.islice(cold, 100))
            assert client.mget(keys) == [COLD[key] for key in keys]
            return lab.holders(KEYS[0])

        eventually(lambda: readers() == threads)
        loads = [pool.submit(record, lab, f"c{n}", n < 2, stop) for n in range(5)]
        try:
            for _ in range(3):
                eventually(read_cold_keys)
                lab.call(shim["name"], "drop_all")
        finally:
            stop.set()
        by_key = defaultdict(list)
        for key, operation in itertools.chain(*(load.result() for load in loads)):
            by_key[key].append(operation)
        assert [key for key in KEYS if not linearizability.is_linearizable(by_key[key])] == []
        counters = lab.call(shim["name"], "counters")
        assert 0 < counters["fast_reads"] < counters["reads"]


@pytest.mark.lab
def test_every_key_is_linearizable_with_one_thread_and_then_with_three(tmp_path):
    with labs.running(tmp_path, labs.TINY) as lab:
        check_under_load(lab, 1)
        check_under_load(lab.up(topology=f"{labs.TINY}shim_threads: 3\n"), 3)


@pytest.mark.lab
def test_every_key_is_linearizable_when_two_threads_share_a_tunnel(tmp_path):
    with labs.running(tmp_path, f"{CACHE_NODES}shim_threads: 2\n") as lab:
        check_under_load(lab, 2)


@pytest.mark.process
def test_a_number_of_threads_that_cannot_be_is_refused(tmp_path):
    with calls.Daemon(tmp_path, "servers", *calls.shim_arguments(), "--threads", "65") as shim:
        assert shim.process.wait(30) == 2
        assert "--threads must be from 1 to 64, and not 65" in shim.log
