"""Starting, signalling and ending real processes, directly and through a reaper."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from distcache.core.errors import SetupError
from distcache.core.runtime import processes
from distcache.core.runtime.processes import Process
from distcache.core.runtime.reaper import Reaper
from support.labs import eventually

pytestmark = pytest.mark.process

SLEEPS = "echo ready; exec sleep 120"
IGNORES_SIGTERM = f"trap '' TERM; {SLEEPS}"
HAS_A_CHILD = f"sleep 120 & {SLEEPS}"
PARENT = """
import sys
from pathlib import Path
from distcache.core.runtime.reaper import Reaper

with Reaper() as reaper:
    folder = reaper.temporary_folder("distcache-test-")
    print(reaper.start(["sh", "-c", sys.argv[1]], folder, Path(sys.argv[2])), folder, flush=True)
    sys.stdin.read()
"""


def wait_until_ready(log):
    eventually(lambda: "ready" in log.read_text())


def is_frozen(process):
    return psutil.Process(process.pid).status() == psutil.STATUS_STOPPED


@pytest.fixture
def start(tmp_path):
    """Run a shell script in a session of its own. Return its Popen and its identity once it is ready."""
    children = []

    def run(script=SLEEPS):
        log = tmp_path / f"{len(children)}.log"
        children.append(child := processes.spawn(["sh", "-c", script], tmp_path, log, new_session=True))
        wait_until_ready(log)
        return child, Process.of(child.pid)

    yield run
    for child in children:
        child.kill()
        child.wait()


def test_a_process_runs_in_its_folder_with_no_input_and_appends_to_its_log(tmp_path):
    (log := tmp_path / "log").write_text("earlier\n")
    command = ["/bin/sh", "-c", 'pwd -P; read -r _ || echo "$WORD" >&2']
    assert processes.spawn(command, tmp_path, log, environment={"WORD": "no input"}).wait(30) == 0
    assert log.read_text().splitlines() == ["earlier", str(tmp_path.resolve()), "no input"]


def test_a_reused_pid_is_never_signalled(start):
    child, process = start()
    earlier = Process(process.pid, process.started - 0.01)
    assert process.alive and not earlier.alive
    assert processes.stop([earlier]) == processes.kill([earlier]) == []
    processes.freeze([earlier])
    child.send_signal(signal.SIGUSR1)
    assert child.wait(30) == -signal.SIGUSR1


def test_a_killed_process_has_ended_before_anyone_waits_for_it(start):
    child, process = start(IGNORES_SIGTERM)
    assert processes.kill([process]) == []
    assert not process.alive and psutil.Process(process.pid).status() == psutil.STATUS_ZOMBIE
    assert child.wait(0) == -signal.SIGKILL
    assert not Process.of(child.pid).alive and process.descendants() == set()


def test_stop_kills_only_what_outlasts_the_grace_period(start):
    (obedient, first), (stubborn, second) = start(), start(IGNORES_SIGTERM)
    assert processes.terminate([second], 0.05) == [second]
    began = time.monotonic()
    assert processes.stop(iter([second, first]), grace=0.5) == []
    assert time.monotonic() - began >= 0.5
    assert (obedient.poll(), stubborn.poll()) == (-signal.SIGTERM, -signal.SIGKILL)


def test_a_frozen_process_is_alive_and_can_be_thawed_or_terminated(start):
    child, process = start()
    processes.freeze([process])
    eventually(lambda: is_frozen(process))
    assert process.alive
    processes.thaw([process])
    eventually(lambda: not is_frozen(process))
    processes.freeze([process])
    eventually(lambda: is_frozen(process))
    assert processes.terminate([process]) == []
    assert child.poll() == -signal.SIGTERM


def test_a_session_is_found_after_its_leader_has_ended(start):
    _, leader = start(HAS_A_CHILD)
    (child,) = leader.descendants()
    try:
        assert processes.in_session(leader.pid) == {leader, child}
        processes.kill([leader])
        assert processes.in_session(leader.pid) == {child}
    finally:
        processes.kill([child])
    assert processes.in_session(leader.pid) == set()


def test_a_reaper_ends_its_processes_gracefully_and_then_cleans_up_in_reverse(tmp_path):
    log = tmp_path / "log"
    script = "trap 'echo ended; exit' TERM; sleep 120 & echo ready; wait"
    with Reaper() as reaper:
        process = Process.of(reaper.start(["sh", "-c", script], tmp_path, log))
        for word in ("first", "second"):
            reaper.add_cleanup(["sh", "-c", f'echo {word} >>"$0"', str(log)])
        wait_until_ready(log)
        processes.freeze([process])
    assert not psutil.pid_exists(process.pid)
    assert log.read_text().split() == ["ready", "ended", "second", "first"]


@pytest.mark.parametrize(
    "script", [HAS_A_CHILD, f"trap '' TERM; {HAS_A_CHILD}"], ids=["obedient", "stubborn"]
)
def test_a_reaper_cleans_up_after_a_parent_that_was_killed(tmp_path, script):
    command = [sys.executable, "-c", PARENT, script, tmp_path / "log"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as parent:
        pid, folder = parent.stdout.readline().strip().split(" ", 1)
        wait_until_ready(tmp_path / "log")
        started = Process.of(parent.pid).descendants()
        assert len(started) == 3 and Process.of(int(pid)) in started and Path(folder).is_dir()
        parent.kill()
    eventually(lambda: not any(process.alive for process in started))
    assert not Path(folder).exists()


def test_processes_that_were_let_go_outlive_the_reaper(tmp_path):
    with Reaper() as reaper:
        process = Process.of(reaper.start(["sleep", "120"], tmp_path, tmp_path / "log"))
        reaper.add_cleanup(["touch", str(tmp_path / "undone")])
        reaper.detach()
    try:
        assert process.alive and not (tmp_path / "undone").exists()
    finally:
        processes.kill([process])


def test_a_reaper_reports_a_command_that_cannot_start_and_goes_on(tmp_path):
    with Reaper() as reaper:
        with pytest.raises(SetupError, match=r"cannot start .*absent"):
            reaper.start([str(tmp_path / "absent")], tmp_path, tmp_path / "log")
        assert Process.of(reaper.start(["sleep", "120"], tmp_path, tmp_path / "log")).alive


def test_the_reaper_starts_without_psutil():
    check = "import sys, distcache.core.runtime.reaper; sys.exit('psutil' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
