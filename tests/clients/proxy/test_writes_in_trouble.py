"""Pipelines of writes through the proxy, while servers are added and a shim and a store are killed."""

import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import labs, proxies
from support.labs import SMALL, eventually
from support.proxies import Raw

pytestmark = pytest.mark.lab

GROWN = SMALL.replace("rack1, servers: 1", "rack1, servers: 3")


def test_every_increment_counts_once_or_says_that_it_may_not_have(tmp_path):
    stop, rounds = threading.Event(), Counter()

    def work(address, name):
        """Return each key's least and greatest possible count."""
        rng, keys = random.Random(name), [f"{name}:{n}" for n in range(60)]
        least, most = Counter(), Counter()
        with Raw(address) as ask:
            while not stop.wait(0.01):
                chosen = rng.choices(keys, k=30)
                for key, reply in zip(chosen, ask.pipeline([("INCR", key) for key in chosen]), strict=True):
                    most[key] += b"was not applied" not in reply
                    if reply.startswith(b":"):
                        assert least[key] < int(reply[1:]) <= most[key]
                        least[key] = int(reply[1:])
                rounds[name] += 1
        return least, most

    def let_all_work():
        before = rounds.copy()
        eventually(
            lambda: any(w.done() for w in workers) or len(rounds - before - slack) == len(workers), 120
        )

    slack = Counter(dict.fromkeys(range(6), 5))
    with (
        labs.running(tmp_path) as lab,
        proxies.proxy(lab.service, "--timeout", "30") as ordered,
        proxies.proxy(lab.service, "--timeout", "30", "--reorder-writes") as reordered,
        ThreadPoolExecutor(6) as pool,
    ):
        workers = [pool.submit(work, (ordered, reordered)[name % 2], name) for name in range(6)]
        try:
            let_all_work()
            lab.up(topology=GROWN)
            let_all_work()
            eventually(lambda: lab.call("shim-rack1-s3", "counters")["batches"])
            for name in ("shim-rack1-s1", "store-rack2-s1"):
                lab.kill(name)
                lab.up()
                let_all_work()
        finally:
            stop.set()
        with lab.client(timeout=30) as client:
            for least, most in (worker.result() for worker in workers):
                assert all(0 < least[key] <= int(client.get(key)) <= most[key] for key in most)
