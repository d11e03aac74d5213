"""Drills that fail, are interrupted or are refused."""

import itertools
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from typer.testing import CliRunner

from distcache.cli import app
from distcache.clients.workloads import values
from distcache.clients.workloads.paced import PREFIX, VALUE_BYTES
from distcache.core.errors import SetupError, UnavailableError
from distcache.drills import catalogue, context, local, network_drills, runner, steps, timeline
from distcache.drills.target import Fault, FaultAction
from distcache.lab import launcher, status
from support import labs
from support.labs import eventually

pytestmark = pytest.mark.lab

KILLED_HALFWAY = """
import os, pathlib, signal
from distcache.drills.target import Fault, FaultAction
from distcache.drills.local import lab_for

with lab_for(pathlib.Path(".distcache/lab"), 1, None, print) as cluster:
    cluster.inject(Fault(FaultAction.EXHAUST, "store", "rack1-s1"))
    cluster.inject(Fault(FaultAction.FREEZE, "shim", "rack2-s1"))
    cluster.inject(Fault(FaultAction.POWER_OFF, "switch", "spine1"))
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with labs.running(tmp_path_factory.mktemp("failing")) as running:
        yield running


@pytest.fixture
def failing(lab, monkeypatch):
    """Return a function that runs a script as a drill, expects it to fail, and returns its summary."""

    def run(script):
        monkeypatch.chdir(lab.folder)
        monkeypatch.delenv("DISTCACHE_LAB", raising=False)
        monkeypatch.setattr(catalogue, "DRILLS", [catalogue.Drill("trial", "", script)])
        monkeypatch.setattr(runner, "BASELINE_SECONDS", 0)
        result = CliRunner().invoke(app, ["drill", "trial", "--json"], catch_exceptions=False)
        summary = json.loads(result.stdout)
        assert result.exit_code == 1 and not summary["passed"]
        assert "Drill trial: FAILED" in Path(summary["plot"]).read_text()
        assert_restored(lab)
        return summary

    return run


def start_drill(lab, name):
    command = [*labs.COMMAND, "drill", name, "--json", "--dir", ".distcache/lab"]
    return subprocess.Popen(
        command, cwd=lab.folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def problems(lab):
    with local.lab_for(lab.folder / ".distcache/lab", 1, None, lambda _: None) as cluster:
        return cluster.problems()


def assert_restored(lab):
    assert problems(lab) == []
    assert not any(store.keys(f"{PREFIX}*") for store in lab.stores())


def test_a_store_that_goes_back_or_invents_fails_the_drill(lab, failing):
    async def tamper(drill):
        for version in (1, 99):
            key = drill.workload.new_key()
            assert await drill.workload.write(key) and await drill.workload.write(key)
            for store in lab.stores():
                store.set(key.name, values.make(key.name, version, VALUE_BYTES), xx=True)
            assert await drill.workload.read(key)

    # The invented value counts twice: as it is read, and as it is stored.
    assert failing(tamper)["failures"] == ["stale reads: 1", "lost writes: 1", "wrong values: 2"]


def test_a_broken_guarantee_a_missing_step_and_a_crash_each_fail_the_drill(lab, failing, monkeypatch):
    async def disappoint(drill):
        crashing = psutil.Process(lab.node("controller")["pid"])
        crashing.send_signal(signal.SIGSEGV)
        eventually(lambda: crashing not in labs.working_in(lab.folder))
        fault = await drill.inject("the freeze", Fault(FaultAction.FREEZE, "agent", "rack1"))
        monkeypatch.setattr(context, "LIMIT_SECONDS", 0.2)
        drill.record_guarantee("pigs fly", False)
        await drill.expect(fault, context.Step("hell freezes", lambda: False, target=0.1))

    summary, log = failing(disappoint), lab.folder / ".distcache/lab/logs/controller.log"
    assert "Segmentation fault" in log.read_text()
    assert summary["failures"] == [
        "not within 0.2 s of the freeze: hell freezes",
        f"controller has died by itself; see {log}",
        "it is not so that pigs fly",
    ]
    assert [(timing["seconds"], timing["met"]) for timing in summary["timings"]] == [(None, False)]


def test_a_throughput_that_never_comes_back_fails_the_spine_drill(failing, monkeypatch):
    expect = context.DrillContext.expect

    async def hurried(self, since, *steps):
        """The steps that are timed from the fault are waiting by then, under the usual limit."""
        if since.name == "the remap":
            monkeypatch.setattr(context, "LIMIT_SECONDS", 0.2)
        await expect(self, since, *steps)

    monkeypatch.setattr(context.DrillContext, "expect", hurried)
    monkeypatch.setattr(timeline.Timeline, "rate", lambda self, seconds: 1000 if seconds > 1 else 500)
    summary = failing(network_drills.spine)
    assert summary["failures"] == ["not within 0.2 s of the remap: throughput is back"]
    assert "throughput is back" in summary["missed_targets"]


def test_requests_that_fail_after_the_script_has_ended_fail_the_drill(failing, monkeypatch):
    async def refuse(key):
        raise UnavailableError("no answer")

    async def leave_a_key_unreadable(drill):
        steps.guarantee_no_failures(drill)
        monkeypatch.setattr(drill.workload.hot[0].reader, "get", refuse)

    unverified, broken = failing(leave_a_key_unreadable)["failures"]
    assert unverified.startswith("the writes could not be verified: 1 hot keys cannot be read")
    assert broken == "it is not so that no request fails"


def test_a_repair_ends_even_if_the_lab_keeps_changing_its_problem(lab, monkeypatch):
    epochs = itertools.count()

    async def flapping(*_):
        return [f"spine1 has yet to follow epoch {next(epochs)}"]

    monkeypatch.setattr(status, "problems", flapping)
    with pytest.raises(SetupError, match="the lab is not ready: spine1 has yet to follow"):
        launcher.repair(lab.folder / ".distcache/lab", timeout=0.5)


def test_ctrl_c_restores_the_lab_even_if_pressed_again(lab):
    with start_drill(lab, "shim") as drill:
        for cue in ("cannot reach the shim", "repairing every fault"):
            assert any(cue in line for line in drill.stderr)
            drill.send_signal(signal.SIGINT)
        out, rest = drill.communicate()
    summary = json.loads(out)
    assert drill.returncode == 130 and "Traceback" not in rest
    assert summary["interrupted"] and summary["failures"] == ["it was interrupted"]
    assert summary["lost_writes"] == 0
    assert_restored(lab)


def test_a_spine_is_not_remapped_until_a_slow_client_leaf_has_followed(lab):
    """The spine is out as soon as it has emptied itself, and reads are still sent to it then."""
    agent, delay = psutil.Process(lab.node("agent-edge")["pid"]), 3.5
    with start_drill(lab, "link") as drill:
        assert any("is pulled" in line for line in drill.stderr)
        agent.suspend()
        try:
            assert any("is out of service" in line for line in drill.stderr)
            time.sleep(delay)
        finally:
            agent.resume()
        summary = json.loads(drill.communicate()[0])
    assert summary["failures"] == []
    assert next(found["seconds"] for found in summary["timings"] if "remapped" in found["what"]) > delay


def test_a_drill_that_is_killed_leaves_the_lab_healthy_and_evicts_nothing(lab):
    store, limit = lab.stores()[0], {"maxmemory": str(2**30), "maxmemory-policy": "allkeys-lru"}
    for name, value in limit.items():
        store.config_set(name, value)
    store.set("the user's", "key")
    killed = subprocess.run([sys.executable, "-c", KILLED_HALFWAY], cwd=lab.folder, check=False)
    assert killed.returncode == -signal.SIGKILL
    eventually(lambda: time.sleep(0.2) or not problems(lab), 120)
    assert limit.items() <= store.config_get("maxmemory*").items()
    assert store.get("the user's") == b"key"


def test_a_short_soak_repairs_its_faults_and_does_not_judge_memory(lab):
    summary = json.loads(lab.run("drill", "soak", "--minutes", "0.001", "--seed", "3", "--json").stdout)
    assert (summary["passed"], summary["seed"], summary["memory_flat"]) == (True, 3, None)
    assert {"switches", "controller", "shim-rack1-s1"} <= {found["process"] for found in summary["memory"]}
    picture = (lab.folder / summary["plot"]).read_text()
    assert "Resident MiB" in picture and "passed, but did not judge memory" in picture
    assert_restored(lab)


def test_a_lab_that_is_not_healthy_is_refused_and_left_as_it_is(lab, monkeypatch):
    monkeypatch.setattr(runner, "HEALTHY_SECONDS", 0)
    lab.up().kill("shim-rack1-s1")
    arguments = ["drill", "spine", "--dir", lab.folder / ".distcache/lab", "--out", lab.folder / "refused"]
    try:
        with pytest.raises(UnavailableError, match=r"not healthy, so no fault is added to it: .*rack1-s1"):
            CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        status = json.loads(lab.run("lab", "status", "--json", status=1).stdout)
        assert [node["name"] for node in status["nodes"] if node["state"] != "up"] == ["shim-rack1-s1"]
        assert not list((lab.folder / "refused").iterdir())
    finally:
        lab.up()


def test_one_drill_at_a_time(lab):
    with local.lab_for(lab.folder / ".distcache/lab", 1, None, lambda _: None):
        assert "another drill is running" in lab.run("drill", "spine", status=1).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "name a drill"),
        (["[red]\x1b[2J"], "there is no drill '[red]\\x1b[2J'; choose from spine, "),
        (["spine", "--seed", "1"], "--minutes and --seed are for `distcache drill soak`"),
        (["soak", "--minutes", "nan"], "it must be above 0 and at most 720"),
        (["spine", "--out", "topology.yaml"], "cannot keep reports in topology.yaml"),
        (["partition", "--partition", "availability"], "a drill changes no setting"),
        (["spines"], "needs at least 3 spines in service, and this cluster has 2"),
    ],
)
def test_bad_input_is_named(lab, arguments, message):
    result = lab.run("drill", *arguments, status=1)
    last = result.stderr.splitlines()[-1]
    assert result.stdout == "" and last.startswith("error: ") and message in last
