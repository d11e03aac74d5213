"""Plots an experiment's report, with the fluid model's bound beside each measurement."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from distcache.core import files
from distcache.core.text import printable
from distcache.experiments.evaluation import marks, series
from distcache.experiments.evaluation.results import CRITERION, ExperimentReport, Measurement
from distcache.experiments.evaluation.series import Sample, grouped

_STYLE: dict[Any, Any] = {
    # A testbed's name is the user's text.
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e5e5e5",
    "legend.frameon": False,
}
_THROUGHPUT = "Throughput, in servers' worth"
_EVENTS = {"fail": "spines fail", "remap": "remap", "restore": "spines return"}
# The axis of write ratios is linear up to this, so that it has a place for 0, and logarithmic from there.
_LEAST_RATIO = 0.002


def draw(report: ExperimentReport, folder: Path) -> Path:
    """Write the report's plot into the folder as a PNG, and return its path."""
    path = folder / f"{report.experiment}.png"
    picture = io.BytesIO()
    with matplotlib.rc_context(_STYLE):
        figure_of(report).savefig(picture, format="png", dpi=130, metadata={"Software": None})
    files.write_atomically(path, picture.getvalue())
    return path


def figure_of(report: ExperimentReport) -> Figure:
    title, paint = _PLOTS[report.experiment]
    figure = Figure((13.5, 5.6) if len(series.panels(report)) > 2 else (9, 4.8), layout="constrained")
    legend = paint(figure, report)
    if legend:
        figure.legend(handles=legend, loc="outside right center", labelspacing=0.8)
    figure.suptitle(title, fontsize=13)
    figure.supxlabel(_caption(report.records), fontsize=9, color="#555555")
    for axes in figure.axes:
        axes.grid(axis="y")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    figure.axes[0].set_ylabel(_THROUGHPUT)
    return figure


def _caption(records: Sequence[Measurement]) -> str:
    """Return a caption that says where the records were measured, and what they have in common."""

    def common(describe: Callable[[Measurement], str]) -> str:
        texts = set(map(describe, records))
        return texts.pop() if len(texts) == 1 else ""

    def shape(record: Measurement) -> str:
        setting = record.setting
        return (
            f"{series.upper_layers(setting)} spines, {setting.racks} racks of {setting.rack_servers} servers"
        )

    first = records[0]
    seeds = sorted({record.setting.seed for record in records})
    written = any(record.setting.write_ratio for record in records)
    facts = [
        common(shape)
        or common(lambda r: f"{r.setting.racks} racks of {r.setting.rack_servers} servers")
        or common(lambda r: f"a spine for each rack of {r.setting.rack_servers} servers"),
        common(lambda r: "three layers" if r.setting.layers == 3 else ""),
        common(lambda r: r.load["name"]),
        common(lambda r: f"{r.setting.cache_size} keys a switch"),
        common(lambda r: f"{r.setting.coherence} coherence") if written else "reads only",
        "caches start empty" if first.setting.learn else "",
        f"seed {seeds[0]}" if len(seeds) == 1 else f"the median of seeds {', '.join(map(str, seeds))}",
    ]
    source = ", ".join([first.switch, first.clock, *sorted({r.commit for r in records if r.commit})])
    text = f"Measured: {source}. Setting: {', '.join(filter(None, facts))}."
    if written and any(record.criterion != CRITERION for record in records):
        text += " The loss of writes was not judged apart."
    caption = textwrap.fill(printable(text, keep=""), 132)
    if overloaded := sum(record.overload is not None for record in records):
        caption += (
            f"\nNo figure for {overloaded} of {len(records)}: the measuring machine was the bottleneck."
        )
    return caption


def _side_by_side(figure: Figure, report: ExperimentReport) -> list[tuple[Axes, list[Sample]]]:
    """Add axes for each of the report's panels, with one scale of throughput."""
    panels = series.panels(report)
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, title in zip(row, panels, strict=True):
        axes.set_title(title)
    return list(zip(row, panels.values(), strict=True))


def _logarithmic_throughput(axes: Axes, report: ExperimentReport) -> None:
    if any(record.point and record.point.throughput for record in report.records):
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_minor_locator(NullLocator())


def _skew(figure: Figure, report: ExperimentReport) -> list[Artist]:
    return marks.bars(figure.add_subplot(), grouped(series.samples(report), lambda sample: sample.load))


def _cache_size(figure: Figure, report: ExperimentReport) -> list[Artist]:
    def label(sample: Sample) -> str:
        setting = sample.setting
        return f"{setting.cache_size} ({setting.cache_size * (setting.racks + setting.spine_count):,})"

    axes = figure.add_subplot(xlabel="Keys a switch (in all switches)")
    return marks.bars(axes, grouped(series.samples(report), label))


def _scale(figure: Figure, report: ExperimentReport) -> list[Artist]:
    def servers(sample: Sample) -> int:
        return sample.setting.racks * sample.setting.rack_servers

    axes, samples = figure.add_subplot(xlabel="Servers", xscale="log"), series.samples(report)
    legend = marks.lines(axes, samples, servers)
    sizes = sorted(set(map(servers, samples)))
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.xaxis.set_minor_locator(NullLocator())
    _logarithmic_throughput(axes, report)
    return legend


def _writes(figure: Figure, report: ExperimentReport) -> list[Artist]:
    legend: dict[object, Artist] = {}
    for axes, samples in _side_by_side(figure, report):
        axes.set_xscale("symlog", linthresh=_LEAST_RATIO, linscale=0.5)
        handles = marks.lines(axes, samples, lambda sample: sample.setting.write_ratio)
        legend.update({handle.get_label(): handle for handle in handles})
        ratios = sorted({sample.setting.write_ratio for sample in samples})
        axes.set_xticks(ratios, [f"{100 * ratio:g}" for ratio in ratios])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set(xlabel="Writes, in percent", xlim=(-0.4 * _LEAST_RATIO, 1.6))
    _logarithmic_throughput(figure.axes[0], report)
    return list(legend.values())


def _headline(figure: Figure, report: ExperimentReport) -> list[Artist]:
    groups = grouped(series.samples(report), lambda sample: series.percent(sample.setting.write_ratio))
    return marks.bars(figure.add_subplot(xlabel="Writes"), groups, against_limit=True)


def _spines(figure: Figure, report: ExperimentReport) -> list[Artist]:
    def label(sample: Sample) -> str:
        return f"{series.upper_layers(sample.setting)} ({sample.setting.spine_capacity:.3g})"

    return _bars_side_by_side(figure, report, "Spines (racks that each is as fast as)", label)


def _layers(figure: Figure, report: ExperimentReport) -> list[Artist]:
    def shape(sample: Sample) -> str:
        return f"{sample.setting.layers} layers,\n{series.upper_layers(sample.setting)} spines"

    return _bars_side_by_side(figure, report, "Keys a switch", lambda s: str(s.setting.cache_size), shape)


def _bars_side_by_side(
    figure: Figure,
    report: ExperimentReport,
    x_label: str,
    group_of: Callable[[Sample], str],
    series_of: Callable[[Sample], str] | None = None,
) -> list[Artist]:
    tops = []
    for axes, samples in _side_by_side(figure, report):
        axes.set_xlabel(x_label)
        legend = marks.bars(axes, grouped(samples, group_of), series_of=series_of)
        tops.append(axes.get_ylim()[1])
    figure.axes[0].set_ylim(0, max(tops))
    return legend


def _failure(figure: Figure, report: ExperimentReport) -> list[Artist]:
    axes = figure.add_subplot(xlabel="Seconds")
    setting, timeline = report.records[0].setting, report.records[0].timeline
    if timeline is None:
        return []
    times, expected = [0.0], [timeline.offered]
    named = set()
    for when, event in timeline.events:
        # Until the remap, a dead spine takes its share of the requests with it.
        expected.append(
            expected[-1] - timeline.offered / setting.spine_count if event == "fail" else timeline.offered
        )
        times.append(when)
        axes.axvline(when, color="#999999", linewidth=0.8)
        if event not in named:
            named.add(event)
            place = axes.get_xaxis_transform()
            axes.text(
                when,
                0.03,
                f"{_EVENTS.get(event, event)} ",
                transform=place,
                rotation=90,
                ha="right",
                va="bottom",
            )
    end = max([*timeline.seconds, *times])
    legend: list[Artist] = [
        *axes.plot(
            timeline.seconds,
            timeline.answered,
            color=marks.style(setting.mechanism).colour,
            label=setting.mechanism,
        ),
        *axes.step(
            [*times, end],
            [*expected, expected[-1]],
            ":",
            where="post",
            color="black",
            label="offered, less the\ndead spines' share",
        ),
    ]
    axes.set_xlim(left=0)
    axes.set_ylim(0, 1.15 * max([timeline.offered, *timeline.answered]))
    return legend


_PLOTS: dict[str, tuple[str, Callable[[Figure, ExperimentReport], list[Artist]]]] = {
    "skew": ("Throughput against skew", _skew),
    "cache-size": ("Throughput against cache size", _cache_size),
    "scale": ("Throughput against the number of servers", _scale),
    "writes": ("Throughput against the write ratio", _writes),
    "headline": ("Throughput with writes, over several placements", _headline),
    "spines": ("Throughput with fewer, faster spines", _spines),
    "layers": ("Throughput with two layers and with three", _layers),
    "failure": ("Spines fail, their keys are remapped, and they return", _failure),
}
