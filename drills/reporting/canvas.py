"""Draws time series as SVG. It writes the markup itself, since a plain install has no matplotlib.

Horizontal positions are percentages, so a drawing stretches to any width while its text keeps its size.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from distcache.drills.reporting.markup import tag
from distcache.drills.reporting.wording import amount

# The width at which a drawing is not stretched.
WIDTH = 812
# A value holds since the point before it. None is a gap.
Steps = Sequence[tuple[float, float | None]]


@dataclass(frozen=True)
class Scale:
    """A vertical axis, from its first tick to its last."""

    ticks: list[float]
    is_logarithmic: bool = False

    @classmethod
    def linear(cls, most: float, count: int) -> Scale:
        step = round_step(max(most / count, 1))
        return cls([step * index for index in range(max(1, math.ceil(most / step)) + 1)])

    @classmethod
    def logarithmic(cls, least: float, most: float) -> Scale:
        low = math.floor(math.log10(least))
        return cls([10.0**power for power in range(low, max(low + 1, math.ceil(math.log10(most))) + 1)], True)

    def share(self, value: float) -> float:
        """Return how far up the axis the value lies, from 0 to 1."""
        low, high = self.ticks[0], self.ticks[-1]
        if self.is_logarithmic:
            return math.log(max(value, low) / low) / math.log(high / low)
        return value / high


def round_step(rough: float) -> float:
    """Return the least of ..., 0.5, 1, 2, 5, 10, ... that is at least `rough`."""
    unit = 10.0 ** math.floor(math.log10(rough))
    return next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough)


class Canvas:
    """A drawing over a run's time. It is in `body`, and its vertical axis in `labels`, left of 0."""

    def __init__(self, seconds: float, height: int, scale: Scale | None = None) -> None:
        self.height = height
        self.body = tag("g")
        self.labels = tag("g", text_anchor="end", fill="currentColor")
        self.seconds = seconds
        self._scale = scale or Scale([0, 1])
        for tick in scale.ticks if scale else ():
            y = self._y(tick)
            self.body.append(tag("line", x2="100%", y1=y, y2=y, stroke="currentColor", opacity=0.2))
            self.labels.append(tag("text", amount(tick), x=-6, y=y + 4))

    def x(self, seconds: float) -> str:
        """Return the position of a moment, or the width of a duration."""
        return f"{100 * max(0, min(1, seconds / self.seconds)):.4f}%"

    def at(self, seconds: float, y: float, *children: Element) -> Element:
        """Return the children, moved so that their origin is at that moment and height."""
        return tag("svg", *children, x=self.x(seconds), y=y, overflow="visible")

    def area(self, steps: Steps, colour: str) -> None:
        path = f"M0,{self.height}{self._outline(steps).replace('M', 'L', 1)}V{self.height}"
        self.body.append(self._stretched(path, colour))

    def line(self, steps: Steps, colour: str) -> None:
        self.body.append(self._stretched(self._outline(steps), "none", colour))

    def curve(self, points: Sequence[tuple[float, float]], colour: str, title: str) -> None:
        path = "L".join(f"{self._unstretched(seconds)},{self._y(value):.1f}" for seconds, value in points)
        self.body.append(self._stretched(f"M{path}", "none", colour, title))

    def shade(self, spans: Sequence[tuple[float, float]], colour: str) -> None:
        """Tint the time from each start to its end, behind all that has been drawn."""
        edges = ((self._unstretched(start), self._unstretched(end)) for start, end in spans)
        path = "".join(f"M{left},0H{right}V{self.height}H{left}z" for left, right in edges)
        self.body.insert(0, tag("g", self._stretched(path, colour), opacity=0.12))

    def _outline(self, steps: Steps) -> str:
        parts, start = [], 0.0
        for is_gap, group in itertools.groupby(steps, lambda step: step[1] is None):
            run = list(group)
            if not is_gap:
                parts.append(f"M{self._unstretched(start)},{self._y(run[0][1] or 0):.1f}")
                parts += (f"V{self._y(value or 0):.1f}H{self._unstretched(end)}" for end, value in run)
            start = run[-1][0]
        return "".join(parts)

    def _stretched(self, path: str, fill: str, stroke: str = "none", title: str = "") -> Element:
        tooltip = tag("title", title) if title else None
        shape = tag("path", tooltip, d=path, fill=fill, stroke=stroke, vector_effect="non-scaling-stroke")
        frame = {"viewBox": f"0 0 {WIDTH} {self.height}", "preserveAspectRatio": "none"}
        return tag("svg", shape, width="100%", height=self.height, overflow="visible", **frame)

    def _unstretched(self, seconds: float) -> str:
        return f"{WIDTH * min(1, seconds / self.seconds):.2f}"

    def _y(self, value: float) -> float:
        return round(self.height * (1 - self._scale.share(value)), 1)
