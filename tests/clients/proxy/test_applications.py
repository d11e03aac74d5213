"""Redis's own clients, unmodified."""

import os
import subprocess

import pytest
import redis

from support.labs import eventually
from support.programs import NODE_MODULES

IOREDIS = """
const assert = require("assert"), Redis = require("ioredis");
(async () => {
  const cache = new Redis({host: process.argv[1], port: +process.argv[2], connectionName: "node"});
  assert.equal(await cache.set("node", "1", "EX", 100), "OK");
  const replies = await cache.pipeline().incr("node").mget("node", "node:unset").exec();
  assert.deepEqual(replies, [[null, 2], [null, ["2", null]]]);
  await assert.rejects(cache.hget("node", "field"), /WRONGTYPE/);
  assert.deepEqual(await cache.multi().incr("node").decr("node").exec(), [[null, 3], [null, 2]]);
  console.log(await cache.getdel("node"), await cache.quit());
})().catch(error => { console.error(error); process.exit(1); });
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300, **options)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.requires("redis-cli")
def test_redis_cli_reads_from_a_switch(proxy, lab):
    cli = ("redis-cli", "-h", proxy.host, "-p", proxy.port)
    assert run(*cli, "set", "cli", "hello") == "OK\n"

    def unheard_by_redis():
        before = lab.lookups()
        assert run(*cli, "-3", "-r", 50, "get", "cli") == "hello\n" * 50
        return lab.lookups() == before

    eventually(unheard_by_redis)
    assert "errors: 0, replies: 2" in run(*cli, "--pipe", input="SET a 1\r\nSET b 2\r\n")


@pytest.mark.requires("redis-cli")
def test_redis_cli_runs_a_transaction(proxy):
    shown = run(
        "redis-cli", "-h", proxy.host, "-p", proxy.port, input="MULTI\nINCR cli:tx\nEXEC\nINCR cli:tx\n"
    )
    assert shown.split() == ["OK", "QUEUED", "1", "2"]


@pytest.mark.parametrize("depth", [1, 16])
@pytest.mark.requires("redis-benchmark")
def test_redis_benchmark(proxy, depth):
    tests = (
        "-t",
        "ping,set,get,incr,mset,lpush,lpop,hset,zadd,spop",
        "-n",
        800,
        "-c",
        10,
        "-P",
        depth,
        "-r",
        100,
        "--csv",
    )
    assert len(run("redis-benchmark", "-h", proxy.host, "-p", proxy.port, *tests).splitlines()) == 12


@pytest.mark.parametrize("protocol", [2, 3])
def test_redis_py(proxy, protocol):
    with redis.Redis(*proxy, protocol=protocol, client_name="tests", socket_timeout=60) as cache:
        assert cache.ping() and cache.set("py", 1, ex=100)
        assert cache.pipeline(transaction=False).incr("py").get("py").get("py:unset").execute() == [
            2,
            b"2",
            None,
        ]
        assert 0 < cache.ttl("py") <= 100 and cache.info()["loading"] == 0
        with pytest.raises(redis.ResponseError, match="WRONGTYPE"):
            cache.lpush("py", 1)
        assert cache.delete("py", "py:unset") == 1


@pytest.mark.requires("node", "ioredis")
def test_ioredis(proxy):
    assert run("node", "-e", IOREDIS, *proxy, env={**os.environ, "NODE_PATH": str(NODE_MODULES)}) == "2 OK\n"
