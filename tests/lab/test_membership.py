"""Servers, racks and spines that join and leave a running lab, on real processes and under load."""

import subprocess
from contextlib import contextmanager

import pytest
import redis

from support import labs, proxies, stores
from support.lab_changes import GROWN, assert_all_keys_served, cluster_status, fill, load
from support.labs import SMALL, eventually

pytestmark = pytest.mark.lab

ONE_RACK = SMALL.replace("  - {name: rack2, servers: 1}\n", "")
SLOW = "migration_rate: 20\n"


def pids(lab):
    return {node["name"]: node["pid"] for node in lab.status["nodes"]}


@contextmanager
def emptying(lab, topology):
    """Run `lab up` in the background, and yield it once it shows the progress of a migration."""
    (lab.folder / "smaller.yaml").write_text(topology)
    command = [*labs.COMMAND, "lab", "up", "smaller.yaml"]
    with subprocess.Popen(command, cwd=lab.folder, stderr=subprocess.PIPE, text=True) as up:
        try:
            assert any("copying, " in line and "%" in line for line in up.stderr)
            yield up
        finally:
            up.kill()


def test_a_spine_a_rack_and_a_server_join_and_leave_under_load(tmp_path):
    with labs.running(tmp_path) as lab, proxies.proxy(lab.service, "--timeout", "30") as proxy:
        values, first = fill(lab, 2000), pids(lab)
        with load(lab):
            assert_all_keys_served(lab.up(topology=GROWN), values)
            eventually(lambda: lab.call("agent-spine3", "counters")["keys"])
            assert sorted(redis.Redis(*proxy).keys("stored:*")) == sorted(values)
            assert_all_keys_served(lab.up(topology=SMALL), values)
            assert pids(lab) == first and sorted(redis.Redis(*proxy).keys("stored:*")) == sorted(values)
            # These take the ports and addresses that have become free, and a leaf needs another program.
            others = GROWN.replace("rack3", "rack4").replace(
                "edge, clients: 1", "edge, servers: 1, clients: 1"
            )
            assert_all_keys_served(lab.up(topology=others), values)
        assert len(labs.working_in(tmp_path / ".distcache")) == len(set(pids(lab).values()))
        lab.run("lab", "down")
        assert_all_keys_served(lab.up("--port", "0", topology=others), values)


def test_a_removal_can_be_called_off_and_resumes_after_the_lab_was_down(tmp_path):
    with labs.running(tmp_path) as lab:
        values = fill(lab, 1200)
        before = [sorted(store.keys("stored:*")) for store in lab.stores()]
        with load(lab), emptying(lab, ONE_RACK + SLOW) as up:
            assert len(lab.stores()[0].keys("stored:*")) > len(before[0])
            assert_all_keys_served(lab.up(topology=SMALL), values)
            assert up.wait(60) == 1 and "has been given other servers" in up.stderr.read()
        assert [sorted(store.keys("stored:*")) for store in lab.stores()] == before

        with emptying(lab, ONE_RACK + SLOW):
            assert "rack2-s1 is leaving" in lab.run("lab", "status").stdout
        lab.run("lab", "down")
        assert_all_keys_served(lab.up("--port", "0", topology=ONE_RACK), values)
        assert len(lab.stores()) == 1


def test_a_dead_server_is_replaced_by_its_replica_or_given_up(tmp_path):
    def with_store(address):
        return SMALL.replace("rack2, servers: 1", f"rack2, servers: [{{store: 'redis://{address}'}}]")

    with labs.running(tmp_path) as lab, lab.client(timeout=60) as client, stores.redis_server() as (empty, _):
        values = fill(lab, 400)
        survivors = set(lab.stores()[0].keys("stored:*"))
        hot = next(key for key in values if key not in survivors)
        (tmp_path / "other.yaml").write_text(with_store(empty))
        refusal = lab.run("lab", "up", "other.yaml", status=1).stderr
        assert "the new store of rack2-s1 is empty, so 50% of the keys would be lost" in refusal
        assert "has no server typo" in lab.run("lab", "up", "--give-up", "typo", status=1).stderr
        assert "must lack that server" in lab.run("lab", "up", "--give-up", "rack1-s1", status=1).stderr

        with stores.redis_server() as (address, _):
            replica = redis.Redis(*address)
            lab.stores()[1].config_set("repl-diskless-sync-delay", 0)
            replica.replicaof(*lab.node("store-rack2-s1")["address"].split(":"))
            eventually(lambda: replica.exists(hot))
            lab.kill("store-rack2-s1")
            replica.replicaof("NO", "ONE")
            lab.up(topology=with_store(address))
            assert client.mget(values) == list(values.values())
            lab.heat(client, hot)
            lab.kill("shim-rack2-s1")

        (tmp_path / "other.yaml").write_text(ONE_RACK)
        assert "with it 50% of the keys" in lab.run("lab", "up", "other.yaml", "--give-up", "rack2-s1").stderr
        assert client.mget(values) == [value if key in survivors else None for key, value in values.items()]
        client.set(hot, "again")
        assert client.mget([hot] * 100) == [b"again"] * 100 and not cluster_status(lab).concerns
