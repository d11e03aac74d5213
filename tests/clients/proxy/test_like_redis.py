"""The same seeded commands go to the proxy and to a real Redis."""

import random

import pytest

from support import labs, proxies, stores
from support.proxies import Raw

pytestmark = pytest.mark.lab

FAR = 4_000_000_000
NUMBERS = [b"0", b"1", b"-7", b"12345", b"9223372036854775807", b"-9223372036854775808", b"01", b"x", b""]
# Nothing expires while the test runs, unless at once.
SECONDS = [b"1000", b"100000", b"0", b"-1", b"x", b"9223372036854775807"]
CLOCKS = {b"EX": SECONDS, b"PX": [b"1000000", b"0"], b"EXAT": [b"%d" % FAR, b"1"], b"PXAT": [b"%d000" % FAR]}
EXPIRES = {b"EXPIRE": b"EX", b"PEXPIRE": b"PX", b"EXPIREAT": b"EXAT", b"PEXPIREAT": b"PXAT"}
# In milliseconds: what two runs of these may differ by.
SLACK = {b"TTL": 60, b"PTTL": 60_000, b"EXPIRETIME": 60, b"PEXPIRETIME": 60_000}


def command(rng, keys):
    def value():
        size = rng.choice((0, 5, 5, 120, 121, 128, 129, 512, 513, 9000, 30000))
        return rng.choice((rng.choice(NUMBERS), b"1.5", b"a\r\nb", rng.randbytes(size)))

    def clock():
        name = rng.choice(list(CLOCKS))
        return [name, rng.choice(CLOCKS[name])]

    def some(*options):
        return [word for option in rng.sample(options, rng.randint(0, 2)) for word in option]

    key, several = rng.choice(keys), rng.choices(keys, k=rng.randint(1, 4))
    expire = rng.choice(list(EXPIRES))
    # GT and LT would turn on how many milliseconds lie between two commands.
    conditions = [[b"NX"], [b"XX"], *([[b"GT"], [b"LT"]] if expire.endswith(b"AT") else [])]
    words = rng.choice(
        [
            *[[b"GET", key]] * 6,
            [b"SET", key, value()],
            [b"set", key, value(), *some([b"NX"], [b"xx"], [b"GET"], [b"KEEPTTL"], clock(), [b"WHAT"])],
            [b"SETEX", key, rng.choice(SECONDS), value()],
            [b"PSETEX", key, rng.choice(CLOCKS[b"PX"]), value()],
            [rng.choice((b"SETNX", b"GETSET", b"APPEND")), key, value()],
            [b"GETEX", key, *some([b"PERSIST"], clock())],
            [rng.choice((b"GETDEL", b"STRLEN", b"TYPE", b"INCR", b"DECR", b"PERSIST")), key],
            [rng.choice(list(SLACK)), key],
            [rng.choice((b"INCRBY", b"DECRBY")), key, rng.choice(NUMBERS)],
            [b"INCRBYFLOAT", key, rng.choice((b"0.1", b"-3", b"1e3", b"inf", b"x"))],
            [expire, key, rng.choice(CLOCKS[EXPIRES[expire]]), *some(*conditions)],
            [rng.choice((b"MGET", b"MGET", b"EXISTS", b"DEL", b"UNLINK")), *several],
            [b"MSET", *(word for key in several for word in (key, value()))],
            rng.choice(([b"PING"], [b"PING", value()], [b"ECHO", value()], [b"SELECT", b"0"])),
        ]
    )
    return words[: rng.randint(1, len(words))] if rng.random() < 0.05 else words


def compare(proxy, redis, seed):
    rng = random.Random(seed)
    keys = [b"%d:%b" % (seed, name) for name in (b"a", b"b", b"\0\r\n\xff", b"k" * 900)]
    with Raw(proxy) as ours, Raw(redis) as theirs:
        for connection in (ours, theirs):
            connection("HELLO", 2 + seed % 2)
        for _ in range(40):
            batch = [command(rng, keys) for _ in range(rng.choice((1, 3, 40)))]
            for words, got, wanted in zip(batch, ours.pipeline(batch), theirs.pipeline(batch), strict=True):
                if words[0] in SLACK and wanted[:2] > b":-" and got[:2] > b":-":
                    assert abs(int(got[1:]) - int(wanted[1:])) <= SLACK[words[0]], words
                else:
                    assert got == wanted, words


@pytest.fixture(scope="module")
def redis():
    with stores.redis_server() as (address, _):
        yield address


@pytest.mark.parametrize("seed", range(6))
def test_the_replies_are_those_of_redis(proxy, redis, seed):
    compare(proxy, redis, seed)


def test_the_replies_of_a_lab_on_memcached_are_those_of_redis(redis, tmp_path):
    with (
        labs.running(tmp_path, labs.TINY, "--store", "memcached") as lab,
        proxies.proxy(lab.service, "--timeout", "30") as proxy,
    ):
        for seed in (6, 7, 8):
            compare(proxy, redis, seed)
        with lab.client(timeout=30) as client:
            client.set("largest", largest := random.randbytes(1 << 20))
            assert client.get("largest") == largest
            client.set("hot", "value")
            lab.heat(client, "hot")
            lab.kill("store-rack-s1")
            lab.up()
            assert client.mget(["hot"] * 50) == [None] * 50
