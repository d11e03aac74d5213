"""What drills make of values, memory and reports. No lab."""

import itertools
import json
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest

from distcache.cli import drill_screen
from distcache.clients.workloads.checkers.single_writer import DELETE_EVERY, Ledger, Verdict
from distcache.core import topology
from distcache.drills import plot, report, soak
from distcache.drills.target import Fault, Harm
from support.labs import DEFAULT

FRESH, STALE, WRONG = Verdict.FRESH, Verdict.STALE, Verdict.WRONG


def after(writes):
    ledger = Ledger(b"k")
    for _ in range(writes):
        ledger.begin_write()
        ledger.acknowledged()
    return ledger


@pytest.mark.parametrize(
    ("writes", "value", "verdict"),
    [
        (0, None, FRESH),
        (2, b"k=2", FRESH),
        (2, b"k=1", STALE),
        (2, None, STALE),
        (DELETE_EVERY, None, FRESH),
        (DELETE_EVERY, b"k=%d" % (DELETE_EVERY - 1), STALE),
        (DELETE_EVERY + 1, None, STALE),
        (2, b"k=3", WRONG),
        (2, b"other=2", WRONG),
        (2, b"k=2\0", WRONG),
        (2, b"", WRONG),
    ],
)
def test_a_read_after_acknowledged_writes(writes, value, verdict):
    ledger = after(writes)
    assert ledger.judge(value, ledger.floor) is verdict


def test_an_unconfirmed_write_may_show_but_not_vanish_again():
    ledger = after(1)
    ledger.begin_write()
    assert [ledger.judge(value, ledger.floor) for value in (b"k=1", b"k=2", b"k=1")] == [FRESH, FRESH, STALE]


def test_a_read_that_began_before_the_acknowledgement_may_be_old():
    assert after(2).judge(b"k=1", floor=1) is FRESH


def test_a_refused_write_is_never_read_before_or_after():
    ledger = after(1)
    value = ledger.begin_write()
    assert (ledger.refused(), ledger.judge(value, 1)) == (FRESH, WRONG)
    assert (ledger.judge(ledger.begin_write(), 1), ledger.refused()) == (FRESH, WRONG)


def test_a_refused_delete_explains_no_absence():
    ledger = after(DELETE_EVERY - 1)
    assert ledger.begin_write() is None
    ledger.refused()
    assert ledger.judge(None, ledger.floor) is STALE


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
        topology=topology.load(DEFAULT), controllers=dict.fromkeys("abc"), out_of_reach={}
    )
    first, again, other = (list(itertools.islice(soak.rounds(cluster, seed), 2000)) for seed in (1, 1, 2))
    assert first == again != other
    faults = {fault for together, _ in first for fault in together}
    assert {fault.harm for fault in faults} == set(Harm)
    for role in ("agent", "shim", "store", "controller"):
        ended = {f.subject for f in faults if f.role == role and f.harm in (Harm.KILL, Harm.SHUT_DOWN)}
        assert ended and ended < {fault.subject for fault in faults if fault.role == role}


@pytest.fixture
def found():
    cluster = {"spines": 2, "leaves": 3, "servers": 2, "controllers": 1, "partition": "consistency"}
    return report.Report("spine", "2030-01-02T03:04:05Z", cluster, {"cores": 2, "load": 9.0})


def test_text_stays_text_in_the_plot_and_on_the_screen(found, capsys):
    event = report.Event(0.5, "fault", "<b>&[red]\x1b[2J")
    found.events.append(event)
    assert "<b>&[red]?[2J" in "".join(ElementTree.fromstring(plot.draw(found)).itertext())
    drill_screen.Screen().tell(event)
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


def test_availability_excuses_stale_reads_in_a_soak_only_while_an_agent_is_away():
    def excused(partition, *roles):
        cluster = SimpleNamespace(topology=SimpleNamespace(partition=partition))
        return soak.permits_stale_reads(cluster, [Fault(Harm.FREEZE, role, "a") for role in roles])

    assert excused("availability", "agent", "shim")
    assert not excused("availability", "store", "shim") and not excused("consistency", "agent", "shim")


def test_a_report_never_replaces_another(found, tmp_path):
    files = [report.save(found, "<svg/>", tmp_path)[0] for _ in range(2)]
    assert [file.name for file in files] == ["spine-20300102T030405Z.json", "spine-20300102T030405Z-2.json"]
    assert json.loads(files[1].read_text())["version"] == report.FORMAT_VERSION
