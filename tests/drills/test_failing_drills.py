"""Drills that fail, are interrupted or are refused."""

import itertools
import json
import re
import signal
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import junitparser
import psutil
import pytest
from typer.testing import CliRunner

from distcache.cli import app
from distcache.clients.workloads import values
from distcache.clients.workloads.paced import PREFIX, VALUE_BYTES
from distcache.core.errors import SetupError, UnavailableError
from distcache.drills import checks, context, local, runner, timeline
from distcache.drills.schedule import Schedule
from distcache.lab import launcher, status
from support import labs
from support.labs import eventually

pytestmark = pytest.mark.lab

THREE_FAULTS = """
version: 1
faults:
  - kind: power
    victim: spine1
    duration: 5m
    along_with: [{kind: full, victim: rack1-s1}, {kind: freeze, victim: shim/rack2-s1}]
"""
# Its writes fail at once.
FULL_STORE = "version: 1\nfaults: [{kind: full, victim: $server, during: [writes-fail]}]\n"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with labs.running(tmp_path_factory.mktemp("failing")) as running:
        yield running


@pytest.fixture
def failing(lab, monkeypatch):
    """Return a function that runs a scenario, expects it to fail, and returns its summary.

    `before` is a coroutine function that gets the drill's context before the first fault.
    """

    def run(scenario, before=None, *flags):
        play = Schedule.play

        async def after_that(self, *arguments):
            await before(self._context)
            await play(self, *arguments)

        monkeypatch.chdir(lab.folder)
        monkeypatch.delenv("DISTCACHE_LAB", raising=False)
        monkeypatch.setattr(runner, "BASELINE_SECONDS", 0)
        if before is not None:
            monkeypatch.setattr(Schedule, "play", after_that)
        Path("trial.yaml").write_text(scenario)
        result = CliRunner().invoke(app, ["drill", "trial.yaml", "--json", *flags], catch_exceptions=False)
        summary = json.loads(result.stdout)
        assert result.exit_code == 1 and not summary["passed"]
        assert "Drill trial: FAILED" in Path(summary["plot"]).read_text()
        assert_restored(lab)
        return summary

    return run


def scenario(*faults):
    return f"version: 1\nfaults: [{', '.join(faults)}]\n"


HARMLESS = "{kind: delay, victim: rack1/spine1, delay: 1us, duration: 0"


def start_drill(lab, name):
    command = [*labs.COMMAND, "drill", name, "--slack", "10", "--json", "--dir", ".distcache/lab"]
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
    assert failing(scenario(HARMLESS + "}"), tamper)["failures"] == [
        "stale reads: 1",
        "lost writes: 1",
        "wrong values: 2",
    ]


@pytest.mark.parametrize(
    "objective",
    [
        "recovery: 1us",
        "detection: 1us",
        "error_rate: 0.001%",
        "failed_requests: 0",
        "p99: 1us",
        "throughput: 99999",
    ],
)
def test_each_objective_can_fail_the_run(lab, failing, objective):
    text = FULL_STORE.replace("writes-fail", "detected") if "detection" in objective else FULL_STORE
    summary = failing(f"{text}objectives: {{{objective}}}", None, "--junit", "result.xml")
    name, (judged,), (failure,) = objective.partition(":")[0], summary["objectives"], summary["failures"]
    assert (judged["name"], judged["met"]) == (name, False) and judged["measured"] > 0
    assert failure.startswith(f"the objective `{name}` is not met: ")
    (suite,) = junitparser.JUnitXml.fromfile("result.xml")
    assert [case.name for case in suite if not case.is_passed] == ["the drill passes", name]


def test_objectives_measure_the_users_workload_alone(failing):
    text = scenario("{kind: delay, victim: edge-c1/edge, delay: 30ms, duration: 1s}")
    text += "workload: {rate: 50, keys: 20, zipf: 0, writes: 50%, value_bytes: 3000}\n"
    text += "objectives: {p99: 29ms, throughput: 60}"
    p99, throughput = failing(text)["objectives"]
    assert (p99["met"], throughput["met"]) == (False, False)


def test_a_step_that_is_late_fails_the_drill_which_goes_on(failing):
    summary = failing(scenario(HARMLESS + ", during: [{check: writes, within: 1us, name: writes resume}]}"))
    assert summary["missed_targets"] == ["writes resume"] and summary["recovery_seconds"] is not None
    assert re.fullmatch(
        r"writes resume took .* s after the delay, and may take 1e-06 s", *summary["failures"]
    )


def test_a_recovery_counts_from_the_fault_if_the_cluster_should_have_survived_it(failing):
    """With both spines gone, nothing is served until the healing. Timed from that, it would look quick."""
    summary = failing(
        scenario("{kind: link, victim: [edge/spine1, edge/spine2], duration: 2s}")
        + "objectives: {recovery: 2s}"
    )
    assert summary["objectives"][0]["measured"] > 2 and len(summary["failures"]) == 1


def test_a_broken_guarantee_and_a_crash_each_fail_the_drill(lab, failing):
    async def crash(_):
        crashing = psutil.Process(lab.node("store-rack1-s1")["pid"])
        crashing.kill()
        eventually(lambda: crashing not in labs.working_in(lab.folder))
        raise UnavailableError("that will do")

    assert failing(FULL_STORE.replace("[writes-fail]", "[no-failures, writes-fail]"))["failures"] == [
        "a guarantee is broken: no request fails, for every hot key"
    ]
    log = lab.up().folder / ".distcache/lab/logs/store-rack1-s1.log"
    assert failing(FULL_STORE, crash)["failures"] == [
        "that will do",
        f"store-rack1-s1 has died by itself; see {log}",
    ]


def test_a_throughput_that_never_comes_back_ends_the_drill(failing, monkeypatch):
    throughput = checks.CHECKS["throughput"]

    async def hurried(step):
        monkeypatch.setattr(context, "LIMIT_SECONDS", 0.2)
        await throughput.run(step)

    monkeypatch.setitem(checks.CHECKS, "throughput", replace(throughput, run=hurried))
    monkeypatch.setattr(timeline.Timeline, "rate", lambda self, seconds: 1000 if seconds > 1 else 500)
    summary = failing(scenario(HARMLESS + ", during: [{check: throughput, within: 100ms}]}"))
    assert summary["failures"] == ["not within 0.2 s of the delay: throughput is back"]
    assert [(timing["seconds"], timing["met"]) for timing in summary["timings"]] == [(None, False)]


def test_requests_that_fail_after_the_last_fault_fail_the_drill(failing, monkeypatch):
    async def refuse(key):
        raise UnavailableError("no answer")

    async def leave_a_key_unreadable(self, *arguments, play=Schedule.play):
        await play(self, *arguments)
        monkeypatch.setattr(self._context.workload.hot[0].reader, "get", refuse)

    monkeypatch.setattr(Schedule, "play", leave_a_key_unreadable)
    summary = failing(scenario(HARMLESS + ", during: [no-failures]}"))
    unverified, broken = summary["failures"]
    assert "no answer" in summary["errors"]
    assert unverified.startswith("the writes could not be verified: 1 hot keys cannot be read")
    assert broken == "a guarantee is broken: no request fails, for every hot key"


def test_a_repair_ends_even_if_the_lab_keeps_changing_its_problem(lab, monkeypatch):
    epochs = itertools.count()

    async def flapping(*_):
        return [f"spine1 has yet to follow epoch {next(epochs)}"]

    monkeypatch.setattr(status, "problems", flapping)
    with pytest.raises(SetupError, match="the lab is not ready: spine1 has yet to follow"):
        launcher.repair(lab.folder / ".distcache/lab", timeout=0.5)


def test_ctrl_c_restores_the_lab_even_if_pressed_again(lab):
    with start_drill(lab, "shim") as drill:
        for cue in ("cannot reach the shim", "healing every fault"):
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
        assert any("is cut" in line for line in drill.stderr)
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
    (lab.folder / "three.yaml").write_text(THREE_FAULTS)
    with start_drill(lab, "three.yaml") as drill:
        assert any("spine1 is out of service" in line for line in drill.stderr)
        drill.kill()
    eventually(lambda: time.sleep(0.2) or not problems(lab), 120)
    for each in lab.stores():
        each.delete(*each.keys(f"{PREFIX}*"))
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


def test_a_victim_that_the_lab_lacks_is_named_by_line_before_any_fault_and_in_the_junit_file(lab):
    (lab.folder / "typo.yaml").write_text(THREE_FAULTS.replace("spine1", "spine11"))
    error = (
        "typo.yaml:5: faults[0].victim: the cluster has no switch or server 'spine11'; did you mean spine1?"
    )
    assert error in lab.run("drill", "typo.yaml", "--junit", "typo.xml", status=1).stderr
    ((case,),) = junitparser.JUnitXml.fromfile(str(lab.folder / "typo.xml"))
    assert case.result[0].message == error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "name a drill"),
        (["[red]\x1b[2J"], "there is no drill '[red]\\x1b[2J'; choose from spine, "),
        (["spine", "--seed", "1"], "--minutes and --seed are for `distcache drill soak`"),
        (["soak", "--minutes", "nan"], "it must be above 0 and at most 720"),
        (["spine", "--out", "topology.yaml"], "cannot keep reports in topology.yaml"),
        (["partition", "--partition", "availability"], "a drill changes no setting"),
        (["spine", "--slack", "0.5"], "--slack is 0.5; it must be from 1 to 1000"),
        (["none.yaml"], "none.yaml"),
        (["spine", "link"], "name one drill at a time"),
        (["compare", "a.json"], "name two reports"),
        (["spines"], "needs at least 3 spines in service, and this cluster has 2"),
    ],
)
def test_bad_input_is_named(lab, arguments, message):
    result = lab.run("drill", *arguments, status=1)
    last = result.stderr.splitlines()[-1]
    assert result.stdout == "" and last.startswith("error: ") and message in last
