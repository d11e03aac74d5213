"""A lab on stores that exist already, and the settings of the stores that it runs."""

import json
import os
import resource
import shlex
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import redis

from distcache import DistCacheError, StoreError
from distcache.core import topology
from distcache.core.address import Address
from distcache.lab import nodes, planning, ports, store_programs
from distcache.lab.record import LabRecord
from support import labs, stores
from support.labs import TINY, Lab, working_in

pytestmark = pytest.mark.lab

PASSWORD, ENCODED = "hunter/2", "hunter%2F2"
LARGE = bytes(100_000)


def with_stores(*urls):
    return TINY.replace("servers: 1", f"servers: {json.dumps([{'store': u} if u else {} for u in urls])}")


def refusal(lab, text, *flags):
    (lab.folder / "refused.yaml").write_text(text)
    return lab.run("lab", "up", "refused.yaml", *flags, status=1).stderr


def fill(client, prefix, most):
    """Write large values until the store refuses one, and return the keys that it took."""
    for number in range(most):
        try:
            client.set(f"{prefix}{number}", LARGE)
        except StoreError:
            return [f"{prefix}{n}" for n in range(number)]
    return [f"{prefix}{n}" for n in range(most)]


def missing(client, keys):
    return [key for key in keys if client.get(key) != LARGE]


def test_a_lab_serves_from_existing_stores_and_shows_no_password(tmp_path):
    keys = [f"key{n}" for n in range(200)]

    def exercise(own):
        with lab.client(timeout=20) as client:
            for key in own:
                client.set(key, key)
            return client.mget(own)

    with stores.redis_server("--requirepass", PASSWORD) as (theirs, _), stores.memcached() as (memcached, _):
        text = with_stores(f"redis://:{ENCODED}@{theirs}/3", f"memcached://{memcached}", None)
        with labs.running(tmp_path, text) as lab:
            shares = [keys[n::4] for n in range(4)]
            with ThreadPoolExecutor() as pool:
                assert list(pool.map(exercise, shares)) == [[key.encode() for key in own] for own in shares]
            assert [node["name"] for node in lab.nodes("store")] == ["store-rack-s3"]
            direct = redis.Redis(*theirs, db=3, password=PASSWORD)
            in_redis, in_ours = direct.exists(*keys), lab.stores()[0].exists(*keys)
            assert in_redis > 20 and in_ours > 20 and in_redis + in_ours < len(keys) - 20

            lab.kill("shim-rack-s1")
            with lab.up().client(timeout=20) as client:
                assert client.mget(keys) == [key.encode() for key in keys]
            status = lab.run("lab", "status").stdout
            assert f"rack-s1 uses the store redis://***@{theirs}/3" in status
            commands = [process.cmdline() for process in working_in(tmp_path)]
            assert "hunter" not in str([status, lab.status, commands])
            files = [path for path in (tmp_path / ".distcache").rglob("*") if path.is_file()]
            holders = {p.name: p.stat().st_mode & 0o777 for p in files if b"hunter" in p.read_bytes()}
            assert holders == {"lab.json": 0o600, "rack-s1.url": 0o600}

            assert "a store that the lab does not run" in lab.run("drill", "store", status=1).stderr
            lab.run("lab", "down", "--wipe")
            assert direct.exists(*keys) == in_redis


def test_concurrent_clients_read_their_own_values_from_stores_over_tls_and_a_unix_socket(tmp_path):
    values = {b"key%d" % n: os.urandom(6000) for n in range(200)}

    def count_wrong(_):
        with lab.client(timeout=60) as client:
            return sum(client.mget(values) != list(values.values()) for _ in range(10))

    with (
        stores.of_kind("rediss") as over_tls,
        stores.of_kind("unix") as local,
        labs.running(tmp_path, with_stores(over_tls.url, local.url)) as lab,
    ):
        with lab.client(timeout=60) as client:
            client.mset(values)
        with ThreadPoolExecutor() as pool:
            assert list(pool.map(count_wrong, range(6))) == [0] * 6


def test_a_store_that_cannot_be_used_stops_the_start_and_is_named_without_its_password(tmp_path):
    with stores.redis_server("--requirepass", "other") as (address, _), stores.free_address() as nobody:
        for url, cause in [
            (f"redis://:{ENCODED}@{address}", "invalid username-password"),
            (f"redis://:other@{address}/99", "DB index is out of range"),
            (f"redis://{nobody}?password={ENCODED}", "Connection refused"),
            (f"redis+sentinel://{nobody}/m?sentinel_password={ENCODED}", "no Sentinel names the master"),
            (f"redis://:{ENCODED}@{address}?wait_for_replicas=1", "invalid username-password"),
            (f"memcached://{address}", "unlike a Memcached"),
        ]:
            message = refusal(Lab(tmp_path), with_stores(url), "--port", "0")
            assert "the store of rack-s1" in message and cause in message and "hunter" not in message
            assert working_in(tmp_path) == []


def test_a_lab_leaves_the_stores_of_a_deployment_alone(tmp_path):
    example = (Path(__file__).parents[2] / "examples/fabric.yaml").read_text()
    said = []
    with stores.free_address() as nobody, ports.PortReservations() as claims:
        (file := tmp_path / "t.yaml").write_text(example.replace("127.0.0.1:6379", str(nobody)))
        lab = planning.new_lab(tmp_path, planning.LabOptions(file, port=0), None, claims, said.append)
    assert lab.store_url("db4") == f"redis://{lab.address('store', 'db4')}"
    assert "store-db4" in [node.name for node in nodes.nodes(lab)] and "`store` of db4" in said[0]


def test_a_lab_of_the_first_release_keeps_the_store_that_it_ran(tmp_path):
    document = topology.parse(with_stores("redis://localhost")).document()
    document["leaves"][0]["servers"][0]["store"] += "/db5"
    fields = {"version": 1, "topology": document, "dataset": "1", "driver": "grpc", "namespaces": None}
    fields |= {"controllers": 1, "store": "redis", "ports": {"store/rack-s1": 20001}, "processes": {}}
    (tmp_path / "lab.json").write_text(json.dumps(fields))
    assert LabRecord.load(tmp_path).store_url("rack-s1") == "redis://127.0.0.1:20001"


@pytest.mark.parametrize(("version", "is_taken"), [("6.0.16", False), ("7.0.15", True), ("10.0.0", True)])
def test_a_redis_that_lacks_commands_gives_way_to_the_packaged_one(tmp_path, monkeypatch, version, is_taken):
    (program := tmp_path / "redis-server").write_text(f"#!/bin/sh\necho Redis server v={version} sha=0\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert (store_programs.redis_program() == str(program)) == is_taken


def test_no_acknowledged_write_is_lost_when_the_disk_fills(tmp_path):
    # With SIGXFSZ ignored, a limit on the size of files fails Redis's writes as a full disk does.
    (program := tmp_path / "bin/redis-server").parent.mkdir()
    program.write_text(
        f"#!/bin/sh\ntrap '' XFSZ\nexec {shlex.quote(store_programs.redis_program())} \"$@\"\n"
    )
    program.chmod(0o755)
    acknowledged = []
    with labs.running(tmp_path, TINY, env={"PATH": f"{program.parent}:{os.environ['PATH']}"}) as lab:
        resource.prlimit(lab.node("store-rack-s1")["pid"], resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))
        with lab.client(timeout=5) as client, pytest.raises(DistCacheError):
            for number in range(100):
                client.set(f"key{number}", LARGE)
                acknowledged.append(f"key{number}")
        for process in working_in(tmp_path / ".distcache/lab/data"):
            process.kill()
        labs.eventually(lambda: not working_in(tmp_path / ".distcache/lab/data"))
        with lab.up().client(timeout=20) as client:
            assert acknowledged and missing(client, acknowledged) == []


def test_changed_settings_reach_a_running_redis_and_one_that_restarts(tmp_path):
    def settings():
        found = lab.stores()[0].config_get("*")
        return found["appendfsync"], int(found["maxmemory"]), found["maxmemory-policy"]

    with labs.running(tmp_path, TINY + "maxmemory: 4mb") as lab, lab.client(timeout=20) as client:
        assert settings() == ("always", 4 << 20, "noeviction")
        kept, store = fill(client, "a", 100), lab.node("store-rack-s1")
        assert 0 < len(kept) < 42
        lab.up(topology=TINY + "durability: everysec\nmaxmemory: 1gb\nmaxmemory_policy: allkeys-lru")
        assert settings() == ("everysec", 1 << 30, "allkeys-lru") and lab.node("store-rack-s1") == store
        assert missing(client, kept + fill(client, "b", 50)) == []
        lab.kill("store-rack-s1")
        lab.up()
        assert settings() == ("everysec", 1 << 30, "allkeys-lru")
        lab.up(topology=TINY)
        assert settings() == ("always", 0, "noeviction")


def test_memcached_evicts_nothing_and_takes_a_new_limit_while_it_runs(tmp_path):
    limited = TINY + "maxmemory: 8mb\n"
    with labs.running(tmp_path, limited, "--store", "memcached") as lab, lab.client(timeout=20) as client:
        kept = fill(client, "a", 200)
        assert 0 < len(kept) < 100 and missing(client, kept) == []
        assert "cannot change its maxmemory_policy" in refusal(lab, limited + "maxmemory_policy: allkeys-lru")
        assert "no maxmemory_policy allkeys-lfu" in refusal(lab, limited + "maxmemory_policy: allkeys-lfu")
        assert "at least 8mb" in refusal(lab, TINY + "maxmemory: 4mb")
        (tmp_path / "unlimited.yaml").write_text(TINY)
        assert "warning: Memcached has no durability" in lab.run("lab", "up", "unlimited.yaml").stderr
        more = fill(client, "b", 800)
        assert len(more) == 800 and missing(client, kept + more) == []


@pytest.mark.requires("memcached")
@pytest.mark.parametrize("policy", ["noeviction", "allkeys-lru"])
def test_memcached_evicts_only_if_asked_to(policy):
    settings = (
        topology.StoreSettings()
        if policy == "noeviction"
        else topology.StoreSettings("always", 8 << 20, policy)
    )

    def command(address: Address):
        return store_programs.memcached_command(address, settings)

    with stores.started(command) as (address, _), socket.create_connection(address) as connection:
        answers = connection.makefile("rb")
        for number in range(800):
            connection.sendall(b"set k%d 0 0 %d\r\n%b\r\n" % (number, len(LARGE), LARGE))
            assert answers.readline() == b"STORED\r\n"
        connection.sendall(b"touch k0 0\r\n")
        assert answers.readline() == (b"NOT_FOUND\r\n" if settings.evicts else b"TOUCHED\r\n")
