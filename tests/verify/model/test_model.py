"""Spin searches every state of the store-first protocol's model, which docs/simulation.md describes."""

import re
import shutil
import subprocess
from dataclasses import astuple, dataclass, fields, replace
from pathlib import Path

import pytest

# Spin preprocesses with gcc, whatever `cc` is.
pytestmark = [pytest.mark.process, pytest.mark.slow, pytest.mark.requires("spin", "gcc")]

ROOT = Path(__file__).parents[3]
MODEL = ROOT / "verify/model"
MEGABYTES = 1500
DEPTH = 10_000
# How pan prints the assertions of monitor.pml.
STALE_READ = "read_floor"
GOAL_REACHED = "may_go_on"


@dataclass(frozen=True)
class Bounds:
    """The macros at the top of store_first.pml. Loss, duplication, reordering and two pipes are always on."""

    spines: int = 1
    writes: int = 2
    insertions: int = 1
    evictions: int = 1
    restarts: int = 0
    purges: int = 0
    old_switches: int = 0

    def macros(self):
        return [f"{field.name.upper()}={getattr(self, field.name)}" for field in fields(self)]


LEAF, FIRST_SPINE = 0b01, 0b10
CONFIGURATIONS = {
    "restart": Bounds(restarts=1),
    "purge": Bounds(evictions=0, purges=1),
    "restart-and-purge": Bounds(writes=1, restarts=1, purges=1),
    "all-evicted": Bounds(writes=1, evictions=2),
    "two-spines": Bounds(spines=2, insertions=0),
    "two-spines-restart": Bounds(spines=2, writes=1, restarts=1),
    "old-spine": Bounds(spines=2, insertions=0, old_switches=FIRST_SPINE),
    "old-leaf": Bounds(old_switches=LEAF),
}
# Each guard and goal names a configuration in which the search comes upon it soon.
GUARDS = {
    "NO_VERSION_CHECK": "all-evicted",
    "NO_GENERATION_CHECK": "all-evicted",
    "NO_INVALIDATE_LEAF": "all-evicted",
    "NO_INVALIDATE_ALL_PIPES": "all-evicted",
    "NO_INVALIDATE_EXTRA_COPIES": "two-spines",
    "NO_INVALIDATE_ON_FALLBACK": "all-evicted",
    "NO_ACK_STAMP_CHECK": "all-evicted",
    "NO_IGNORE_OLD_FILL": "purge",
    "NO_WITHHOLD_WRITES": "all-evicted",
    "NO_WITHHOLD_READS": "all-evicted",
    "NO_REFUSE_WRITES": "restart-and-purge",
    "NO_HOLD_BACK_AFTER_RESTART": "restart-and-purge",
    "NO_HOLD_BACK_AFTER_PURGE": "restart-and-purge",
    "NO_REFUSE_READS": "restart-and-purge",
    "NO_DECLINE_UNTIL_ALL_PURGED": "restart-and-purge",
}
GOALS = {
    "replace_sent": "old-spine",
    "replace_commit": "restart",
    "fallback": "restart",
    "late_replace": "restart",
    "extra_copy_invalidated": "two-spines",
    "shared_round": "restart",
    "uncacheable_commit": "old-leaf",
    "newcomer_on_path": "restart",
    "second_fill_for_newcomer": "restart",
    "last_holder_release": "all-evicted",
    "coalesced_read": "restart",
    "coalesced_read_to_store": "all-evicted",
    "withheld_read": "restart",
    "old_value_hit": "restart",
    "hit_before_commit": "restart",
    "inserted_hit": "restart",
    "hit_after_restart": "restart-and-purge",
    "read_during_purge": "purge",
    "registration_during_purge": "purge",
}


class IncompleteSearchError(Exception):
    """The search has neither found an error nor visited every state."""


@dataclass(frozen=True)
class Verdict:
    states: int
    # The first error, such as a failed assertion. The search ends there. It is empty if there is none.
    error: str


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, f"{' '.join(command)}\n{done.stdout}{done.stderr}"
    return done.stdout


def search(folder, bounds, *macros, optimise=False, depth=DEPTH, megabytes=MEGABYTES):
    """Build pan, Spin's verifier, and run it. Optimising pays only for a long search."""
    for source in MODEL.glob("*.pml"):
        shutil.copy(source, folder)
    run(folder, "spin", *(f"-D{macro}" for macro in (*bounds.macros(), *macros)), "-a", "store_first.pml")
    options = ["-O1" if optimise else "-O0", "-w", "-DSAFETY", "-DNOREDUCE", f"-DMEMLIM={megabytes}"]
    run(folder, "gcc", *options, "-o", "pan", "pan.c")
    # The hash table has 2**22 chains of whole states, so its size changes only the speed.
    report = run(folder, "./pan", f"-m{depth}", "-w22", "-n")
    print(report)
    return verdict_of(report)


def verdict_of(report):
    """Read pan's report. Its status is zero and it counts no error even if it gave up at a limit."""
    states = re.search(r"(\d+) states, stored", report)
    error = re.search(r"^pan:1: (.*)", report, re.MULTILINE)
    if states and error:
        return Verdict(int(states[1]), error[1])
    gave_up = re.search(r"max search depth too small|reached -DMEMLIM bound|Search not completed", report)
    if gave_up:
        raise IncompleteSearchError(gave_up[0])
    if not (states and "Full statespace search" in report and "errors: 0\n" in report):
        raise IncompleteSearchError(report)
    return Verdict(int(states[1]), "")


def documented_row(name):
    """Return the numbers in this configuration's row of docs/simulation.md."""
    (row,) = re.findall(rf"^\| `{name}` \|.*", (ROOT / "docs/simulation.md").read_text(), re.MULTILINE)
    return [int(number.replace(",", "")) for number in re.findall(r"(?<=\| )[\d,]+(?= \|)", row)]


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_every_state_is_linearizable(name, tmp_path):
    bounds = CONFIGURATIONS[name]
    verdict = search(tmp_path, bounds, optimise=True)
    assert verdict.error == ""
    # A change that cuts behaviour out of the model finds no error either, but it changes the count.
    assert documented_row(name) == [*astuple(bounds), verdict.states]


@pytest.mark.parametrize("guard", GUARDS)
def test_a_read_is_stale_without_the_guard(guard, tmp_path):
    assert STALE_READ in search(tmp_path, CONFIGURATIONS[GUARDS[guard]], guard).error


@pytest.mark.parametrize("goal", GOALS)
def test_the_search_reaches(goal, tmp_path):
    assert GOAL_REACHED in search(tmp_path, CONFIGURATIONS[GOALS[goal]], f"REACH={goal}").error


def test_no_replace_is_sent_behind_an_old_leaf(tmp_path):
    bounds = replace(CONFIGURATIONS["old-leaf"], writes=1)
    assert search(tmp_path, bounds, "REACH=replace_sent").error == ""


@pytest.mark.parametrize(
    ("limit", "complaint"),
    [({"depth": 20}, "depth too small"), ({"megabytes": 40}, "MEMLIM")],
    ids=["depth", "memory"],
)
def test_a_search_that_hits_a_limit_does_not_pass(limit, complaint, tmp_path):
    with pytest.raises(IncompleteSearchError, match=complaint):
        search(tmp_path, CONFIGURATIONS["restart-and-purge"], **limit)


def test_every_guard_and_goal_of_the_model_has_a_test():
    text = "".join(source.read_text() for source in MODEL.glob("*.pml"))
    assert set(re.findall(r"#ifn?def (NO_\w+)", text)) == set(GUARDS)
    (goals,) = re.findall(r"mtype:goal = \{(.*?)\}", text, re.DOTALL)
    assert set(re.findall(r"\w+", goals)) - {"nothing"} == set(GOALS)
