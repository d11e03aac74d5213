"""How a drill's progress and its report appear on the terminal."""

from distcache.cli import drill_screen
from distcache.drills import report


def test_text_stays_text_on_the_screen(capsys):
    drill_screen.DrillScreen().event(report.Event(0.5, "fault", "<b>&[red]\x1b[2J"))
    assert capsys.readouterr().err.endswith("<b>&[red]\\x1b[2J\n")


def test_a_missed_target_is_said(capsys):
    found = report.DrillReport("spine", "2030-01-02T03:04:05Z", {}, {"cores": 2, "load": 9.0})
    found.timings.append(report.Timing("writes resume", "the failure", 2.5, 2.0, False))
    found.passed = True
    drill_screen.print_report(found)
    assert capsys.readouterr().out.splitlines()[-2:] == [
        "MISSED its time target, at a load of 9.0 on 2 cores: writes resume.",
        "Drill spine: passed, but MISSED 1 time target.",
    ]
    assert found.summary()["missed_targets"] == ["writes resume"]
