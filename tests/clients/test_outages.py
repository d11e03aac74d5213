"""The proxy and the library, with one server of two down."""

import asyncio
import itertools
from contextlib import ExitStack, contextmanager

import psutil
import pytest

from distcache import AsyncClient, OutcomeUnknownError, UnavailableError
from distcache.clients.proxy import resp
from distcache.control import buckets
from distcache.core.protocol.keys import digest_of, server_bucket
from distcache.core.protocol.wire import Op
from support import labs, lossy, proxies
from support.labs import eventually
from support.proxies import Raw

pytestmark = pytest.mark.lab

OWNERS = buckets.to_servers(["rack1-s1", "rack2-s1"])
NUMBERS = itertools.count()


def keys_of(server, count):
    keys = (b"key:%d" % n for n in NUMBERS)
    return list(
        itertools.islice((key for key in keys if OWNERS[server_bucket(digest_of(key))] == server), count)
    )


def failing(count):
    return keys_of("rack1-s1", count)


def healthy(count):
    return keys_of("rack2-s1", count)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with labs.running(tmp_path_factory.mktemp("outages")) as running:
        yield running


@contextmanager
def dead_store(lab):
    lab.kill("store-rack1-s1")
    eventually(lambda: lab.call("shim-rack1-s1", "health").problem)
    try:
        yield
    finally:
        lab.up()


@contextmanager
def frozen_shim(lab):
    shim = psutil.Process(lab.node("shim-rack1-s1")["pid"])
    shim.suspend()
    try:
        yield
    finally:
        shim.resume()


def assert_only_its_keys_fail(ask):
    """Check that only the failing server's keys fail, and at once, or the later ones would time out."""
    pairs = list(zip(failing(100), healthy(100), strict=True))
    commands = [words for pair in pairs for key in pair for words in (("INCR", key), ("GET", key))]
    replies = ask.pipeline(commands)
    assert all(reply.startswith(b"-ERR") for reply in replies[0::4] + replies[1::4])
    assert all(b"was not applied" in reply for reply in replies[4::4])
    assert replies[2::4] == [b":1\r\n"] * 100 and replies[3::4] == [resp.bulk(b"1")] * 100


def test_a_dead_store_fails_its_own_keys_on_a_connection_and_is_found_again(lab):
    with proxies.running(lab.service, "--timeout", "200") as (address, _, log), Raw(address) as ask:
        with dead_store(lab):
            assert_only_its_keys_fail(ask)
            assert proxies.counters(address)["servers_down"] == 1
            eventually(lambda: "rack1-s1: " in log())
        eventually(lambda: ask("SET", *failing(1), "back") == resp.OK)
        eventually(lambda: proxies.counters(address)["servers_down"] == 0)


@pytest.mark.parametrize("trouble", [dead_store, frozen_shim])
def test_read_threads_leave_a_failing_servers_keys_to_python_and_go_on_with_the_others(lab, trouble):
    (key,) = healthy(1)
    with proxies.proxy(lab.service, "--timeout", "6") as address, ExitStack() as stack:
        ask, *hogs = [stack.enter_context(Raw(address)) for _ in range(9)]
        for each in (ask, *hogs):
            proxies.lend(address, each, key)
        with trouble(lab):
            # Together they ask for more than a thread's window.
            for hog in hogs:
                hog.send([("GET", each) for each in failing(64)])
            assert ask.pipeline([("GET", each) for each in healthy(64)]) == [resp.NULL] * 64
            assert all(hog.reply().startswith(b"-ERR") for hog in hogs for _ in range(64))
            eventually(lambda: proxies.counters(address)["servers_down"] == 1)
            proxies.lend(address, ask, key)
            resends = proxies.counters(address)["resends"]
            assert ask("GET", *failing(1)).startswith(b"-ERR")
            assert proxies.counters(address)["resends"] == resends
        eventually(lambda: ask("GET", *failing(1)) == resp.NULL)
        proxies.lend(address, ask, *failing(1))


def test_a_frozen_shim_fails_its_own_keys_but_for_those_in_switches(lab):
    (hot,) = failing(1)
    with proxies.proxy(lab.service, "--timeout", "15") as address, Raw(address) as ask, Raw(address) as hog:
        with lab.client(timeout=30) as client:
            client.set(hot, "cached")
            lab.heat(client, hot)
        with frozen_shim(lab):
            hog.send([("MGET", *failing(20_000))])
            assert ask("GET", *healthy(1)) == resp.NULL
            assert b"counts as down" in hog.reply()
            assert_only_its_keys_fail(ask)
            eventually(lambda: ask.pipeline([("GET", hot)] * 20) == [resp.bulk(b"cached")] * 20)
        eventually(lambda: ask("SET", hot, "back") == resp.OK)


@pytest.mark.parametrize("name", ["MSET", "DEL"])
def test_a_write_of_several_keys_does_not_start_while_a_server_is_down(lab, client, name):
    first, last = healthy(2)
    client.mset(dict.fromkeys((first, last), "old"))
    keys = (first, *failing(1), last)
    command = [name, *(word for key in keys for word in ((key, "new") if name == "MSET" else (key,)))]
    with dead_store(lab), proxies.proxy(lab.service, "--timeout", "200") as address, Raw(address) as ask:
        assert b"not applied to any key" in ask(*command)
        assert client.mget([first, last]) == [b"old"] * 2


@pytest.mark.parametrize(("name", "verb"), [("MSET", b"written"), ("DEL", b"deleted")])
def test_a_write_of_several_keys_says_how_far_it_got(lab, client, name, verb):
    (first, last), (lost,) = healthy(2), failing(1)
    client.mset(dict.fromkeys((first, lost, last), "old"))
    command = [
        name,
        *(word for key in (first, lost, last) for word in ((key, "new") if name == "MSET" else (key,))),
    ]
    with (
        lossy.path_to(lab.service) as path,
        proxies.proxy(path.service, "--timeout", "5") as address,
        Raw(address) as ask,
    ):
        path.on_request = lambda packet: packet.op != Op.CALL or packet.key != lost
        reply = ask(*command)
    assert (
        b"1 of 3 keys, such as '%b', may or may not have been %b, and the others were" % (lost, verb) in reply
    )
    assert client.mget([first, last, lost]) == [b"new" if name == "MSET" else None] * 2 + [b"old"]


def test_the_librarys_mset_says_how_far_it_got(lab):
    async def in_asyncio(mapping):
        async with AsyncClient(lab.service, timeout=3) as cache:
            await cache.mset(mapping)

    with dead_store(lab), lab.client(timeout=3) as cache:
        for mset in (cache.mset, lambda mapping: asyncio.run(in_asyncio(mapping))):
            first, last, dead = *healthy(2), *failing(1)
            with pytest.raises(OutcomeUnknownError, match=r"key 1 was written; key 2 of 3, .* no later key"):
                mset({first: "1", dead: "2", last: "3"})
            with pytest.raises(UnavailableError, match="was not applied"):
                mset({dead: "2", last: "3"})
            assert cache.mget([first, last]) == [b"1", None]


def test_asyncio_calls_pass_those_for_a_frozen_shim_which_end_when_it_thaws(lab):
    async def main():
        async with AsyncClient(lab.service, timeout=200) as cache:
            with frozen_shim(lab):
                stuck = [asyncio.create_task(cache.incr(key)) for key in failing(500)]
                assert await asyncio.gather(*map(cache.incr, healthy(200))) == [1] * 200
                assert not any(task.done() for task in stuck)
            assert await asyncio.gather(*stuck) == [1] * 500

    asyncio.run(main())
