"""The faults that the store in memory can be given, and the guards of the engine that it runs."""

from collections import deque

import pytest

from distcache.core.errors import StoreError
from distcache.core.protocol.messages import Batch, Item
from distcache.core.protocol.wire import Op, Status
from distcache.servers.stores import engine, records
from distcache.servers.stores.memory import DirectChannel, MemoryServer
from support.calls import in_loop
from support.stores import shim_on


class HeldChannel(DirectChannel):
    """Keeps what is sent to the server until the test lets it arrive."""

    def __init__(self):
        self.held = deque()

    def to_server(self, call):
        self.held.append(call)


@in_loop
async def test_keys_expire_by_the_given_clock():
    now = 100.0
    async with shim_on(MemoryServer(lambda: now)) as shim:
        await shim.command(b"k", b"set", b"v", b"ex", b"5", sequence=1)
        now = 104.0
        assert await shim.command(b"k", b"pttl") == b":1000\r\n"
        now = 105.0
        assert await shim.do(Op.GET, b"k") == (Status.ABSENT, b"")


@in_loop
async def test_a_full_server_refuses_values_and_does_all_else():
    async with shim_on(server := MemoryServer()) as shim:
        await shim.do(Op.SET, b"k", b"old", sequence=1)
        server.is_full = True
        refusal = await shim.do(Op.SET, b"k", b"new", sequence=2)
        assert refusal == (Status.STORE_ERROR, b"out of memory")
        with pytest.raises(StoreError, match="out of memory"):
            await shim.store.store_batch(Batch("b", 1, [Item(b"k", None, 0), Item(b"other", b"v", 0)]))
        assert await shim.do(Op.GET, b"k") == (Status.OK, b"old")
        assert (await shim.do(Op.DELETE, b"k", sequence=3))[0] == Status.OK
        await shim.store.write_record(records.INTACT, b"1")
        assert set(server.data) == {records.of_client(1), records.INTACT}


@in_loop
async def test_an_outage_fails_what_is_under_way_and_what_follows():
    async with shim_on(server := MemoryServer()) as shim:
        await shim.do(Op.SET, b"k", b"v", sequence=1)
        scan = shim.store.scan()
        await anext(scan)
        shim.send(Op.SET, b"late", b"v", sequence=2)
        server.stop()
        assert (await shim.events.get())[0] == Status.UNKNOWN and b"late" not in server.data
        assert (await shim.do(Op.GET, b"k"))[0] == Status.RETRY
        with pytest.raises(StoreError, match="unavailable"):
            await shim.store.read([b"k"])
        server.data = {}
        server.start()
        await shim.connected.wait()
        assert await shim.do(Op.GET, b"k") == (Status.ABSENT, b"")
        with pytest.raises(StoreError, match="during a scan"):
            await anext(scan)


@in_loop
async def test_a_dead_shims_write_is_carried_out_until_the_next_shim_connects():
    server, channel = MemoryServer(), HeldChannel()
    async with shim_on(server, channel) as shim:
        shim.send(Op.SET, b"k", b"in time", sequence=1)
        shim.send(Op.SET, b"k", b"too late", sequence=2)
    channel.held.popleft()()
    async with shim_on(server) as shim:
        channel.held.popleft()()
        assert await shim.do(Op.GET, b"k") == (Status.OK, b"in time")


@in_loop
async def test_is_repeat_is_all_that_stops_a_repeated_write(monkeypatch):
    async with shim_on(MemoryServer()) as shim:
        assert [await shim.command(b"n", b"incr", sequence=1) for _ in range(2)] == [b":1\r\n"] * 2
        monkeypatch.setattr(engine, "is_repeat", lambda *_: False)
        assert await shim.command(b"n", b"incr", sequence=1) == b":2\r\n"


@in_loop
async def test_follows_last_is_all_that_stops_a_batch_after_a_gap(monkeypatch):
    async with shim_on(MemoryServer()) as shim:
        assert not await shim.store.store_batch(second := Batch("b", 2, [], follows=1))
        monkeypatch.setattr(engine, "follows_last", lambda *_: True)
        assert await shim.store.store_batch(second)
