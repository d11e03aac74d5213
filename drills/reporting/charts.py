"""The charts of a report, which both its page and its plot show."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from distcache.drills.report import DrillReport, Outage, Sample
from distcache.drills.reporting import wording
from distcache.drills.reporting.canvas import Canvas, Scale, round_step
from distcache.drills.reporting.markup import tag

# With more outages than this they have no row and label of their own, and no lines across the charts.
MAX_LABELLED = 8
# Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE, SKY, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#56b4e9", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
GREY = "#888888"
_ANSWERS = {"spine_hits": BLUE, "leaf_hits": SKY, "server_reads": ORANGE, "writes": GREEN}
_FAILURES = {"failed_requests": RED, "stale_reads": PURPLE}
_LATENCIES = {"max_ms": GREY, "p99_ms": ORANGE, "p50_ms": BLUE}
_ROLES = {"switches": BLUE, "agent": SKY, "shim": ORANGE, "store": GREEN, "controller": PURPLE}
# For each moment of an outage: its colour, the outline of its mark, and the dashes of its line.
_MOMENTS = {
    "fault": (RED, "M-1.5,-7h3v14h-3z", "none"),
    "detected": (PURPLE, "M-5,-8h10l-5,8z", "1 3"),
    "healed": ("currentColor", "M-1,-7h2v14h-2z", "none"),
    "recovered": (GREEN, "M-5,8h10l-5,-8z", "5 3"),
}
# The least latency that the logarithmic axis shows.
_LEAST_MS = 0.001
# The lengths in seconds that make good ticks on a time axis, beyond the decimal ones.
_CLOCK_STEPS = (30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 21600, 43200, 86400)


@dataclass(frozen=True)
class Chart:
    """A drawing with its title, and the legend's symbols by name. A symbol's origin is its centre."""

    title: str
    legend: dict[str, Element]
    canvas: Canvas


def charts(report: DrillReport, points: int) -> list[Chart]:
    """Return the charts that the report has data for. A series has at most that many points."""
    samples = _downsampled(report.samples, points)
    found = [_stack(report, "Throughput, requests a second", 180, samples, _ANSWERS)]
    if any(sample.max_ms is not None for sample in samples):
        found.append(_latency(report, samples))
    found.append(_stack(report, "Errors, requests a second", 70, samples, _FAILURES))
    if any(usage.samples for usage in report.memory):
        found.append(_memory(report, points))
    for chart in found:
        _mark_outages(chart.canvas, report.outages)
    return [_faults(report), *found] if report.outages else found


def time_axis(report: DrillReport, ticks: int) -> Canvas:
    """Return the charts' time axis, with at most about that many ticks."""
    canvas = _canvas(report, 22)
    rough = canvas.seconds / ticks
    step = next((step for step in _CLOCK_STEPS if step >= rough > 20), round_step(rough))
    unit, name = (3600, "h") if step >= 3600 else (60, "min") if step >= 60 else (1, "s")
    for index in range(int(canvas.seconds / step) + 1):
        label = tag("text", f"{index * step / unit:,g} {name}", y=17, text_anchor="middle")
        canvas.body.append(canvas.at(index * step, 0, tag("rect", width=1, height=4), label))
    canvas.body.set("fill", "currentColor")
    return canvas


def _canvas(report: DrillReport, height: int, scale: Scale | None = None) -> Canvas:
    moments = (seconds for outage in report.outages for seconds in _moments(outage).values())
    return Canvas(max([report.duration, *moments]) or 1.0, height, scale)


def _stack(
    report: DrillReport, title: str, height: int, samples: list[Sample], colours: dict[str, str]
) -> Chart:
    names = list(colours)
    tops = [
        [(sample.seconds, sum(getattr(sample, name) for name in names[: depth + 1])) for sample in samples]
        for depth in range(len(names))
    ]
    most = max((value for _, value in tops[-1]), default=0)
    canvas = _canvas(report, height, Scale.linear(most, max(2, height // 30)))
    for name, steps in reversed(list(zip(names, tops, strict=True))):
        canvas.area(steps, colours[name])
    return Chart(title, _legend(colours), canvas)


def _latency(report: DrillReport, samples: list[Sample]) -> Chart:
    series = {name: [(sample.seconds, getattr(sample, name)) for sample in samples] for name in _LATENCIES}
    values = [max(value, _LEAST_MS) for steps in series.values() for _, value in steps if value is not None]
    canvas = _canvas(report, 140, Scale.logarithmic(min(values), max(values)))
    for name, steps in series.items():
        canvas.line(steps, _LATENCIES[name])
    return Chart("Latency, ms", _legend(_LATENCIES), canvas)


def _memory(report: DrillReport, points: int) -> Chart:
    peak = max(size for usage in report.memory for _, size in usage.samples)
    canvas, colours = _canvas(report, 160, Scale.linear(peak, 5)), {}
    for usage in report.memory:
        role = next((role for role in _ROLES if usage.process.startswith(role)), "other")
        colours[role] = _ROLES.get(role, GREY)
        # Memory changes slowly, and there is a curve for each process.
        if thinned := usage.samples[:: 1 + 4 * len(usage.samples) // points]:
            canvas.curve(thinned, colours[role], usage.process)
    return Chart("Resident MiB, over each process's longest life", _legend(colours), canvas)


def _faults(report: DrillReport) -> Chart:
    """Draw each outage as a bar from the fault to its healing, with a mark for each of its moments."""
    labelled = len(report.outages) <= MAX_LABELLED
    rows = list(range(len(report.outages))) if labelled else _packed(report.outages)
    pitch = 36 if labelled else 20
    canvas = _canvas(report, pitch * (max(rows) + 1))
    for number, (outage, row) in enumerate(zip(report.outages, rows, strict=True), 1):
        y = pitch * (row + 1) - 10
        title = f"{number}. {wording.outage_title(outage)}"
        group = tag("g", tag("title", f"{title}\n{wording.outage_course(outage)}"))
        began, last = canvas.x(outage.began), canvas.x(max(_moments(outage).values()))
        width = canvas.x(_end(canvas, outage) - outage.began)
        group.append(tag("line", x1=began, x2=last, y1=y, y2=y, stroke=RED, opacity=0.5))
        group.append(tag("rect", x=began, y=y - 5, width=width, height=10, fill=RED, opacity=0.35))
        group.extend(canvas.at(seconds, y, _mark(moment)) for moment, seconds in _moments(outage).items())
        if labelled:
            group.append(_label(canvas, outage, title, y - 11))
        canvas.body.append(group)
    return Chart("Faults", {moment: _mark(moment) for moment in _MOMENTS}, canvas)


def _label(canvas: Canvas, outage: Outage, title: str, y: float) -> Element:
    """Return a label that runs toward the middle. The page shows its short form on a narrow screen."""
    is_early = outage.began < canvas.seconds / 2
    long, short = (
        title if len(title) <= most else title[: most - 1] + "\N{HORIZONTAL ELLIPSIS}" for most in (56, 26)
    )
    forms = tag("text", long, class_="wide"), tag("text", short, class_="narrow", display="none")
    label = tag("g", *forms, fill="currentColor", text_anchor="start" if is_early else "end")
    return canvas.at(outage.began if is_early else _end(canvas, outage), y, label)


def _packed(outages: list[Outage]) -> list[int]:
    """Return a row for each outage: the first in which it overlaps no other."""
    busy_until: list[float] = []
    rows = [0] * len(outages)
    for index, outage in sorted(enumerate(outages), key=lambda pair: pair[1].began):
        row = next((row for row, end in enumerate(busy_until) if end <= outage.began), len(busy_until))
        busy_until[row : row + 1] = [max(_moments(outage).values())]
        rows[index] = row
    return rows


def _mark_outages(canvas: Canvas, outages: list[Outage]) -> None:
    """Shade the time of each outage behind a chart, and if there are few, draw their moments across it."""
    canvas.shade([(outage.began, _end(canvas, outage)) for outage in outages], RED)
    for outage in outages if len(outages) <= MAX_LABELLED else ():
        for moment, seconds in _moments(outage).items():
            colour, _, dashes = _MOMENTS[moment]
            x = canvas.x(seconds)
            line = tag("line", x1=x, x2=x, y2=canvas.height, stroke=colour, stroke_dasharray=dashes)
            canvas.body.append(line)


def _end(canvas: Canvas, outage: Outage) -> float:
    return canvas.seconds if outage.healed is None else outage.healed


def _moments(outage: Outage) -> dict[str, float]:
    later = {moment: outage.began + delay for moment, delay in outage.delays.items() if delay is not None}
    return {"fault": outage.began, **later}


def _mark(moment: str) -> Element:
    colour, outline, _ = _MOMENTS[moment]
    return tag("path", d=outline, fill=colour)


def _legend(colours: dict[str, str]) -> dict[str, Element]:
    return {
        name.removesuffix("_ms").replace("_", " "): tag("rect", x=-5, y=-5, width=10, height=10, fill=colour)
        for name, colour in colours.items()
    }


def _downsampled(samples: list[Sample], points: int) -> list[Sample]:
    """Merge neighbours but hide no error or slow request: rates round up, and tails keep their peak."""
    step = max(1, math.ceil(len(samples) / points))
    merged = []
    for start in range(0, len(samples), step):
        group = samples[start : start + step]
        spine_hits, leaf_hits, server_reads, writes, failed, stale = (
            math.ceil(sum(getattr(sample, name) for sample in group) / len(group))
            for name in (*_ANSWERS, *_FAILURES)
        )
        medians = _known(sample.p50_ms for sample in group)
        merged.append(
            Sample(
                *(group[-1].seconds, spine_hits, leaf_hits, server_reads, writes, failed, stale),
                p50_ms=statistics.median(medians) if medians else None,
                p99_ms=max(_known(sample.p99_ms for sample in group), default=None),
                max_ms=max(_known(sample.max_ms for sample in group), default=None),
            )
        )
    return merged


def _known(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None]
