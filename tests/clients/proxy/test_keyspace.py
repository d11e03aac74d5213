"""Commands that concern every server, databases, hash tags and long replies."""

import asyncio
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from distcache import AsyncClient, ConfigError
from distcache.clients.proxy import resp
from distcache.control import growth
from distcache.core import topology
from support import labs, proxies
from support.labs import eventually
from support.proxies import Raw

pytestmark = pytest.mark.lab

SPREAD = [b"key:%d" % n for n in range(40)]


def test_the_keyspace_is_that_of_one_database_without_the_shims_records(ask, tagged, tagged_lab):
    with redis.Redis(*tagged) as first, redis.Redis(*tagged, db=1) as second:
        assert (first.dbsize(), first.keys(), first.randomkey(), first.scan()) == (0, [], None, (0, []))
        first.mset(dict.fromkeys(keys := {b"key:%d" % n for n in range(3000)}, 0))
        second.hset("key:1", "f", "v")
        assert all(store.keys("__distcache__:1:client:*") for store in tagged_lab.stores())
        assert first.dbsize() == 3000 and set(first.keys()) == set(first.scan_iter(count=100)) == keys
        assert len(first.keys("key:1?")) == 10 and first.keys("__*") == []
        assert len({first.randomkey() for _ in range(30)} & keys) > 10
        assert [*second.scan_iter(_type="hash")] == [second.randomkey()] == [b"key:1"]
        assert [*first.scan_iter(_type="hash", count=1000)] == [] and first.scan()[0] < 2**53
        assert first.flushdb() and (first.dbsize(), second.dbsize()) == (0, 1)
        assert first.flushall(asynchronous=True) and second.dbsize() == 0
    for arguments in (("x",), (-1,), (0, "COUNT", 0), (0, "COUNT"), (0, "WHAT", 1)):
        assert ask("SCAN", *arguments).startswith(b"-ERR")


def test_a_flush_takes_keys_out_of_the_switches_and_works_on_full_stores(ask, tagged):
    ask.pipeline([("SET", key, "v") for key in SPREAD])
    proxies.heat(tagged, *SPREAD[:4])
    assert ask("CONFIG", "SET", "maxmemory", 1) == resp.OK
    try:
        assert ask("DEL", *SPREAD[20:]) == b":20\r\n" and ask("FLUSHDB") == resp.OK
        assert set(ask.pipeline([("GET", key) for key in SPREAD])) == {resp.NULL}
    finally:
        assert ask("CONFIG", "SET", "maxmemory", 0) == resp.OK


def test_all_types_move_and_no_key_is_missed_or_counted_twice_while_servers_join(tmp_path):
    layout = labs.SMALL + "hash_tags: true\ndurability: everysec\n"
    with proxies.on_lab(tmp_path, layout) as (lab, address), redis.Redis(*address, db=2) as cache:
        with cache.pipeline(transaction=False) as fill:
            for n in range(1500):
                fill.set(f"{{{n}}}s", n).hset(f"{{{n}}}h", "f", n).zadd(f"z{n}", {"m": n}).expire(
                    f"z{n}", 9999
                )
            fill.execute()
        keys, grow = set(cache.keys()), labs.Lab(tmp_path)
        cursor, seen = cache.scan(0, count=2500)
        # The script writes a key that it has not declared, which the migration has to notice too.
        bump = cache.register_script(
            "return redis.call('hincrby', string.sub(KEYS[1], 1, -2) .. 'h', 'f', 1)"
        )
        bumps = dict.fromkeys(range(0, 1500, 30), 0)

        def look_and_write():
            assert cache.dbsize() == len(keys) and set(cache.scan_iter(count=500)) == keys
            for n in bumps:
                bumps[n] += 1
                assert bump([f"{{{n}}}s"]) == n + bumps[n]

        with ThreadPoolExecutor() as pool:
            growing = pool.submit(grow.up, topology=labs.WITH_TAGS + "durability: everysec\n")
            while not growing.done() or lab.call(lab.nodes("controller")[0]["name"], "status").migrations:
                look_and_write()
            growing.result()
        look_and_write()
        while cursor:
            cursor, page = cache.scan(cursor, count=500)
            seen += page
        assert set(seen) == keys and len(keys) == 4500
        assert all(len(store.keys("*z*")) > 200 for store in grow.stores()) and len(grow.stores()) == 4
        for n in range(0, 1500, 7):
            assert cache.zscore(f"z{n}", "m") == n and 9000 < cache.ttl(f"z{n}") <= 9999


def test_keys_with_one_tag_share_a_server_and_others_are_refused_with_a_hint(ask):
    assert ask("SUNIONSTORE", "{t}all", *(b"{t}" + key for key in SPREAD)) == b":0\r\n"
    for command in (("SUNION", *SPREAD), ("MSETNX", *SPREAD), ("EVAL", "return 1", 40, *SPREAD)):
        reply = ask(*command)
        assert reply.startswith(b"-CROSSSLOT") and b"hash_tags" in reply
    ask.pipeline([("RPUSH", "{t}list", "a"), ("SET", "{t}:a", "found")])
    assert ask("SORT", "{t}list", "ALPHA", "GET", "{t}:*") == resp.array([resp.bulk(b"found")])
    assert ask("SORT", "{t}list", "BY", "weight:*").startswith(b"-CROSSSLOT")


def test_the_library_and_the_commands_learn_of_hash_tags_by_themselves(ask, tagged_lab):
    async def in_asyncio():
        async with AsyncClient(tagged_lab.service, timeout=30) as cache:
            return await asyncio.gather(*(cache.incr(f"{{{n}}}n") for n in range(20)), cache.get("{1}long"))

    with tagged_lab.client(timeout=30) as cache:
        assert cache.set("{1}long", long := random.randbytes(30_000)) and cache.set("{1}hot", "v")
    with tagged_lab.client(timeout=30) as cache:
        assert cache.get("{1}hot") == b"v"
        tagged_lab.heat(cache, "{1}hot")
        assert '"cached": true' in tagged_lab.run("explain", "{1}hot", "--json").stdout
    assert asyncio.run(in_asyncio()) == [1] * 20 + [long]
    assert ask("DBSIZE") == b":22\r\n"


def test_hash_tags_cannot_be_turned_on_in_a_cluster_and_a_lab_starts_another_dataset(tmp_path):
    tags = labs.TINY + "hash_tags: true\n"
    with pytest.raises(ConfigError, match="hash_tags cannot be changed"):
        growth.adopt(growth.initial_state("a", topology.parse(labs.TINY, "old")), topology.parse(tags, "new"))
    with labs.running(tmp_path, labs.TINY) as lab:
        lab.client(timeout=30).set("{t}k", "v")
        (tmp_path / "tags.yaml").write_text(tags)
        assert "hash_tags differs" in lab.run("lab", "up", "tags.yaml", status=1).stderr
    for layout, value in ((tags, None), (labs.TINY, b"v")):
        with labs.running(tmp_path, layout) as lab:
            assert lab.client(timeout=30).get("{t}k") == value


def test_a_long_reply_is_streamed_within_the_proxys_bounds(ask, tagged_lab):
    element = random.randbytes(1 << 20)
    ask("EVAL", "for _ = 1, 60 do redis.call('rpush', KEYS[1], ARGV[1]) end", 1, "list", element)
    with (
        proxies.running(tagged_lab.service, "--timeout", "60") as (address, process, _),
        Raw(address) as reader,
    ):
        reader("PING")
        before = proxies.peak_mebibytes(process)
        whole, after = reader.pipeline([("LRANGE", "list", 0, -1), ("LLEN", "list")])
        assert whole == resp.array([resp.bulk(element)] * 60) and after == b":60\r\n"
        assert proxies.peak_mebibytes(process) - before < 20


def test_admin_commands_reach_every_store(ask, tagged_lab):
    assert ask("CONFIG", "SET", "slowlog-max-len", 77) == resp.OK
    assert [store.config_get("slowlog-max-len") for store in tagged_lab.stores()] == [
        {"slowlog-max-len": "77"}
    ] * 4
    assert ask("CONFIG", "GET", "slowlog-max-len").endswith(resp.bulk(b"77"))
    assert ask("CONFIG", "SET", "nonsense", 1).startswith(b"-ERR")
    info = ask("INFO")
    assert b"used_memory:" in info and b"spine_hits:" in info and b"db0:" not in info
    ask.pipeline([("SELECT", 1), ("SADD", "set", 1)])
    assert b"encoding:intset" in ask("DEBUG", "OBJECT", "set")


def test_info_shows_a_save_for_as_long_as_any_store_is_at_it(ask, tagged_lab):
    for store in tagged_lab.stores():
        store.set("slow to save", 1)
        store.config_set("rdb-key-save-delay", 10**9)
        try:
            store.bgsave()
            assert b"rdb_bgsave_in_progress:1" in ask("INFO", "persistence")
        finally:
            store.config_set("rdb-key-save-delay", 0)
            # It ends the save.
            store.flushall()
        eventually(lambda: b"rdb_bgsave_in_progress:0" in ask("INFO", "persistence"))


def test_memcached_keeps_its_strings_and_databases_and_names_what_it_lacks(tmp_path):
    with (
        labs.running(tmp_path, labs.SMALL, "--store", "memcached") as lab,
        proxies.proxy(lab.service, "--timeout", "30") as address,
        Raw(address) as ask,
    ):
        replies = ask.pipeline(
            [("SELECT", 1), ("MSET", *SPREAD), ("EXISTS", *SPREAD), ("SELECT", 0), ("DEL", *SPREAD)]
        )
        assert replies == [resp.OK, resp.OK, b":20\r\n", resp.OK, b":0\r\n"]
        for command in (("HSET", "k", "f", "v"), ("EVAL", "return 1", 0), ("SCAN", 0), ("WATCH", "k")):
            assert b"cannot run %b: its store is Memcached" % command[0].encode() in ask(*command)
        ask("UNWATCH")
        assert b"Memcached" in ask.pipeline([("MULTI",), ("SET", "k", 1), ("EXEC",)])[-1]
        assert ask("GET", "k") == resp.NULL
