"""The three stores: Redis and Memcached on real servers, over every kind of URL, and the one in memory."""

import asyncio
import itertools
import random
import signal
import time
from contextlib import ExitStack

import pytest
import redis

from distcache.core.errors import ConfigError
from distcache.core.protocol import commands, wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.messages import Batch, Item
from distcache.core.protocol.wire import Op, Status
from distcache.servers.__main__ import open_store
from distcache.servers.stores import memcached_link, records, redis_connection
from distcache.servers.stores.memory import MemoryServer
from support import calls, stores
from support.stores import shim_on

pytestmark = pytest.mark.store

KINDS = (*stores.URL_KINDS, "memory")
each_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture
def start():
    with ExitStack() as stack:
        yield (
            lambda kind, *flags: (
                MemoryServer() if kind == "memory" else stack.enter_context(stores.of_kind(kind, *flags))
            )
        )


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


@pytest.mark.parametrize("kind", stores.URL_KINDS)
def test_a_frozen_store_counts_as_lost_and_is_found_again(start, kind, monkeypatch):
    for link in (redis_connection, memcached_link):
        monkeypatch.setattr(link, "TIMEOUT", 0.5)

    async def main(server):
        async with shim_on(server) as shim:
            calls.freeze(server.process)
            assert (await shim.do(Op.SET, b"k", b"v", sequence=1))[0] in (Status.UNKNOWN, Status.RETRY)
            assert not shim.connected.is_set()
            server.process.send_signal(signal.SIGCONT)
            await shim.connected.wait()
            assert (await shim.do(Op.GET, b"other"))[0] == Status.ABSENT

    asyncio.run(main(start(kind)))


@each_kind
def test_concurrent_requests_each_get_their_own_value(start, kind):
    """The values are long enough for one read from the socket to hold several TLS records."""
    rng = random.Random(1)
    values = {b"key:%d" % n: rng.randbytes(rng.choice((100, 3000, 8000))) for n in range(300)}

    def packet(op, number, key, value=b""):
        return wire.decode(wire.request(op, number, 1, digest_of(key), key, value))

    async def main(server):
        async with shim_on(server) as shim:
            shim.store.submit([packet(Op.SET, n, *item) for n, item in enumerate(values.items())])
            assert [(await shim.events.get())[0] for _ in values] == [Status.OK] * len(values)
            for _ in range(10):
                keys = rng.choices(list(values), k=500)
                for key in keys:
                    shim.store.submit([packet(Op.GET, 0, key)])
                # Replies pile up in the socket meanwhile.
                time.sleep(0.02)  # noqa: ASYNC251
                found = [await shim.events.get() for _ in keys]
                assert (
                    sum(reply != (Status.OK, values[key]) for key, reply in zip(keys, found, strict=True))
                    == 0
                )

    asyncio.run(main(start(kind)))


@pytest.mark.parametrize(("kind", "database"), [("redis-password", 3), ("redis-user", 2), ("unix", 1)])
def test_keys_go_to_the_database_of_the_url(start, kind, database):
    async def main(server):
        async with shim_on(server) as shim:
            await shim.do(Op.SET, b"k", b"v", sequence=1)
        assert list(redis.Redis.from_url(server.url).info("keyspace")) == [f"db{database}"]

    asyncio.run(main(start(kind)))


def test_a_url_that_names_a_missing_certificate_is_refused_without_its_password():
    with pytest.raises(ConfigError, match="No such file") as refusal:
        open_store("rediss://:hunter2@localhost:1?ssl_ca_certs=/nonexistent", "a")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("words", [(b"getdel",), (b"getex",), (b"getset", b"new"), (b"set", b"new", b"get")])
@pytest.mark.parametrize("kind", ["redis", "memcached", "memory"])
def test_the_record_of_a_write_keeps_no_value(start, kind, words):
    async def main(server):
        async with shim_on(server) as shim:
            await shim.do(Op.SET, b"k", b"secret" * 1000, sequence=1)
            assert b"secret" in await shim.command(b"k", *words, sequence=2)
            (record,) = await shim.store.read([records.of_client(1)])
            assert b"secret" not in record.value and len(record.value) < 100

            await shim.do(Op.SET, b"k", b"later", client=2, sequence=1)
            repeat = await shim.do(Op.COMMAND, b"k", commands.pack(words), sequence=2)
            assert repeat == (Status.UNKNOWN, b"the write was applied, but its reply is no longer known")
            assert await shim.do(Op.GET, b"k") == (Status.OK, b"later")

    asyncio.run(main(start(kind)))


def test_a_record_of_the_first_release_still_answers_a_repeat(start):
    async def main(server):
        redis.Redis(*server.address).set(b"__distcache__:1:client:0000000000000001", b"7 $3\r\nold\r\n")
        async with shim_on(server) as shim:
            assert await shim.command(b"k", b"getset", b"new", sequence=7) == b"$3\r\nold\r\n"
            assert await shim.do(Op.GET, b"k") == (Status.ABSENT, b"")

    asyncio.run(main(start("redis")))


def test_a_write_that_cannot_be_recorded_is_refused_whole(start):
    async def main(server):
        async with shim_on(server) as shim:
            redis.Redis(*server.address).execute_command("ACL", "SETUSER", "default", "-set")
            status, reason = await shim.do(Op.COMMAND, b"n", commands.pack([b"incr"]), sequence=1)
            assert status == Status.STORE_ERROR and b"NOPERM" in reason
            assert await shim.do(Op.GET, b"n") == (Status.ABSENT, b"")

    asyncio.run(main(start("redis")))


@pytest.mark.parametrize(
    ("kind", "target_kind"),
    [*((kind, kind) for kind in KINDS), *itertools.permutations(("redis", "memcached", "memory"), 2)],
)
def test_batches_carry_values_deadlines_deletions_and_records(start, kind, target_kind):
    deadline = int(time.time()) + 1000

    async def main(old, new):
        async with shim_on(new) as target, shim_on(old) as source:
            await source.do(Op.SET, b"\xff", b"", sequence=1)
            await source.command(b"mortal", b"set", b"v", b"exat", b"%d" % deadline, sequence=2)
            await source.do(Op.SET, b"doomed", b"v", sequence=3)
            keys = [key async for batch in source.store.scan() for key in batch]
            assert set(keys) == {b"\xff", b"mortal", b"doomed", records.of_client(1)}
            first = Batch("a", 1, await source.store.read(keys))
            await source.do(Op.DELETE, b"doomed", sequence=4)
            second = Batch("a", 2, await source.store.read([b"doomed", records.of_client(1)]), follows=1)
            stored = [
                await target.store.store_batch(batch) for batch in (second, first, second, second, first)
            ]
            assert stored == [False, True, True, True, False]

            await target.store.store_batch(
                Batch("b", 1, [item for item in first.items if b":client:" in item.key])
            )
            await target.do(Op.SET, b"doomed", b"repeated", sequence=4)
            await target.store.store_batch(Batch("b", 2, [Item(b"from b", b"v", 0)]))
            statuses = [
                (await target.do(Op.GET, key))[0] for key in (b"\xff", b"mortal", b"doomed", b"from b")
            ]
            assert statuses == [Status.OK, Status.OK, Status.ABSENT, Status.OK]
            assert await target.command(b"mortal", b"expiretime") == b":%d\r\n" % deadline
            assert await target.command(b"\xff", b"ttl") == b":-1\r\n"

    asyncio.run(main(start(kind), start(target_kind)))
