"""Changes one running cluster over SSH, under a checked load. The tests build on each other, in order.

A test makes its change inside `with cluster.loaded() as load`. That block fails on a wrong value or a lost
write, and afterwards `load` says which requests have failed and which services have restarted.
"""

import copy
import json
import shlex
import time
from contextlib import contextmanager
from dataclasses import dataclass, field

import pytest

from distcache.control.state import State
from distcache.core.protocol.keys import digest_of, server_bucket
from support import histories
from support import machines as virtual
from support.labs import eventually

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(900)]

FILE = "fabric.yaml"
SPINES, LEAF, SERVER, CLIENT, SECOND, THIRD, FOURTH = (f"10.213.0.{number}" for number in range(1, 8))
PYTHON = "/opt/distcache/current/bin/python"
KEYS = 2000
# It writes the keys, or prints how many have their value.
KEPT = f"""
import sys, distcache
with distcache.Client("198.18.0.1:7890", timeout=30) as client:
    keys = [b"kept:%d" % number for number in range({KEYS})]
    for key in keys if sys.argv[1] == "write" else ():
        client.set(key, key)
    print(sum(key == value for key, value in zip(keys, client.mget(keys))))
"""
# The store of db2 is the test's own. It acknowledges a write only once its replica has it.
REDIS = "redis-server --daemonize yes --dir /tmp --save '' --protected-mode no --repl-diskless-sync-delay 0"


def host(name, machine, leaf_interface, **more):
    return {"name": name, "ssh": machine, "interface": "data", "leaf_interface": leaf_interface, **more}


def uplinks(leaf_prefix, spine_prefix):
    return [
        {"spine": f"spine{n}", "leaf_interface": f"{leaf_prefix}{n}", "spine_interface": f"{spine_prefix}{n}"}
        for n in (1, 2)
    ]


FIRST = {
    "version": 1,
    "deploy": {"backend": "software", "ssh_config": "config", "secrets": "secrets"},
    "migration_rate": 100,
    "spines": [{"name": "spine1", "ssh": SPINES}, {"name": "spine2", "ssh": SPINES}],
    "leaves": [
        {
            "name": "leaf",
            "ssh": LEAF,
            "uplinks": uplinks("up", "down"),
            "servers": [
                host("db1", SERVER, "to-server"),
                host("db2", SECOND, "to-second", store="redis://127.0.0.1:6379?wait_for_replicas=1"),
            ],
            "clients": [host("app", CLIENT, "to-client")],
        }
    ],
    "controllers": [{"ssh": LEAF}, {"ssh": SERVER}, {"ssh": SECOND}],
}


@dataclass
class Load:
    """What happened during one `Cluster.loaded` block."""

    failed: list[histories.Request] = field(default_factory=list)
    # The services that ran before and after, under another process.
    restarted: set[str] = field(default_factory=set)


class Cluster:
    """The machines, the file as it was last written, and all requests so far."""

    def __init__(self, machines):
        self.machines = machines
        self.document = None
        self.history = histories.History()

    def edited(self):
        return copy.deepcopy(self.document)

    def write(self, document):
        self.document = copy.deepcopy(document)
        (self.machines.folder / FILE).write_text(json.dumps(document))

    def deploy(self, *options, status=0):
        """Run `deploy`, and return its JSON with its standard error."""
        start = time.monotonic()
        done = self.machines.run("deploy", FILE, "--json", *options, status=status)
        print(f"deploy {shlex.join(options)} took {time.monotonic() - start:.0f} s:\n{done.stderr}")
        return {**json.loads(done.stdout), "stderr": done.stderr}

    def status(self):
        return json.loads(self.machines.start("status", FILE, "--json").communicate(timeout=120)[0])

    def pids(self):
        return {(s["machine"], s["name"]): s["pid"] for s in self.status()["services"] if s["pid"]}

    def state(self, *names):
        """Return the newest state of the controllers on these machines."""
        texts = (
            self.machines.ssh(n, "cat /var/lib/distcache/controller-*/state.json", False).stdout
            for n in names
        )
        fields = max((json.loads(text) for text in texts if text), key=lambda found: found["epoch"])
        return State.decode({name: value for name, value in fields.items() if name != "version"})

    def kept(self, action="read"):
        return int(self.machines.ssh("client", f"{PYTHON} -c {shlex.quote(KEPT)} {action}").stdout)

    @contextmanager
    def loaded(self):
        before, load = self.pids(), Load()
        program = f"{PYTHON} /tmp/load.py client 198.18.0.1:7890 load{len(self.history.requests)}-"
        with histories.recording(self.machines.ssh_command("client", program)) as history:
            yield load
        self.history.requests += history.requests
        load.failed = history.failed
        load.restarted = {key[1] for key, pid in self.pids().items() if before.get(key, pid) != pid}
        print(f"{len(load.failed)} of {len(history.requests)} requests failed; restarted: {load.restarted}")
        assert self.history.violations() == {}
        assert len(history.requests) > 600 and history.hits[0] > 0
        assert self.kept() == KEYS


def names(nodes):
    return {node["name"] for node in nodes}


def given_out(state):
    """Return every address, port and MAC in a controller's topology, by its owner."""
    layout = state.topology
    found = {node.name: node for node in (*layout.switches, *layout.servers, *layout.clients)}
    return found | {(cable.leaf, cable.spine): cable for cable in layout.cables}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with virtual.testbed(tmp_path_factory.mktemp("changes")) as machines:
        for name in ("second", "third", "fourth"):
            machines.add(name, "systemd")
        for name in ("second", "third"):
            machines.cable("leaf", f"to-{name}", name, "data")
        # The second rack's switch shares the spines' machine.
        machines.cable("spines", "to-fourth", "fourth", "data")
        for number in (1, 2):
            machines.cable("spines", f"rack-up{number}", "spines", f"rack-down{number}")
        for switch, program in (("spine1", "spine"), ("spine2", "spine"), ("rack", "storage_leaf")):
            machines.precompile("spines", switch, program)
        machines.precompile("leaf", "leaf", "leaf")
        machines.ssh("second", REDIS)
        machines.ssh("third", f"{REDIS} --replicaof {SECOND} 6379")
        machines.ssh("client", f"printf %s {shlex.quote(histories.PROGRAM.read_text())} >/tmp/load.py")
        made = Cluster(machines)
        made.write(FIRST)
        made.deploy()
        assert made.kept("write") == KEYS
        made.first_state = made.state("leaf", "server", "second")
        yield made
        # pytest shows this if a test has failed.
        print(machines.start("logs", FILE, "--lines", 40).communicate(timeout=120)[0])


def test_a_second_run_has_nothing_to_do_and_a_third_repairs(cluster):
    assert "Nothing to do" in cluster.machines.run("deploy", FILE).stdout
    cluster.machines.ssh("server", "systemctl stop distcache-shim-db1; rm /etc/distcache/peers")
    assert cluster.deploy()["changed"][SERVER] == ["Write /etc/distcache/peers", "Start shim-db1"]
    status = cluster.status()
    assert (status["healthy"], status["mechanism"], status["cache_size"]) == (True, "distcache", 256)
    assert {"leaf", "db1", "controller"} < status["releases"].keys()


def test_it_grows_by_a_server_and_a_rack(cluster):
    """The new nodes come first in the file, where defaults by position would renumber all others."""
    grown = cluster.edited()
    grown["leaves"][0]["servers"].insert(0, host("db3", THIRD, "to-third"))
    rack = {"name": "rack", "ssh": SPINES, "uplinks": uplinks("rack-up", "rack-down")}
    grown["leaves"].insert(0, {**rack, "servers": [host("db4", FOURTH, "to-fourth")]})
    grown["controllers"] = [{"name": "controller2", "ssh": SERVER}]

    with cluster.loaded() as load:
        cluster.write(grown)
        report = cluster.deploy()

    plan, state = report["plan"], cluster.state("server")
    assert names(plan["added"]) == {"rack", "db3", "db4"}
    assert names(plan["removed"]) == {"controller1", "controller3"}
    assert sum(move["share"] for move in plan["moves"]) == 0.5 and "Moving keys" in report["stderr"]
    assert load.failed == [] and load.restarted == set(plan["restarted"]) == {"controller-controller2"}
    assert given_out(state).items() > given_out(cluster.first_state).items()
    assert state.cluster == cluster.first_state.cluster and len(set(state.server_buckets)) == 4


def test_it_goes_back_to_its_first_file_across_an_interruption(cluster):
    """It is another operator who does it, whose secrets were copied before there was a record."""
    (cluster.machines.folder / "secrets/deployed.json").unlink()
    with cluster.loaded() as load:
        cluster.write(FIRST)
        process = cluster.machines.start("deploy", FILE)
        assert any("Moving keys" in line for line in process.stderr)
        process.terminate()
        plan, stderr = process.communicate()
        assert "Remove:   server db4" in plan and "25.0% of the keys, from db4" in plan
        assert "interrupted" in stderr
        assert names(cluster.deploy()["plan"]["removed"]) == {"rack", "db3", "db4"}

    assert load.failed == [] and load.restarted == {"controller-controller2"}
    assert cluster.state("leaf", "server", "second").topology == cluster.first_state.topology
    for name, server in (("third", "db3"), ("fourth", "db4")):
        left = cluster.machines.ssh(
            name, "ls -d /opt/distcache /etc/distcache /var/lib/distcache/store-*", False
        )
        assert left.stdout.split() == [f"/var/lib/distcache/store-{server}"]
    assert "rack" not in cluster.machines.ssh("spines", "/opt/distcache/bin/service status").stdout


def test_it_loses_a_machine_for_good_and_has_it_replaced(cluster):
    """The machine has a server, its store and one of the three controllers."""
    machines, owners = cluster.machines, cluster.state("leaf", "server", "second").server_buckets
    with cluster.loaded() as load:
        machines.destroy("second")
        cluster.write({**FIRST, "cache_size": 128})
        assert f"--skip {SECOND}" in cluster.deploy(status=1)["stderr"]
        assert cluster.deploy("--skip", "db2")["plan"]["settings"] == ["cache_size from 256 to 128"]
        assert cluster.state("leaf", "server").topology.cache_size == 128

        replaced = cluster.edited()
        replaced["controllers"][2] = {"ssh": THIRD}
        replaced["leaves"][0]["servers"][1] = host("db2", THIRD, "to-third")
        cluster.write(replaced)
        assert "50.0% of the keys would be lost" in cluster.deploy(status=1)["stderr"]
        assert "pass --yes" in cluster.deploy("--give-up", "db2", status=1)["stderr"]

        replaced["leaves"][0]["servers"][1]["store"] = "redis://127.0.0.1:6379"
        cluster.write(replaced)
        assert "is still a replica" in cluster.deploy(status=1)["stderr"]
        machines.ssh("third", "test ! -e /opt/distcache && redis-cli replicaof no one")
        plan = cluster.deploy()["plan"]
        back = time.monotonic()

    assert names(plan["replaced"]) == {"db2", "controller3"} and plan["losses"] == []
    assert {owners[server_bucket(digest_of(f"load:{r.key}".encode()))] for r in load.failed} == {"db2"}
    assert max(request.start for request in load.failed) < back
    assert load.restarted == {f"{role}-controller{n}" for role in ("controller", "etcd") for n in (1, 2)}
    eventually(lambda: cluster.status()["healthy"])


def test_it_rotates_its_authority(cluster):
    before = (cluster.machines.folder / "secrets/ca.crt").read_text()
    with cluster.loaded() as load:
        cluster.machines.run("rotate", FILE, "--authority")
    assert load.failed == [] and all(name.startswith("etcd-") for name in load.restarted)
    trusted = cluster.machines.ssh("server", "cat /etc/distcache/private/shim-db1/ca.crt").stdout
    assert trusted == (cluster.machines.folder / "secrets/ca.crt").read_text() != before
    assert cluster.status()["healthy"]


def test_it_is_restored_from_a_backup(cluster):
    machines = cluster.machines
    with cluster.loaded() as load:
        saved = json.loads(machines.run("backup", "saved", "--on", FILE, "--json").stdout)
    assert load.failed == [] and saved["keys"] > KEYS and saved["controller_state"]
    machines.ssh("third", "redis-cli flushall")
    assert eventually(lambda: cluster.kept() < 0.6 * KEYS)
    assert "has keys already" in machines.run("restore", "saved", "--on", FILE, status=1).stderr
    machines.run("restore", "saved", "--on", FILE, "--yes")
    assert cluster.kept() == KEYS


def test_services_under_supervisor_start_at_boot(cluster):
    """The empty /etc/init.d/rc makes the machine one that boots by init scripts."""
    ssh, before = cluster.machines.ssh, cluster.pids()
    ssh("client", "install /dev/null /etc/init.d/rc; /opt/distcache/bin/boot install")
    ssh("client", "/opt/distcache/bin/service halt")
    assert (CLIENT, "link-app") not in cluster.pids()
    ssh("client", "env -i /etc/rc2.d/S*distcache start; rm /etc/init.d/rc")
    eventually(lambda: cluster.pids().get((CLIENT, "link-app")) not in (None, before[CLIENT, "link-app"]), 60)


def test_a_deployment_names_swapped_uplinks(cluster):
    swapped = cluster.edited()
    first, second = swapped["leaves"][0]["uplinks"]
    first["leaf_interface"], second["leaf_interface"] = second["leaf_interface"], first["leaf_interface"]
    cluster.write(swapped)
    one, other = cluster.first_state.topology.cables
    named = f"port {one.port} of leaf is cabled to port {other.spine_port} of spine2, and should be to"
    assert named in cluster.deploy(status=1)["stderr"]
    assert not cluster.status()["healthy"]
