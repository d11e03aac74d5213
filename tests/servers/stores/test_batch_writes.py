"""A client's batch of writes, on each kind of store."""

import asyncio
from contextlib import ExitStack

import pytest
import redis

from distcache.core.protocol import commands
from distcache.core.protocol.wire import MAX_VALUE, Op, Status
from distcache.core.protocol.write_batches import INDEPENDENT, SKIP, SKIPPED, pack_replies
from distcache.servers.stores.memory import MemoryServer
from support import stores
from support.stores import shim_on
from support.write_batches import batch

pytestmark = pytest.mark.store

OK = b"+OK\r\n"


@pytest.fixture(params=["redis", "memcached", "memory"])
def server(request):
    with ExitStack() as stack:
        yield (
            MemoryServer()
            if request.param == "memory"
            else stack.enter_context(stores.of_kind(request.param))
        )


def test_the_replies_are_those_of_single_writes(server):
    writes = [
        *(b"a set 1 xx", b"a set 9223372036854775806", b"a incr", b"a incr", b"a set", b"a incrby x"),
        *(b"b append x", b"b decr", b"b expire 1000", b"b persist", b"b setnx y", b"b unlink", b"b del"),
        *(b"c setex 1000 v", b"c set v what", b"c expire 5 nx xx", b"c pexpireat 1", b"long append x"),
    ]

    async def main():
        async with shim_on(server) as shim:
            assert await shim.command(b"long", b"set", b"", sequence=1) == OK
            for number in range(MAX_VALUE // 8192):
                await shim.command(b"long", b"append", bytes(8192), sequence=2 + number)
            singly = [await shim.command(*write.split(), sequence=1000 + n) for n, write in enumerate(writes)]
            await shim.do(Op.DELETE, b"a", sequence=2000)
            assert await shim.do(Op.BATCH, *batch(*writes), sequence=2001) == (
                Status.OK,
                pack_replies(singly),
            )
            assert await shim.do(Op.GET, b"a") == (Status.OK, b"9223372036854775807")

    asyncio.run(main())


@pytest.mark.parametrize("first", [[INDEPENDENT, SKIP, INDEPENDENT], [SKIP] * 3])
def test_a_repeat_gets_the_first_replies_whatever_would_be_skipped_now(server, first):
    writes = (b"a incr", b"b incr", b"c incr")
    replies = pack_replies([SKIPPED if mark == SKIP else b":1\r\n" for mark in first])

    async def main():
        for marks in (first, [INDEPENDENT] * 3, [SKIP] * 3):
            async with shim_on(server) as shim:
                assert await shim.do(Op.BATCH, *batch(*writes, marks=marks), sequence=1) == (
                    Status.OK,
                    replies,
                )
                values = [(await shim.do(Op.GET, key))[1] for key in (b"a", b"b", b"c")]
                assert values == [b"" if mark == SKIP else b"1" for mark in first]

    asyncio.run(main())


def test_a_full_redis_skips_every_write_for_good_and_a_replica_refuses_them():
    writes = batch(b"old del", b"new set v")
    skipped = (Status.OK, pack_replies([SKIPPED] * 2))

    async def main(server, direct):
        async with shim_on(server) as shim:
            await shim.do(Op.SET, b"old", b"v", sequence=1)
            direct.config_set("maxmemory", 1)
            assert await shim.do(Op.BATCH, *writes, sequence=2) == skipped
            direct.config_set("maxmemory", 0)
            assert await shim.do(Op.BATCH, *writes, sequence=2) == skipped
            with stores.free_address() as nobody:
                direct.replicaof(*nobody)
                status, reason = await shim.do(Op.BATCH, *writes, sequence=3)
            assert status == Status.STORE_ERROR and b"READONLY" in reason
            assert direct.mget("old", "new") == [b"v", None]

    with stores.of_kind("redis") as server, redis.Redis(*server.address) as direct:
        asyncio.run(main(server, direct))


def test_a_key_that_memcached_refuses_fails_only_its_own_writes():
    async def main(server):
        async with shim_on(server) as shim:
            sequence, append = 1, commands.pack([b"append", bytes(8000)])
            while (await shim.do(Op.COMMAND, b"long", append, sequence=sequence))[0] == Status.OK:
                sequence += 1
            writes = batch(b"a incr", b"long append " + b"x" * 8000, b"a incr")
            refused = b"-ERR Memcached refused: object too large for cache\r\n"
            replies = pack_replies([b":1\r\n", refused, b":2\r\n"])
            assert await shim.do(Op.BATCH, *writes, sequence=1000) == (Status.OK, replies)
            assert (await shim.do(Op.BATCH, *writes, sequence=1000))[0] == Status.UNKNOWN
            assert await shim.do(Op.GET, b"a") == (Status.OK, b"2")

    with stores.of_kind("memcached", "--max-item-size", "512k") as server:
        asyncio.run(main(server))


@pytest.mark.parametrize("rights", ["+mset", "-mset"])
def test_consecutive_sets_keep_their_order_and_clear_an_expiry(rights):
    writes = batch(b"a setex 1000 0", b"a set 1", b"b set 2", b"a set 3", b"b incr", b"c set 4", b"a persist")

    async def main(server, direct):
        async with shim_on(server) as shim:
            direct.execute_command("ACL", "SETUSER", "default", rights)
            replies = pack_replies([OK] * 4 + [b":3\r\n", OK, b":0\r\n"])
            assert await shim.do(Op.BATCH, *writes, sequence=1) == (Status.OK, replies)
            assert direct.mget("a", "b", "c") == [b"3", b"3", b"4"]

    with stores.of_kind("redis") as server, redis.Redis(*server.address) as direct:
        asyncio.run(main(server, direct))
