"""Blocking commands that have a timeout, which the proxy serves by polling."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from distcache.clients.proxy import resp
from support import proxies, stores
from support.labs import eventually
from support.proxies import Raw

pytestmark = pytest.mark.lab

# Each command with its timeout left open, and the write that ends its wait.
WAITS = [
    ("BLPOP {q}a {q}b %s", "RPUSH {q}b x"),
    ("BLMOVE {q}a {q}b LEFT LEFT %s", "RPUSH {q}a x"),
    ("BZMPOP %s 1 {q}a MIN", "ZADD {q}a 1 x"),
    ("XREAD BLOCK %s STREAMS {q}stream {q}a $ $", "XADD {q}stream 2-0 f v"),
    ("XREADGROUP GROUP block block BLOCK %s STREAMS {q}stream >", "XADD {q}stream 2-0 f v"),
]


@pytest.mark.requires("redis-server")
@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize(("wait", "write"), WAITS, ids=[wait.split()[0] for wait, _ in WAITS])
def test_a_wait_ends_as_it_does_in_redis(ask, tagged, tagged_lab, wait, write, protocol):
    short, long = (20, 60_000) if wait.startswith("X") else (0.02, 60)

    def replies(address, has_begun_to_wait):
        with Raw(address) as waiter, Raw(address) as writer:
            waiter.pipeline([("HELLO", protocol), ("SELECT", 1)])
            writer.pipeline([("SELECT", 1), ("XADD", "{q}stream", "1-0", "f", "v")])
            writer("XGROUP", "CREATE", "{q}stream", "block", "$")
            found = [waiter(*(wait % timeout).split()) for timeout in (short, -1, "x")]
            has_begun = has_begun_to_wait()
            waiter.send([(wait % long).split()])
            eventually(has_begun)
            writer(*write.split())
            return [*found, waiter.reply()]

    def polls():
        before = tagged_lab.total("shim", "calls")
        return lambda: tagged_lab.total("shim", "calls") > before + 4

    with stores.of_make("redis-7") as (address, _), redis.Redis(*address) as plain:
        assert replies(tagged, polls) == replies(address, lambda: lambda: plain.info()["blocked_clients"])


def test_workers_get_each_job_once(ask, tagged):
    def work(_):
        return [int(job[1]) for job in iter(lambda: cache.brpop("jobs", 60), (b"jobs", b"end"))]

    with redis.Redis(*tagged, socket_timeout=90) as cache, ThreadPoolExecutor(4) as pool:
        workers = pool.map(work, range(4))
        for job in [*range(100), *["end"] * 4]:
            cache.lpush("jobs", job)
        assert sorted(job for jobs in workers for job in jobs) == [*range(100)]


def test_nothing_is_popped_for_a_client_that_has_gone(ask, tagged):
    before = proxies.counters(tagged)["connections"]
    with Raw(tagged) as gone:
        gone("PING")
        gone.send([("BLPOP", "jobs", 600)])
    eventually(lambda: proxies.counters(tagged)["connections"] <= before)
    assert ask.pipeline([("RPUSH", "jobs", "x"), ("LPOP", "jobs")])[1] == resp.bulk(b"x")
