"""Planned changes and broken links, on real processes and under load."""

import asyncio
import json
import os
import subprocess

import pytest
import redis

from distcache import StoreError
from distcache.core.protocol.keys import digest_of
from distcache.lab import status
from distcache.lab.record import LabRecord
from support import labs, prometheus, stores
from support.lab_changes import GROWN, assert_all_keys_served, cluster_status, fill, load
from support.labs import SMALL, eventually

pytestmark = pytest.mark.lab


def test_a_migration_resumes_after_every_party_has_crashed(tmp_path):
    with labs.running(tmp_path) as lab:
        values = fill(lab, 2000)
        source = lab.stores()[1]
        with load(lab):
            # Until it restarts, this Redis stalls its shim's migration.
            source.execute_command("ACL", "SETUSER", "default", "-scan")
            lab.up(topology=GROWN)
            eventually(
                lambda: [move.split()[0] for move in cluster_status(lab).migrations] == ["rack2-s1"], 120
            )
            eventually(lambda: "refused" in cluster_status(lab).migrations[0])
            for name in ("controller", "shim-rack2-s1", "store-rack2-s1", "shim-rack3-s1", "store-rack3-s1"):
                lab.kill(name)
            assert_all_keys_served(lab.up(), values)


def test_a_drained_spine_carries_nothing_and_refills_when_restored(tmp_path):
    with labs.running(tmp_path) as lab, load(lab):
        eventually(lambda: lab.call("agent-spine1", "counters")["keys"])
        lab.run("switch", "drain", "spine1")
        assert json.loads(lab.run("lab", "status", "--json").stdout)["drained"] == ["spine1"]
        assert "no spine but spine2" in lab.run("switch", "drain", "spine2", status=1).stderr
        before = lab.call("agent-spine1", "counters")
        fill(lab, 200)
        assert before["keys"] == 0 and lab.call("agent-spine1", "counters")["packets"] == before["packets"]
        lab.run("switch", "restore", "spine1")
        eventually(lambda: not cluster_status(lab).concerns and lab.call("agent-spine1", "counters")["keys"])


def test_requests_take_the_only_path_that_is_left_to_each_rack(tmp_path):
    with labs.running(tmp_path) as lab, load(lab):
        record = LabRecord.require(tmp_path / ".distcache/lab")
        for leaf, spine in (("rack1", "spine1"), ("rack2", "spine2")):
            asyncio.run(status.switches(record).set_cable(leaf, spine, False))
        eventually(lambda: [spine.phase for spine in cluster_status(lab).spines] == ["out", "out"])
        assert_all_keys_served(lab, fill(lab, 500))
        lab.up()
        assert [spine.phase for spine in cluster_status(lab).spines] == ["serving", "serving"]


def health_of(lab, name):
    return prometheus.fetch(lab.node(name)["metrics"], "/health")


def test_adding_servers_cures_full_stores_and_holds_down_no_hot_key(tmp_path):
    limits = "maxmemory: 3mb\ndurability: everysec\n"
    with labs.running(tmp_path, SMALL + limits) as lab, lab.client(timeout=60) as client:
        hot = {b"hot:%d" % n: b"v" for n in range(12)}
        client.mset(hot)
        values = {}
        with pytest.raises(StoreError, match="maxmemory"):
            while True:
                client.set(key := b"stored:%d" % len(values), value := os.urandom(4000))
                values[key] = value
        # Redis frees its buffers when it is idle, so only a lower limit keeps it full.
        limits = limits.replace("3mb", "2500kb")
        lab.up(topology=SMALL + limits)
        eventually(lambda: sum("maxmemory" in concern for concern in cluster_status(lab).concerns) == 2)
        assert health_of(lab, "shim-rack1-s1")[0] == 503
        lab.heat(client, *hot)

        lab.up(topology=GROWN + limits)
        assert_all_keys_served(lab, values)
        assert lab.total("agent", "evicted_migration") > 0
        for agent in ("agent-spine1", "agent-spine2", "agent-rack1", "agent-rack2"):
            assert not any(lab.call(agent, "admission_status", digest_of(key)).held_down for key in hot)
        eventually(lambda: not cluster_status(lab).concerns)
        client.mset(dict.fromkeys(map(str, range(20)), "there is room again"))


def test_a_store_that_becomes_a_replica_leaves_the_switches_and_is_named(tmp_path):
    with (
        labs.running(tmp_path, labs.TINY) as lab,
        lab.client(timeout=60) as client,
        stores.redis_server() as (master, _),
    ):
        client.set("k", "ours")
        eventually(lambda: client.mget(["k"] * 50) and lab.holders(b"k"))
        redis.Redis(*master).set("k", "the master's")
        redis.Redis(*master).config_set("repl-diskless-sync-delay", 0)
        lab.stores()[0].replicaof(*master)
        eventually(
            lambda: any(
                "rack-s1: Redis is a read-only replica" in text for text in cluster_status(lab).concerns
            )
        )
        assert health_of(lab, "shim-rack-s1")[0] == 503
        assert "read-only replica" in lab.run("lab", "status", status=1).stdout
        eventually(lambda: client.mget(["k"] * 50) == [b"the master's"] * 50)


def state_file(lab):
    return lab.folder / ".distcache/lab/data/1/controller.json"


def test_a_controller_without_its_state_learns_where_the_keys_lie(tmp_path):
    with labs.running(tmp_path) as lab:
        values, before_growth = fill(lab, 1000), state_file(lab).read_bytes()
        assert_all_keys_served(lab.up(topology=GROWN), values)

        # From the daemons, under load.
        with load(lab):
            lab.kill("controller")
            state_file(lab).unlink()
            assert_all_keys_served(lab.up(), values)

        # A backup from before the growth is refused, and moves no key.
        lab.kill("controller")
        state_file(lab).write_bytes(before_growth)
        with subprocess.Popen([*labs.COMMAND, "lab", "up"], cwd=tmp_path, stderr=subprocess.DEVNULL) as up:
            try:
                eventually(
                    lambda: any("state is out of date" in text for text in cluster_status(lab).concerns), 60
                )
                with lab.client(timeout=60) as client:
                    assert client.mget(values) == list(values.values())
            finally:
                up.terminate()

        # From the keys alone, when no daemon remembers anything.
        lab.run("lab", "down")
        state_file(lab).unlink()
        assert_all_keys_served(lab.up("--port", "0", topology=GROWN), values)
