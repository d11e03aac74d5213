"""Draws samples as bars or as lines, in one style for each series. Each function returns its legend."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from distcache.core.protocol.mechanisms import Mechanism
from distcache.experiments.evaluation.series import Sample, grouped
from distcache.experiments.evaluation.setting import Point


class Style(NamedTuple):
    """How a series looks. Where series coincide, the thinner line and the smaller marker lie on top."""

    colour: str
    marker: str
    size: float
    width: float


# Okabe and Ito's colours, which the colour-blind can tell apart.
_STYLES = {
    Mechanism.NOCACHE.value: Style("#bbbbbb", "v", 14.0, 8.0),
    Mechanism.PARTITION.value: Style("#e69f00", "^", 12.0, 6.2),
    Mechanism.REPLICATION.value: Style("#009e73", "s", 9.0, 4.6),
    Mechanism.DISTCACHE.value: Style("#0072b2", "o", 7.0, 3.0),
    Mechanism.ADAPTIVE.value: Style("#d55e00", "D", 3.5, 1.2),
    Mechanism.ONE_HASH.value: Style("#cc79a7", "P", 6.0, 1.0),
    Mechanism.RANDOM.value: Style("#56b4e9", "X", 6.0, 0.8),
}
_BASELINE = Style("#000000", "x", 5.0, 0.8)
_UNNAMED = Style("#000000", "*", 6.0, 0.6)
# For series of one mechanism.
_SHADES = ("#0072b2", "#56b4e9", "#009e73")
_LIMIT = "write-through limit"
_SEEDS = "range of the seeds"


def style(mechanism: str) -> Style:
    return _STYLES.get(mechanism, _UNNAMED)


def _throughput(point: Point) -> float:
    return point.throughput


def _bound(point: Point) -> float:
    return point.bound


def _limit(point: Point) -> float | None:
    return point.write_through_limit


def _model_name(samples: Sequence[Sample]) -> str:
    """Return the legend's name for the model, which with writes is an estimate and no bound."""
    return "fluid model" if any(sample.setting.write_ratio for sample in samples) else "fluid bound"


def _whisker(axes: Axes, x: float, sample: Sample) -> None:
    if span := sample.span():
        axes.plot([x, x], span, color="black", linewidth=1, marker="_", markersize=6, zorder=20)


def _whisker_legend(samples: Sequence[Sample]) -> list[Artist]:
    if not any(sample.span() for sample in samples):
        return []
    return [Line2D([], [], color="black", linestyle="", marker="|", markersize=11, label=_SEEDS)]


def bars(
    axes: Axes,
    groups: dict[str, list[Sample]],
    against_limit: bool = False,
    series_of: Callable[[Sample], str] | None = None,
) -> list[Artist]:
    """Draw a group of bars for each label. A mark on each shows the model, or the write-through limit.

    The colours tell the mechanisms apart, or else the names that `series_of` gives.
    """

    def reference(point: Point) -> float:
        # Without writes the bound is that limit.
        return (against_limit and point.write_through_limit) or point.bound

    samples = [sample for group in groups.values() for sample in group]
    if series_of is None:
        present = {sample.setting.mechanism for sample in samples}
        colours = {one.value: style(one.value).colour for one in Mechanism if one.value in present}
    else:
        colours = dict(zip(grouped(samples, series_of), itertools.cycle(_SHADES)))
    heights = (max(point.throughput, reference(point)) for sample in samples for point in sample.points)
    top = 1.05 * max(heights, default=1)
    centres = []
    position = 0
    for group in groups.values():
        centres.append(position + (len(group) - 1) / 2)
        for sample in group:
            colour = colours[series_of(sample) if series_of else sample.setting.mechanism]
            _bar(axes, position, sample, colour, sample.median(reference), top)
            position += 1
        position += 1
    axes.set_xticks(centres, list(groups))
    axes.set_xlim(-1, position - 1)
    axes.set_ylim(0, top)
    return [
        *(Patch(color=colour, label=name) for name, colour in colours.items()),
        Line2D([], [], color="black", linewidth=1.3, label=_LIMIT if against_limit else _model_name(samples)),
        *_whisker_legend(samples),
    ]


def _bar(axes: Axes, position: int, sample: Sample, colour: str, reference: float | None, top: float) -> None:
    """Draw one bar. Its figure goes inside if there is room, so that it is not taken for the mark's."""
    text, height, inside = "no figure", 0.0, False
    if (rate := sample.median(_throughput)) is not None and reference is not None:
        axes.bar(position, rate, 0.88, color=colour)
        axes.hlines(reference, position - 0.44, position + 0.44, color="black", linewidth=1.3)
        _whisker(axes, position, sample)
        text = f"{rate:,.{1 if rate < 100 else 0}f}"
        marked = (rate, reference, *(sample.span() or ()))
        inside = min(marked) > 0.12 * top
        height = min(marked) if inside else max(marked)
    on_dark = inside and sample.setting.mechanism != Mechanism.NOCACHE
    axes.annotate(
        text,
        (position, height),
        (0.5, -4 if inside else 4),
        textcoords="offset points",
        color="white" if on_dark else "black",
        ha="center",
        va="top" if inside else "bottom",
        rotation=90,
        size=8,
        weight="bold" if inside else "normal",
    )


def lines(axes: Axes, samples: Sequence[Sample], x_of: Callable[[Sample], float]) -> list[Artist]:
    """Draw a line for each series, a dash at each of the model's figures, and the write-through limit."""
    legend: list[Artist] = []
    for name, theirs in grouped(samples, lambda sample: sample.series).items():
        look = _BASELINE if theirs[0].is_baseline else style(theirs[0].setting.mechanism)
        xs, layer = list(map(x_of, theirs)), 12 - look.width
        axes.plot(
            xs, _column(theirs, _bound), "_", markersize=20, color=look.colour, zorder=2, label=f"_{name}"
        )
        legend += axes.plot(
            xs,
            _column(theirs, _throughput),
            marker=look.marker,
            markersize=look.size,
            linewidth=look.width,
            color=look.colour,
            zorder=layer,
            label=name,
        )
        for x, sample in zip(xs, theirs, strict=True):
            _whisker(axes, x, sample)
    legend.append(
        Line2D([], [], color="#555555", linestyle="", marker="_", markersize=20, label=_model_name(samples))
    )
    limited = [sample for sample in samples if sample.series == Mechanism.DISTCACHE and sample.median(_limit)]
    if limited:
        xs, label = list(map(x_of, limited)), f"{_LIMIT}\nof {Mechanism.DISTCACHE.value}'s placement"
        legend += axes.plot(
            xs, _column(limited, _limit), ":", color="black", linewidth=1.2, zorder=15, label=label
        )
    return [*legend, *_whisker_legend(samples)]


def _column(samples: Sequence[Sample], figure: Callable[[Point], float | None]) -> list[float]:
    return [math.nan if (found := sample.median(figure)) is None else found for sample in samples]
