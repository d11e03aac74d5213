"""MULTI, EXEC and WATCH on four servers. test_all_types.py compares their replies with those of Redis."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from distcache.clients.proxy import resp
from distcache.core.protocol.wire import Op
from support import labs, lossy, proxies
from support.proxies import Raw

pytestmark = pytest.mark.lab

# Among so many, every server has some.
SPREAD = [f"key:{n}" for n in range(40)]
NONE_EXISTS = b":0\r\n"


def transaction(ask, *commands):
    return ask.pipeline([("MULTI",), *commands, ("EXEC",)])[-1]


def test_a_transaction_across_servers_splits_what_it_can_and_keeps_the_order_of_replies(ask):
    pairs = [word for key in SPREAD for word in (key, key)]
    reply = transaction(ask, ("MSET", *pairs), ("PING",), ("MGET", "unset", *SPREAD), ("DEL", *SPREAD[1:]))
    values = resp.array([resp.NULL, *(resp.bulk(key.encode()) for key in SPREAD)])
    assert reply == resp.array([resp.OK, b"+PONG\r\n", values, resp.number(39)])


@pytest.mark.parametrize(
    ("bad", "error"),
    [
        (("NOSUCH",), b"-EXECABORT"),
        (("HSET", "k"), b"-EXECABORT"),
        (("SET", "k" * 2000, "v"), b"-EXECABORT"),
        (("SET", "k", "v" * (2 << 20)), b"-EXECABORT"),
        (("SUBSCRIBE", "news"), b"-EXECABORT"),
        # Only the store knows that it lacks this one.
        (("HGETDEL", "k", "FIELDS", 1, "f"), b"-EXECABORT Transaction discarded because of: ERR unknown"),
        (("SUNION", *SPREAD), b"-CROSSSLOT"),
    ],
    ids=lambda value: value[0] if isinstance(value, tuple) else "",
)
@pytest.mark.requires("redis-server")
def test_nothing_of_a_transaction_with_a_refused_command_is_applied(ask, bad, error):
    assert transaction(ask, *(("SET", key, 1) for key in SPREAD), bad, ("INCR", "n")).startswith(error)
    assert ask("DBSIZE") == NONE_EXISTS


def test_one_full_server_keeps_all_from_running_their_shares(ask, tagged_lab):
    full = tagged_lab.stores()[0]
    full.config_set("maxmemory", 1)
    try:
        assert b"OOM" in transaction(ask, *(("SET", key, 1) for key in SPREAD))
        assert ask("MSET", *(word for key in SPREAD for word in (key, 1))).startswith(b"-OOM")
        # A client that waits for each reply hears of it at once, as from Redis.
        queued = [ask("MULTI"), *(ask("SET", key, 1) for key in SPREAD), ask("EXEC")]
        assert {reply.split()[0] for reply in queued} == {b"+OK", b"+QUEUED", b"-OOM", b"-EXECABORT"}
    finally:
        full.config_set("maxmemory", 0)
    assert ask("DBSIZE") == NONE_EXISTS


def test_a_watched_transaction_must_stay_on_one_server(ask):
    assert ask("WATCH", "{a}1") == resp.OK
    reply = transaction(ask, *(("SET", key, 1) for key in SPREAD))
    assert reply.startswith(b"-CROSSSLOT") and b"{tag}" in reply
    ask("WATCH", "{a}1")
    assert transaction(ask, ("SET", "k", 1), ("FLUSHDB",)).startswith(b"-EXECABORT")
    assert ask("DBSIZE") == NONE_EXISTS


def test_an_option_refuses_a_transaction_across_servers(ask, tagged_lab):
    with proxies.proxy(tagged_lab.service, "--atomic-transactions") as address, Raw(address) as strict:
        assert transaction(strict, *(("SET", key, 1) for key in SPREAD)).startswith(b"-CROSSSLOT")
        assert transaction(strict, ("INCR", "{a}1"), ("INCR", "{a}2")) == b"*2\r\n:1\r\n:1\r\n"
    assert ask("DBSIZE") == b":2\r\n"


def test_commands_for_every_server_and_select_take_their_turn(ask):
    reply = transaction(ask, ("SET", "a", 1), ("FLUSHDB",), ("SELECT", 3), ("SET", "b", 1), ("KEYS", "*"))
    assert reply == resp.array([resp.OK] * 4 + [resp.array([resp.bulk(b"b")])])
    assert ask.pipeline([("EXISTS", "b"), ("SELECT", 0), ("DBSIZE",)]) == [b":1\r\n", resp.OK, NONE_EXISTS]


@pytest.mark.parametrize("change", ["same value", "expiry", "flush", "script", "behind the back"])
def test_every_change_of_a_watched_key_aborts(ask, tagged, tagged_lab, change):
    ask("SET", "{a}k", "v", *(("PX", 1500) if change == "expiry" else ()))
    assert ask("WATCH", "{a}k") == resp.OK
    with Raw(tagged) as other:
        if change == "same value":
            other("SET", "{a}k", "v")
        elif change == "expiry":
            labs.eventually(lambda: other("EXISTS", "{a}k") == NONE_EXISTS)
        elif change == "flush":
            other("FLUSHALL")
        elif change == "script":
            assert other("EVAL", "return redis.call('set', '{a}k', 'v')", 1, "{a}other") == resp.OK
        else:
            assert [store.set("{a}k", "w", xx=True) for store in tagged_lab.stores()].count(True) == 1
    assert transaction(ask, ("SET", "{a}done", 1)) == b"*-1\r\n" and ask("EXISTS", "{a}done") == NONE_EXISTS


def test_watched_increments_of_a_hot_key_lose_nothing(ask, tagged):
    def increment(pipeline):
        value = int(pipeline.get("hot"))
        pipeline.multi()
        pipeline.set("hot", value + 1)

    ask("SET", "hot", 0)
    proxies.heat(tagged, "hot")
    with redis.Redis(*tagged, socket_timeout=60) as cache, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: cache.transaction(increment, "hot"), range(200)))
        assert cache.get("hot") == b"200"


@pytest.mark.parametrize("form", ["transaction", "mset", "script"])
def test_readers_of_cached_keys_never_see_half_a_write(ask, tagged, form):
    keys, done = [f"{{{form}}}{n}" for n in range(3)], threading.Event()
    script = "for _, key in ipairs(KEYS) do redis.call('set', key, ARGV[1]) end"

    def read(seed):
        rng, newest = random.Random(seed), 0
        with Raw(tagged) as reader:
            while not done.is_set():
                seen = int(reader("GET", rng.choice(keys)).split()[1])
                assert seen >= newest
                newest = seen

    ask("MSET", *(word for key in keys for word in (key, 0)))
    proxies.heat(tagged, *keys)
    before = proxies.counters(tagged)
    with ThreadPoolExecutor() as pool:
        readers = [pool.submit(read, seed) for seed in range(3)]
        for version in range(1, 200):
            if form == "transaction":
                transaction(ask, *(("SET", key, version) for key in keys))
            elif form == "mset":
                ask("MSET", *(word for key in keys for word in (key, version)))
            else:
                ask("EVAL", script, 3, *keys, version)
            assert ask("GET", keys[version % 3]) == resp.bulk(b"%d" % version)
        done.set()
        [reader.result() for reader in readers]
    hits = proxies.counters(tagged) - before
    assert hits["spine_hits"] + hits["leaf_hits"] > 0


def test_lost_datagrams_apply_nothing_twice(ask, tagged_lab):
    rng = random.Random(1)
    with lossy.path_to(tagged_lab.service) as path, proxies.proxy(path.service, "--timeout", "60") as address:
        path.on_request = path.on_reply = lambda _: rng.random() > 0.15
        with Raw(address) as lossy_ask:
            for n in range(1, 16):
                lossy_ask("WATCH", "{a}list")
                assert transaction(lossy_ask, ("RPUSH", "{a}list", "x" * 9000)) == b"*1\r\n:%d\r\n" % n
                counts = transaction(lossy_ask, *(("HINCRBY", key, "f", 1) for key in SPREAD[:6]))
                assert counts == resp.array([resp.number(n)] * 6)
            assert lossy_ask("LPOP", "{a}list", 10) == resp.array([resp.bulk(b"x" * 9000)] * 10)
        assert proxies.counters(address)["resends"] and path.ops[Op.DOWNLOAD]
    assert ask("LLEN", "{a}list") == b":5\r\n"


def test_the_states_of_a_connection(ask):
    assert (
        ask("EXEC") == b"-ERR EXEC without MULTI\r\n" and ask("DISCARD") == b"-ERR DISCARD without MULTI\r\n"
    )
    replies = ask.pipeline(
        [("SELECT", 1), ("MULTI",), ("MULTI",), ("WATCH", "k"), ("SET", "k", 1), ("RESET",)]
    )
    assert [reply[:4] for reply in replies] == [b"+OK\r", b"+OK\r", b"-ERR", b"-ERR", b"+QUE", b"+RES"]
    assert ask("SET", "{t}first", 1) == resp.OK and ask("MOVE", "{t}first", 1) == b":1\r\n"
    assert b"limit" in b"".join(ask.pipeline([("MULTI",), *[("SET", "k", "v" * (1 << 20))] * 17]))
    assert ask("EXEC").startswith(b"-EXECABORT") and ask("DBSIZE") == NONE_EXISTS


@pytest.mark.parametrize("keys", [["k", "x" * 70_000], [f"k{n}" for n in range(4097)]], ids=["long", "many"])
def test_a_refused_watch_aborts_the_next_transaction(ask, keys):
    transaction = [("MULTI",), ("INCR", "k"), ("EXEC",)]
    refused, *_, outcome = ask.pipeline([("WATCH", *keys), *transaction])
    assert refused.startswith(b"-") and outcome == b"*-1\r\n"
    assert ask.pipeline(transaction)[-1] == b"*1\r\n:1\r\n"
