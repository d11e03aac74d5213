"""Keys that a store evicts, or that others change in it, leave the switches."""

import os
from contextlib import contextmanager
from typing import get_args

import pytest
import redis

from distcache.core.topology.scalars import EvictionPolicy
from support import labs, proxies, stores
from support.labs import eventually

pytestmark = pytest.mark.lab

HOT = [f"hot:{n}" for n in range(4)]


@contextmanager
def lab_on(folder, make, *flags, login=""):
    """Yield a lab of one server, a client of it, and one of its store."""
    with stores.of_make(make, *flags) as (address, _), redis.Redis(*address) as store:
        topology = labs.TINY.replace("servers: 1", f"servers: [{{store: 'redis://{login}{address}'}}]")
        with labs.running(folder, topology) as lab, lab.client(timeout=30) as client:
            yield lab, client, store


def read_by_switches(client, key):
    """Return the values that some reads give, if switches have answered them all."""
    before = client.stats().server_reads
    values = set(client.mget([key] * 20))
    return client.stats().server_reads == before and values


def heat(client, *keys):
    for key in keys:
        eventually(lambda key=key: read_by_switches(client, key))


@pytest.mark.parametrize("make", stores.MAKES)
def test_copies_follow_every_change_behind_the_shims_back(tmp_path, make):
    with lab_on(tmp_path, make) as (lab, client, store):
        client.set("k", "first")
        heat(client, "k")
        for change, value in [
            (lambda: store.set("k", "second"), b"second"),
            (lambda: store.append("k", "!"), b"second!"),
            (store.flushall, None),
            (lambda: store.set("k", "third"), b"third"),
            (lambda: store.pexpire("k", 300), None),
            (lambda: store.set("other", "fourth") and store.rename("other", "k"), b"fourth"),
            (lambda: store.client_kill_filter(_id=tracking_id(store)) and store.delete("k"), None),
        ]:
            change()
            eventually(lambda value=value: read_by_switches(client, "k") == {value})
        store.rpush("k", "element")
        with proxies.proxy(lab.service) as address, proxies.Raw(address) as ask:
            eventually(lambda: ask("GET", "k").startswith(b"-WRONGTYPE"))


def tracking_id(store):
    (found,) = [client["id"] for client in store.client_list() if "t" in client["flags"]]
    return found


def test_without_the_right_to_track_keys_are_polled_and_calls_say_what_is_missing(tmp_path):
    # These are the rights that a shim needed for strings alone.
    rights = (
        "+@string +@keyspace +evalsha +script|load +client|list +client|kill +client|setname +select +time"
    )
    user = (
        "--user",
        "shim",
        "on",
        ">secret",
        "~*",
        *rights.split(),
        "+sunion",
        "+multi",
        "+discard",
        "+role",
    )
    with lab_on(tmp_path, "redis-7", *user, login="shim:secret@") as (lab, client, store):
        client.set("k", "first")
        heat(client, "k")
        store.set("k", "second")
        eventually(lambda: read_by_switches(client, "k") == {b"second"})
        with proxies.proxy(lab.service) as address, proxies.Raw(address) as ask:
            assert ask.pipeline([("MSET", "a", 1, "b", 2), ("DEL", "a", "b")]) == [b"+OK\r\n", b":2\r\n"]
            assert b"its Redis refuses EVAL; allow what docs/stores.md lists" in ask("HSET", "h", "f", "v")


@pytest.fixture(scope="module")
def evicting(tmp_path_factory):
    with lab_on(tmp_path_factory.mktemp("evicting"), "redis-7") as found:
        yield found


@pytest.mark.parametrize("policy", [each for each in get_args(EvictionPolicy) if each != "noeviction"])
def test_under_every_policy_the_switches_agree_with_the_store(evicting, policy):
    _, client, store = evicting
    store.config_set("maxmemory", 0)
    store.flushall()
    client.mset(dict.fromkeys(HOT, "v"))
    [client.expire(key, 1000) for key in HOT]
    heat(client, *HOT)
    store.config_set("maxmemory-policy", policy)
    store.config_set("maxmemory", store.info()["used_memory"] + (1 << 20))
    evicted = store.info()["evicted_keys"]
    for n in range(600):
        client.set(f"cold:{n}", os.urandom(8000), ex=2000)
        client.mget(HOT)
    assert store.info()["evicted_keys"] > evicted + 300
    eventually(lambda: client.mget(HOT * 5) == store.mget(HOT * 5))
    if policy == "volatile-ttl":
        assert client.mget(HOT).count(None)


@pytest.mark.parametrize("policy", ["allkeys-lru", "allkeys-lfu"])
def test_keys_that_only_switches_answer_count_as_used(evicting, policy):
    _, client, store = evicting
    store.config_set("maxmemory", 0, "maxmemory-policy", policy, "lfu-log-factor", 0)
    client.set(key := f"used:{policy}", "v")
    heat(client, key)
    if policy == "allkeys-lfu":
        before = store.object("freq", key)
        eventually(lambda: read_by_switches(client, key) and store.object("freq", key) > before + 5)
    else:
        store.set("unused", "v")
        eventually(lambda: read_by_switches(client, key) and store.object("idletime", "unused") > 3)
        eventually(lambda: store.object("idletime", key) < 2)
