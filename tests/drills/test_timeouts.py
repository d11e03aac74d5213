"""Every wait of a drill can fail it. The scripts run against a stub cluster that is slow on demand."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from distcache.core.errors import UnavailableError
from distcache.core.runtime import daemon
from distcache.drills import context, daemon_drills, fault_injector, steps
from distcache.drills.context import DrillContext, Moment, Step, StepFailedError
from distcache.drills.report import DrillReport
from distcache.drills.target import Fault, FaultAction
from distcache.drills.timeline import Timeline

FAULT = Fault(FaultAction.KILL, "shim", "s1")


def run_script(script, **cluster):
    """Run a script, and return the report. A call that is given as `hangs` lasts as long as the script."""
    report, over = DrillReport("trial", "", {}, {}), threading.Event()
    calls = {name: (lambda *_: over.wait()) if given == "hangs" else given for name, given in cluster.items()}

    async def run():
        timeline = Timeline(report, SimpleNamespace(event=lambda event: None))
        with ThreadPoolExecutor(1) as executor:
            stub = SimpleNamespace(**{"service": "127.0.0.1:9", "boot_seconds": 0.0, **calls})
            try:
                await script(DrillContext(stub, report, timeline, daemon.Tasks(), executor))
            finally:
                over.set()

    asyncio.run(run())
    return report


@pytest.fixture
def short_limit(monkeypatch):
    monkeypatch.setattr(context, "LIMIT_SECONDS", 0.05)


def test_the_limit_counts_from_the_moment_and_not_from_the_start_of_the_wait():
    def refill(seconds):
        async def script(drill):
            repair = Moment("the repair", daemon.now() - seconds, daemon.now() - seconds)
            await drill.expect(repair, Step("spine1 has refilled", lambda: True))

        return run_script(script)

    assert refill(2).timings[0].seconds >= 2
    with pytest.raises(StepFailedError, match="not within 60 s of the repair: spine1 has refilled"):
        refill(159)


@pytest.mark.usefixtures("short_limit")
@pytest.mark.parametrize(
    "condition", [lambda: asyncio.Event().wait(), lambda: time.sleep(0.1) or True], ids=["no answer", "late"]
)
def test_a_condition_that_does_not_answer_in_time_fails(condition):
    with pytest.raises(StepFailedError, match="of now: it holds"):
        run_script(lambda drill: drill.expect(Moment.now("now"), Step("it holds", condition)))


@pytest.mark.usefixtures("short_limit")
def test_a_repair_and_a_fault_have_the_limit_too():
    with pytest.raises(StepFailedError, match="of the repair: the cluster is healthy"):
        run_script(lambda drill: drill.repair("the repair"), repair="hangs")
    with pytest.raises(StepFailedError, match="of the kill: the fault is injected"):
        run_script(lambda drill: drill.inject("the kill", FAULT), inject="hangs")


@pytest.mark.usefixtures("short_limit")
def test_a_repair_may_wait_for_a_switch_to_boot():
    report = run_script(
        lambda drill: drill.repair("the repair"), repair=lambda: time.sleep(0.1), boot_seconds=600
    )
    assert [(timing.what, timing.seconds >= 0.1) for timing in report.timings] == [
        ("the cluster is healthy", True)
    ]


def test_a_repair_that_fails_says_why():
    def repair():
        raise UnavailableError("the shim did not start")

    with pytest.raises(UnavailableError, match="the shim did not start"):
        run_script(lambda drill: drill.repair("the repair"), repair=repair)


@pytest.mark.usefixtures("short_limit")
@pytest.mark.parametrize("script", [daemon_drills.controller, daemon_drills.all_controllers])
def test_the_loss_of_a_leader_proves_nothing_if_none_was_seen(script):
    with pytest.raises(StepFailedError, match="a controller leads"):
        run_script(script, topology=None, controllers={"controller": ""})


@pytest.mark.parametrize("step", [steps.served, steps.read, steps.written, steps.writes_fail])
def test_no_step_holds_for_want_of_keys(step):
    with pytest.raises(StepFailedError, match="none of the drill's keys can show that other racks go on"):
        step("other racks go on", [], Moment("now", 0, 0))


def test_a_deployed_service_that_dies_after_its_restart_counts_as_crashed(monkeypatch):
    shim = SimpleNamespace(name="shim-s1", role="shim", subject="s1", machine="m", pid=1, resident_bytes=1)
    session = SimpleNamespace(line=lambda: b"done\n", finish=lambda: "")
    fleet = SimpleNamespace(layout=SimpleNamespace(services=[shim]), start=lambda *_: session)
    monkeypatch.setattr(
        fault_injector.operations, "service_statuses", lambda _: SimpleNamespace(services=[shim])
    )
    with fault_injector.FaultInjector(fleet) as injector:
        injector.inject(FAULT)
        injector.undo()
        shim.pid = 2
        injector.track_restarts()
        assert injector.crashes() == []
        shim.pid = 3
        assert injector.crashes() == ["shim-s1 has died by itself; see `distcache logs`"]

        session.line = lambda: b""
        with pytest.raises(UnavailableError, match="m did not confirm that the shim of s1 is killed"):
            injector.inject(FAULT)
