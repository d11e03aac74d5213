"""Plots an experiment's report, with the fluid model's bound beside each measurement."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, NullLocator

from distcache.core import files
from distcache.core.protocol.mechanisms import Mechanism
from distcache.experiments.evaluation.results import ExperimentReport, Measurement

_Key = TypeVar("_Key", bound=Hashable)

# Okabe and Ito's colours, which the colour-blind can tell apart, and markers that show through each other.
_SERIES_STYLES = {
    # A mechanism that is not named below is drawn in black.
    **{mechanism.value: ("#000000", "*", 6.0) for mechanism in Mechanism},
    Mechanism.NOCACHE.value: ("#777777", "v", 10.0),
    Mechanism.PARTITION.value: ("#e69f00", "^", 10.0),
    Mechanism.REPLICATION.value: ("#009e73", "s", 9.0),
    Mechanism.DISTCACHE.value: ("#0072b2", "o", 6.0),
    Mechanism.ADAPTIVE.value: ("#d55e00", "D", 3.5),
    Mechanism.ONE_HASH.value: ("#cc79a7", "P", 6.0),
    Mechanism.RANDOM.value: ("#56b4e9", "X", 6.0),
}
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
    figure = Figure((9, 4.8), layout="constrained")
    legend = paint(figure, report.records)
    if legend:
        figure.legend(handles=legend, loc="outside right center")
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

    first = records[0]
    facts = [
        common(
            lambda r: f"{r.setting.racks} spines, {r.setting.racks} racks of {r.setting.rack_servers} servers"
        )
        or common(lambda r: f"a spine for each rack of {r.setting.rack_servers} servers"),
        common(lambda r: r.load["name"]),
        common(lambda r: f"{r.setting.cache_size} keys a switch"),
        common(lambda r: "" if r.setting.write_ratio else "reads only"),
        "caches start empty" if first.setting.learn else "",
        f"seed {first.setting.seed}",
    ]
    switch = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in first.switch)
    caption = textwrap.fill(
        f"Measured: {switch}, {first.clock}. Setting: {', '.join(filter(None, facts))}.", 132
    )
    if overloaded := sum(record.overload is not None for record in records):
        caption += (
            f"\nNo figure for {overloaded} of {len(records)}: the measuring machine was the bottleneck."
        )
    return caption


def _grouped(
    records: Sequence[Measurement], key: Callable[[Measurement], _Key]
) -> dict[_Key, list[Measurement]]:
    groups: dict[_Key, list[Measurement]] = {}
    for record in records:
        groups.setdefault(key(record), []).append(record)
    return groups


def _bar(axes: Axes, position: int, record: Measurement, top: float) -> None:
    """Draw one bar. Its figure goes inside if there is room, so that it is not taken for the bound's."""
    text, height, inside = "no figure", 0.0, False
    if point := record.point:
        axes.bar(position, point.throughput, 0.88, color=_SERIES_STYLES[record.setting.mechanism][0])
        axes.hlines(point.bound, position - 0.44, position + 0.44, color="black", linewidth=1.3)
        text = f"{point.throughput:,.{1 if point.throughput < 100 else 0}f}"
        inside = min(point.throughput, point.bound) > 0.12 * top
        height = (min if inside else max)(point.throughput, point.bound)
    axes.annotate(
        text,
        (position, height),
        (0.5, -4 if inside else 4),
        textcoords="offset points",
        color="white" if inside else "black",
        ha="center",
        va="top" if inside else "bottom",
        rotation=90,
        size=8,
        weight="bold" if inside else "normal",
    )


def _bars(axes: Axes, groups: dict[str, list[Measurement]]) -> list[Artist]:
    points = [record.point for records in groups.values() for record in records if record.point]
    top = 1.05 * max((max(point.throughput, point.bound) for point in points), default=1)
    centres = []
    position = 0
    for records in groups.values():
        centres.append(position + (len(records) - 1) / 2)
        for record in records:
            _bar(axes, position, record, top)
            position += 1
        position += 1
    axes.set_xticks(centres, list(groups))
    axes.set_xlim(-1, position - 1)
    axes.set_ylim(0, top)
    present = {record.setting.mechanism for records in groups.values() for record in records}
    return [
        *(
            Patch(color=colour, label=name)
            for name, (colour, *_) in _SERIES_STYLES.items()
            if name in present
        ),
        Line2D([], [], color="black", linewidth=1.3, label="fluid bound"),
    ]


def _lines(axes: Axes, records: Sequence[Measurement], x_of: Callable[[Measurement], float]) -> list[Artist]:
    legend: list[Artist] = []
    for name, theirs in _grouped(records, lambda record: record.setting.mechanism).items():
        colour, marker, size = _SERIES_STYLES[name]
        xs = list(map(x_of, theirs))
        measured = [record.point.throughput if record.point else math.nan for record in theirs]
        bounds = [record.point.bound if record.point else math.nan for record in theirs]
        axes.plot(xs, bounds, ":", marker="_", color=colour, linewidth=1.2)
        legend += axes.plot(
            xs, measured, marker=marker, markersize=size, fillstyle="none", color=colour, label=name
        )
    return [*legend, Line2D([], [], color="black", linestyle=":", linewidth=1.2, label="fluid bound")]


def _skew(figure: Figure, records: Sequence[Measurement]) -> list[Artist]:
    return _bars(figure.add_subplot(), _grouped(records, lambda record: str(record.load["name"])))


def _cache_size(figure: Figure, records: Sequence[Measurement]) -> list[Artist]:
    def label(record: Measurement) -> str:
        size = record.setting.cache_size
        return f"{size} ({2 * size * record.setting.racks:,})"

    return _bars(figure.add_subplot(xlabel="Keys a switch (in all switches)"), _grouped(records, label))


def _scale(figure: Figure, records: Sequence[Measurement]) -> list[Artist]:
    def servers(record: Measurement) -> int:
        return record.setting.racks * record.setting.rack_servers

    axes = figure.add_subplot(xlabel="Servers")
    legend = _lines(axes, records, servers)
    sizes = sorted(set(map(servers, records)))
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes], rotation=45)
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    return legend


def _writes(figure: Figure, records: Sequence[Measurement]) -> list[Artist]:
    scenarios = _grouped(records, lambda r: f"{r.load['name']}, {r.setting.cache_size} keys a switch")
    panels = figure.subplots(1, len(scenarios), sharey=True, squeeze=False)[0]
    for axes, (title, theirs) in zip(panels, scenarios.items(), strict=True):
        legend = _lines(axes, theirs, lambda record: record.setting.write_ratio)
        axes.set(title=title, xlabel="Write ratio")
    if any(record.point and record.point.throughput for record in records):
        panels[0].set_yscale("log")
        panels[0].yaxis.set_minor_locator(NullLocator())
    # With writes the model is an estimate.
    legend[-1].set_label("fluid model")
    return legend


def _failure(figure: Figure, records: Sequence[Measurement]) -> list[Artist]:
    axes = figure.add_subplot(xlabel="Seconds")
    setting, timeline = records[0].setting, records[0].timeline
    if timeline is None:
        return []
    times, expected = [0.0], [timeline.offered]
    named = set()
    for when, event in timeline.events:
        # Until the remap, a dead spine takes its share of the requests with it.
        expected.append(
            expected[-1] - timeline.offered / setting.racks if event == "fail" else timeline.offered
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
            color=_SERIES_STYLES[setting.mechanism][0],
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


_PLOTS: dict[str, tuple[str, Callable[[Figure, Sequence[Measurement]], list[Artist]]]] = {
    "skew": ("Throughput against skew", _skew),
    "cache-size": ("Throughput against cache size", _cache_size),
    "scale": ("Throughput against the number of servers", _scale),
    "writes": ("Throughput against the write ratio", _writes),
    "failure": ("Spines fail, their keys are remapped, and they return", _failure),
}
