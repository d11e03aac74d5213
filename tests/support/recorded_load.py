"""A program that loads a cluster and records every request, for `support.histories` to check.

    python recorded_load.py client|redis HOST:PORT NAME

It uses only what the first release documents, and no other file of the tests, so it runs on any release and
on a deployed machine. It prints `ready` once it is warm, and goes on until its standard input ends. It then
reads back every key that it used, and prints its history as JSON. Several may run at once, on the same keys.
"""

import hashlib
import itertools
import json
import random
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import redis

import distcache

THREADS = 3
WARM_REQUESTS = 600
WARM_SECONDS = 120
# Values that fit one slot, that take several, and that need several datagrams.
SIZES = {"short1": 40, "short2": 40, "short3": 100, "wide": 400, "long": 20_000}
COUNTER = "counter"


class Recorder:
    def __init__(self, client):
        self.client = client
        self.requests = []

    def request(self, command, key, *value):
        """Make a request and record it. Its status is `ok`, `refused`, or `unknown` if it may have run."""
        start, status, result = time.monotonic(), "ok", None
        try:
            result = getattr(self.client, command)(f"load:{key}", *value)
        except (distcache.RequestTimeoutError, redis.RedisError):
            status = "unknown"
        except distcache.DistCacheError:
            status = "refused"
        end, seen = time.monotonic(), value[0] if value else result
        if seen is not None:
            seen = int(seen) if key == COUNTER else hashlib.sha256(seen).hexdigest()[:16]
        self.requests.append([command, key, seen, start, end, status])
        return status == "ok"

    def work(self, name, stop):
        choices = random.Random(name)
        for number in itertools.count():
            key, draw = choices.choice(list(SIZES)), choices.random()
            value = (f"{name}-{number},".encode() * SIZES[key])[: SIZES[key]]
            if draw < 0.06:
                self.request("set", key, value)
            elif draw < 0.08:
                # No later write hides the loss of this one.
                self.request("set", f"{name}-{number}", value[:40])
            elif draw < 0.10:
                self.request("incr", COUNTER)
            else:
                self.request("get", key)
            if stop.wait(0.005):
                return

    def hits(self):
        """Return how many reads switches have answered. Only our own client knows that."""
        if isinstance(self.client, distcache.Client):
            return self.client.stats().spine_hits + self.client.stats().leaf_hits
        return None


def main(kind, address, name):
    if kind == "client":
        client = distcache.Client(address, timeout=10)
    else:
        # Without retries, which could apply an increment twice.
        once = redis.retry.Retry(redis.backoff.NoBackoff(), 0)
        client = redis.Redis.from_url(f"redis://{address}", retry=once, socket_timeout=60, protocol=2)
    recorder, stop = Recorder(client), threading.Event()
    with client, ThreadPoolExecutor(THREADS) as pool:
        workers = [pool.submit(recorder.work, f"{name}{number}", stop) for number in range(THREADS)]
        deadline = time.monotonic() + WARM_SECONDS
        while (
            len(recorder.requests) < WARM_REQUESTS or recorder.hits() == 0
        ) and time.monotonic() < deadline:
            time.sleep(0.05)
        print("ready", flush=True)
        sys.stdin.read()
        stop.set()
        for worker in workers:
            worker.result()
        for key in {key for _, key, *_ in recorder.requests}:
            if not any(recorder.request("get", key) for _ in range(3)):
                sys.exit(f"{key} cannot be read back")
        json.dump({"requests": recorder.requests, "hits": recorder.hits()}, sys.stdout)


if __name__ == "__main__":
    main(*sys.argv[1:])
