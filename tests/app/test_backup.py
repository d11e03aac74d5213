"""`distcache backup` and `distcache restore`, between labs of different shapes."""

import json
import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from distcache.clients.backup import reading, saving
from distcache.clients.backup.folder import Backup
from distcache.clients.copying import contents, staging
from distcache.clients.copying.databases import STAGING_PREFIX
from distcache.control import lease
from distcache.core.errors import UnavailableError
from distcache.core.runtime.tcp import Tcp
from distcache.deploy import backup
from support import copies, histories, labs, proxies, stores

pytestmark = [pytest.mark.lab, pytest.mark.store]

STORED = Path(__file__).parents[1] / "compatibility/backup-1"
OTHER_SHAPE = labs.TINY.replace("servers: 1", "servers: 3") + "hash_tags: true\n"
VALUES = {b"key:{%d}" % number: b"%d" % number for number in range(1500)}


class Cluster:
    """A lab with a proxy. `save` and `load` run in this process, so that a test can step in."""

    def __init__(self, lab, address):
        self.lab = lab
        self.redis, self.third = copies.connect(address), copies.connect(address, 3)
        self._local = backup.LocalCluster(lab.service, lambda: (Tcp(), [lab.node("controller")["address"]]))

    def run(self, *arguments, **options):
        return json.loads(self.lab.run(*arguments, "--json", **options).stdout)

    def save(self, folder, on_progress=lambda *_: None):
        return backup.make(self._local, folder, True, on_progress)

    def load(self, folder, overwrite=False):
        (stored := Backup(folder)).check()
        return backup.load(self._local, stored, overwrite, True, lambda _: None)

    def emptied(self):
        self.redis.flushall()
        return self

    def has_values(self):
        return self.redis.mget(VALUES) == [*VALUES.values()]


@contextmanager
def cluster(folder, topology):
    with proxies.on_lab(folder, topology) as started:
        yield Cluster(*started)


@pytest.fixture(scope="module")
def clusters(tmp_path_factory):
    with (
        cluster(tmp_path_factory.mktemp("source"), labs.SMALL) as one,
        cluster(tmp_path_factory.mktemp("target"), OTHER_SHAPE) as other,
    ):
        yield one, other


@pytest.fixture
def source(clusters, monkeypatch):
    copies.use_small_batches(monkeypatch)
    return clusters[0].emptied()


@pytest.fixture
def target(clusters):
    return clusters[1].emptied()


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "backup"


def once_after(keys, action):
    """Return a receiver of progress that calls `action` once, when more than so many keys are saved."""
    pending = [action]
    return lambda saved, _: pending.pop()() if pending and saved > keys else None


def test_every_type_is_restored_into_another_shape_with_its_deadline(source, target, folder):
    copies.fill(source.redis, sizes=(3, 1000))
    source.redis.set(b"\xff\r\n", b"")
    source.third.rpush("long", *(b"%d" % number * 10_000 for number in range(120)))
    source.third.setrange("wide", 1 << 20, "end")
    source.third.set("brief", "gone", px=60_000)
    expected = copies.contents(source.redis)
    saved = source.run("backup", folder)
    assert (saved["keys"], saved["warnings"]) == (len(expected) + 3, [])
    restored = target.run("restore", folder)
    assert restored["copied"] == saved["keys"] and copies.contents(target.redis) == expected
    assert target.third.lrange("long", 0, -1) == source.third.lrange("long", 0, -1)
    assert target.third.getrange("wide", (1 << 20) - 1, -1) == b"\0end"
    for key in (b"string:3:expiring", b"hash:1000:expiring", b"stream:3:expiring"):
        assert abs(target.redis.pexpiretime(key) - source.redis.pexpiretime(key)) < 2000
    state = lease.load(folder / "controller-state.json")
    assert set(state.server_buckets) == {"rack1-s1", "rack2-s1"}


def test_a_stored_backup_of_version_1_is_restored(target):
    counts = target.run("restore", STORED)
    assert (counts["copied"], counts["expired"]) == (8, 2)
    redis = target.redis
    assert redis.get(b"binary\xff") == b"\0\r\n" and target.third.get("string") == b"third"
    assert redis.get("string") == b"value" and redis.ttl("string") == -1
    assert redis.hgetall("hash") == [b"field", b"value"] and sorted(redis.smembers("set")) == [b"a", b"b"]
    assert redis.lrange("list", 0, -1) == [b"b", b"a", b"b"]
    assert redis.zrange("zset", 0, -1, withscores=True) == [b"low", b"-inf", b"high", b"1.5"]
    assert redis.xrange("stream") == [[b"1-1", [b"n", b"1"]], [b"2-1", [b"n", b"2"]]]
    assert redis.execute_command("XPENDING", "stream", "workers")[3] == [[b"ann", b"1"]]
    # The first second of the year 2100.
    assert abs(redis.expiretime("hash") - 4102444800) <= 2
    assert not redis.exists("expired", "expired stream")


def test_a_damaged_backup_writes_nothing(target, folder):
    last = shutil.copytree(STORED, folder) / "keys-0002.resp"
    last.write_bytes(last.read_bytes().swapcase())
    assert f"error: {last}: is damaged" in target.lab.run("restore", folder, "--yes", status=1).stderr
    assert not target.redis.dbsize() and not target.third.dbsize()


def test_keys_that_the_target_has_are_replaced_only_on_request(target):
    with target.lab.client() as client:
        client.mset({"string": "own", "list": "own", "stream": "own", "other": "own"})
        target.lab.heat(client, "string")
        assert "has keys already" in target.lab.run("restore", STORED, status=1).stderr
        assert target.redis.dbsize() == 4
        assert target.run("restore", STORED, "--yes")["kept"] == 3 and client.get("string") == b"own"
        assert target.run("restore", STORED, "--overwrite")["copied"] == 8
        assert client.mget(["string", "other"] * 20) == [b"value", b"own"] * 20
    assert (target.redis.llen("list"), target.redis.xlen("stream")) == (3, 2)


def test_an_interrupted_restore_shows_no_part_of_a_key_and_can_be_repeated(
    source, target, folder, monkeypatch
):
    elements = [b"%03d" % number * 3000 for number in range(200)]
    source.redis.mset(VALUES)
    source.redis.rpush("long", *elements)
    source.save(folder)
    write = staging._write

    async def write_and_stop(database, *commands):
        reply = await write(database, *commands)
        if commands[0][0] == b"RPUSH":
            raise InterruptedError
        return reply

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(staging, "_write", write_and_stop)
        target.load(folder)
    assert not target.redis.exists("long") and target.redis.keys(STAGING_PREFIX + b"*")
    target.load(folder)
    assert target.redis.lrange("long", 0, -1) == elements and target.has_values()
    assert target.redis.dbsize() == len(VALUES) + 1


def test_the_largest_keys_are_read_in_pieces_and_named(source, target, folder, monkeypatch):
    monkeypatch.setattr(reading, "WHOLE_BYTES", 10_000)
    copies.fill(source.redis, sizes=(200,))
    expected, read = copies.contents(source.redis), contents.read
    source.redis.rpush("deleted", *[bytes(1000)] * 100)

    async def read_and_delete(database, *command):
        reply = await read(database, *command)
        if command[:2] == (b"LRANGE", b"deleted"):
            source.redis.delete("deleted")
        return reply

    monkeypatch.setattr(contents, "read", read_and_delete)
    made = source.save(folder)
    named = {warning.split(":")[0] for warning in made.warnings if "too large" in warning}
    assert named >= {"string", "hash", "list", "set", "zset", "stream"}
    assert (
        target.load(folder).seen == made.keys == len(expected) and copies.contents(target.redis) == expected
    )


def test_a_key_that_changes_its_type_while_it_is_saved_is_read_again(source, target, folder, monkeypatch):
    source.redis.hset("key", "field", "old")
    described = reading.survey.described

    async def describe_and_replace(*arguments):
        keys = await described(*arguments)
        source.redis.set("key", "new")
        return keys

    monkeypatch.setattr(reading.survey, "described", describe_and_replace)
    source.save(folder)
    assert target.load(folder).copied == 1 and target.redis.get("key") == b"new"


def test_a_store_that_restarts_is_scanned_again(source, target, folder):
    def restart():
        source.lab.kill("store-rack1-s1")
        source.lab.up()

    source.redis.mset(VALUES)
    assert source.save(folder, once_after(300, restart)).keys == len(VALUES)
    assert target.load(folder).copied == len(VALUES) and target.has_values()


def test_a_server_that_falls_silent_fails_the_backup_and_leaves_nothing(source, folder, monkeypatch):
    monkeypatch.setattr(saving, "TIMEOUT", 2)
    source.redis.mset(VALUES)
    try:
        with pytest.raises(
            UnavailableError, match=r"the keys of rack2-s1 cannot be saved: .*no backup was made"
        ):
            source.save(folder, once_after(0, lambda: source.lab.kill("shim-rack2-s1")))
    finally:
        source.lab.up()
    assert not folder.exists()


def test_a_newer_store_with_a_password_is_saved_for_an_older_one(target, folder, tmp_path):
    with stores.of_make("redis-8", "--requirepass", "not-for-backups") as (address, _):
        servers = f"servers: [{{store: 'redis://:not-for-backups@{address}'}}]"
        with cluster(tmp_path, labs.TINY.replace("servers: 1", servers)) as newer:
            copies.fill(newer.redis, sizes=(3,))
            expected = copies.contents(newer.redis)
            newer.redis.hset("fields", mapping={"lasting": 1, "expiring": 2})
            newer.redis.execute_command("HEXPIREAT", "fields", 4102444800, "FIELDS", 1, "expiring")
            newer.redis.execute_command("VADD", "vectors", "VALUES", 2, 1, 0, "east")
            newer.save(folder)
            assert newer.emptied().load(folder).copied == len(expected) + 2
            deadlines = newer.redis.execute_command(
                "HEXPIRETIME", "fields", "FIELDS", 2, "lasting", "expiring"
            )
            assert deadlines == [-1, 4102444800] and newer.redis.execute_command("VCARD", "vectors") == 1
    assert not any(b"not-for-backups" in path.read_bytes() for path in folder.iterdir())
    counts = target.run("restore", folder, status=1)
    assert sorted(reason.split(":")[0] for reason in counts["reasons"]) == ["fields", "vectors"]
    assert copies.contents(target.redis) == expected


def test_a_service_address_is_not_saved_with_another_clusters_state(source, target, folder):
    arguments = ("backup", folder, "--service", target.lab.service)
    assert "--controller" in source.lab.run(*arguments, status=1).stderr and not folder.exists()
    assert source.run(*arguments, "--keys-only")["controller_state"] is False


def test_a_backup_is_whole_under_load_while_servers_join(source, target, folder):
    """They join during the second scan, and take keys from both old servers. The source stays larger."""
    ring, stop = [b"%03d" % number * 300 for number in range(500)], threading.Event()
    source.redis.mset(VALUES)
    source.redis.rpush("ring", *ring)

    def rotate():
        while not stop.wait(0.002):
            source.redis.rpoplpush("ring", "ring")

    def has_settled():
        status = source.lab.call("controller", "status")
        return not status.migrations and all(store.dbsize() > 100 for store in source.lab.stores())

    def grow():
        source.lab.up(topology=labs.FOUR_SERVERS)
        # In another thread, since this one runs the backup's event loop.
        pool.submit(labs.eventually, has_settled, 120).result()

    load = [sys.executable, histories.PROGRAM, "client", source.lab.service, "load"]
    with histories.recording(load) as history, ThreadPoolExecutor() as pool:
        rotating = pool.submit(rotate)
        try:
            began = time.monotonic()
            made = source.save(folder, once_after(1000, grow))
        finally:
            stop.set()
        rotating.result()
    assert not history.failed and not history.violations()
    assert len(made.data) == 4 and target.load(folder).copied == made.keys and target.has_values()
    assert sorted(target.redis.lrange("ring", 0, -1)) == ring
    acknowledged = [r.key for r in history.requests if r.command == "set" and r.end < began]
    assert acknowledged and all(target.redis.exists(f"load:{key}") for key in set(acknowledged))
