"""A Redis application that checks every read, through proxies in a network namespace."""

import random
import threading
import time
from collections import Counter
from contextlib import contextmanager

import redis

from distcache.clients.workloads.checkers.single_writer import KeyChecker, Verdict
from distcache.core.runtime import netns

# Most values fill a node's slot. The others are longer than that, and than an MTU.
SIZES = {b"hot:%d" % number: 1000 for number in range(6)} | {b"long": 1400, b"longer": 20_000}


class Application:
    """A writer and a reader for each proxy. Each key has one writer, and is read through every proxy."""

    def __init__(self, name, namespace, ports, pause=0.004):
        """Its keys start with `name`, and must not exist yet. A reader rests for `pause` seconds."""
        self._pause = pause
        self.verdicts = Counter()
        # When each write was acknowledged, by the port of its proxy.
        self.acknowledged = {port: [] for port in ports}
        self.errors = {port: [] for port in ports}
        self._namespace, self._ports = namespace, ports
        self._checkers = {
            (port, key): KeyChecker(b"%s:%d:%s" % (name, port, key)) for port in ports for key in SIZES
        }
        self._lock, self._stop = threading.Lock(), threading.Event()

    @contextmanager
    def running(self):
        roles = [(step, port) for port in self._ports for step in (self._write, self._read)]
        threads = [threading.Thread(target=self._repeat, args=role) for role in roles]
        for thread in threads:
            thread.start()
        try:
            yield self
        finally:
            self._stop.set()
            for thread in threads:
                thread.join()

    def _repeat(self, step, port):
        chance = random.Random(f"{step.__name__}{port}")
        with netns.entered(self._namespace), redis.Redis(port=port) as client:
            while not self._stop.wait(self._pause):
                try:
                    step(client, port, chance)
                except redis.RedisError as error:
                    self.errors[port].append(error)

    def _write(self, client, port, chance):
        key = chance.choice(list(SIZES))
        checker = self._checkers[port, key]
        with self._lock:
            value = checker.start_set(SIZES[key])
        client.set(checker.key, value)
        with self._lock:
            checker.acknowledged()
        self.acknowledged[port].append(time.monotonic())
        self._stop.wait(10 * self._pause)

    def _read(self, client, port, chance):
        checkers = chance.sample(list(self._checkers.values()), 4)
        floors = [checker.floor for checker in checkers]
        found = client.mget([checker.key for checker in checkers])
        with self._lock:
            self.verdicts.update(map(KeyChecker.judge, checkers, found, floors))

    def has_only_fresh_reads(self):
        return set(self.verdicts) == {Verdict.FRESH}
