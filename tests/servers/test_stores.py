"""Both stores, each on its real server."""

import asyncio
import signal
import time
from contextlib import ExitStack, asynccontextmanager
from typing import Any, NamedTuple

import pytest
import redis

from distcache.core import commands, daemon, wire
from distcache.core.address import Address
from distcache.core.keys import digest_of
from distcache.core.messages import Item, Parcel
from distcache.core.wire import Op, Status
from distcache.servers import memcached_link, records, redis_link
from distcache.servers.memcached_store import MemcachedStore
from distcache.servers.redis_store import RedisStore
from support import calls, stores

KINDS = {"redis": stores.redis_server, "memcached": stores.memcached}
each_kind = pytest.mark.parametrize("kind", KINDS)


class Server(NamedTuple):
    kind: str
    address: Address
    process: Any


@pytest.fixture
def start():
    with ExitStack() as stack:
        yield lambda kind, *flags: Server(kind, *stack.enter_context(KINDS[kind](*flags)))


class Shim:
    def __init__(self, server):
        is_redis = server.kind == "redis"
        self.store = (
            RedisStore(f"redis://{server.address}", "a") if is_redis else MemcachedStore(server.address)
        )
        self.events = asyncio.Queue()
        self.connected = asyncio.Event()

    def store_connected(self):
        self.connected.set()

    def store_lost(self, reason):
        self.connected.clear()

    def stored(self, results):
        for _, outcome in results:
            self.events.put_nowait(outcome[:2])

    async def do(self, op, key, value=b"", client=1, sequence=0):
        self.store.submit([wire.decode(wire.request(op, client, sequence, digest_of(key), key, value))])
        return await self.events.get()

    async def command(self, key, *words, sequence=0):
        return (await self.do(commands.op_of(list(words)), key, commands.pack(words), sequence=sequence))[1]


@asynccontextmanager
async def shim_on(server):
    async with daemon.Tasks() as tasks:
        shim = Shim(server)
        tasks.spawn("store", shim.store.run(shim))
        await shim.connected.wait()
        yield shim


@each_kind
def test_a_write_takes_effect_once_even_through_a_new_shim(start, kind):
    async def main(server):
        async with shim_on(server) as shim:
            await shim.do(Op.SET, b"k", b"first", sequence=1)
            assert await shim.command(b"k", b"append", b"!", sequence=2) == b":6\r\n"
            await shim.do(Op.SET, b"k", b"later", client=2, sequence=1)
        async with shim_on(server) as shim:
            assert await shim.command(b"k", b"append", b"!", sequence=2) == b":6\r\n"
            await shim.do(Op.SET, b"k", b"first", sequence=1)
            assert await shim.do(Op.GET, b"k") == (Status.OK, b"later")

    asyncio.run(main(start(kind)))


def test_a_full_redis_refuses_a_write_whole_and_still_deletes(start):
    async def main(server):
        async with shim_on(server) as shim:
            await shim.do(Op.SET, b"k", b"old", sequence=1)
            redis.Redis(*server.address).config_set("maxmemory", 1)
            status, reason = await shim.do(Op.SET, b"k", b"new", sequence=2)
            assert status == Status.STORE_ERROR and b"maxmemory" in reason
            assert await shim.do(Op.GET, b"k") == (Status.OK, b"old")
            assert (await shim.do(Op.DELETE, b"k", sequence=3))[0] == Status.OK

    asyncio.run(main(start("redis")))


def test_a_value_that_memcached_refuses_leaves_the_old_one(start):
    async def main(server):
        async with shim_on(server) as shim:
            await shim.do(Op.SET, b"k", b"old", sequence=1)
            large = wire.decode(wire.request(Op.SET, 1, 2, digest_of(b"k"), b"k"))
            shim.store.submit([large._replace(value=bytes(wire.MAX_VALUE))])
            assert await shim.events.get() == (
                Status.STORE_ERROR,
                b"Memcached refused: object too large for cache",
            )
            assert await shim.do(Op.GET, b"k") == (Status.OK, b"old")

    asyncio.run(main(start("memcached", "--max-item-size", "1m")))


@pytest.mark.parametrize(("saves", "value"), [(1, b"1"), (2, b"2")])
def test_a_write_that_memcached_had_only_in_part_is_not_repeated(start, monkeypatch, saves, value):
    save, left = memcached_link.Link.save, [saves]

    async def break_off(link, entries):
        if not left[0]:
            monkeypatch.undo()
            raise ConnectionResetError
        left[0] -= 1
        return await save(link, entries)

    async def main(server):
        async with shim_on(server) as shim:
            await shim.command(b"k", b"incr", sequence=1)
            monkeypatch.setattr(memcached_link.Link, "save", break_off)
            assert b"unavailable" in await shim.command(b"k", b"incr", sequence=2)
            await shim.connected.wait()
            assert b"may or may not" in await shim.command(b"k", b"incr", sequence=2)
            assert await shim.do(Op.GET, b"k") == (Status.OK, value)

    asyncio.run(main(start("memcached")))


@each_kind
def test_a_frozen_store_counts_as_lost_and_is_found_again(start, kind, monkeypatch):
    for link in (redis_link, memcached_link):
        monkeypatch.setattr(link, "PATIENCE", 0.5)

    async def main(server):
        async with shim_on(server) as shim:
            calls.freeze(server.process)
            assert (await shim.do(Op.SET, b"k", b"v", sequence=1))[0] in (Status.UNKNOWN, Status.RETRY)
            assert not shim.connected.is_set()
            server.process.send_signal(signal.SIGCONT)
            await shim.connected.wait()
            assert (await shim.do(Op.GET, b"other"))[0] == Status.ABSENT

    asyncio.run(main(start(kind)))


@pytest.mark.parametrize("heir_kind", KINDS)
@each_kind
def test_parcels_carry_values_deadlines_deletions_and_records(start, kind, heir_kind):
    deadline = int(time.time()) + 1000

    async def main(old, new):
        async with shim_on(new) as heir:
            async with shim_on(old) as source:
                await source.do(Op.SET, b"\xff", b"", sequence=1)
                await source.command(b"mortal", b"set", b"v", b"exat", b"%d" % deadline, sequence=2)
                await source.do(Op.SET, b"doomed", b"v", sequence=3)
                source.store.watched = range(4096)
                cursor, keys = await source.store.scan(0)
                assert (cursor, set(keys)) == (0, {b"\xff", b"mortal", b"doomed", records.of_client(1)})
                first = await source.store.pack("a", keys)
                await heir.store.unpack(first)
                await source.do(Op.DELETE, b"doomed", sequence=4)
            async with shim_on(old) as source:
                lost, second = [await source.store.pack("a", []) for _ in range(2)]
                assert lost.items[0].key == second.items[0].key and second.number > lost.number > first.number
                await heir.store.unpack(second)
                await source.store.delivered()
                assert (await source.store.pack("a", [])).items == []

            await heir.store.unpack(first)
            await heir.store.unpack(Parcel("b", 1, [item for item in first.items if b":client:" in item.key]))
            await heir.do(Op.SET, b"doomed", b"repeated", sequence=4)
            await heir.store.unpack(Parcel("b", 2, [Item(b"from b", b"v", 0)]))
            statuses = [(await heir.do(Op.GET, key))[0] for key in (b"\xff", b"mortal", b"doomed", b"from b")]
            assert statuses == [Status.OK, Status.OK, Status.ABSENT, Status.OK]
            assert await heir.command(b"mortal", b"expiretime") == b":%d\r\n" % deadline
            assert await heir.command(b"\xff", b"ttl") == b":-1\r\n"

    asyncio.run(main(start(kind), start(heir_kind)))
