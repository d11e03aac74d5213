"""Prints the progress and the results of `distcache eval`."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Sequence
from pathlib import Path

import rich.progress

from distcache.cli import output
from distcache.cli.eval_common import rate
from distcache.experiments.evaluation import series
from distcache.experiments.evaluation.experiments import Job, Observer
from distcache.experiments.evaluation.measure import OverloadError
from distcache.experiments.evaluation.results import Experiment, ExperimentReport, Measurement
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
    limit = point.write_through_limit
    for name, text in (
        ("throughput", rate(point.throughput)),
        (
            "fluid model" if record.setting.write_ratio else "fluid bound",
            f"{rate(point.bound)}, limited by {point.bottleneck}",
        ),
        ("limit", limit and f"{rate(limit)}, if coherence cost nothing"),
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
    """Print a table for each panel. It leaves out the columns that no row has."""
    for title, samples in series.panels(report).items():
        rows = [_row(report.experiment, sample) for sample in samples]
        columns = [name for name in rows[0] if any(row[name] for row in rows)]
        if title:
            output.say(f"\n{title}")
        output.print_table(columns, ([row[name] for name in columns] for row in rows))
    output.say("\nrate: the throughput. read, write: the 99th percentile of latency, in service times.")
    if any(sample.is_baseline for sample in series.samples(report)):
        output.say("two-phase: distcache with the paper's coherence protocol.")
    if any(record.point and record.point.write_through_limit for record in report.records):
        output.say("limit: what the placement could carry if coherence cost nothing.")
    if (seeds := len({record.setting.seed for record in report.records})) > 1:
        output.say(f"Each figure is the median of {seeds} seeds, and the range is that of their throughput.")


def _row(experiment: Experiment, sample: series.Sample) -> dict[str, str]:
    def cell(figure: Callable[[Point], float | None], show: Callable[[float], str] = rate) -> str:
        return "" if (found := sample.median(figure)) is None else show(found)

    def p99(latency: Latency | None) -> float | None:
        return latency.service_times["p99"] if latency else None

    setting = sample.setting
    heading, varied = {
        "skew": ("load", sample.load),
        "cache-size": ("cache", str(setting.cache_size)),
        "scale": ("racks", str(setting.racks)),
        "spines": ("spines", series.upper_layers(setting)),
        "layers": ("cache", str(setting.cache_size)),
    }.get(experiment, ("writes", series.percent(setting.write_ratio)))
    return {
        heading: varied,
        **(
            {"layers": str(setting.layers), "spines": series.upper_layers(setting)}
            if experiment == "layers"
            else {}
        ),
        "mechanism": setting.coherence if sample.is_baseline else setting.mechanism,
        "rate": cell(lambda point: point.throughput) or "no figure",
        "range": "-".join(map(rate, sample.span() or ())),
        "model" if heading == "writes" else "bound": cell(lambda point: point.bound),
        "limit": cell(lambda point: point.write_through_limit),
        "hits": cell(lambda point: point.hit_ratio, "{:.0%}".format),
        "read": cell(lambda point: p99(point.read_latency), "{:,.1f}".format),
        "write": cell(lambda point: p99(point.write_latency), "{:,.1f}".format),
    }


def show_stored(records: Sequence[Measurement]) -> None:
    lines = []
    for record in records:
        outcome = (
            rate(record.point.throughput)
            if record.point
            else "a timeline"
            if record.timeline
            else "no figure"
        )
        commit = record.commit or "unknown"
        origin = f"{record.switch}, {record.clock}, criterion {record.criterion}, commit {commit}"
        lines.append((f"{series.describe(record.setting, record.load['name'])}: {outcome}", f"    {origin}"))
    for pair in sorted(lines):
        for line in pair:
            output.say(line)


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
