"""The soak's choice of faults and its test for leaks, and how reports are shown and saved."""

import itertools
import json
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest

from distcache.cli import drill_screen
from distcache.core import topology
from distcache.drills import plot, report, soak
from distcache.drills.target import Fault, FaultAction
from support.labs import DEFAULT


@pytest.mark.parametrize(
    ("seconds", "size", "flat"),
    [
        (600, lambda t: 40 + min(t, 100) / 10, True),
        (600, lambda t: 40 + 30 * (t == 598), True),
        (600, lambda t: 40 + 2 * (t > 400), True),
        (600, lambda t: 40 + 5 * (t > 400), False),
        (600, lambda t: 40 + t / 400, False),
        (100, lambda t: 40 + t, None),
        (600, lambda t: 0, None),
    ],
    ids=["warm-up", "spike", "small step", "large step", "slow leak", "short life", "size unknown"],
)
def test_only_lasting_growth_is_a_leak(seconds, size, flat):
    assert soak.judge("shim", [(t, size(t)) for t in range(0, seconds, 2)]).flat is flat


def test_the_seed_decides_a_soak_which_spares_a_process_of_each_role():
    cluster = SimpleNamespace(
        topology=topology.load(DEFAULT), controllers=dict.fromkeys("abc"), unsupported={}
    )
    first, again, other = (list(itertools.islice(soak.rounds(cluster, seed), 2000)) for seed in (1, 1, 2))
    assert first == again != other
    faults = {fault for together, _ in first for fault in together}
    assert {fault.kind for fault in faults} == set(FaultAction) - {FaultAction.DROP}
    for role in ("agent", "shim", "store", "controller"):
        ended = {
            f.subject
            for f in faults
            if f.role == role and f.kind in (FaultAction.KILL, FaultAction.SHUT_DOWN)
        }
        assert ended and ended < {fault.subject for fault in faults if fault.role == role}


@pytest.fixture
def found():
    cluster = {"spines": 2, "leaves": 3, "servers": 2, "controllers": 1, "partition": "consistency"}
    return report.DrillReport("spine", "2030-01-02T03:04:05Z", cluster, {"cores": 2, "load": 9.0})


def test_text_stays_text_in_the_plot_and_on_the_screen(found, capsys):
    event = report.Event(0.5, "fault", "<b>&[red]\x1b[2J")
    found.events.append(event)
    assert "<b>&[red]?[2J" in "".join(ElementTree.fromstring(plot.draw(found)).itertext())
    drill_screen.DrillScreen().event(event)
    assert capsys.readouterr().err.endswith("<b>&[red]\\x1b[2J\n")


def test_a_missed_target_is_said(found, capsys):
    found.timings.append(report.Timing("writes resume", "the failure", 2.5, 2.0, False))
    found.passed = True
    drill_screen.print_report(found)
    assert capsys.readouterr().out.splitlines()[-2:] == [
        "MISSED its time target, at a load of 9.0 on 2 cores: writes resume.",
        "Drill spine: passed, but MISSED 1 time target.",
    ]
    assert "target 2 s, MISSED" in plot.draw(found) and "passed, but MISSED 1 time target" in plot.draw(found)
    assert found.summary()["missed_targets"] == ["writes resume"]


def test_availability_permits_stale_reads_in_a_soak_only_while_an_agent_is_away():
    def permitted(partition, *roles):
        cluster = SimpleNamespace(topology=SimpleNamespace(partition=partition))
        return soak.permits_stale_reads(cluster, [Fault(FaultAction.FREEZE, role, "a") for role in roles])

    assert permitted("availability", "agent", "shim")
    assert not permitted("availability", "store", "shim") and not permitted("consistency", "agent", "shim")


def test_a_report_never_replaces_another(found, tmp_path):
    files = [report.save(found, "<svg/>", tmp_path)[0] for _ in range(2)]
    assert [file.name for file in files] == ["spine-20300102T030405Z.json", "spine-20300102T030405Z-2.json"]
    assert json.loads(files[1].read_text())["version"] == report.FORMAT_VERSION
