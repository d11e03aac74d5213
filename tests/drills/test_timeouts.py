"""Every wait of a drill can fail it. The outages run against a stub cluster that is slow on demand."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

from distcache.clients.workloads.latency import Histogram
from distcache.clients.workloads.paced import PacedWorkload
from distcache.core import topology
from distcache.core.errors import UnavailableError
from distcache.core.protocol.messages import ClusterStatus, Concern, ConcernKind
from distcache.core.runtime import daemon
from distcache.drills import context, deployed_services, objectives
from distcache.drills.context import DrillContext, Moment, StepFailedError
from distcache.drills.faults.model import Fault, Kind
from distcache.drills.report import DrillReport
from distcache.drills.scenarios import reader
from distcache.drills.schedule import Schedule
from distcache.drills.timeline import Timeline
from support.labs import SMALL

KILL = "{kind: kill, victim: shim/rack1-s1, duration: 0}"


def run_script(script, partition="consistency", boot_seconds=0.0, **calls):
    """Run a script, and return the report. A call that is given as `hangs` lasts as long as the script."""
    report, over = DrillReport("trial", "", {}, {}), threading.Event()
    calls = dict.fromkeys(("start", "end", "problems", "crashes"), list) | calls
    calls = {name: (lambda *_: over.wait()) if given == "hangs" else given for name, given in calls.items()}
    cluster = SimpleNamespace(
        topology=topology.parse(f"{SMALL}partition: {partition}"),
        client_leaf="edge",
        controllers={"controller": ""},
        boot_seconds=boot_seconds,
        **{"prepare": lambda fault: SimpleNamespace(**calls), **calls},
    )

    async def run():
        timeline = Timeline(report, SimpleNamespace(event=lambda event: None))
        workload = PacedWorkload("127.0.0.1:9", print)
        with ThreadPoolExecutor() as executor:
            try:
                await script(DrillContext(cluster, report, timeline, daemon.Tasks(), executor, workload, 1.0))
            finally:
                over.set()

    asyncio.run(run())
    return report


def playing(*faults):
    spec = reader.parse(f"version: 1\nfaults: [{', '.join(faults)}]", Path("trial.yaml")).spec
    return lambda drill: Schedule(drill).play(spec.faults, daemon.now())


@pytest.fixture
def short_limit(monkeypatch):
    monkeypatch.setattr(context, "LIMIT_SECONDS", 0.5)


def test_the_limit_counts_from_the_moment_and_a_longer_target_extends_it():
    def refill(seconds, within=None, objective=0):
        async def script(drill):
            drill.longest_objective = objective
            repair = Moment("the repair", daemon.now() - seconds, daemon.now() - seconds)
            await drill.expect(repair, "spine1 has refilled", lambda: True, within)

        return run_script(script)

    assert refill(2).timings[0].seconds >= 2 and refill(159, 300).timings[0].met
    assert refill(159, objective=300).timings[0].seconds >= 159
    with pytest.raises(StepFailedError, match="not within 60 s of the repair: spine1 has refilled"):
        refill(159)


@pytest.mark.usefixtures("short_limit")
@pytest.mark.parametrize(
    "condition", [lambda: asyncio.Event().wait(), lambda: time.sleep(0.6) or True], ids=["no answer", "late"]
)
def test_a_condition_that_does_not_answer_in_time_fails(condition):
    with pytest.raises(StepFailedError, match="of now: it holds"):
        run_script(lambda drill: drill.expect(Moment.now("now"), "it holds", condition))


@pytest.mark.parametrize(
    ("call", "what"),
    [
        ("prepare", "of its turn: the kill is ready"),
        ("start", "of the kill: the fault is injected"),
        ("end", "of the restart: the fault is healed"),
        ("problems", "of the restart: the cluster is healthy"),
    ],
)
def test_each_call_on_the_cluster_has_the_limit_too(monkeypatch, call, what):
    within_limit = DrillContext.within_limit

    async def hurried(self, since, name, *rest):
        monkeypatch.setattr(context, "LIMIT_SECONDS", 0.05 if what.endswith(name) else 60)
        await within_limit(self, since, name, *rest)

    monkeypatch.setattr(DrillContext, "within_limit", hurried)
    with pytest.raises(StepFailedError, match=what):
        run_script(playing(KILL), **{call: "hangs"})


def test_a_healing_may_wait_for_a_switch_to_boot(monkeypatch):
    def end():
        monkeypatch.setattr(context, "LIMIT_SECONDS", 0)

    report = run_script(playing(KILL), end=end, boot_seconds=600)
    assert "the cluster is healthy" in [timing.what for timing in report.timings]


def test_a_healing_that_fails_says_why():
    def end():
        raise UnavailableError("the shim did not start")

    with pytest.raises(UnavailableError, match="the shim did not start"):
        run_script(playing(KILL), end=end)


@pytest.mark.usefixtures("short_limit")
def test_the_loss_of_a_leader_proves_nothing_if_none_was_seen():
    with pytest.raises(StepFailedError, match="a controller leads"):
        run_script(playing("{kind: kill, victim: controller/controller, duration: 0}"))


@pytest.mark.parametrize(
    "check", ["served", "reads", "writes", "writes-fail", "cached", "dropped", "no-failures"]
)
def test_no_step_holds_for_want_of_keys(check):
    with pytest.raises(StepFailedError, match=f"none of the drill's keys can show `{check}`"):
        run_script(playing(KILL.replace("duration: 0", f"during: [{check}]")))


@pytest.mark.parametrize(
    ("kind", "subjects", "is_new", "is_detected"),
    [
        (ConcernKind.LINK_DROPPING, ["rack1", "spine1"], True, True),
        (ConcernKind.LINK_DROPPING, ["rack1", "spine1"], False, False),
        (ConcernKind.LINK_DROPPING, ["rack2", "spine1"], True, False),
        (ConcernKind.DAEMON_PROBLEM, ["spine1"], True, False),
    ],
)
def test_only_a_new_concern_about_the_victim_is_a_detection(kind, subjects, is_new, is_detected):
    status, timelines, judged = ClusterStatus.of([Concern(kind, subjects, "trouble")], epoch=1), [], []

    async def script(drill):
        timelines.append(drill.timeline)
        drill.timeline.status = drill.timeline.status if is_new else status
        text = "version: 1\nfaults: [{kind: loss, victim: rack1/spine1, duration: 50ms}]\n"
        text += "objectives: {detection: 1h}"
        spec, schedule = reader.parse(text, Path("trial.yaml")).spec, Schedule(drill)
        await schedule.play(spec.faults, daemon.now())
        judged.extend(objectives.judge(spec.objectives, 1, schedule.outages, Histogram(), 1))

    run_script(script, start=lambda: setattr(timelines[0], "status", status))
    assert [(one.met, one.measured is not None) for one in judged] == [(is_detected, is_detected)]


@pytest.mark.usefixtures("short_limit")
def test_there_is_no_recovery_while_another_fault_takes_every_key_away():
    async def script(drill):
        key = drill.workload.new_key()
        drill.workload.hot.append(key)
        cut = "{kind: link, victim: edge/edge-c1, start: 0, duration: 1h}"
        await playing(cut, "{kind: power, victim: spine1, start: 100ms, duration: 0}")(drill)

    with pytest.raises(StepFailedError, match="of the repair: every hot key is read and written"):
        run_script(script)


def test_a_fault_waits_for_its_victim_and_others_overlap():
    victims = (("kill", "shim/rack1-s1"), ("freeze", "shim/rack1-s1"), ("kill", "shim/rack2-s1"))
    beginnings = threading.Barrier(2, timeout=30)
    starts = iter([beginnings.wait, beginnings.wait, list])
    faults = (f"{{kind: {kind}, victim: {victim}, start: 0, duration: 10ms}}" for kind, victim in victims)
    report = run_script(playing(*faults), start=lambda: next(starts)())
    (killed,) = (one for one in report.outages if one.faults == ["the shim of rack1-s1 is killed"])
    assert report.outages[-1].name == "the freeze" and report.outages[-1].began >= killed.healed
    assert "the next fault waits while the shim of rack1-s1 is killed" in [one.text for one in report.events]


@pytest.mark.parametrize(
    ("partition", "victim", "permitted"),
    [
        ("availability", "agent/spine1", [True, False]),
        ("availability", "shim/rack1-s1", [False, False]),
        ("consistency", "agent/spine1", [False, False]),
    ],
)
def test_availability_permits_stale_reads_only_of_a_switch_whose_agent_is_away(partition, victim, permitted):
    keys, seen, workloads = (
        [SimpleNamespace(spines=[name], rack="rack1") for name in ("spine1", "spine2")],
        [],
        [],
    )

    async def script(drill):
        workloads.append(drill.workload)
        await playing(f"{{kind: freeze, victim: {victim}, duration: 0}}")(drill)
        assert not any(map(drill.workload.may_be_stale, keys))

    run_script(script, partition, start=lambda: seen.extend(map(workloads[0].may_be_stale, keys)))
    assert seen == permitted


def test_a_deployed_service_that_dies_after_its_restart_counts_as_crashed(monkeypatch):
    shim = SimpleNamespace(name="shim-s1", role="shim", pid=1, resident_bytes=1)
    injector = SimpleNamespace(
        prepare=lambda fault: SimpleNamespace(start=list, end=list), ended_by=lambda fault: ["shim-s1"]
    )
    monkeypatch.setattr(deployed_services, "DeploymentInjector", lambda fleet: injector)
    monkeypatch.setattr(
        deployed_services.operations, "service_statuses", lambda _: SimpleNamespace(services=[shim])
    )
    services = deployed_services.DeployedServices(None)
    services.start(number := services.prepare(Fault(Kind.KILL, "shim", "s1")))
    for shim.pid in (1, 0):
        assert services.crashes() == []
    services.end(number)
    shim.pid = 2
    assert services.crashes() == []
    shim.pid = 3
    assert services.crashes() == ["shim-s1 has died by itself; see `distcache logs`"]
