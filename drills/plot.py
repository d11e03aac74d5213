"""Draws a drill's report as SVG. It writes the markup itself, since a plain install has no matplotlib."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Sequence

from distcache.drills.report import DrillReport, Sample

WIDTH, LEFT, RIGHT = 900, 64, 876
MAX_POINTS = 400
# With more faults than this they are shaded, but not listed.
MAX_LISTED = 8
# Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE, SKY, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#56b4e9", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
GREY, SHADE = "#666666", "#fbe5dc"
_ANSWERS = {"spine_hits": BLUE, "leaf_hits": SKY, "server_reads": ORANGE, "writes": GREEN}
_FAILURES = {"failed_requests": RED, "stale_reads": PURPLE}
_ROLES = {"switches": BLUE, "agent": SKY, "shim": ORANGE, "store": GREEN, "controller": PURPLE, "etcd": GREY}

Points = Sequence[tuple[float, float]]


def draw(report: DrillReport) -> str:
    samples = _downsampled(report.samples)
    canvas = _Canvas(samples[-1].seconds if samples else 1.0, _outages(report))
    canvas.line(f"Drill {report.drill}: {report.verdict}", size=17)
    canvas.line(
        "{spines} spines, {leaves} leaves, {servers} servers, partition: {partition}. ".format(
            **report.cluster
        )
        + f"{report.reads:,} reads, {report.stale_reads:,} stale"
        + (
            f" and {report.permitted_stale_reads:,} stale as permitted"
            if report.permitted_stale_reads
            else ""
        )
        + f"; {report.writes:,} writes, {'?' if report.lost_writes is None else report.lost_writes} lost.",
        GREY,
    )
    marks = [event for event in report.events if event.source in ("fault", "repair")]
    marks = marks if len(canvas.outages) <= MAX_LISTED else []
    _stack(canvas, "Answered, a second", 200, samples, _ANSWERS, [event.seconds for event in marks])
    _stack(canvas, "Gone wrong, a second", 60, samples, _FAILURES)
    if report.memory:
        peak = max(size for process in report.memory for _, size in process.samples)
        roles = {p.process: next(r for r in _ROLES if p.process.startswith(r)) for p in report.memory}
        legend = {role: colour for role, colour in _ROLES.items() if role in roles.values()}
        canvas.panel("Resident MiB, over each process's longest life", 180, peak, legend)
        for process in report.memory:
            canvas.curve(
                process.samples[:: 1 + len(process.samples) // MAX_POINTS], legend[roles[process.process]]
            )
    canvas.time_axis()
    for number, event in enumerate(marks, 1):
        canvas.line(f"{number}. At {event.seconds:.1f} s: {event.text}")
    for timing in report.timings:
        if timing.target is not None:
            took = "not seen" if timing.seconds is None else f"{timing.seconds:.2f} s"
            verdict = f"target {timing.target:g} s, {'met' if timing.met else 'MISSED'}"
            canvas.line(f"{timing.what.capitalize()}: {took} after {timing.since} ({verdict})", GREY)
    for failure in report.failures:
        canvas.line(f"Failed: {failure}", RED)
    return canvas.svg()


def _stack(
    canvas: _Canvas,
    title: str,
    height: int,
    samples: list[Sample],
    colours: dict[str, str],
    marks: Sequence[float] = (),
) -> None:
    names = list(colours)
    tops = [
        [(sample.seconds, sum(getattr(sample, name) for name in names[: depth + 1])) for sample in samples]
        for depth in range(len(names))
    ]
    canvas.panel(title, height, max((value for _, value in tops[-1]), default=0), colours, marks)
    for name, points in reversed(list(zip(names, tops, strict=True))):
        canvas.area(points, colours[name])


def _downsampled(samples: list[Sample]) -> list[Sample]:
    step = 1 + len(samples) // MAX_POINTS
    groups = (samples[start : start + step] for start in range(0, len(samples), step))
    rates = [*_ANSWERS, *_FAILURES]
    return [
        Sample(
            group[-1].seconds,
            *(math.ceil(sum(getattr(s, name) for s in group) / len(group)) for name in rates),
        )
        for group in groups
    ]


def _outages(report: DrillReport) -> list[tuple[float, float]]:
    repairs = [event.seconds for event in report.events if event.source == "repair"]
    faults = (event.seconds for event in report.events if event.source == "fault")
    return [(start, next((end for end in repairs if end >= start), start)) for start in faults]


def _ticks(most: float, count: int) -> list[float]:
    """Return round numbers from zero to just past `most`."""
    rough = max(most / count, 1)
    unit = 10 ** math.floor(math.log10(rough))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough)
    return [step * index for index in range(max(1, math.ceil(most / step)) + 1)]


class _Canvas:
    """A picture that is filled from top to bottom. Curves and areas go into the last panel."""

    def __init__(self, seconds: float, outages: list[tuple[float, float]]) -> None:
        self.outages = outages
        self._seconds = seconds
        self._parts: list[str] = []
        self._y = 10.0
        self._scale = 1.0

    def svg(self) -> str:
        size = f'width="{WIDTH}" height="{self._y + 16:.0f}"'
        head = (
            f'<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="0 0 {WIDTH} {self._y + 16:.0f}" '
            'font-family="sans-serif" font-size="12">'
        )
        return "\n".join([head, f'<rect {size} fill="white"/>', *self._parts, "</svg>\n"])

    def line(self, text: str, colour: str = "black", size: int = 12) -> None:
        for part in textwrap.wrap(text, 120):
            self._y += size + 6
            self._text(LEFT, self._y, part, f'fill="{colour}" font-size="{size}"')

    def panel(
        self, title: str, height: int, most: float, legend: dict[str, str], marks: Sequence[float] = ()
    ) -> None:
        self._y += 30
        self._text(LEFT, self._y, title, 'font-weight="bold"')
        x = float(RIGHT)
        for name, colour in reversed([*legend.items(), ("fault", SHADE)]):
            x -= 7 * len(name) + 24
            self._box(x, self._y - 10, 10, 10, colour)
            self._text(x + 14, self._y, name.replace("_", " "))
        top = self._y + (26 if marks else 10)
        self._y = top + height
        for start, end in self.outages:
            self._box(self._x(start), top, max(1, self._x(end) - self._x(start)), height, SHADE)
        ticks = _ticks(most, max(2, height // 35))
        self._scale = height / ticks[-1]
        for tick in ticks:
            y = self._y - tick * self._scale
            self._box(LEFT, y, RIGHT - LEFT, 0.5, "#bbbbbb")
            self._text(LEFT - 6, y + 4, f"{tick:,}", 'text-anchor="end"')
        free = 0.0
        for number, seconds in enumerate(marks, 1):
            self._box(self._x(seconds), top - 4, 0.7, height + 4, GREY)
            free = max(free + 10, self._x(seconds))
            self._text(free, top - 7, str(number), 'text-anchor="middle"')

    def area(self, points: Points, colour: str) -> None:
        """Fill the area under a step curve, in which each value holds since the point before it."""
        steps, start = [(0.0, 0.0)], 0.0
        for seconds, value in points:
            steps += [(start, value), (seconds, value)]
            start = seconds
        self._parts.append(f'<polygon points="{self._path([*steps, (start, 0)])}" fill="{colour}"/>')

    def curve(self, points: Points, colour: str) -> None:
        self._parts.append(f'<polyline points="{self._path(points)}" fill="none" stroke="{colour}"/>')

    def time_axis(self) -> None:
        for tick in _ticks(self._seconds, 12):
            if tick <= self._seconds:
                self._box(self._x(tick), self._y, 0.7, 4, GREY)
                self._text(self._x(tick), self._y + 17, f"{tick:,} s", 'text-anchor="middle"')
        self._y += 28

    def _x(self, seconds: float) -> float:
        return LEFT + (RIGHT - LEFT) * min(1, seconds / self._seconds)

    def _path(self, points: Points) -> str:
        return " ".join(f"{self._x(x):.1f},{self._y - y * self._scale:.1f}" for x, y in points)

    def _box(self, x: float, y: float, width: float, height: float, colour: str) -> None:
        self._parts.append(
            f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}" fill="{colour}"/>'
        )

    def _text(self, x: float, y: float, text: str, style: str = "") -> None:
        plain = html.escape("".join(c if c.isprintable() else "?" for c in text))
        self._parts.append(f'<text x="{x:.1f}" y="{y:.1f}" {style}>{plain}</text>')
