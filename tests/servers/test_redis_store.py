import asyncio
import signal
import subprocess
from contextlib import asynccontextmanager

import pytest
import redis

from distcache.core import daemon, wire
from distcache.core.address import Address
from distcache.core.keys import digest_of
from distcache.core.messages import Item, Parcel
from distcache.core.wire import Op, Status
from distcache.lab import nodes, ports
from distcache.servers import redis_link
from distcache.servers.redis_store import RedisStore
from support.labs import eventually


class Server:
    def __init__(self, folder, port):
        folder.mkdir()
        self.url = f"redis://127.0.0.1:{port}"
        self.direct = redis.Redis.from_url(self.url)
        log = folder / "log"
        self.process = subprocess.Popen(
            [*nodes.redis_command(Address("127.0.0.1", port)), "--logfile", log], cwd=folder
        )
        eventually(lambda: log.exists() and "Ready to accept" in log.read_text())


@pytest.fixture
def servers(tmp_path):
    with ports.Claims() as claims:
        started = [Server(tmp_path / str(port), port) for port in claims.take(2)]
    yield started
    for server in started:
        server.process.kill()
        server.process.wait()


class Shim:
    def __init__(self, url):
        self.store = RedisStore(url, "a")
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


@asynccontextmanager
async def shim_on(server):
    async with daemon.Tasks() as tasks:
        shim = Shim(server.url)
        tasks.spawn("store", shim.store.run(shim))
        await shim.connected.wait()
        yield shim


def test_a_write_takes_effect_once_even_through_a_new_shim(servers):
    async def main():
        async with shim_on(servers[0]) as shim:
            await shim.do(Op.SET, b"k", b"first", sequence=1)
            assert (await shim.do(Op.DELETE, b"k", sequence=2))[0] == Status.OK
            await shim.do(Op.SET, b"k", b"later", client=2, sequence=1)
        async with shim_on(servers[0]) as shim:
            assert (await shim.do(Op.DELETE, b"k", sequence=2))[0] == Status.OK
            await shim.do(Op.SET, b"k", b"first", sequence=1)
            assert await shim.do(Op.GET, b"k") == (Status.OK, b"later")

    asyncio.run(main())


def test_a_full_redis_refuses_a_write_whole_and_still_deletes(servers):
    async def main():
        async with shim_on(servers[0]) as shim:
            await shim.do(Op.SET, b"k", b"old", sequence=1)
            servers[0].direct.config_set("maxmemory", 1)
            status, reason = await shim.do(Op.SET, b"k", b"new", sequence=2)
            assert status == Status.STORE_ERROR and b"maxmemory" in reason
            assert await shim.do(Op.GET, b"k") == (Status.OK, b"old")
            assert (await shim.do(Op.DELETE, b"k", sequence=3))[0] == Status.OK

    asyncio.run(main())


def test_a_frozen_redis_counts_as_lost_and_is_found_again(servers, monkeypatch):
    monkeypatch.setattr(redis_link, "PATIENCE", 0.3)

    async def main():
        async with shim_on(servers[0]) as shim:
            servers[0].process.send_signal(signal.SIGSTOP)
            assert (await shim.do(Op.SET, b"k", b"v", sequence=1))[0] == Status.UNKNOWN
            assert not shim.connected.is_set()
            servers[0].process.send_signal(signal.SIGCONT)
            await shim.connected.wait()
            assert (await shim.do(Op.GET, b"other"))[0] == Status.ABSENT

    asyncio.run(main())


def test_parcels_carry_values_lifetimes_deletions_and_records(servers):
    old, new = (server.direct for server in servers)
    old.set(b"\xff", b"")
    old.set("mortal", "v", ex=1000)
    old.rpush("a list", "not ours")

    async def main():
        async with shim_on(servers[0]) as source, shim_on(servers[1]) as heir:
            await source.do(Op.SET, b"doomed", b"v", sequence=1)
            source.store.watched = range(4096)
            cursor, keys = await source.store.scan(0)
            assert (cursor, len(keys)) == (0, 4)
            first = await source.store.pack("a", keys)
            await heir.store.unpack(first)
            await source.do(Op.DELETE, b"doomed", sequence=2)
            lost, second = [await source.store.pack("a", []) for _ in range(2)]
            assert lost.items[0].key == second.items[0].key and second.number > lost.number > first.number
            await heir.store.unpack(second)
            await source.store.delivered()
            assert (await source.store.pack("a", [])).items == []

            await heir.store.unpack(first)
            await heir.store.unpack(Parcel("b", 1, [item for item in first.items if b":client:" in item.key]))
            await heir.do(Op.SET, b"doomed", b"repeated", sequence=2)
            await heir.store.unpack(Parcel("b", 2, [Item(b"from b", b"v", 0)]))

    asyncio.run(main())
    assert new.mget(b"\xff", "mortal", "doomed", "from b") == [b"", b"v", None, b"v"]
    assert 900 < new.ttl("mortal") <= 1000 and new.ttl(b"\xff") == -1
