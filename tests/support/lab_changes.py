"""A checked load and checks of the keys, for tests that change a running lab."""

import asyncio
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from distcache.lab import status
from distcache.lab.record import LabRecord
from support.labs import SMALL, eventually

GROWN = (
    SMALL.replace("spines: 2", "spines: 3").replace("rack1, servers: 1", "rack1, servers: 2")
    + "  - {name: rack3, servers: 1}\n"
)


@contextmanager
def load(lab):
    """Run writers that read their own keys back. No request may fail, and none may be wrong."""
    done = threading.Event()

    def work(name):
        with lab.client(timeout=60) as client:
            keys, version = [f"{name}:{n}" for n in range(12)], 0
            while not done.wait(0.01):
                version += 1
                for key in keys:
                    client.set(key, str(version)) if version % 5 else client.delete(key)
                assert client.mget(keys * 4) == [b"%d" % version if version % 5 else None] * 48
            return version

    with ThreadPoolExecutor() as pool:
        workers = [pool.submit(work, name) for name in "xy"]
        try:
            yield
        finally:
            done.set()
        assert all(worker.result() > 1 for worker in workers)


def cluster_status(lab):
    return asyncio.run(status.inspect(LabRecord.require(lab.folder / ".distcache/lab"))).cluster


def fill(lab, count):
    values = {b"stored:%d" % n: os.urandom(50) for n in range(count)}
    with lab.client(timeout=60) as client:
        for key, value in values.items():
            client.set(key, value)
    return values


def assert_all_keys_served(lab, values):
    eventually(lambda: not cluster_status(lab).migrations, 120)
    with lab.client(timeout=60) as client:
        assert client.mget(values) == list(values.values())
    shares = [len(store.keys("stored:*")) for store in lab.stores()]
    assert sum(shares) == len(values) and min(shares) > len(values) / len(shares) * 0.7
