"""What a shim says of a store that answers, but cannot do its job."""

import re
from pathlib import Path

import pytest
import redis

from distcache.core.errors import StoreError
from distcache.core.protocol import commands
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.messages import ShimPlacement
from distcache.core.protocol.wire import Op, Status
from distcache.experiments.bench import fixture
from distcache.experiments.bench.slow_stores import SlowStores
from distcache.servers import replies
from distcache.servers.stores import base, memcached_store, records, redis_health
from support import shims, stores
from support.calls import in_loop

pytestmark = pytest.mark.store

STORES_PAGE = Path(__file__).parents[3] / "docs/stores.md"


@pytest.fixture(autouse=True)
def frequent_checks(monkeypatch):
    for module in (redis_health, memcached_store):
        monkeypatch.setattr(module, "CHECK_SECONDS", 0.02)


async def assert_unhealthy(shim, words):
    await shim.shows(lambda health: words in health.problem)
    assert words in (await shim.daemon.reading()).problem


async def assert_healthy(shim):
    await shim.shows(lambda health: not health.problem and not health.warning)
    assert not (await shim.daemon.reading()).problem


@pytest.mark.parametrize(
    ("fault", "cure", "words"),
    [
        ("REPLICAOF {nowhere}", "REPLICAOF NO ONE", "read-only replica"),
        ("CONFIG SET min-replicas-to-write 1", "CONFIG SET min-replicas-to-write 0", "min-replicas-to-write"),
        ("ACL SETUSER default -incr -getex", "ACL SETUSER default +@all", "denies this user GETEX, INCR;"),
        ("ACL SETUSER default -evalsha", "ACL SETUSER default +@all", "denies this user EVALSHA;"),
        ("ACL SETUSER default -discard", "ACL SETUSER default +@all", "denies this user DISCARD;"),
        ("ACL SETUSER default -multi -append", "ACL SETUSER default +append", "denies this user APPEND;"),
        ("ACL SETUSER default resetkeys ~app:*", "ACL SETUSER default ~*", "the keys under __distcache__:"),
        ("ACL SETUSER default resetkeys ~__distcache__:*", "ACL SETUSER default ~*", "only some keys"),
    ],
)
@in_loop
async def test_a_fault_is_named_while_it_lasts(fault, cure, words):
    with stores.of_kind("redis") as server, stores.free_address() as nowhere:
        operator = redis.Redis(*server.address)
        async with shims.running("a", server.url) as shim:
            await shim.configure()
            await assert_healthy(shim)
            operator.execute_command(*fault.format(nowhere=f"{nowhere.host} {nowhere.port}").split())
            await assert_unhealthy(shim, words)
            operator.execute_command(*cure.split())
            await assert_healthy(shim)
            assert operator.dbsize() == 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (
            ("--rename-command", "getex", "", "--rename-command", "getdel", ""),
            "lacks GETDEL, GETEX; use Redis 6.2",
        ),
        (("--user", "default", "on", "nopass", "~*", "+@all", "-client"), "it refuses CLIENT: NOPERM"),
        (("--requirepass", "secret"), "NOAUTH"),
    ],
)
@in_loop
async def test_a_redis_that_never_was_fit_is_named_from_the_start(flags, words, caplog):
    with stores.of_kind("redis", *flags) as server:
        async with shims.running("a", server.url) as shim:
            await shim.configure()
            await assert_unhealthy(shim, words)
            assert words in caplog.text


@in_loop
async def test_a_slow_store_is_spared_most_trials_and_its_fault_is_still_named():
    with fixture.set_up() as bench, redis.Redis(*(address := bench.redis())) as operator:
        slow = SlowStores(bench, [address])
        slow.limit(1000)

        def calls(name):
            return operator.info("commandstats").get(f"cmdstat_{name}", {"calls": 0})["calls"]

        async with shims.running("a", f"redis://{slow.addresses[0]}") as shim:
            await shim.configure()
            await shim.shows(lambda _: calls("set") >= 4 * redis_health.FULL_CHECK_EVERY)
            assert calls("discard") <= 1 + calls("set") // (redis_health.SLOW_FULL_CHECK_EVERY - 1)
            operator.execute_command("ACL", "SETUSER", "default", "-incr")
            await assert_unhealthy(shim, "denies this user INCR;")


@pytest.mark.parametrize("has_slots", [False, True])
@in_loop
async def test_cluster_mode_is_named(has_slots):
    with (
        stores.free_address() as bus,
        stores.of_kind("redis", "--cluster-enabled", "yes", "--cluster-port", str(bus.port)) as server,
    ):
        if has_slots:
            redis.Redis(*server.address).execute_command("CLUSTER", "ADDSLOTS", *range(16384))
        async with shims.running("a", server.url) as shim:
            await shim.shows(lambda health: "cluster mode" in health.problem)
            with pytest.raises(StoreError, match="cluster mode"):
                await shim.daemon.placement()
            await shim.configure()
            await assert_unhealthy(shim, "cluster mode")


@in_loop
async def test_a_redis_that_cannot_write_to_its_disk_is_named(tmp_path):
    with stores.of_kind("redis", "--dir", tmp_path, "--save", "3600 1") as server:
        # No snapshot can take the place of a folder.
        (tmp_path / "dump.rdb").mkdir()
        async with shims.running("a", server.url) as shim:
            await shim.configure()
            redis.Redis(*server.address).bgsave()
            await assert_unhealthy(shim, "cannot write to its disk")
            assert (await shim.request(Op.SET, b"k", b"v"))[0] == Status.STORE_ERROR


@pytest.mark.parametrize(
    ("kind", "flags", "words"),
    [
        ("redis", ("--maxmemory", "3mb"), "Redis is at maxmemory"),
        ("memcached", ("--memory-limit", "8"), "Memcached is out of memory"),
    ],
)
@in_loop
async def test_a_full_store_is_unhealthy_and_holds_no_change_up(kind, flags, words):
    with stores.of_kind(kind, *flags) as server:
        async with shims.running("a", server.url) as shim:
            await shim.configure()
            await assert_healthy(shim)
            number = 0
            while words not in (health := await shim.daemon.health()).warning:
                await shim.request(Op.SET, b"key:%d" % (number := number + 1), bytes(8000))
            assert health.advisory and not health.problem
            assert words in (await shim.daemon.reading()).problem


@in_loop
async def test_a_redis_that_has_room_only_for_small_writes_counts_as_full_for_a_while(monkeypatch):
    with stores.of_kind("redis") as server:
        operator = redis.Redis(*server.address)
        async with shims.running("a", server.url) as shim:
            await shim.configure()
            await assert_healthy(shim)
            monkeypatch.setattr(base, "FULL_SECONDS", 600)
            operator.config_set("maxmemory", 1)
            assert (await shim.request(Op.SET, b"k", b"v"))[0] == Status.STORE_ERROR
            operator.config_set("maxmemory", 0)
            checks = operator.info("commandstats")["cmdstat_role"]["calls"]

            async def has_checked_again():
                return operator.info("commandstats")["cmdstat_role"]["calls"] > checks + 2

            await shims.eventually(has_checked_again)
            assert "at maxmemory" in (await shim.daemon.reading()).problem
            monkeypatch.setattr(base, "FULL_SECONDS", 0)
            await assert_healthy(shim)


@pytest.mark.parametrize(
    ("kind", "flags", "words"),
    [
        ("redis", ("--user", "default", "on", "nopass", "~*", "+@all", "-scan"), "denies this user SCAN;"),
        ("memcached", ("-X",), "does not list its keys"),
    ],
)
@in_loop
async def test_a_store_that_cannot_migrate_serves_with_a_warning(kind, flags, words):
    with stores.of_kind(kind, *flags) as server:
        async with shims.running("a", server.url) as shim:
            await shim.configure()
            health = await shim.shows(lambda health: words in health.warning and not health.problem)
            assert health.advisory and await shim.served(Op.SET, b"k", b"v") == b""


@in_loop
async def test_the_documented_rights_are_enough():
    (rule,) = re.findall(r"ACL SETUSER (.*?)\n\n", STORES_PAGE.read_text(), re.DOTALL)
    with stores.of_kind("redis") as server:
        operator = redis.Redis(*server.address)
        operator.execute_command("ACL", "SETUSER", *rule.replace("\\", "").replace("'", "").split())
        async with shims.running("a", f"redis://distcache:PASSWORD@{server.address}/1") as shim:
            await shim.shows(lambda health: "controller" in health.problem)
            await shim.daemon.placement()
            await shim.configure()
            for name in sorted(commands.READS | commands.WRITES):
                for count in range(3):
                    words = [name, *[b"100"] * count]
                    await shim.served(commands.op_of(words), b"k", commands.pack(words))
            await assert_healthy(shim)
        assert operator.acl_log() == []


@pytest.mark.parametrize("kind", ["redis", "memcached"])
@in_loop
async def test_a_repeat_gets_the_value_from_the_shims_memory_for_a_while(kind, monkeypatch):
    getdel = (Op.COMMAND, b"k", commands.pack([b"getdel"]), 2**31)
    with stores.of_kind(kind) as server:
        async with shims.running("a", server.url) as shim:
            await shim.configure()
            await shim.served(Op.SET, b"k", b"v")
            assert [await shim.request(*getdel) for _ in range(3)] == [(Status.OK, b"$1\r\nv\r\n")] * 3
            monkeypatch.setattr(replies, "KEEP_SECONDS", 0.0)

            async def is_forgotten():
                return (await shim.request(*getdel))[0] == Status.UNKNOWN

            await shims.eventually(is_forgotten)


@pytest.mark.parametrize("kind", ["redis", "memcached"])
@in_loop
async def test_a_shim_that_remembers_nothing_says_where_its_keys_lie_and_warns_of_a_wrong_placement(kind):
    with stores.of_kind(kind) as server:
        async with shims.running("a", server.url) as shim:
            await shim.configure()
            await shim.served(Op.SET, b"k", b"v")
            assert (await shim.daemon.placement()).config == shim.config
        async with shims.running("a", server.url) as shim:
            await shim.shows(lambda health: "controller" in health.problem)
            assert await shim.daemon.placement() == ShimPlacement(None, [records.bucket_of(b"k")])
            await shim.configure(set(range(BUCKETS)) - {records.bucket_of(b"k")})
            await shim.shows(lambda health: "no request can reach, such as k;" in health.warning)
