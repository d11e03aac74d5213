"""The blocking and asyncio clients against a lab."""

import asyncio
import os
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from distcache import (
    AsyncClient,
    Client,
    ConfigError,
    InvalidRequestError,
    OutcomeUnknownError,
    RequestTimeoutError,
    UnavailableError,
)
from distcache.clients.workloads.runner import Runner, Workload
from distcache.core.protocol import wire


def test_get_set_delete_and_mget(client):
    assert client.get("basic") is None
    client.set("basic", "é")
    client.set(b"", b"")
    assert client.mget(["basic", b"", "nothing", b"basic"]) == ["é".encode(), b"", None, "é".encode()]
    assert (client.delete("basic"), client.delete("basic"), client.get("basic")) == (True, False, None)
    assert client.mget([]) == []


def test_the_largest_key_and_value_pass_and_one_byte_more_does_not(client):
    key = b"\0\xff" * 512
    value = os.urandom(wire.MAX_VALUE)
    client.set(key, value)
    for bad_key, bad_value, message in (
        (key + b"k", b"", "limit is 1024"),
        (key, value + b"v", "split the value"),
    ):
        with pytest.raises(InvalidRequestError, match=message):
            client.set(bad_key, bad_value)
    assert client.get(key) == value


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("get", [1], "key is of type int"),
        ("set", ["k", None], "value is of type NoneType"),
        ("get", ["\ud800"], "UTF-8"),
        ("mget", ["key"], "list of keys"),
        ("delete", ["__distcache__:x"], "reserved"),
    ],
)
def test_a_wrong_argument_is_named(client, method, arguments, message):
    with pytest.raises(InvalidRequestError, match=message):
        getattr(client, method)(*arguments)


def count_up(client, key):
    for n in range(100):
        client.set(key, str(n))
        assert client.get(key) == b"%d" % n


def test_threads_share_a_client(client):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: count_up(client, f"thread:{n}"), range(8)))
    assert client.mget(f"thread:{n}" for n in range(8)) == [b"99"] * 8


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_process_uses_its_parents_client(client):
    client.set("fork:parent", "before")
    if (child := os.fork()) == 0:
        status = 1
        try:
            count_up(client, "fork:child")
            status = 0
        finally:
            os._exit(status)
    count_up(client, "fork:parent")
    assert os.waitpid(child, 0)[1] == 0
    assert client.get("fork:child") == b"99"


def test_the_asyncio_client_serves_more_calls_than_its_window(lab):
    async def main():
        async with AsyncClient(lab.service, timeout=20) as cache:
            await asyncio.gather(*(cache.set(f"aio:{n}", str(n)) for n in range(200)))
            assert await cache.mget(f"aio:{n}" for n in range(200)) == [b"%d" % n for n in range(200)]
            assert (await cache.delete("aio:0"), await cache.get("aio:0")) == (True, None)

    asyncio.run(main())


def test_the_asyncio_client_outlasts_a_loop_a_cancelled_call_and_its_own_closing(lab):
    cache, value = AsyncClient(lab.service, timeout=60), os.urandom(100_000)
    asyncio.run(cache.set("aio:long", value))

    async def main():
        cancelled, finished = (asyncio.create_task(cache.get("aio:long")) for _ in range(2))
        await asyncio.sleep(0)
        cancelled.cancel()
        await cache.close()
        assert await finished == value
        with pytest.raises(UnavailableError, match="closed"):
            await cache.get("aio:long")

    asyncio.run(main())


def test_the_checked_runner_notices_a_value_that_it_did_not_write(lab, client):
    async def main():
        async with AsyncClient(lab.service, timeout=20) as cache:
            runner = Runner(cache)
            await runner.store([b"run:a", b"run:b"])
            client.set("run:b", "another writer's")
            await runner.run(Workload("", [b"run:a", b"run:b", b"run:b"]))
            return runner.wrong, runner.failed

    assert asyncio.run(main()) == (2, 0)


def test_silence_and_a_closed_port_are_told_apart():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        client = Client(f"127.0.0.1:{silent.getsockname()[1]}", timeout=0.2)
        with pytest.raises(RequestTimeoutError, match="check the address"):
            client.get("k")
        with pytest.raises(OutcomeUnknownError):
            client.set("k", "v")
    with client, pytest.raises(UnavailableError, match=r"nothing listens.*not applied"):
        client.set("k", "v")
    with pytest.raises(UnavailableError, match="closed"):
        client.get("k")


@pytest.mark.parametrize(
    "options", [{"address": "nowhere"}, {"timeout": 0}, {"timeout": 1e9}, {"resend_after": 0}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(ConfigError):
        Client(**options)
