"""Measures `import` and `export` beside a pipelined DUMP and RESTORE from one Redis to another.

Each run copies all keys into empty stores. The time is the wall clock's, with the command's start.
"""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import redis

from distcache.experiments.bench import fixture
from distcache.experiments.bench.method import Comparison, Effort, Figure, WrongResultError
from distcache.experiments.bench.traffic import VALUE
from distcache.lab.record import LabRecord

KEYS = 200_000
SERVERS = 4
_DEPTH = 1000
_PEER = "redis-py's pipelined DUMP and RESTORE"


def figures(effort: Effort) -> Iterator[Figure]:
    with fixture.set_up() as bench, ExitStack() as stack:
        lab = bench.lab(fixture.shape(1, SERVERS, 2))
        source_url, target_url = (f"redis://{bench.redis()}" for _ in range(2))
        urls = [source_url, target_url, *(lab.store_url(server.name) for server in lab.topology.servers)]
        source, target, *stores = (stack.enter_context(redis.Redis.from_url(url)) for url in urls)
        _fill(source)

        def imported() -> float:
            return _rate(stores, lambda: _command(lab, "import", source_url))

        def exported() -> float:
            return _rate([target], lambda: _command(lab, "export", target_url))

        def peer() -> float:
            return _rate([target], lambda: _dump_and_restore(source, target))

        for verb, ours in (("import", imported), ("export", exported)):
            what = f"{verb} of {KEYS:,} small keys, {SERVERS} servers"
            yield Comparison(what, _PEER, "keys/s").measure(effort, ours, peer)


def _fill(source: redis.Redis) -> None:
    """Write strings and, as every fifth key, a hash of four fields. Every second key expires."""
    for start in range(0, KEYS, _DEPTH):
        pipeline = source.pipeline(transaction=False)
        for number in range(start, min(start + _DEPTH, KEYS)):
            key = f"key:{number}"
            if number % 5:
                pipeline.set(key, VALUE)
            else:
                pipeline.hset(key, mapping=dict.fromkeys("abcd", VALUE))
            if number % 2:
                pipeline.expire(key, 86400)
        pipeline.execute()


def _rate(targets: list[redis.Redis], copy: Callable[[], int]) -> float:
    for target in targets:
        target.flushall()
    start = time.perf_counter()
    if (copied := copy()) != KEYS:
        raise WrongResultError(f"{copied:,} of {KEYS:,} keys were copied")
    return KEYS / (time.perf_counter() - start)


def _command(lab: LabRecord, verb: str, url: str) -> int:
    command = [sys.executable, "-m", "distcache", verb, url, "--service", str(lab.service), "--json"]
    done = subprocess.run(command, cwd=lab.folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise WrongResultError(f"the {verb} has failed: {done.stderr.strip()}")
    return int(json.loads(done.stdout)["copied"])


def _dump_and_restore(source: redis.Redis, target: redis.Redis) -> int:
    cursor, copied = 0, 0
    while True:
        cursor, keys = source.execute_command("SCAN", cursor, "COUNT", _DEPTH)
        reads, writes = source.pipeline(transaction=False), target.pipeline(transaction=False)
        for key in keys:
            reads.dump(key)
            reads.pttl(key)
        replies = reads.execute()
        for key, dump, lifetime in zip(keys, replies[::2], replies[1::2], strict=True):
            writes.restore(key, max(lifetime, 0), dump)
        copied += len(writes.execute())
        if not cursor:
            return copied
