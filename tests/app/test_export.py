"""`distcache export` to real Redis servers, and round trips of every type through `import` and back."""

import asyncio
import json
import os
import threading
from contextlib import ExitStack

import pytest
from redis.crc import key_slot

from distcache.clients.copying import exporter, importer, scans, staging
from distcache.clients.copying.databases import STAGING_PREFIX
from distcache.core.address import Address
from distcache.core.errors import UnavailableError
from support import copies, labs, redis_cluster, release, stores
from support.copies import contents

pytestmark = [pytest.mark.lab, pytest.mark.store]

VALUES = {b"key:%d" % number: b"%d" % number for number in range(1500)}


@pytest.fixture(scope="module")
def own_lab(tmp_path_factory):
    with labs.running(tmp_path_factory.mktemp("export"), f"{labs.SMALL}hash_tags: true\n") as running:
        yield running


@pytest.fixture
def lab(own_lab):
    """An empty lab. No key is read often enough to be cached, so the stores can be flushed directly."""
    for store in own_lab.stores():
        with store:
            store.flushall()
    (own_lab.folder / "progress").unlink(missing_ok=True)
    return own_lab


@pytest.fixture
def old():
    with copies.server() as started:
        yield started


@pytest.fixture
def new():
    with copies.server() as started:
        yield started


@pytest.fixture
def filled(lab, old):
    old[1].mset(VALUES)
    run(lab, "import", old[0])
    return lab


@pytest.fixture
def disturb(lab, monkeypatch):
    """Exports in this process, and calls `action` once, between two batches, after half of the keys."""
    copies.use_small_batches(monkeypatch)

    def disturb(url, action):
        pending = [action]

        def on_progress(counts, total):
            if pending and counts.seen > total / 2:
                pending.pop()()

        report = asyncio.run(exporter.copy(url, options(lab, on_progress=on_progress)))
        assert not pending
        return report

    return disturb


def options(lab, **more):
    return scans.Options(lab.service, lab.folder / "progress", **more)


def run(lab, *arguments, **more):
    """Run a command, and return its JSON result and what it wrote to stderr."""
    done = lab.run(*arguments, "--progress", "progress", "--json", **more)
    return json.loads(done.stdout or "null"), done.stderr


def stop():
    raise InterruptedError


def database(url, number):
    return copies.connect(Address.parse(url.removeprefix("redis://")), number)


def staged(*connections):
    return [key for connection in connections for key in connection.keys(b"*%b*" % STAGING_PREFIX)]


def has_values(*connections):
    return contents(*connections) == {key: (value, False) for key, value in VALUES.items()}


@pytest.mark.parametrize("make", [None, "redis-8", "valkey", "redis-6.2"])
def test_every_type_makes_the_round_trip(lab, make):
    with copies.server(make) as (old_url, old), copies.server(make) as (new_url, new):
        copies.fill(old)
        old.execute_command("ACL", "SETUSER", "reader", "on", ">secret", "~*", "+@read")
        assert run(lab, "import", old_url.replace("//", "//reader:secret@"))[0]["copied"] == old.dbsize()
        assert run(lab, "export", new_url)[0]["copied"] == old.dbsize()
        counters = make != "redis-6.2"
        assert contents(new, counters=counters) == contents(old, counters=counters)
        assert not staged(*lab.stores())


@pytest.mark.parametrize("make", [None, "redis-6.2"])
def test_keys_of_the_target_stay_unless_they_are_to_be_overwritten(lab, old, make):
    copies.fill(old[1])
    run(lab, "import", old[0])
    with copies.server(make) as (url, new):
        new.mset(own := dict.fromkeys(old[1].keys(), b"own"))
        said = lab.run("export", env={"DISTCACHE_EXPORT_TO": url}).stdout
        assert said == f"Copied 0 keys. Left out: {len(own)} that the Redis has already.\n"
        assert contents(new) == dict.fromkeys(own, (b"own", False))
        assert run(lab, "export", url, "--overwrite")[0]["copied"] == len(own)
        assert contents(new, counters=False) == contents(old[1], counters=False)


@pytest.mark.parametrize("verb", ["import", "export"])
def test_a_key_that_appears_while_it_is_copied_by_type_is_kept(lab, verb, monkeypatch):
    with copies.server("redis-8") as (url, old), copies.server("redis-6.2") as (older_url, older):
        old.sadd("small", "a")
        old.rpush("large", *[bytes(1000)] * 1000)
        if verb == "export":
            run(lab, "import", url)
        renaming = staging.renaming

        def write_first(name, key, overwrite):
            with lab.client() if verb == "import" else database(older_url, 0) as writer:
                writer.set(key, "own")
            return renaming(name, key, overwrite)

        monkeypatch.setattr(staging, "renaming", write_first)
        copy = (
            importer.copy([url], options(lab)) if verb == "import" else exporter.copy(older_url, options(lab))
        )
        assert asyncio.run(copy).counts.kept == 2 and not staged(older, *lab.stores())


def test_a_collection_larger_than_a_call_is_never_seen_in_part(lab, old, new, monkeypatch):
    for _ in range(20):
        old[1].rpush("long", *(os.urandom(10_000) for _ in range(100)))
    write = staging._write

    async def write_and_stop(target, *commands):
        reply = await write(target, *commands)
        return stop() if commands[0][0] == b"RPUSH" else reply

    for verb, url, holders in ("import", old[0], lab.stores()), ("export", new[0], [new[1]]):
        with monkeypatch.context() as patch, pytest.raises(InterruptedError):
            patch.setattr(staging, "_write", write_and_stop)
            asyncio.run(
                importer.copy([url], options(lab)) if verb == "import" else exporter.copy(url, options(lab))
            )
        (part,) = staged(*holders)
        assert not any(each.exists("long") for each in holders) and max(h.ttl(part) for h in holders) > 0
        assert run(lab, verb, url)[0]["copied"] == 1 and not staged(*holders)
    assert contents(new[1]) == contents(old[1])


def test_a_collection_that_loses_its_first_pieces_is_reported(lab, old, new, monkeypatch):
    old[1].rpush("long", *[bytes(10_000)] * 300)
    run(lab, "import", old[0])
    write, evicted = staging._write, []

    async def write_and_evict(target, *commands):
        reply = await write(target, *commands)
        if commands[0][0] == b"RPUSH" and not evicted:
            evicted.append(new[1].delete(*staged(new[1])))
        return reply

    monkeypatch.setattr(staging, "_write", write_and_evict)
    (reason,) = asyncio.run(exporter.copy(new[0], options(lab))).counts.reasons
    assert reason.startswith("long: it changed, or the target evicted it") and not new[1].dbsize()


def test_what_distcache_cannot_hold_is_named(lab):
    with copies.server("redis-8") as (url, old):
        old.hset("fields", mapping={"a": 1, "b": 2})
        old.execute_command("HEXPIRE", "fields", 1000, "FIELDS", 1, "a")
        old.rpush("element", bytes(17 << 20))
        old.sadd("k" * 1025, "a")
        old.execute_command("VADD", "vectors", "VALUES", 2, 1, 2, "a")
        result, said = run(lab, "import", url, status=1)
    assert (result["copied"], result["refused"], result["other_types"]) == (0, 3, 1)
    for reason in ("fields: its fields expire", "have to be written at once", "the key has 1025 bytes"):
        assert reason in said
    assert "vectors: the target does not take this vectorset" in said and not staged(*lab.stores())


def test_newer_stores_keep_what_only_they_know_and_an_older_target_is_told_of_it(tmp_path, new):
    with ExitStack() as stack:
        (store, _), (url, old) = (stack.enter_context(copies.server("redis-8")) for _ in range(2))
        valkey_url, valkey = stack.enter_context(copies.server("valkey"))
        topology = labs.TINY.replace("servers: 1", f"servers: [{{name: one, store: '{store}'}}]")
        lab = stack.enter_context(labs.running(tmp_path, topology))
        old.hset("fields", mapping={"a": 1, "b": 2})
        old.execute_command("HEXPIRE", "fields", 1000, "FIELDS", 1, "a")
        old.execute_command("VADD", "vectors", "VALUES", 2, 1, 2, "a")
        assert run(lab, "import", url)[0]["copied"] == 2
        result, said = run(lab, "export", valkey_url, status=1)
        assert (result["copied"], result["other_types"]) == (1, 1) and "\nvectors: " in said
        first, second = valkey.execute_command("HTTL", "fields", "FIELDS", 2, "a", "b")
        assert 0 < first <= 1000 and second == -1
        assert run(lab, "export", new[0], status=1)[0]["refused"] == 1 and not new[1].dbsize()


def test_each_database_goes_to_its_number_unless_one_is_chosen(lab, old, new):
    (old_url, old), (url, new) = old, new
    with database(old_url, 5) as fifth:
        fifth.set("first", "v")
        copies.fill(old)
        run(lab, "import", f"{old_url}/5")
        run(lab, "import", old_url, "--database", "15")
    assert "choose one with --database" in run(lab, "export", f"{url}/0", status=1)[1]
    result, said = run(lab, "export", url, "--database", "15")
    assert result["other_databases"] == {"0": 1} and "export it with --database 0" in said
    assert contents(database(url, 15)) == contents(old) and not new.dbsize()
    run(lab, "export", f"{url}/3", "--database", "0")
    assert database(url, 3).keys() == [b"first"]
    new.flushall()
    assert run(lab, "export", url)[0]["other_databases"] == {}
    assert new.keys() == [b"first"] and contents(database(url, 15)) == contents(old)
    lab.run("export", url, "--database", "16", status=2)


def test_a_cluster_gets_every_type_and_refuses_other_databases(lab, old):
    copies.fill(old[1])
    old[1].mset(VALUES)
    run(lab, "import", old[0], "--database", "2")
    with redis_cluster.running() as cluster:
        url = f"redis://{cluster.masters[1].address}"
        masters = [copies.connect(master.address) for master in cluster.masters]
        said = run(lab, "export", url, status=1)[1]
        assert "no database 2 (SELECT is not allowed in cluster mode); nothing was copied" in said
        run(lab, "export", f"{url}/0", "--database", "2")
        assert contents(*masters) == contents(old[1])
        for master in masters:
            master.flushall()
            master.execute_command("ACL", "SETUSER", "default", "-restore")
        run(lab, "export", f"{url}/0", "--database", "2")
        assert contents(*masters) == contents(old[1])


@pytest.mark.parametrize("state", ["open", "moved"])
def test_slots_that_move_during_an_export_are_followed(filled, disturb, state):
    with redis_cluster.running() as cluster:
        first, _, last = cluster.masters
        slots = [*{key_slot(key) for key in VALUES if cluster.first_owner(key) is last}][:20]

        def reshard():
            for slot in slots:
                first.cluster("SETSLOT", slot, "IMPORTING", last.id)
                last.cluster("SETSLOT", slot, "MIGRATING", first.id)
                if keys := last.cluster("GETKEYSINSLOT", slot, 100):
                    last.connection.migrate(*first.address, keys, 0, 30000)
                for master in (first, last) if state == "moved" else ():
                    master.cluster("SETSLOT", slot, "NODE", first.id)

        assert disturb(f"redis://{first.address}", reshard).counts.copied == len(VALUES)
        for slot in slots if state == "open" else ():
            for master in (first, last):
                master.cluster("SETSLOT", slot, "NODE", first.id)
        assert has_values(*(copies.connect(master.address) for master in cluster.masters))
        assert f"errorstat_{'ASK' if state == 'open' else 'MOVED'}" in last.connection.info("errorstats")


def test_a_large_key_waits_for_its_slot_to_finish_moving(lab, old):
    old[1].rpush("long", *[bytes(1000)] * 1000)
    run(lab, "import", old[0])
    with redis_cluster.running() as cluster:
        slot, source = key_slot(b"long"), cluster.first_owner(b"long")
        target = next(master for master in cluster.masters if master is not source)
        target.cluster("SETSLOT", slot, "IMPORTING", source.id)
        source.cluster("SETSLOT", slot, "MIGRATING", target.id)

        def finish():
            labs.eventually(lambda: "errorstat_TRYAGAIN" in target.connection.info("errorstats"))
            cluster.finish_move(slot, source, target)

        (finishing := threading.Thread(target=finish)).start()
        run(lab, "export", f"redis://{source.address}")
        finishing.join()
        assert contents(copies.connect(target.address)) == contents(old[1])


def test_an_interrupted_export_goes_on_where_it_was(filled, disturb, new):
    with pytest.raises(InterruptedError):
        disturb(new[0], stop)
    assert json.loads((filled.folder / "progress").read_text())["version"] == 2
    result, said = run(filled, "export", new[0])
    assert said.startswith("Resuming at") and not (filled.folder / "progress").exists()
    assert (result["copied"], result["kept"]) == (1500, 0) and has_values(new[1])


def test_an_export_starts_again_if_the_target_has_lost_what_was_copied(filled, disturb, new):
    with pytest.raises(InterruptedError):
        disturb(new[0], stop)
    new[1].flushall()
    assert run(filled, "export", new[0])[1].startswith("At 0 ") and has_values(new[1])


@pytest.mark.parametrize("when", ["during a run", "between runs"])
def test_an_export_starts_again_after_a_store_has_restarted(filled, disturb, new, when):
    def restart():
        filled.kill(filled.nodes("store")[-1]["name"])
        filled.up()

    if when == "during a run":
        assert "went over all keys again" in disturb(new[0], restart).warnings[0]
    else:
        with pytest.raises(InterruptedError):
            disturb(new[0], stop)
        restart()
        assert run(filled, "export", new[0])[1].startswith("At 0 ")
    assert has_values(new[1])


@pytest.mark.parametrize("verb", ["import", "export"])
def test_a_copy_is_whole_although_a_server_joins_meanwhile(verb, tmp_path, old, new, monkeypatch):
    copies.use_small_batches(monkeypatch)
    old[1].mset(VALUES)
    with labs.running(tmp_path) as lab:

        def grow(counts, total):
            if counts.seen > total / 3 and len(lab.nodes("store")) == 2:
                lab.up(topology=labs.SMALL.replace("servers: 1", "servers: 2", 1))

        disturbed = options(lab, on_progress=grow)
        imported = asyncio.run(importer.copy([old[0]], disturbed if verb == "import" else options(lab)))
        asyncio.run(exporter.copy(new[0], disturbed))
        assert imported.counts.copied == len(VALUES) and has_values(new[1])
        assert len(lab.stores()) == 3 and all(store.dbsize() > 100 for store in lab.stores())


def test_a_full_target_stops_an_export_until_it_has_room(filled, disturb, new):
    with pytest.raises(UnavailableError, match=r"cannot write to the Redis .* OOM .* goes on from here"):
        disturb(new[0], lambda: new[1].config_set("maxmemory", 1))
    new[1].config_set("maxmemory", 0)
    assert run(filled, "export", new[0])[1].startswith("Resuming at") and has_values(new[1])


def test_a_full_store_stops_an_import_until_it_has_room(lab, old):
    old[1].mset(VALUES)
    with lab.stores()[0] as store:
        store.config_set("maxmemory", 1)
        try:
            said = run(lab, "import", old[0], status=1)[1]
        finally:
            store.config_set("maxmemory", 0)
    assert "OOM" in said and "goes on from here" in said
    result, _ = run(lab, "import", old[0])
    assert result["copied"] + result["kept"] == len(VALUES)


def test_keys_that_the_target_refuses_fail_the_export(filled, new):
    new[1].execute_command("ACL", "SETUSER", "writer", "on", ">secret", "~key:?", "+@all")
    result, said = run(filled, "export", new[0].replace("//", "//writer:secret@"), status=1)
    assert (result["copied"], result["refused"], len(result["reasons"])) == (10, 1490, 100)
    assert "1,490 keys are refused" in said


def test_a_target_or_a_progress_file_that_will_not_do_is_named(lab, new):
    with stores.free_address() as nobody:
        assert (
            f"cannot write to the Redis at redis://{nobody}"
            in run(lab, "export", f"redis://{nobody}", status=1)[1]
        )
    assert "no database 99" in run(lab, "export", f"{new[0]}/99", status=1)[1]
    assert "takes one URL" in run(lab, "export", new[0], new[0], status=1)[1]
    (lab.folder / "progress").write_text('{"version": 3}')
    assert "delete it to export from the start" in run(lab, "export", new[0], status=1)[1]


@pytest.mark.parametrize("kind", ["memcached", pytest.param("0.1.0", marks=pytest.mark.release)])
def test_a_cluster_without_calls_takes_strings_and_gives_no_export(kind, tmp_path, tmp_path_factory, old):
    url, old = old
    old.mset({**VALUES, "large": bytes(1 << 20)})
    old.set("expiring", "v", ex=1000)
    old.hset("hash", "field", "v")
    if kind == "memcached":
        started = labs.running(tmp_path, labs.TINY, "--store", "memcached")
    else:
        started = release.running(release.installed(tmp_path_factory), tmp_path, labs.TINY)
    with started as lab, lab.client(timeout=20) as client:
        client.set("key:0", "own")
        current, service = labs.Lab(tmp_path), ("--service", lab.service)
        result, said = run(current, "import", url, *service)
        assert (result["copied"], result["kept"], result["other_types"]) == (1501, 1, 1)
        assert "takes only strings" in said and 900 < client.ttl("expiring") <= 1000
        run(current, "import", url, "--overwrite", *service)
        assert client.mget(VALUES) == list(VALUES.values()) and client.get("large") == bytes(1 << 20)
        assert "export needs Redis as the store" in run(current, "export", url, *service, status=1)[1]
