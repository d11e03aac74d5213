"""Prints the progress and the results of `distcache eval`."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from pathlib import Path

import rich.progress

from distcache.cli import output
from distcache.cli.eval_common import rate
from distcache.experiments.evaluation.experiments import Job, Observer
from distcache.experiments.evaluation.measure import OverloadError
from distcache.experiments.evaluation.results import ExperimentReport, Measurement
from distcache.experiments.evaluation.setting import Latency, Point, Timeline, Trial

_AFTER = {"fail": "a spine failed", "remap": "remapped", "restore": "spines returned"}


class Progress(Observer):
    """Prints a line for each finished point, and on a terminal a progress bar."""

    def __init__(self, total: int, folder: Path) -> None:
        self._total = total
        self._folder = folder
        self._done = 0
        self._tenths = 0
        self._bar = rich.progress.Progress(
            rich.progress.BarColumn(20),
            rich.progress.TimeElapsedColumn(),
            rich.progress.TextColumn("{task.description}", markup=False),
            console=output.stderr,
            transient=True,
            # Drawing takes time from a measurement on the wall clock.
            refresh_per_second=1,
            disable=not output.stderr.is_terminal,
        )
        self._task = self._bar.add_task("measuring", total=total)

    def __enter__(self) -> Progress:
        self._bar.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if output.stderr.is_terminal:
            self._bar.stop()
        if kind is not None and self._done:
            output.progress(
                f"Finished points are kept in {self._folder}, and the same command goes on from them."
            )

    def finished(self, job: Job, record: Measurement, stored: bool) -> None:
        self._done += 1
        self._bar.update(self._task, completed=self._done, description="measuring")
        if record.point:
            outcome = f"{rate(record.point.throughput)} of {rate(record.point.bound)}"
        else:
            outcome = "done" if record.timeline else "no figure"
        output.progress(f"[{self._done}/{self._total}] {job}: {outcome}{' (stored)' if stored else ''}")

    def trial(self, job: Job, trial: Trial) -> None:
        self._bar.update(self._task, description=f"{job.setting.mechanism}: {_trial(trial)}")

    def advanced(self, job: Job, fraction: float) -> None:
        if (tenths := int(10 * fraction)) > self._tenths:
            self._tenths = tenths
            self._bar.update(self._task, completed=self._done + fraction)
            if not output.stderr.is_terminal:
                output.progress(f"{10 * tenths}% of the timeline")


class Trials(Observer):
    """Prints a line for each trial of one point."""

    def finished(self, job: Job, record: Measurement, stored: bool) -> None:
        if stored:
            output.progress("An earlier run measured this point.")

    def trial(self, job: Job, trial: Trial) -> None:
        output.progress(_trial(trial))


def _trial(trial: Trial) -> str:
    text = f"offered {rate(trial.offered)}, lost {trial.loss:.2%} of {trial.requests:,} requests"
    if trial.read_loss is not None and trial.write_loss is not None:
        text += f": {trial.read_loss:.2%} of the reads, {trial.write_loss:.2%} of the writes"
    return text


def _latency(latency: Latency | None, *names: str) -> str:
    if latency is None:
        return ""
    in_ms = ", ".join(f"{name} {latency.ms[name]:,.2f}" for name in names)
    return f"{in_ms} ms ({', '.join(f'{latency.service_times[name]:,.1f}' for name in names)} service times)"


def _heading(record: Measurement) -> None:
    output.say(f"Measured: {record.switch}, {record.clock}. Rates are in servers' worth.")


def show_point(record: Measurement, point: Point) -> None:
    _heading(record)
    for name, text in (
        ("throughput", rate(point.throughput)),
        ("fluid bound", f"{rate(point.bound)}, limited by {point.bottleneck}"),
        ("hit ratio", f"{point.hit_ratio:.1%}"),
        ("reads take", _latency(point.read_latency, *point.latency_ms)),
        ("writes take", _latency(point.write_latency, *point.latency_ms)),
        ("an idle write", _latency(point.idle_write_latency, "p50")),
        ("coherence", record.setting.coherence),
        ("extra copies", f"{point.extra_copies:,}"),
        ("one server", f"{point.server_rate:,} requests a second"),
        ("commit", record.commit),
    ):
        if text:
            output.say(f"{name:14}{text}")


def show_report(report: ExperimentReport, paths: Sequence[Path]) -> None:
    first = report.records[0]
    _heading(first)
    if first.timeline:
        _show_timeline(first.timeline)
    elif first.kind == "point":
        _show_points(report)
    output.say(f"Wrote {', '.join(map(str, paths))}")


def _show_points(report: ExperimentReport) -> None:
    def varied(record: Measurement) -> str:
        setting = record.setting
        return {
            "skew": f"{record.load['name']}",
            "cache-size": f"cache {setting.cache_size}",
            "scale": f"{setting.racks} racks",
            "writes": f"{record.load['name']}, {setting.write_ratio:.0%}",
        }[report.experiment]

    def figures(point: Point | None) -> list[str]:
        if point is None:
            return ["no figure", "", "", "", ""]
        return [
            rate(point.throughput),
            rate(point.bound),
            f"{point.hit_ratio:.0%}",
            *(
                f"{one.service_times['p99']:,.1f}" if one else ""
                for one in (point.read_latency, point.write_latency)
            ),
        ]

    output.print_table(
        ("setting", "mechanism", "throughput", "bound", "hits", "read p99", "write p99"),
        ([varied(record), record.setting.mechanism, *figures(record.point)] for record in report.records),
    )
    output.say("Latencies are in service times.")


def _show_timeline(timeline: Timeline) -> None:
    phases = dict([(0.0, "start"), *((when, _AFTER.get(event, event)) for when, event in timeline.events)])
    rows = []
    for (start, name), end in zip(phases.items(), [*list(phases)[1:], float("inf")], strict=True):
        samples = zip(timeline.seconds, timeline.answered, strict=True)
        if rates := [answered for seconds, answered in samples if start < seconds <= end]:
            median = statistics.median(rates)
            rows.append((f"{start:g}", name, rate(median), f"{median / timeline.offered:.1%}"))
    output.print_table(("seconds", "event", "then answered (median)", "of offered"), rows)


def fail_if_overloaded(records: Sequence[Measurement]) -> None:
    reasons = [record.overload for record in records if record.overload is not None]
    if reasons:
        count = f"no figure for {len(reasons)} of {len(records)} points: " if len(records) > 1 else ""
        raise OverloadError(count + reasons[0])
