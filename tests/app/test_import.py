"""`distcache import` from real Redis servers into a lab."""

import asyncio
import json
import os
import time
import uuid
from contextlib import ExitStack
from urllib.parse import quote

import pytest
import redis
from redis.crc import key_slot

from distcache.clients.copying import importer, scans
from distcache.clients.copying.redis_server import RedisServer
from distcache.core.errors import UnavailableError
from distcache.core.protocol import wire
from distcache.lab import store_programs
from support import copies, redis_cluster, stores
from support.certificates import Authority
from support.labs import eventually

pytestmark = [pytest.mark.store, pytest.mark.process]


@pytest.fixture
def source():
    with stores.redis_server("--requirepass", "p w") as (address, _):
        url = f"redis://:p%20w@{address}"
        with redis.Redis.from_url(url) as connection:
            yield url, connection


@pytest.fixture
def cluster():
    with redis_cluster.running() as running:
        yield running


@pytest.fixture
def values():
    """Keys that the shared lab does not have yet, enough for several batches from each master."""
    prefix = uuid.uuid4().hex.encode()
    return {b"%b:%d" % (prefix, n): b"%d" % n for n in range(1500)}


@pytest.fixture
def progress_file(tmp_path):
    return tmp_path / "progress"


@pytest.fixture
def run(lab, progress_file):
    """Runs the command, and returns its JSON result and what it wrote to stderr."""

    def run(url, *flags, status=0):
        done = lab.run("import", url, "--progress", progress_file, "--json", *flags, status=status)
        return json.loads(done.stdout or "null"), done.stderr

    return run


@pytest.fixture
def disturb(lab, progress_file, monkeypatch):
    """Imports in this process, and calls `action` once, between two batches, after `share` of the keys."""
    copies.use_small_batches(monkeypatch)

    def disturb(url, action, share=0.5):
        pending = [action]

        def on_progress(counts, total):
            if pending and counts.seen > total * share:
                pending.pop()()

        report = asyncio.run(
            importer.copy([url], scans.Options(lab.service, progress_file, on_progress=on_progress))
        )
        assert not pending
        return report

    return disturb


@pytest.fixture
def interrupt(disturb):
    def stop():
        raise InterruptedError

    def interrupt(url):
        with pytest.raises(InterruptedError):
            disturb(url, stop)

    return interrupt


def has_all(client, values):
    return client.mget(values) == list(values.values())


def as_user(url, connection, *rights):
    connection.execute_command("ACL", "SETUSER", "reader", "on", ">secret", *rights)
    return f"redis://reader:secret@{url.rpartition('@')[2]}"


def test_strings_arrive_with_their_expiry_and_the_rest_is_accounted_for(lab, client, source):
    url, old = source
    strings = {b"imp:\xff\n": b"", b"imp:large": os.urandom(wire.MAX_VALUE), b"imp:plain": b"v"}
    old.mset({**strings, "imp:newer": "old", b"imp:huge\x1b": bytes(wire.MAX_VALUE + 9)})
    old.set("imp:expiring", "v", ex=1000)
    old.rpush("imp:list", 1)
    client.set("imp:newer", "new")
    done = lab.run("import", url, "--json", status=1)
    counts = json.loads(done.stdout)
    assert [counts[kind] for kind in ("copied", "kept", "other_types", "refused")] == [5, 1, 0, 1]
    assert "imp:huge\\x1b: the value has 1048585 bytes and the limit is 1048576" in done.stderr
    assert client.mget([*strings, "imp:newer"]) == [*strings.values(), b"new"]
    assert 900 < client.ttl("imp:expiring") <= 1000 and client.ttl("imp:plain") == -1
    old.delete(b"imp:huge\x1b")
    lab.run("import", url, "--overwrite")
    assert client.get("imp:newer") == b"old"


def test_keys_with_the_reserved_prefix_are_counted(lab, source):
    url, old = source
    old.set(wire.RESERVED_PREFIX + b"x", "v")
    assert "1 with DistCache's reserved prefix" in lab.run("import", url).stdout


def test_a_key_that_goes_after_it_was_listed_is_counted(client, source, values, disturb, monkeypatch):
    url, old = source
    old.mset(values)
    scan, gone = RedisServer.scan, []

    async def scan_and_delete(self, cursor, count):
        cursor, keys = await scan(self, cursor, count)
        gone.extend(key for key in keys[:1] if old.delete(key))
        return cursor, keys

    monkeypatch.setattr(RedisServer, "scan", scan_and_delete)
    counts = disturb(url, lambda: None).counts
    assert (counts.expired, counts.seen) == (len(gone), 1500) and set(client.mget(gone)) == {None}


def test_a_clock_that_is_behind_the_stores_expires_no_key(client, source, values, disturb, monkeypatch):
    url, old = source
    old.mset(values)
    old.expire(expiring := next(iter(values)), 1000)
    monkeypatch.setattr(time, "time_ns", lambda real=time.time_ns: real() - 3600 * 10**9)
    disturb(url, lambda: None)
    assert 500 < client.ttl(expiring) <= 1000


@pytest.mark.parametrize("scheme", ["redis", "rediss", "unix"])
def test_each_scheme_reaches_its_database_with_any_password(scheme, run, client, values, tmp_path_factory):
    folder, password = tmp_path_factory.mktemp("source"), "a/b@c#d?e&f"
    flags, escaped = ["--requirepass", password, "--unixsocket", folder / "s"], quote(password, safe="")
    with stores.free_address() as address:
        url = f"redis://:{escaped}@{address}/5?protocol=3&health_check_interval=1&max_connections=1"
        if scheme == "unix":
            url = f"unix://{folder}/s?db=5&password={escaped}"
        elif scheme == "rediss":
            flags += stores.tls_flags(keys := Authority(folder / "ca").issue("redis"), address)
            url = f"rediss://:{escaped}@{address}/5?{stores.tls_options(keys)}"
        with stores.redis_server(*flags, address=address):
            eventually((folder / "s").exists)
            with redis.Redis(unix_socket_path=str(folder / "s"), db=5, password=password) as old:
                old.mset(values)
            assert run(url)[0]["copied"] == 1500 and has_all(client, values)


def test_a_full_redis_is_copied(run, client, source, values):
    url, old = source
    old.mset(values)
    old.config_set("maxmemory", 1)
    with pytest.raises(redis.OutOfMemoryError):
        old.set("more", "v")
    assert run(url)[0]["copied"] == 1500 and has_all(client, values)


def test_reading_a_nearly_full_cache_does_not_make_it_evict(run, client, source, values):
    url, old = source
    old.mset(large := {key: os.urandom(100_000) for key in list(values)[:100]})
    old.config_set("maxmemory", old.info()["used_memory"] + 1_000_000, "maxmemory-policy", "allkeys-lru")
    assert run(url)[0]["warnings"] == []
    assert old.info()["evicted_keys"] == 0 and has_all(client, large)


def test_reading_large_collections_does_not_make_a_nearly_full_cache_evict(run, source, values):
    url, old = source
    hashed, listed, *_ = values
    for number in range(40):
        old.hset(hashed, mapping={f"{number}:{field}": os.urandom(1000) for field in range(100)})
        old.rpush(listed, os.urandom(100_000))
    old.config_set("maxmemory", old.info()["used_memory"] + 1_000_000, "maxmemory-policy", "allkeys-lru")
    assert run(url)[0]["copied"] == 2 and old.info()["evicted_keys"] == 0


def test_several_shards_are_copied_each_once_and_resumed(lab, run, interrupt, client, source, values):
    (url, old), items = source, list(values.items())
    with stores.redis_server() as (address, _), redis.Redis(*address, db=2) as other:
        old.mset(dict(items[:1000]))
        other.mset(dict(items[1000:]))
        interrupt(url)
        result, said = run(url, f"redis://{address}/2", f"redis://{address}", url)
        assert said.startswith("Resuming at") and has_all(client, values)
        assert (result["copied"], result["kept"], result["other_databases"]) == (1500, 0, {})
        both = {"DISTCACHE_IMPORT_FROM": f"{url.replace('%20', ' ')} redis://{address}/2"}
        assert "1,500 that DistCache has already" in lab.run("import", env=both).stdout
    assert "URL 2: the Redis URL will not do" in run(url, f"{url}/x", status=1)[1]


def test_a_user_with_rights_for_strings_alone_still_copies_those(run, source, values):
    text, hashed, *_ = values
    source[1].set(text, "v")
    source[1].hset(hashed, "field", "v")
    rights = (f"+{name}" for name in ("scan", "dbsize", "type", "strlen", "get", "pttl"))
    result, said = run(as_user(*source, "~*", *rights), status=1)
    assert (result["copied"], result["unreadable"]) == (1, 1) and "'hscan'" in said


def test_keys_that_come_or_are_evicted_meanwhile_are_warned_of(source, values, disturb):
    url, old = source
    old.mset(values)
    (warning,) = disturb(url, lambda: old.mset({key + b"+": 1 for key in list(values)[:7]})).warnings
    assert "gained 7 keys" in warning
    shrink = ("maxmemory", 1, "maxmemory-policy", "allkeys-random")
    (warning,) = disturb(
        url, lambda: old.config_set(*shrink) and eventually(lambda: not old.dbsize())
    ).warnings
    assert "evicted 1,507 keys" in warning


def test_a_replica_is_copied_once_it_has_its_masters_keys(run, client, source, values):
    url, old = source
    old.mset(values)
    old.config_set("repl-diskless-sync-delay", 0)
    master = redis.connection.parse_url(url)
    with (
        stores.redis_server("--replicaof", master["host"], str(master["port"])) as (address, _),
        redis.Redis(*address) as replica,
    ):
        assert "has not received its master's keys" in run(f"redis://{address}", status=1)[1]
        replica.config_set("masterauth", "p w")
        eventually(lambda: replica.info()["master_link_status"] == "up")
        result, _ = run(f"redis://{address}")
        assert (result["copied"], result["warnings"]) == (1500, []) and has_all(client, values)
        replica.config_set("masterauth", "wrong")
        old.client_kill_filter(_type="replica")
        eventually(lambda: replica.info()["master_link_status"] == "down")
        assert "cut off from its master" in run(f"redis://{address}")[1]


def test_a_read_only_user_copies_and_resumes(run, interrupt, client, source, values):
    source[1].mset(values)
    interrupt(url := as_user(*source, "~*", "+@read"))
    result, said = run(url)
    assert said.startswith("Resuming at") and "other databases may hold keys" in said
    assert (result["copied"], result["other_databases"]) == (1500, None) and has_all(client, values)


def test_keys_that_the_user_may_not_read_are_named_and_the_rest_is_copied(run, client, source):
    source[1].mset({"acl:open": "v", "acl:closed": "v"})
    result, said = run(as_user(*source, "~acl:open", "+@read"), status=1)
    assert (result["copied"], result["unreadable"]) == (1, 1) and "\nacl:closed: " in said
    assert client.get("acl:open") == b"v"
    assert "'scan'" in run(as_user(*source, "-scan"), status=1)[1]


@pytest.mark.parametrize("right", ["+info", "+select"])
def test_other_databases_that_hold_keys_are_named(right, run, source):
    url, old = source
    for database, size in (0, 1), (3, 2), (15, 4):
        with redis.Redis.from_url(f"{url}/{database}") as other:
            other.mset({f"db{right}:{database}:{n}": 1 for n in range(size)})
    result, said = run(as_user(url, old, "~*", "+@read", right))
    assert (result["copied"], result["other_databases"]) == (1, {"3": 2, "15": 4})
    assert "database 3 holds keys that were not copied (2)" in said
    assert "import it with 3 in the URL and --database 3" in said
    assert "database 15 holds keys that were not copied (4)" in said


def test_an_interrupted_import_goes_on_where_it_was(run, interrupt, progress_file, client, source, values):
    url, old = source
    old.mset(values)
    interrupt(url)
    assert "p%20w" not in progress_file.read_text()
    result, said = run(url)
    assert said.startswith("Resuming at") and not progress_file.exists()
    assert (result["copied"], result["kept"]) == (1500, 0) and has_all(client, values)


@pytest.mark.parametrize("version", [1, 2])
def test_a_progress_file_of_an_earlier_release_resumes(
    version, run, progress_file, lab, client, source, values
):
    url, old = source
    old.mset(values)
    cursor, keys = old.scan(0, count=600)
    client.mset({key: values[key] for key in keys})
    job = f"{old.info()['run_id']}/0 to {lab.service}, overwrite: False"
    counts = {"copied": len(keys), "kept": 0, "other_types": 3, "refused": 0, "reasons": []}
    scan = {"job": job, "cursor": cursor, **counts}
    progress_file.write_text(
        json.dumps({"version": version, **(scan if version == 1 else {"scans": [scan]})})
    )
    result, said = run(url)
    assert said.startswith(f"Resuming at {len(keys) + 3} ") and "left out 3 keys" in said
    assert (result["copied"], result["kept"]) == (1500, 0) and has_all(client, values)


def test_an_import_starts_again_if_distcache_has_lost_what_was_copied(run, interrupt, client, source, values):
    url, old = source
    old.mset(values)
    interrupt(url)
    for key in values:
        client.delete(key)
    assert run(url)[0]["copied"] == 1500 and has_all(client, values)


@pytest.mark.parametrize("right", ["+info", "-info"])
def test_an_import_fails_and_then_starts_again_if_the_redis_restarts(right, run, disturb, client, values):
    flags = ("--user", "default", "on", "nopass", "~*", "+@all", right)
    with stores.free_address() as address, ExitStack() as stack:

        def restart():
            stack.close()
            stack.enter_context(stores.redis_server(*flags, address=address))
            stack.enter_context(redis.Redis(*address)).mset(values)

        restart()
        with pytest.raises(UnavailableError, match="cannot read the Redis"):
            disturb(f"redis://{address}", restart)
        assert run(f"redis://{address}")[1].startswith("At 0 ") and has_all(client, values)


@pytest.mark.parametrize(
    "text", ["notes", '{"version": 2}', '{"version": 1, "job": "j", "cursor": "x"}', '{"version": 3}']
)
def test_a_progress_file_that_cannot_be_read_is_left_alone(text, run, progress_file, source):
    progress_file.write_text(text)
    assert "delete it to import from the start" in run(source[0], status=1)[1]
    assert progress_file.read_text() == text


def test_a_source_that_will_not_do_is_named(run, source):
    url, _ = source
    assert "URL will not do" in run("nowhere", status=1)[1]
    assert "database must be a number" in run(f"{url}/db5", status=1)[1]
    assert "no database 99 (DB index is out of range); correct the URL" in run(f"{url}/99", status=1)[1]
    assert "refuses the login" in run(url.replace("p%20w", "x"), status=1)[1]
    assert "refuses the login" in run(url.replace(":p%20w@", ""), status=1)[1]


@pytest.mark.parametrize(
    "url",
    [
        "redis://:QQ/ZZ@{}",
        "redis://:QQ#ZZ@{}",
        "redis://{}?password=QQ&ZZ=1",
        "redis://:QQ%2FZZ@{}",
        "redis://:QQ ZZ@{}",
        "redis://:QQ --ZZ@{}",
        "redis://{0} redis://:QQ ZZ@{0}",
        "redis://{0} redis://:QQ/ZZ@{0}",
    ],
)
@pytest.mark.parametrize("verb", ["import", "export"])
def test_no_part_of_a_password_is_printed(verb, url, lab):
    # This server quotes the arguments of the AUTH that it does not know.
    with stores.redis_server("--rename-command", "AUTH", "") as (address, _):
        done = lab.run(verb, *url.format(address).split(), status=2 if "--" in url else 1)
    assert "QQ" not in done.stdout + done.stderr and "ZZ" not in done.stdout + done.stderr


@pytest.mark.parametrize("scheme", ["redis", "rediss", "unix"])
def test_all_of_a_cluster_is_copied_from_any_member(scheme, run, client, values, tmp_path):
    keys = Authority(tmp_path).issue("redis") if scheme == "rediss" else None

    def flags(address):
        return (*stores.tls_flags(keys, address), "--tls-cluster", "yes") if keys else ()

    with redis_cluster.running(flags) as cluster:
        cluster.fill(values)
        rights = ("on", ">secret", "~*", "+@read", "+cluster|nodes")
        for master in cluster.masters:
            master.connection.execute_command("ACL", "SETUSER", "reader", *rights)
        seed = cluster.masters[1]
        url = f"{scheme}://reader:secret@{seed.socket if scheme == 'unix' else seed.address}"
        result, _ = run(f"{url}?{stores.tls_options(keys)}" if keys else url)
        assert result["copied"] == 1500 and has_all(client, values)


def test_a_key_on_a_master_that_does_not_have_its_slot_is_named(run, cluster):
    holder = cluster.first_owner(b"stray")
    holder.connection.set(b"stray", "v")
    owner = next(master for master in cluster.masters if master is not holder)
    holder.cluster("DELSLOTS", key_slot(b"stray"))
    for master in cluster.masters:
        master.cluster("SETSLOT", key_slot(b"stray"), "NODE", owner.id)
    owner.cluster("BUMPEPOCH")
    cluster.settle()
    assert "\nstray: it lies on a master that does not" in run(f"redis://{holder.address}", status=1)[1]


def test_a_sentinel_is_refused(run, tmp_path):
    (settings := tmp_path / "sentinel.conf").touch()

    def command(address):
        return [
            store_programs.redis_program(),
            settings,
            "--sentinel",
            "--bind",
            address.host,
            "--port",
            str(address.port),
        ]

    with stores.started(command) as (address, _):
        assert "is a Sentinel; give the URL of the master" in run(f"redis://{address}", status=1)[1]


def test_a_user_who_may_not_list_a_clusters_members_is_refused(run, cluster):
    seed = cluster.masters[0]
    url = as_user(str(seed.address), seed.connection, "~*", "+@read")
    assert "cluster|nodes" in run(url, status=1)[1]


def test_an_interrupted_import_of_a_cluster_goes_on_from_any_member(run, interrupt, client, cluster, values):
    cluster.fill(values)
    interrupt(f"redis://{cluster.masters[0].address}")
    result, said = run(f"redis://{cluster.masters[2].address}")
    assert said.startswith("Resuming at")
    assert (result["copied"], result["kept"]) == (1500, 0) and has_all(client, values)


def test_a_master_that_is_unreachable_fails_the_import(run, disturb, cluster, values):
    cluster.fill(values)
    url, last = f"redis://{cluster.masters[0].address}", cluster.masters[2]
    with pytest.raises(UnavailableError, match=f"cannot read the Redis at {last.address}"):
        disturb(url, lambda: (last.process.kill(), last.process.wait()))
    assert f"cannot read the Redis at {last.address}" in run(url, status=1)[1]
    cluster.masters[0].cluster("FORGET", last.id)
    assert "no master has 5,461 of its slots" in run(url, status=1)[1]


@pytest.mark.parametrize("state", ["open", "moved"])
def test_a_slot_that_moves_to_a_master_already_read_is_not_lost(state, run, disturb, client, cluster, values):
    first, _, last = cluster.masters
    key = next(key for key in values if cluster.first_owner(key) is last)
    cluster.fill(values)
    url, move = f"redis://{first.address}", (key_slot(key), last, first)

    def reshard():
        cluster.start_move(*move)
        if state == "moved":
            cluster.finish_move(*move)

    with pytest.raises(UnavailableError, match="is moving" if state == "open" else "have changed"):
        disturb(url, reshard)
    assert client.get(key) is None
    if state == "open":
        assert "a slot is moving" in run(url, status=1)[1]
        cluster.finish_move(*move)
    run(url)
    assert has_all(client, values)
