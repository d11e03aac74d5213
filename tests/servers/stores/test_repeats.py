"""A write is applied at most once, on every make of store, even if the store evicts the client's record."""

from contextlib import asynccontextmanager

import psutil
import pytest
import redis

from distcache.core.protocol import commands
from distcache.core.protocol.calls import Call, Flag, Verdict
from distcache.core.protocol.wire import Op, Status
from distcache.servers.stores import records
from support import shims, stores
from support.calls import in_loop, until

pytestmark = pytest.mark.store

INCR = (Op.COMMAND, b"n", commands.pack([b"incr"]))
SCRIPT = b"return redis.call('incr', KEYS[1])"
WRITES = {
    "command": INCR,
    "call": (Op.CALL, b"n", Call([[b"incr", b"n"]], Flag.TRANSACTION).pack()),
    "script": (Op.CALL, b"n", Call([[b"eval", SCRIPT, b"1", b"n", b"0"]]).pack()),
}
EVICTING = ("--maxmemory", "100mb", "--maxmemory-policy", "volatile-lru")
SEQUENCE = 2**31
each_make = pytest.mark.parametrize("make", stores.MAKES)
each_write = pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)


@asynccontextmanager
async def shim_on(make, *flags, options=""):
    with stores.of_make(make, *flags) as (address, _), redis.Redis(*address) as store:
        async with shims.running("a", f"redis://{address}{options}") as shim:
            await shim.configure()
            await shim.served(Op.GET, b"n")
            yield shim, store


async def restart(shim):
    await shim.stop()
    await shim.start()
    await shim.served(Op.GET, b"n")


@each_make
@each_write
@in_loop
async def test_a_repeat_gets_the_first_reply_with_or_without_its_record(make, write):
    async with shim_on(make, *EVICTING) as (shim, store):
        first = await shim.request(*write, SEQUENCE)
        assert first[0] == Status.OK and await shim.request(*write, SEQUENCE) == first
        assert store.delete(records.of_client(1)) == 1
        assert await shim.request(*write, SEQUENCE) == first
        assert store.keys() == [b"n"] and store.get("n") == b"1"


@each_make
@each_write
@in_loop
async def test_a_repeat_is_not_applied_when_both_the_shim_and_the_store_have_forgotten(make, write):
    async with shim_on(make, *EVICTING) as (shim, store):
        await shim.request(*write, SEQUENCE)
        await restart(shim)
        await shim.request(*write, SEQUENCE)
        await restart(shim)
        assert store.delete(records.of_client(1)) == 1
        assert (await shim.request(*write, SEQUENCE, age=30))[0] == Status.UNKNOWN
        assert store.get("n") == b"1"


@each_write
@in_loop
async def test_a_resend_that_a_store_without_eviction_has_no_record_of_is_applied(write):
    async with shim_on("redis-7") as (shim, store):
        assert (await shim.request(*write, SEQUENCE, age=30))[0] == Status.OK
        assert store.get("n") == b"1"


@in_loop
async def test_memcached_does_not_apply_a_repeat_whose_record_it_has_lost():
    with stores.of_kind("memcached") as server:
        async with shims.running("a", server.url) as shim:
            await shim.configure()
            await shim.served(Op.GET, b"n")
            first = await shim.request(*INCR, SEQUENCE)
            await shim.daemon._store.remove([records.of_client(1)])
            assert await shim.request(*INCR, SEQUENCE) == first and await shim.served(Op.GET, b"n") == b"1"


@each_make
@in_loop
async def test_a_full_store_refuses_what_needs_memory_and_still_deletes_once(make):
    async with shim_on(make) as (shim, store):
        store.rpush("list", "a", "b")
        store.config_set("maxmemory", 1)
        verdict, (error,) = await shim.call("lpop list", "hset h f v", flags=Flag.TRANSACTION)
        assert verdict is Verdict.REJECTED and error.startswith(b"-OOM")
        outcomes = [await shim.call("lpop list", sequence=SEQUENCE) for _ in range(3)]
        assert outcomes[1:] == [(Verdict.DONE, [b"$1\r\na\r\n"])] * 2 and store.lrange("list", 0, -1) == [
            b"b"
        ]


@each_write
@in_loop
async def test_with_wait_for_replicas_a_write_is_acknowledged_only_once_a_replica_has_it(write):
    async with shim_on("redis-7", "--repl-diskless-sync-delay", "0", options="?wait_for_replicas=1") as (
        shim,
        store,
    ):
        master = store.connection_pool.connection_kwargs
        with stores.of_make("redis-7", "--replicaof", master["host"], str(master["port"])) as (
            address,
            process,
        ):
            await until(lambda: store.set("ready", 1) and store.wait(1, 50))
            while (await shim.request(Op.SET, b"first", b"v"))[0] != Status.OK:
                pass
            assert redis.Redis(*address).get("first") == b"v"
            psutil.Process(process.pid).suspend()
            for _ in range(2):
                status, reason = await shim.request(*write, SEQUENCE)
                assert status == Status.UNKNOWN and b"replicas" in reason
            assert await shim.served(Op.GET, b"first") == b"v"
            psutil.Process(process.pid).resume()
            await until(lambda: redis.Redis(*address).get("n"))
            while b"replicas" in (reply := await shim.request(*write, SEQUENCE))[1]:
                pass
            assert reply[0] == Status.OK and reply[1].endswith(b":1\r\n") and store.get("n") == b"1"


@pytest.mark.parametrize("flags", [Flag.NONE, Flag.CHECK])
@in_loop
async def test_a_call_without_commands_is_answered_and_leaves_the_results_in_order(flags):
    async with shim_on(next(iter(stores.MAKES))) as (shim, store):
        store.set("n", 5)
        assert (await shim.request(Op.READ_CALL, b"n", Call([], flags).pack()))[0] == Status.OK
        assert await shim.request(Op.GET, b"n") == (Status.OK, b"5")
