"""Every drill, run as a user would, on labs that hold the user's own keys."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

import pytest

from distcache.core.protocol import wire
from distcache.lab import status
from distcache.lab.record import LabRecord
from support import labs
from support.labs import SMALL, distcache

pytestmark = pytest.mark.lab

NETWORK = ["spine", "spines", "silent-spine", "storage-leaf", "client-leaf", "link", "partition"]
DAEMONS = ["driver", "agent", "shim", "store", "controller", "all-controllers"]
EXAMPLES = {
    path.stem: path for path in sorted((Path(__file__).parents[2] / "examples/drills").glob("*.yaml"))
}
# The tests share their machine, and judge no speed.
SLACK = ("--slack", "10")
USERS = {b"user:%d" % n: os.urandom(20) for n in range(50)} | {b"distcache-drill:0": b"the user's too"}


@pytest.fixture(scope="module")
def two_labs(tmp_path_factory):
    with ExitStack() as stack:
        found = [
            stack.enter_context(labs.running(tmp_path_factory.mktemp("drills"), *shape))
            for shape in ([SMALL.replace("spines: 2", "spines: 3")], [SMALL, "--controllers", "3"])
        ]
        for lab in found:
            with lab.client(timeout=60) as client:
                for key, value in USERS.items():
                    client.set(key, value)
        yield found


@pytest.fixture(scope="module")
def runs(two_labs):
    """Drills mostly wait, so the two labs work through theirs side by side."""

    def drill(lab, name):
        result = lab.run("drill", EXAMPLES.get(name, name), *SLACK, "--json", "--out", lab.folder / "reports")
        return json.loads(result.stdout), result.stderr

    shares = (NETWORK + list(EXAMPLES)[:3], DAEMONS + list(EXAMPLES)[3:])
    queues = [ThreadPoolExecutor(1) for _ in two_labs]
    yield {
        name: queue.submit(drill, lab, name)
        for lab, queue, names in zip(two_labs, queues, shares, strict=True)
        for name in names
    }
    for queue in queues:
        queue.shutdown(cancel_futures=True)


def test_the_list_names_every_drill():
    names = [*NETWORK, *DAEMONS[:4], "store-failover", *DAEMONS[4:]]
    assert json.loads(distcache("drill", "--list", "--json").stdout) == names
    rows = distcache("drill", "--list").stdout.splitlines()[2:]
    assert [row.split()[0] for row in rows] == names


@pytest.mark.parametrize("name", NETWORK + DAEMONS + list(EXAMPLES))
def test_the_drill_passes_and_leaves_a_report(runs, name):
    summary, timeline = runs[name].result()
    assert (summary["passed"], summary["stale_reads"], summary["lost_writes"]) == (True, 0, 0)
    assert summary["recovery_seconds"] > 0 and summary["detection_seconds"] is not None
    assert summary["reads"] > 100 and summary["writes"] > 100

    report = json.loads(Path(summary.pop("report")).read_text())
    words = " ".join(ElementTree.parse(summary.pop("plot")).getroot().itertext())
    assert f"Drill {name}: passed" in words
    assert name in Path(summary.pop("page")).read_text()
    assert report["version"] == 1 and summary.items() <= report.items()
    assert {"fault", "repair"} <= {event["source"] for event in report["events"]}
    assert all(event["text"] in timeline for event in report["events"])
    assert all(any(sample[kind] for sample in report["samples"]) for kind in ("spine_hits", "leaf_hits"))


@pytest.mark.parametrize(
    ("name", "targets"),
    [("spine", {"writes resume": 2, "throughput is back": 5}), ("controller", {"a new leader stands": 5})],
)
def test_time_targets_are_reported(runs, name, targets):
    timings = runs[name].result()[0]["timings"]
    assert {timing["what"]: timing["target"] / 10 for timing in timings if timing["target"]} == targets


def test_faults_overlap_and_repeat_as_their_scenario_says(runs):
    shim, spine = runs["spine-during-a-restart"].result()[0]["outages"]
    assert shim["began"] < spine["began"] < shim["healed"] < spine["healed"]
    assert shim["healed"] - shim["began"] >= 5 and shim["recovered"] > shim["healed"]
    assert spine["began"] < spine["detected"] and spine["began"] < spine["recovered"]
    first, second = (one for one in runs["maintenance"].result()[0]["outages"] if one["name"] == "the drain")
    assert first["faults"] == second["faults"] and second["began"] > first["healed"]


def test_a_trace_is_sent_and_its_latency_is_measured(runs):
    summary, timeline = runs["store-trouble"].result()
    assert (
        summary["workload"].startswith("shop.csv at 300 requests a second") and "keys of shop.csv" in timeline
    )
    assert {one["name"]: one["met"] for one in summary["objectives"]}.keys() == {
        "recovery",
        "error_rate",
        "p99",
    }


def test_no_request_fails_while_every_controller_is_down(runs):
    summary, _ = runs["all-controllers"].result()
    assert (summary["cluster"]["controllers"], summary["failed_requests"]) == (3, 0)


def test_afterwards_the_labs_are_healthy_and_hold_the_users_keys_alone(two_labs, runs):
    for run in runs.values():
        run.result()
    for lab in two_labs:
        # A store that a drill has filled is reported for ten seconds more.
        record = LabRecord.require(lab.folder / ".distcache/lab")
        labs.eventually(lambda record=record: status.report(record)["healthy"], 60)
        assert json.loads(lab.run("lab", "status", "--json").stdout)["healthy"]
        with lab.client(timeout=60) as client:
            assert client.mget(USERS) == list(USERS.values())
        stored = [key for store in lab.stores() for key in store.scan_iter()]
        assert sorted(key for key in stored if not key.startswith(wire.RESERVED_PREFIX)) == sorted(USERS)
        assert [store.config_get("maxmemory") for store in lab.stores()] == [{"maxmemory": "0"}] * 2


def test_a_lab_of_its_own_shows_what_availability_costs_and_is_removed(tmp_path):
    """Here switches really do return stale values, so this also shows that the checker sees them."""
    (scratch := tmp_path / "tmp").mkdir()
    arguments = ("drill", "partition", "--partition", "availability", *SLACK, "--json")
    summary = json.loads(distcache(*arguments, cwd=tmp_path, env={"TMPDIR": str(scratch)}).stdout)
    assert summary["passed"] and summary["permitted_stale_reads"] > 0
    assert (summary["stale_reads"], summary["lost_writes"]) == (0, 0)
    assert (tmp_path / summary["report"]).exists()
    assert not labs.working_in(tmp_path) and not list(scratch.iterdir())
