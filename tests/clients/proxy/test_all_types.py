"""The same seeded commands of all types, with scripts and transactions, go to the proxy and to a real Redis.

Another connection keeps the keys hot, so that switches hold them while they change.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from support import labs, proxies, redis_commands, stores
from support.proxies import Raw

pytestmark = pytest.mark.lab

MAJOR = {"redis-6.2": 6, "redis-7": 7, "redis-8": 8, "valkey": 7}
# Groups of keys that share a server.
GROUPS = [[b"{%b}%b" % (tag, name) for name in (b"a", b"b", b"c")] for tag in (b"one", b"\0\r\n", b"three")]
KEYS = [key for group in GROUPS for key in group]


@contextmanager
def kept_hot(proxy, database):
    done = threading.Event()

    def read():
        with Raw(proxy) as ask:
            ask("SELECT", database)
            while not done.wait(0.01):
                ask.pipeline([("GET", key) for key in KEYS])

    with ThreadPoolExecutor() as pool:
        reader = pool.submit(read)
        try:
            yield
        finally:
            done.set()
        reader.result()


def compare(proxy, redis, make, seeds):
    for seed in seeds:
        database = seed // 2 % 2
        setup = [("HELLO", 2 + seed % 2), ("SELECT", database), ("FLUSHALL",)]
        commands = redis_commands.Commands(seed, GROUPS, redis_commands.templates_for(MAJOR[make]))
        with Raw(proxy) as ask:
            ask("FLUSHALL")
        proxies.heat(proxy, *KEYS, database=database)
        before = proxies.counters(proxy)
        with kept_hot(proxy, database):
            redis_commands.compare(proxy, redis, setup, commands, 250)
        hits = proxies.counters(proxy) - before
        assert hits["spine_hits"] + hits["leaf_hits"] > 250


@pytest.mark.parametrize(
    ("make", "coherence"), [*((make, "store-first") for make in stores.MAKES), ("redis-7", "two-phase")]
)
def test_four_servers_reply_as_one_redis_does(tmp_path, make, coherence):
    with ExitStack() as stack:
        redis, *own = (stack.enter_context(stores.of_make(make))[0] for _ in range(5))
        topology = labs.WITH_TAGS + f"coherence: {coherence}\n"
        for pair in (own[:2], own[2:]):
            servers = ", ".join(f"{{store: 'redis://{address}'}}" for address in pair)
            topology = topology.replace("servers: 2", f"servers: [{servers}]", 1)
        _, proxy = stack.enter_context(proxies.on_lab(tmp_path, topology))
        first = 4 * stores.MAKES.index(make) + 100 * (coherence == "two-phase")
        compare(proxy, redis, make, range(first, first + 4))


def test_one_server_needs_no_hash_tags(tmp_path):
    with stores.of_make("redis-7") as (redis, _), proxies.on_lab(tmp_path, labs.TINY) as (_, proxy):
        compare(proxy, redis, "redis-7", range(200, 204))
