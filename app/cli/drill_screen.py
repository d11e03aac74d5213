"""Displays a drill's progress and its report."""

from __future__ import annotations

from contextlib import suppress

from rich.console import Group
from rich.table import Table
from rich.text import Text

from distcache.cli import output
from distcache.cli.long_runs import can_redraw, live_display
from distcache.drills.report import OWN_WORKLOAD, DrillReport, Event, Timing
from distcache.drills.reporting import wording

_STYLES = {"fault": "bold red", "repair": "bold green", "controller": "cyan", "client": "yellow"}
_BARS, _PLAIN_BARS = " ▁▂▃▄▅▆▇█", " ..::||##"


class DrillScreen:
    """Prints a line on stderr for each event, and on a terminal redraws the throughput below them.

    Errors of output are ignored: a terminal that has gone must not keep a drill from repairing the cluster.
    """

    def __init__(self) -> None:
        self._live = live_display()
        self._redraws = can_redraw()

    def __enter__(self) -> DrillScreen:
        if self._redraws:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._live.stop()

    def say(self, text: str) -> None:
        output.progress(text)

    def event(self, event: Event) -> None:
        head, text = f"{event.seconds:6.2f} s  {event.source:<10}  ", output.printable(event.text)
        with suppress(OSError):
            if not self._redraws:
                print(head + text, file=output.stderr.file, flush=True)
                return
            line = Table.grid()
            line.add_column(width=len(head), no_wrap=True)
            line.add_column(overflow="fold")
            line.add_row(head, text, style=_STYLES.get(event.source))
            output.stderr.print(line)

    def show(self, report: DrillReport, awaited: list[str]) -> None:
        if not self._redraws:
            return
        bars = _PLAIN_BARS if output.stderr.options.ascii_only else _BARS
        samples = report.samples[-max(10, output.stderr.width - 24) :]
        most = max(1, *(sample.answered for sample in samples))
        graph = Text(f"{samples[-1].seconds:6.1f} s {samples[-1].answered:>7,}/s    ")
        for sample in samples:
            height = max(round(8 * sample.answered / most), 1)
            graph.append(bars[height], "red" if sample.failed_requests or sample.stale_reads else "green")
        waiting = Text(f"Waiting: {'; '.join(awaited)}" if awaited else "", "dim")
        with suppress(OSError):
            self._live.update(Group("", graph, _counts(report), waiting), refresh=True)


def print_report(report: DrillReport) -> None:
    output.say()
    if report.memory:
        _print_memory(report)
    elif report.timings:
        output.print_table(("what", "seconds", "after", "target"), map(_timing, report.timings))
    if len(report.outages) > 1 and not report.memory:
        output.say()
        courses = ((wording.outage_title(one), wording.outage_course(one)) for one in report.outages)
        output.print_table(("fault", "course"), courses)
    if report.objectives:
        output.say()
        rows = (
            (one.name, wording.measured(one), f"{wording.bound(one)}: {'met' if one.met else 'MISSED'}")
            for one in report.objectives
        )
        output.print_table(("objective", "measured", "limit"), rows)
        if report.workload != OWN_WORKLOAD:
            output.say(
                "The objectives count the scenario's workload alone, and the totals below the drill's too."
            )
    lines = ["", *(f"{'Kept' if p.kept else 'BROKEN'}: {p.what}." for p in report.promises)]
    lost = (
        "the writes are not verified" if report.lost_writes is None else f"{report.lost_writes:,} writes lost"
    )
    lines.append(f"{_counts(report)}; {lost}.")
    if report.permitted_stale_reads:
        lines.append(
            f"{report.permitted_stale_reads:,} more reads were stale, "
            "as `partition: availability` permits until the healing."
        )
    if missed := report.missed_targets:
        load = "at a load of {load} on {cores} cores".format(**report.machine)
        lines.append(f"MISSED its time target, {load}: {'; '.join(missed)}.")
    if slack := report.machine.get("slack"):
        lines.append(f"Every limit was {slack:g} times as wide as the scenario says.")
    output.say("\n".join([*lines, f"Drill {report.drill}: {report.verdict}."]))


def _counts(report: DrillReport) -> str:
    return (
        f"{report.reads:,} reads, {report.writes:,} writes, {report.failed_requests:,} failed; "
        f"{report.stale_reads:,} stale, {report.wrong_values:,} wrong"
    )


def _timing(timing: Timing) -> tuple[str, ...]:
    target = "" if timing.target is None else f"{timing.target:g} s: {'met' if timing.met else 'MISSED'}"
    return (
        timing.what,
        "not seen" if timing.seconds is None else f"{timing.seconds:.2f}",
        timing.since,
        target,
    )


def _print_memory(report: DrillReport) -> None:
    verdicts = {True: "flat", False: "GROWS", None: "too short to judge"}
    output.print_table(
        ("process", "watched", "MiB", "growth", ""),
        (
            (
                found.process,
                f"{found.samples[-1][0] - found.samples[0][0]:.0f} s",
                f"{found.samples[-1][1]:.1f}",
                "" if found.growth_mib is None else f"{found.growth_mib:+.2f}",
                verdicts[found.flat],
            )
            for found in report.memory
        ),
    )
    rounds = sum(event.source == "fault" for event in report.events)
    slowest = f" The slowest recovery took {report.recovery_seconds} s." if report.recovery_seconds else ""
    output.say(f"\n{rounds} rounds of faults from seed {report.seed}.{slowest}")
