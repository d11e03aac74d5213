"""A store that Sentinels watch, with real servers and real Sentinels."""

import asyncio
from contextlib import ExitStack, contextmanager

import pytest
import redis

from distcache.core.address import Address
from distcache.core.protocol.wire import Op, Status
from distcache.core.runtime import daemon, processes
from distcache.core.runtime.reaper import Reaper
from distcache.drills.replica_set import MASTER_NAME, ReplicaSet, ask
from distcache.lab import store_programs
from distcache.servers.__main__ import open_store
from distcache.servers.stores.redis_connection import LOST
from distcache.servers.stores.redis_endpoint import Endpoint, direct_url
from distcache.servers.stores.redis_sentinel import View, choose
from support import stores
from support.certificates import Authority
from support.labs import eventually

A, B = Address("a", 1), Address("b", 1)


class Shim(stores.StoreClient):
    """Also notes the loss of its store, which is what makes a shim purge its copies."""

    def __init__(self, store):
        super().__init__(store)
        self.lost = asyncio.Event()

    def store_lost(self, reason):
        if self.connected.is_set():
            self.lost.set()
        super().store_lost(reason)


def run(work):
    return asyncio.run(asyncio.wait_for(work, 90))


@pytest.fixture
def replica_set(tmp_path):
    with Reaper() as reaper:
        yield ReplicaSet(tmp_path, reaper, down_after=2)


@pytest.fixture
def sentinel(tmp_path):
    """Return a function that starts a lone Sentinel, which never replaces its master."""

    def start(master, *lines, epoch=0, flags=lambda _: ()):
        address = stack.enter_context(stores.free_address())
        own = [f"sentinel monitor m {master.host} {master.port} 9", f"sentinel config-epoch m {epoch}"]
        (file := tmp_path / f"{address.port}.conf").write_text("\n".join([*own, *lines, ""]))
        command = [
            store_programs.redis_program(),
            file,
            "--sentinel",
            "--bind",
            address.host,
            "--port",
            f"{address.port}",
        ]
        return stack.enter_context(stores.started(lambda _: command, *flags(address), address=address))

    with ExitStack() as stack:
        yield start


@contextmanager
def frozen(*targets):
    processes.freeze(targets)
    try:
        yield
    finally:
        processes.thaw(targets)


def url_of(*sentinels):
    return f"redis+sentinel://{','.join(map(str, sentinels))}/m"


async def port_reached(endpoint):
    async with endpoint.connected() as connection:
        return connection.transport.get_extra_info("peername")[1]


async def problem_of(url):
    with pytest.raises(LOST) as caught:
        await port_reached(Endpoint(url))
    return str(caught.value)


@pytest.mark.parametrize(
    ("views", "known", "chosen"),
    [
        ([], View(A, 1), None),
        ([View(A, 1), View(A, 1), View(B, 2)], View(A, 1), View(B, 2)),
        ([View(A, 1)], View(B, 2), View(B, 2)),
        ([View(A, 0), View(A, 0)], View(B, 2), View(A, 0)),
        ([View(A, 0), View(B, 0), View(B, 0)], View(A, 0), View(B, 0)),
        ([View(A, 0), View(B, 0)], View(B, 0), View(B, 0)),
        ([View(A, 1), View(A, 1, True)], None, View(A, 1, True)),
        ([View(A, 1, True), View(B, 2)], None, View(B, 2)),
    ],
    ids=["none", "newest", "cut off", "set up anew", "most votes", "tie", "promoting", "promoted"],
)
def test_the_choice_among_three_sentinels(views, known, chosen):
    assert choose(views, 3, known) == chosen


@pytest.mark.parametrize("url", ["redis://h", "rediss://h", "unix:///r.sock", "redis+sentinel://h/m"])
def test_any_redis_url_can_ask_to_wait_for_replicas(url):
    assert (Endpoint(url).wait_for_replicas, Endpoint(f"{url}?wait_for_replicas=2").wait_for_replicas) == (
        0,
        2,
    )


@pytest.mark.store
@pytest.mark.process
class TestWithServers:
    @pytest.mark.parametrize("fate", ["killed", "frozen", "alive"])
    def test_the_store_follows_a_promotion(self, replica_set, fate):
        old, *replicas = replica_set.servers

        async def fail_over():
            async with daemon.Tasks() as tasks:
                shim = Shim(open_store(f"{replica_set.url}/2", "a"))
                tasks.spawn("store", shim.store.run(shim))
                await shim.connected.wait()
                assert (await shim.do(Op.SET, b"before", b"1", sequence=1))[0] == Status.OK
                eventually(lambda: all(redis.Redis(*replica, db=2).exists("before") for replica in replicas))
                if fate == "alive":
                    ask(replica_set.sentinels[0], "SENTINEL", "FAILOVER", MASTER_NAME)
                else:
                    (processes.kill if fate == "killed" else processes.freeze)([replica_set.processes[old]])
                await shim.lost.wait()
                await shim.connected.wait()
                assert (await shim.do(Op.SET, b"after", b"2", sequence=2))[0] == Status.OK
                assert await shim.do(Op.GET, b"before") == (Status.OK, b"1")

        run(fail_over())
        with redis.Redis.from_url(direct_url(f"{replica_set.url}/2")) as new:
            assert new.get("after") == b"2" and new.get_connection_kwargs()["port"] != old.port

    def test_a_forced_fail_over_closes_every_connection_to_the_old_master(self, replica_set):
        async def fail_over():
            endpoint = Endpoint(replica_set.url)
            async with endpoint.connected() as first, endpoint.connected() as second:
                ask(replica_set.sentinels[-1], "SENTINEL", "FAILOVER", MASTER_NAME)
                for connection in (first, second):
                    with pytest.raises(ConnectionResetError, match=r"replacing the master|has moved"):
                        await connection.watch()
            assert not [task for task in asyncio.all_tasks() if task.get_name().startswith("Sentinel")]

        run(fail_over())

    def test_dead_frozen_and_outdated_sentinels_are_passed_over(self, sentinel):
        with (
            stores.redis_server() as (old, _),
            stores.redis_server() as (new, _),
            stores.free_address() as dead,
        ):
            (outdated, _), (current, process) = sentinel(old, epoch=1), sentinel(new, epoch=2)
            silent, silent_process = sentinel(old, epoch=1)
            endpoint = Endpoint(url_of(dead, silent, outdated, current))

            async def connect():
                # On a starved machine, a first connection may not have waited for the newest view.
                while (await endpoint.master()) != new:
                    pass
                assert await port_reached(endpoint) == new.port
                process.kill()
                process.wait()
                assert await port_reached(endpoint) == new.port

            with frozen(processes.Process.of(silent_process.pid)):
                run(connect())

    def test_an_outdated_majority_that_answers_first_does_not_lead_back_to_the_old_master(self, sentinel):
        with stores.free_address() as old, stores.free_address() as new:
            leader, process = sentinel(new, epoch=2)
            endpoint = Endpoint(url_of(sentinel(old, epoch=1)[0], sentinel(old, epoch=1)[0], leader))

            async def ask_again():
                while await endpoint.master() != new:
                    pass
                with frozen(processes.Process.of(process.pid)):
                    asking = asyncio.create_task(endpoint.master())
                    await asyncio.wait([asking], timeout=0.4)
                return await asking

            assert run(ask_again()) == new

    def test_a_connection_that_hangs_on_the_old_master_is_given_up(self, sentinel):
        with stores.redis_server() as (old, old_process), stores.redis_server() as (new, _):
            (outdated, _), (current, process) = sentinel(old, epoch=1), sentinel(new, epoch=2)
            late = processes.Process.of(process.pid)

            async def connect():
                opening = asyncio.create_task(problem_of(url_of(outdated, current)))
                await asyncio.wait([opening], timeout=0.7)
                processes.thaw([late])
                return await opening

            with frozen(late, processes.Process.of(old_process.pid)):
                # On a starved machine the old master's silence may be noticed first, which has no message.
                assert run(connect()) in (f"the master has moved to {new}", "")

    def test_a_connection_outlasts_its_sentinels(self, sentinel):
        with stores.redis_server() as (master, _):
            address, process = sentinel(master)

            async def outlast():
                endpoint = Endpoint(url_of(address))
                async with endpoint.connected() as connection:
                    process.kill()
                    with pytest.raises(ConnectionError, match="no Sentinel names the master"):
                        while True:
                            await port_reached(endpoint)
                    assert await connection.require("PING") == b"PONG"

            run(outlast())

    def test_a_server_that_is_no_master_is_refused(self, sentinel):
        with stores.free_address() as nobody:
            follow = ("--replicaof", nobody.host, str(nobody.port))
            with stores.redis_server(*follow) as (replica, _):
                assert "as the master, but it is not one" in run(problem_of(url_of(sentinel(replica)[0])))

    def test_the_master_and_the_sentinels_have_logins_of_their_own(self, sentinel):
        with stores.of_kind("redis-user") as master:
            plain, _ = sentinel(master.address, "requirepass se/cret")
            rights = "+sentinel|master +sentinel|get-master-addr-by-name"
            named, _ = sentinel(master.address, "user default off", f"user watcher on >se/cret {rights}")
            for address, login in ((plain, ""), (named, "sentinel_username=watcher&")):
                url = f"redis+sentinel://shim:secret@{address}/m/2?{login}sentinel_password=se%2Fcret"
                assert run(port_reached(Endpoint(url))) == master.address.port
                assert redis.Redis.from_url(direct_url(url)).client_info()["db"] == 2

    def test_each_sentinel_that_is_of_no_use_says_why(self, sentinel):
        with stores.redis_server() as (master, _), stores.free_address() as dead:
            (open_to_all, _), (locked, _) = sentinel(master), sentinel(master, "requirepass other")
            for url, cause in [
                (url_of(dead), f"{dead}: "),
                (url_of(master), "it is a Redis, and not a Sentinel"),
                (url_of(open_to_all) + "x", "it watches no master of that name"),
                (url_of(locked), "add the option sentinel_password"),
                (url_of(locked) + "?sentinel_password=secret", "it refuses the login"),
            ]:
                problem = run(problem_of(url))
                assert cause in problem and "secret" not in problem

    def test_tls_reaches_both_the_sentinels_and_the_master(self, sentinel, tmp_path):
        keys = Authority(tmp_path).issue("store")
        with (
            stores.free_address() as master,
            stores.redis_server(*stores.tls_flags(keys, master), address=master),
        ):
            address, _ = sentinel(
                master, "tls-replication yes", flags=lambda own: stores.tls_flags(keys, own)
            )
            url = f"rediss+sentinel://{address}/m"
            assert run(port_reached(Endpoint(f"{url}?{stores.tls_options(keys)}"))) == master.port
            assert redis.Redis.from_url(direct_url(f"{url}?{stores.tls_options(keys)}")).ping()
            assert "certificate verify failed" in run(problem_of(url))
