"""The virtual switches of examples/testbed.yaml, and the faults in them. The tests share one lab."""

import json
from contextlib import contextmanager
from pathlib import Path

import pytest

from distcache.core.protocol.messages import ProbePath
from distcache.drills.faults.in_lab import LabInjector
from distcache.drills.faults.model import Fault, Kind
from distcache.lab.record import LabRecord
from support import labs
from support.labs import eventually

pytestmark = pytest.mark.lab

VIRTUAL = (Path(__file__).parents[2] / "examples/testbed.yaml").read_text()
REAL = "".join(line for line in VIRTUAL.splitlines(keepends=True) if not line.startswith("  virtual:"))
USERS = {b"user:%d" % n: b"%d" % n for n in range(30)}


@pytest.fixture(scope="module")
def testbed(tmp_path_factory):
    """The lab has had its keys since before it had virtual switches."""
    with labs.running(tmp_path_factory.mktemp("testbed"), REAL) as lab:
        with lab.client(timeout=60) as client:
            for key, value in USERS.items():
                client.set(key, value)
        lab.run("lab", "down")
        lab.up("--port", "0", topology=VIRTUAL)
        eventually(lambda: not lab.call("controller", "status").migrations, 60)
        yield lab


@contextmanager
def held(lab, *fields):
    injection = LabInjector(LabRecord.require(lab.folder / ".distcache/lab")).prepare(Fault(*fields))
    try:
        injection.start()
        yield
    finally:
        injection.end()


def assert_links(lab, losing, down):
    """Wait until just the `losing` links lose probes, and the leaves' agents report just those in `down`."""

    def seen():
        lost, reported = set(), set()
        for rack, server in (("rack1", "server"), ("rack2", "server-2")):
            counts = lab.call(f"shim-{server}", "probe", [ProbePath(node) for node in range(3)])
            lost |= {f"{rack}/spine{node + 1}" for node, count in enumerate(counts) if not count}
        for leaf in ("rack1", "rack2", "edge"):
            reported |= {f"{leaf}/spine{n + 1}" for n in lab.call(f"agent-{leaf}", "health").down_uplinks}
        return lost, reported

    eventually(lambda: seen() == (set(losing.split()), set(down.split())))


def test_a_stopped_lab_that_gains_virtual_switches_moves_its_keys_into_their_racks(testbed):
    with testbed.client(timeout=60) as client:
        assert client.mget(list(USERS)) == list(USERS.values())
    stored = [store.keys("user:*") for store in testbed.stores()]
    assert all(stored) and sorted(key for keys in stored for key in keys) == sorted(USERS)


def test_a_hot_key_is_in_one_virtual_switch_of_each_layer(testbed):
    with testbed.client(timeout=60) as client:

        def is_in_both_layers():
            assert client.mget(list(USERS) * 5) == list(USERS.values()) * 5
            return testbed.total("agent", "keys") == 2 * len(USERS)

        eventually(is_in_both_layers)
    spine, rack = testbed.holders(b"user:0")
    assert spine.startswith("spine") and rack.startswith("rack")


@pytest.mark.parametrize("name", ["spine", "spines", "link", "partition", "storage-leaf"])
def test_the_drill_passes(testbed, name):
    # The tests share their machine, and judge no speed.
    summary = json.loads(testbed.run("drill", name, "--slack", "10", "--json").stdout)
    assert (summary["passed"], summary["stale_reads"], summary["lost_writes"]) == (True, 0, 0)
    assert summary["detection_seconds"] is not None


def test_faults_overlap_and_each_spares_the_other_links_on_the_cable(testbed):
    with held(testbed, Kind.BLACKHOLE, "switch", "spine2"):
        assert_links(testbed, losing="rack1/spine2 rack2/spine2", down="")
        with (
            held(testbed, Kind.LINK, "link", "spine2", "rack1"),
            held(testbed, Kind.LINK, "link", "edge", "spine3"),
        ):
            assert_links(testbed, losing="rack1/spine2 rack2/spine2", down="rack1/spine2 edge/spine3")
        assert_links(testbed, losing="rack1/spine2 rack2/spine2", down="")
    with held(testbed, Kind.LINK, "link", "rack2", "spine1"):
        assert_links(testbed, losing="rack2/spine1", down="rack2/spine1")
    assert_links(testbed, losing="", down="")


def test_without_its_relay_a_chip_serves_on_and_its_agents_say_what_is_missing(testbed):
    testbed.up().kill("relay-leaves")
    eventually(lambda: "it finds no new hot keys" in testbed.call("agent-rack2", "health").warning)
    with testbed.client(timeout=60) as client:
        client.set(b"new", b"value")
        assert client.get(b"new") == b"value"
        testbed.up().heat(client, b"new")


def test_the_driver_under_the_virtual_leaves_can_die_and_return(testbed):
    with testbed.client(timeout=60) as client:
        with held(testbed, Kind.KILL, "driver", "leaves"):
            eventually(lambda: testbed.call("agent-rack1", "health").problem)
            assert client.mget(list(USERS)) == list(USERS.values())
        testbed.up().heat(client, b"user:0")


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("kill driver/spine1", "driver/spines is that of its whole chip"),
        ("delay rack1/spine1", "cannot lose or delay frames"),
        ("link rack2/server-2", "all virtual racks share that cable"),
    ],
)
def test_a_fault_that_would_hit_the_victims_neighbours_is_refused(testbed, fault, reason):
    assert reason in testbed.run("fault", "inject", *fault.split(), status=1).stderr


def test_a_running_lab_refuses_to_lose_its_virtual_switches(testbed):
    (testbed.folder / "real.yaml").write_text(REAL)
    assert "it has 3 virtual spine(s)" in testbed.run("lab", "up", "real.yaml", status=1).stderr
