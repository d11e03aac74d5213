"""The fast path on a real Redis: what it answers, and when it steps aside."""

import asyncio
import logging
import select
from contextlib import asynccontextmanager

import pytest
import redis

from distcache.core.protocol import probes, wire
from distcache.core.protocol.keys import digest_of, server_bucket, tagged_digest_of
from distcache.core.protocol.messages import DirectoryEntry
from distcache.core.protocol.wire import Op, Status
from distcache.servers.fast_path import runner
from support import fast_shims, stores
from support.calls import until
from support.fast_shims import LEAF, Relay, in_serving_loop, request
from support.shims import eventually

pytestmark = [pytest.mark.store, pytest.mark.switch]

ENTRY = DirectoryEntry(digest_of(b"k"), 7)


@pytest.fixture(scope="module")
def address():
    with stores.of_make("redis-7") as (address, _):
        yield address


@pytest.fixture
def store(address):
    with redis.Redis(*address) as connection:
        connection.flushall()
        connection.set("k", "old")
        yield connection


@pytest.fixture
def relayed(address, store):
    """Return a context with a shim whose fast path is serving, and the relay before its store."""

    @asynccontextmanager
    async def start(**options):
        async with (
            Relay(address).running() as relay,
            fast_shims.running(f"redis://{relay.address}", **options) as shim,
        ):
            await shim.until_fast()
            relay.gets = relay.replies = 0
            yield shim, relay

    return start


@in_serving_loop
async def test_a_plain_read_gets_the_reply_that_python_would_give(relayed, store):
    values = {
        b"": b"no key",
        b"empty": b"",
        b"\r\n" * 127 + b"!": b"$-1\r\n",
        b"x" * 10: bytes(wire.MAX_PAYLOAD),
    }
    store.mset(values)
    async with relayed() as (shim, _):
        before = await shim.daemon.counters()
        for key, value in {**values, b"y" * 100: None}.items():
            # A switch writes its own area, and may leave padding before the key.
            packet = wire.decode(request(key))._replace(fabric=bytes(range(20)), copy=2, value=b"ignored")
            shim.send(wire.encode(packet)[: -len(key) or None] + bytes(9) + key)
            status = Status.ABSENT if value is None else Status.OK
            assert await shim.receive() == wire.reply(packet, status, value or b"")
        after = await shim.daemon.counters()
        assert {after[name] - before[name] for name in ("datagrams", "reads", "fast_reads")} == {5}


@in_serving_loop
async def test_python_answers_the_reads_that_are_not_plain(relayed, store):
    store.mset({"long": bytes(1 << 20), "x" * 256: "v", wire.database_prefix(1) + b"k": "v"})
    store.rpush("list", "item")
    async with relayed() as (shim, _):
        for datagram, status in [
            (request(b"long"), Status.LONG),
            (request(b"list"), Status.STORE_ERROR),
            (request(b"x" * 256), Status.OK),
            (request(wire.database_prefix(1) + b"k"), Status.OK),
            (request(wire.RESERVED_PREFIX + b"1:intact"), Status.INVALID),
            (request(b"{a}b", digest=tagged_digest_of(b"{a}b")), Status.WRONG_DIGEST),
            (request(b"k", Op.READ), Status.OK),
        ]:
            before = await shim.count("fast_reads")
            assert (await shim.ask(datagram)).status == status
            assert await shim.count("fast_reads") == before
            await shim.until_fast()
        shim.send(request(b"k", digest=digest_of(b"another")))
        await eventually(lambda: shim.count("malformed"))


@in_serving_loop
async def test_long_values_are_seldom_read_twice(relayed, store):
    store.set("long", bytes(wire.MAX_PAYLOAD + 1))
    async with relayed() as (shim, relay):
        assert {(await shim.ask(request(b"long"))).status for _ in range(34)} == {Status.LONG}
        assert relay.gets == 2


@in_serving_loop
async def test_with_hash_tags_only_the_tagged_digest_is_plain(relayed):
    async with relayed(hash_tags=True) as (shim, _):
        assert await shim.is_fast(b"{a}b", digest=tagged_digest_of(b"{a}b"))
        assert (await shim.ask(request(b"{a}b"))).status == Status.WRONG_DIGEST


@pytest.mark.parametrize("threads", [1, 3])
@in_serving_loop
async def test_a_read_under_way_does_not_show_a_write_before_its_commit(relayed, store, threads):
    async with relayed(threads=threads) as (shim, relay):
        relay.commands_pass.clear()
        await eventually(lambda: _reaches_the_relay(shim, relay, b"k"))
        # Only the fast path has seen the key, and yet its new holder is filled at once.
        await shim.daemon.register(LEAF, 128, [ENTRY], True)
        shim.acknowledge(update := await shim.receive())
        assert (update[1], b"old" in update) == (Op.UPDATE, True)
        shim.send(request(b"k", Op.SET, b"new"))
        replacement = await shim.receive()
        assert (replacement[1], store.get("k")) == (Op.REPLACE, b"new")
        reads = await shim.count("reads")
        relay.commands_pass.set()
        await eventually(lambda: _exceeds(shim, "reads", reads))
        while select.select([shim.fabric], [], [], 0)[0]:
            replacement = await shim.receive()
            assert replacement[1] != Op.REPLY
        shim.acknowledge(replacement)
        values = []
        while len(values) < 2:
            if (packet := wire.decode(datagram := await shim.receive())).op == Op.REPLY:
                values.append(packet.value)
            else:
                shim.acknowledge(datagram)
        assert values == [b"", b"new"]


async def _reaches_the_relay(shim, relay, key):
    """Send a read. Return whether the relay holds it, or else take Python's reply."""
    shim.send(request(key))
    await until(lambda: relay.gets or select.select([shim.fabric], [], [], 0)[0])
    return relay.gets or not await shim.receive()


async def _exceeds(shim, counter, number):
    return await shim.count(counter) > number


@in_serving_loop
async def test_a_key_is_plain_again_once_it_has_left_the_switches(relayed):
    async with relayed() as (shim, _):
        await shim.daemon.register(LEAF, 128, [ENTRY], True)
        await shim.daemon.unregister(LEAF, [ENTRY])
        assert await shim.is_fast(b"k")
        await shim.daemon.register(LEAF, 128, [ENTRY], True)
        shim.acknowledge(await shim.receive())
        await eventually(lambda: _is_quiet(shim))
        assert not await shim.is_fast(b"k")
        shim.agent.purged.clear()
        dropping = asyncio.ensure_future(shim.daemon.drop_all())
        await until(lambda: len(shim.agent.heard) == 2)
        assert not await shim.is_fast(b"k")
        shim.agent.purged.set()
        await dropping
        await shim.until_fast(b"k")


async def _is_quiet(shim):
    """Return whether the reply to a probe is the next packet, and take any that come before it."""
    shim.send(request(b"k", Op.PROBE))
    others = 0
    while (await shim.receive())[1] != Op.REPLY:
        others += 1
    return not others


@in_serving_loop
async def test_a_read_is_made_again_if_its_bucket_has_left_and_returned(relayed, store):
    async with relayed() as (shim, relay):
        relay.replies_pass.clear()
        shim.send(request(b"k"))
        await until(lambda: relay.replies)
        await shim.configure(held_back=[server_bucket(ENTRY.digest)])
        assert (await shim.ask(request(b"k"))).status == Status.RETRY
        store.set("k", "from its other owner")
        await shim.configure()
        await eventually(lambda: _takes_writes(shim))
        relay.replies_pass.set()
        assert wire.decode(await shim.receive()).value == b"from its other owner"


async def _takes_writes(shim):
    return (await shim.ask(request(b"other", Op.SET))).status == Status.OK


@in_serving_loop
async def test_the_reads_of_written_keys_count_in_the_write_report(relayed):
    async with relayed() as (shim, _):
        await shim.daemon.write_report()
        for op in (Op.SET, Op.GET, Op.SET, Op.GET, Op.GET):
            await shim.ask(request(b"k", op))
        (rate,) = await shim.daemon.write_report()
        assert rate.reads / rate.writes == pytest.approx(3 / 2)
        assert await shim.daemon.write_report() == []
        assert await shim.is_fast(b"k")


@in_serving_loop
async def test_a_slow_store_gets_no_repeats_and_shows_in_probes(relayed):
    async with relayed() as (shim, relay):
        relay.replies_pass.clear()
        shim.send(*[request(b"k")] * 5)

        async def stall():
            return probes.unpack((await shim.ask(request(b"k", Op.PROBE))).value).stall

        await eventually(stall)
        assert await shim.count("repeats") == 4
        relay.replies_pass.set()
        assert (wire.decode(await shim.receive()).value, relay.gets) == (b"old", 1)


@in_serving_loop
async def test_python_takes_the_reads_over_that_exceed_the_limit_or_lose_their_connection(relayed):
    async with relayed() as (shim, relay):
        relay.replies_pass.clear()
        reads = [request(b"k") for _ in range(1024)]
        for start in range(0, len(reads), 64):
            shim.send(*reads[start : start + 64])
            await until(lambda sent=start + 64: relay.gets == sent)
        assert not await shim.is_fast()
        relay.cut("fast path")
        relay.replies_pass.set()
        replies = [wire.decode(await shim.receive()) for _ in reads]
        assert {(r.client, r.sequence, r.value) for r in replies} == {
            (*wire.number_of(r), b"old") for r in reads
        }
        await shim.until_fast()


@in_serving_loop
async def test_a_store_that_does_not_answer_the_fast_path_counts_as_lost(relayed, monkeypatch):
    monkeypatch.setattr(runner, "TIMEOUT", 0.1)
    async with relayed() as (shim, relay):
        shim.agent.purged.clear()
        relay.replies_pass.clear()
        purges = len(shim.agent.heard)
        await shim.ask(request(b"k"))
        await until(lambda: len(shim.agent.heard) > purges)
        assert relay.gets == 1


@in_serving_loop
async def test_it_reads_only_the_redis_that_takes_the_writes(relayed, caplog):
    with stores.of_make("redis-7") as (other, _), redis.Redis(*other) as elsewhere:
        elsewhere.set("k", "elsewhere")
        async with relayed() as (shim, relay):
            relay.target = other
            relay.cut("fast path")
            await until(lambda: "does not lead to the Redis" in caplog.text)
            assert (await shim.ask(request(b"k"))).value == b"old"
            relay.cut("link")
            await shim.until_fast(b"k")
            assert (await shim.ask(request(b"k"))).value == b"elsewhere"


@in_serving_loop
async def test_another_thread_answers_while_python_is_busy(address, store):
    async with fast_shims.running(f"redis://{address}", threads=2) as shim:

        async def is_answered_by_it():
            # Until that thread has its connection, it hands the read to Python.
            shim.send(request(b"k"))
            is_answered = select.select([shim.fabric], [], [], 0.2)[0]
            return wire.decode(await shim.receive()).value == b"old" and is_answered

        await eventually(is_answered_by_it)
        # What it cannot answer waits for Python, or is counted as shed.
        sent = 0
        while not shim.daemon._dropped():
            shim.send(*[bytes(8000)] * 10)
            sent += 10

        async def is_accounted_for():
            return await shim.count("malformed") + await shim.count("shed_datagrams") == sent

        await eventually(is_accounted_for)


@pytest.mark.parametrize("kind", ["redis-password", "unix"])
@in_serving_loop
async def test_it_logs_in_and_selects_the_database_of_the_url(kind):
    with stores.of_kind(kind) as server:
        async with fast_shims.running(server.url) as shim:
            await shim.ask(request(b"k", Op.SET, b"v"))
            await shim.until_fast(b"k")
            assert (await shim.ask(request(b"k"))).value == b"v"


@pytest.mark.parametrize(
    ("kind", "options", "compiler", "cause"),
    [
        ("rediss", "", "", "TLS"),
        ("redis", "?wait_for_replicas=1", "", "waits for its replicas"),
        ("memcached", "", "", "needs a Redis"),
        ("redis", "", "no-such-cc", "no-such-cc"),
    ],
)
@in_serving_loop
async def test_python_serves_where_it_cannot_run(kind, options, compiler, cause, caplog, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    with stores.of_kind(kind) as server:
        async with fast_shims.running(server.url + options, threads=2) as shim:
            await until(lambda: "Python serves all reads" in caplog.text)
            assert any(cause in r.getMessage() and r.levelno == logging.WARNING for r in caplog.records)
            await shim.ask(request(b"k", Op.SET, b"v"))
            assert (await shim.ask(request(b"k"))).value == b"v"
            assert await shim.count("fast_reads") == 0
