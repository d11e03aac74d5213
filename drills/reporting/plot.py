"""Draws a drill's report as one SVG picture: its verdict, its charts, and its main findings."""

from __future__ import annotations

import textwrap
from xml.etree import ElementTree

from distcache.core.text import printable
from distcache.drills.report import DrillReport
from distcache.drills.reporting import charts, wording
from distcache.drills.reporting.canvas import WIDTH, Canvas
from distcache.drills.reporting.markup import tag

_LEFT, _RIGHT = 64, 24
_POINTS = 400
_GREY = "#666666"


def draw(report: DrillReport) -> str:
    picture = _Picture()
    picture.line(f"Drill {report.drill}: {report.verdict}", size=17)
    picture.line(f"{wording.settings(report.cluster)}. {_counts(report)}.", _GREY)
    for chart in charts.charts(report, _POINTS):
        picture.heading(chart)
        picture.place(chart.canvas)
    picture.place(charts.time_axis(report, 12))
    if len(report.outages) <= charts.MAX_LABELLED:
        for number, outage in enumerate(report.outages, 1):
            picture.line(f"{number}. {wording.outage_title(outage)} ({wording.outage_course(outage)})")
    for objective in report.objectives:
        picture.line(f"Objective {objective.name}: {wording.objective_result(objective)}", _GREY)
    for timing in report.timings:
        if timing.target is not None:
            picture.line(f"Step: {timing.what}, {wording.step_result(timing)}", _GREY)
    for failure in report.failures:
        picture.line(f"Failed: {failure}", charts.RED)
    return picture.svg()


def _counts(report: DrillReport) -> str:
    permitted = report.permitted_stale_reads
    return (
        f"{report.reads:,} reads, {report.stale_reads:,} stale"
        + (f" and {permitted:,} stale as permitted" if permitted else "")
        + f"; {report.writes:,} writes, {'?' if report.lost_writes is None else report.lost_writes} lost"
    )


class _Picture:
    """A picture that is filled from top to bottom."""

    def __init__(self) -> None:
        self._parts: list[ElementTree.Element] = []
        self._y = 10

    def svg(self) -> str:
        width, height = _LEFT + WIDTH + _RIGHT, self._y + 16
        root = tag(
            "svg",
            tag("rect", width=width, height=height, fill="white"),
            *self._parts,
            xmlns="http://www.w3.org/2000/svg",
            width=width,
            height=height,
            viewBox=f"0 0 {width} {height}",
            font_family="sans-serif",
            font_size=12,
            color="black",
        )
        ElementTree.indent(root, "")
        return ElementTree.tostring(root, encoding="unicode") + "\n"

    def line(self, text: str, colour: str = "black", size: int = 12) -> None:
        for part in textwrap.wrap(printable(text), 1440 // size):
            self._y += size + 6
            self._parts.append(tag("text", part, x=_LEFT, y=self._y, fill=colour, font_size=size))

    def heading(self, chart: charts.Chart) -> None:
        self._y += 30
        self._parts.append(tag("text", chart.title, x=_LEFT, y=self._y, font_weight="bold"))
        x = _LEFT + WIDTH
        for name, symbol in reversed(chart.legend.items()):
            x -= 7 * len(name) + 24
            entry = tag("g", symbol, tag("text", name, x=9, y=4), transform=f"translate({x} {self._y - 4})")
            self._parts.append(entry)
        self._y += 10

    def place(self, canvas: Canvas) -> None:
        size = {"width": WIDTH, "height": canvas.height}
        self._parts.append(
            tag("svg", canvas.labels, canvas.body, x=_LEFT, y=self._y, overflow="visible", **size)
        )
        self._y += canvas.height
