"""The leader lease, on a real etcd."""

import asyncio
import dataclasses
import fcntl
import gzip
import json
import signal

import pytest

from distcache.control import etcd, etcd_gateway, growth, lease
from distcache.control.etcd_gateway import Endpoint, Gateway
from distcache.control.lease import DeposedError, FileLease
from distcache.control.mirror import Mirror
from distcache.core import files, topology
from distcache.core.errors import ConfigError, SetupError, UnavailableError
from distcache.core.runtime import daemon
from support import calls, etcds, labs
from support.calls import in_loop, until

pytestmark = pytest.mark.etcd

FIRST = growth.initial_state("ours", topology.parse(labs.TINY))


def at(epoch, **changes):
    return dataclasses.replace(FIRST, epoch=epoch, **changes)


@pytest.fixture(scope="module")
def member(tmp_path_factory):
    with etcds.running(tmp_path_factory.mktemp("etcd")) as (only,):
        yield only


@pytest.fixture(autouse=True)
def long_leases(monkeypatch):
    """Most tests renew nothing, and a loaded machine is slow."""
    monkeypatch.setattr(etcd, "LEASE_SECONDS", 20)


@pytest.fixture
def prefix(tmp_path):
    return f"/{tmp_path.name}"


@pytest.fixture
def replica(request, tmp_path, prefix):
    def make(name, urls=None, prefix=prefix):
        endpoints = [Endpoint.parse(url) for url in urls or [request.getfixturevalue("member").url]]
        return etcd.EtcdLease(Gateway(endpoints, None), prefix, Mirror(tmp_path / name), name)

    return make


async def lead(replica, *states):
    """Take the lease, save the states, step down, and return the state that was there before."""
    async with replica.taken() as found:
        for state in states:
            await replica.save(state)
        return found


@in_loop
async def test_a_standby_follows_with_the_last_state(replica, member, prefix, caplog):
    caplog.set_level("INFO")
    first = replica("a")
    async with first.taken() as found:
        assert found is None
        second = asyncio.create_task(lead(replica("b")))
        await until(lambda: "standing by: the leader is a " in caplog.text)
        await first.save(at(1))
        await first.save(at(2))
        assert not second.done()
    assert not (member.get(f"{prefix}/leader") or b"").startswith(b"a ")
    assert await second == at(2)
    with pytest.raises(DeposedError, match="stepped down"):
        await first.save(at(3))


@in_loop
async def test_of_many_candidates_one_leads_at_a_time(replica):
    async def count(one):
        async with one.taken() as found:
            await one.save(at(found.epoch + 1 if found else 1))

    await asyncio.gather(*(count(replica(f"r{number}")) for number in range(5)))
    assert (await lead(replica("last"))).epoch == 5


@in_loop
async def test_a_leader_that_has_not_noticed_its_successor_cannot_save(replica, member, prefix, tmp_path):
    old, new = replica("old"), replica("new")
    async with old.taken():
        await old.save(at(1))
        # As if it were frozen until its lease ran out.
        assert member.post("lease/revoke", ID=old._lease)
        async with new.taken():
            await new.save(at(2))
            with pytest.raises(DeposedError, match="lease in etcd has ended"):
                await old.save(at(9))
            with pytest.raises(DeposedError):
                await old.keep()
    assert await lead(replica("third")) == at(2)
    assert lease.load(tmp_path / "old") == at(1)


@in_loop
async def test_deleting_the_leader_key_deposes(replica, member, prefix):
    one = replica("a")
    async with one.taken():
        assert member.post("kv/deleterange", key=f"{prefix}/leader".encode())["deleted"] == "1"
        with pytest.raises(DeposedError, match="no longer names it"):
            await one.keep()


@in_loop
async def test_a_save_with_no_answer_deposes(replica, member, monkeypatch):
    one = replica("a")
    async with one.taken():
        monkeypatch.setattr(etcd, "LEASE_SECONDS", 0.2)
        calls.freeze(member.process)
        try:
            with pytest.raises(DeposedError, match=r"did not confirm epoch 1: .* gave no answer"):
                await one.save(at(1))
        finally:
            member.process.send_signal(signal.SIGCONT)
        # The lease still holds, but the first save could land after this one.
        with pytest.raises(DeposedError, match="stepped down"):
            await one.save(at(2))


@in_loop
async def test_a_single_controller_becomes_replicas_and_back(replica, tmp_path):
    await lead(FileLease(tmp_path / "a"), at(4))
    assert await lead(replica("a"), at(5)) == at(4)
    assert await lead(FileLease(tmp_path / "a"), at(6)) == at(5)
    assert await lead(replica("a"), at(7)) == at(6)
    lease.save(tmp_path / "behind", at(2))
    assert await lead(replica("behind")) == at(7)
    assert await lead(replica("elsewhere", prefix="/another")) is None


@in_loop
async def test_a_single_controller_and_a_replica_never_share_a_file(replica, tmp_path):
    async with FileLease(tmp_path / "a").taken():
        with pytest.raises(SetupError, match="without --etcd uses it"):
            await lead(replica("a"))
    async with replica("a").taken():
        with pytest.raises(SetupError, match="another controller uses it"):
            await lead(FileLease(tmp_path / "a"))


def test_the_mirror_keeps_a_higher_epoch(tmp_path):
    Mirror(tmp_path / "a").write(at(5))
    Mirror(tmp_path / "a").write(at(4))
    assert lease.load(tmp_path / "a") == at(5)


@in_loop
async def test_a_replica_frozen_in_the_shared_file_only_delays_the_copy(replica, tmp_path):
    one = replica("a")
    async with one.taken():
        with (tmp_path / "a.writing").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            await one.save(at(1))
            assert lease.load(tmp_path / "a") is None
        keeping = asyncio.create_task(one.keep())
        await until(lambda: lease.load(tmp_path / "a") == at(1))
        keeping.cancel()


@in_loop
async def test_the_state_of_another_cluster_is_left_alone(replica, tmp_path):
    await lead(replica("a"), at(1))
    lease.save(tmp_path / "b", at(9, cluster="theirs"))
    with pytest.raises(ConfigError, match="belong to different clusters"):
        await lead(replica("b"))
    assert lease.load(tmp_path / "b") == at(9, cluster="theirs")
    assert await lead(replica("c")) == at(1)


@in_loop
async def test_the_stored_value_is_the_file_gzipped(replica, member, prefix, tmp_path):
    await lead(replica("a"), at(1))
    stored = json.loads(gzip.decompress(member.get(f"{prefix}/state")))
    assert stored == json.loads((tmp_path / "a").read_text())
    assert stored["version"] == 1


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (gzip.compress(b'{"version": 2}'), "has format 2 and this release reads 1"),
        (gzip.compress(b'{"version": 1}'), "is damaged"),
        (gzip.compress(b"[]"), "is damaged"),
        (gzip.compress(b'{"version": 1}')[:-9], "is damaged"),
        (b"text", "is damaged"),
        (b"", "is damaged"),
    ],
    ids=range(6),
)
@in_loop
async def test_a_value_that_it_cannot_read_is_refused(replica, member, prefix, value, words):
    member.post("kv/put", key=f"{prefix}/state".encode(), value=value)
    with pytest.raises(ConfigError, match=f"{prefix}/state in etcd: {words}"):
        await lead(replica("a"))
    assert member.get(f"{prefix}/leader") is None


@in_loop
async def test_an_answer_and_what_it_unpacks_to_are_bounded(replica, member, prefix, monkeypatch):
    await lead(replica("a"), at(1))
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    with pytest.raises(ConfigError, match="in etcd: is damaged"):
        await lead(replica("b"))
    monkeypatch.setattr(etcd_gateway, "MAX_ANSWER", 1000)
    gateway = Gateway([Endpoint.parse(member.url)], None)
    async with gateway.opened():
        with pytest.raises(UnavailableError, match="more than 1000 bytes"):
            await gateway.call("kv/range", {"key": etcd_gateway.encode(f"{prefix}/state")}, seconds=30)


@in_loop
async def test_a_large_cluster_fits(replica):
    racks = ", ".join(["{servers: 24}"] * 32)
    large = growth.initial_state(
        "ours", topology.parse(f"version: 1\nspines: 32\nleaves: [{racks}, {{clients: 8}}]")
    )
    await lead(replica("a"), large)
    assert await lead(replica("b")) == large


@in_loop
async def test_members_stand_in_for_each_other(replica, tmp_path):
    with etcds.running(tmp_path, 3) as members:
        # A follower's loss needs no election in etcd, which would only take time.
        status = [member.post("maintenance/status") for member in members]
        leads = {m: s["leader"] == s["header"]["member_id"] for m, s in zip(members, status, strict=True)}
        members.sort(key=leads.get)
        one = replica("a", [f"http://{calls.free_address()}", *(member.url for member in members)])
        async with one.taken():
            await one.save(at(1))
            calls.freeze(members[0].process)
            stopped, keeping = daemon.now(), asyncio.create_task(one.keep())
            await until(lambda: one._renewed > stopped or keeping.done())
            assert keeping.cancel()
            await one.save(at(2))
        assert await lead(replica("b", [members[2].url])) == at(2)


@pytest.mark.parametrize(
    "url", ["", "127.0.0.1:2379", "grpc://a:1", "http://a", "http://a:1/v3", "http://u@a:1"]
)
def test_a_bad_url_is_named(url):
    with pytest.raises(ConfigError, match=f"{url!r} is not the URL of an etcd"):
        Endpoint.parse(url)
