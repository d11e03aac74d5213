"""Renders a drill's report as one HTML page, which has no script and loads nothing."""

from __future__ import annotations

import statistics
from collections.abc import Iterable, Iterator, Sequence
from importlib import resources
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from distcache.drills.report import DrillReport, Timing
from distcache.drills.reporting import charts, wording
from distcache.drills.reporting.canvas import Canvas
from distcache.drills.reporting.markup import tag
from distcache.drills.reporting.wording import amount

# A table with more rows than this starts folded.
_MAX_UNFOLDED = 40
# A run with more samples than a chart has points can be zoomed, by the factors that page.css knows.
_POINTS, _ZOOMED_POINTS = 400, 3000
_ZOOMS = (1, 4, 16)
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"

Cell = Element | str


def render(report: DrillReport) -> str:
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        Element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"Drill {report.drill}: {report.verdict}"),
        # Without an icon, a browser asks the server for one.
        tag("link", rel="icon", href="data:,"),
        tag("style", style),
    )
    main = tag(
        "main",
        _header(report),
        _figures(report),
        _objectives(report),
        _charts(report),
        _outages(report),
        _steps(report),
        _guarantees(report),
        _errors(report),
        _memory(report),
        _timeline(report),
        _setting(report),
    )
    page = tag("html", head, tag("body", main), lang="en")
    return f"<!DOCTYPE html>\n{ElementTree.tostring(page, encoding='unicode', method='html')}\n"


def _header(report: DrillReport) -> Element:
    failures = tag("ul", *(tag("li", failure) for failure in report.failures), class_="failures")
    slack = report.machine.get("slack")
    return tag(
        "header",
        tag("h1", f"Drill {report.drill}: ", _judged(report.passed, report.verdict, report.verdict)),
        tag("p", report.description) if report.description else None,
        tag("p", f"Started {report.started}, and ran for {amount(report.duration, 's')}.", class_="note"),
        tag("p", f"Every limit was {slack:g} times as wide as the scenario says.") if slack else None,
        failures if report.failures else None,
    )


def _figures(report: DrillReport) -> Element:
    figures = {
        "slowest detection": amount(report.detection_seconds, "s", ""),
        "slowest recovery": amount(report.recovery_seconds, "s", ""),
        "throughput": amount(report.throughput, "/s", ""),
        "reads": amount(report.reads),
        "writes": amount(report.writes),
        "failed requests": amount(report.failed_requests),
    }
    for name, value in report.latency.percentiles.items() if report.latency else ():
        figures[f"{name} latency"] = amount(value, "ms")
    return _definitions(figures, "figures")


def _objectives(report: DrillReport) -> Element | None:
    rows = [
        (each.name, wording.bound(each), wording.measured(each), _judged(each.met, "met", "MISSED"))
        for each in report.objectives
    ]
    return _table("Objectives", ("objective", ">limit", ">measured", "result"), rows)


def _charts(report: DrillReport) -> Element:
    figures = list(_chart_figures(report, _POINTS, _ZOOMS[:1], "whole"))
    zooms = _ZOOMS if len(report.samples) > _POINTS else ()
    if zooms:
        figures += _chart_figures(report, _ZOOMED_POINTS, zooms[1:], "zoomed")
    strips = tag("div", tag("div", *figures), class_="charts", tabindex=0)
    return tag("section", tag("h2", "Over time"), *_zoom_buttons(zooms), strips)


def _chart_figures(report: DrillReport, points: int, zooms: Sequence[int], style: str) -> Iterator[Element]:
    for chart in charts.charts(report, points):
        legend = (
            tag("span", tag("svg", symbol, viewBox="-6 -8 12 16", aria_hidden="true"), name)
            for name, symbol in chart.legend.items()
        )
        # page.css shows the one axis whose ticks suit the zoom and the screen.
        axes = (
            _strip(charts.time_axis(report, ticks * zoom), f"axis {screen} x{zoom}")
            for zoom in zooms
            for screen, ticks in (("wide", 12), ("narrow", 5))
        )
        caption = tag("figcaption", tag("b", chart.title), *legend)
        yield tag("figure", caption, _strip(chart.canvas, "chart"), *axes, class_=style)


def _zoom_buttons(zooms: Sequence[int]) -> Iterator[Element]:
    for zoom in zooms:
        checked = {"checked": ""} if zoom == 1 else {}
        yield Element("input", checked, type="radio", name="zoom", id=f"x{zoom}")
        yield tag(
            "label", "whole run" if zoom == 1 else f"zoom {zoom}\N{MULTIPLICATION SIGN}", for_=f"x{zoom}"
        )


def _strip(canvas: Canvas, classes: str) -> Element:
    labels = tag("svg", tag("svg", canvas.labels, x="100%"), height=canvas.height, class_="labels")
    return tag("div", labels, tag("svg", canvas.body, height=canvas.height, class_="body"), class_=classes)


def _outages(report: DrillReport) -> Element | None:
    rows = [
        (
            f"{number}. {wording.outage_title(outage)}",
            f"{outage.began:,.1f} s",
            *(amount(delay, "s", "\N{EN DASH}") for delay in outage.delays.values()),
        )
        for number, outage in enumerate(report.outages, 1)
    ]
    columns = ("fault", ">began at", ">detected after", ">healed after", ">recovered after")
    return _table("Faults", columns, rows)


def _steps(report: DrillReport) -> Element | None:
    repeats: dict[tuple[str, str, float | None], list[Timing]] = {}
    for step in report.timings:
        repeats.setdefault((step.what, step.since, step.target), []).append(step)
    rows: list[Sequence[Cell]] = []
    for (what, since, target), steps in repeats.items():
        seen = [step.seconds for step in steps if step.seconds is not None]
        took = amount(max(seen), "s") if len(seen) == len(steps) else _judged(False, "", "not seen")
        if len(seen) > 1:
            what += f" (the slowest of {len(steps):,}; the median is {amount(statistics.median(seen), 's')})"
        met = all(step.met for step in steps)
        result = "" if target is None else tag("span", f"{target:g} s: ", _judged(met, "met", "MISSED"))
        rows.append((what, took, since, result))
    return _table("Steps", ("step", ">took", "after", "target"), rows)


def _guarantees(report: DrillReport) -> Element | None:
    rows: list[Sequence[Cell]] = [
        (f"no {check.what}", _judged(check.count == 0, "kept", f"BROKEN: {amount(check.count)}"))
        if check.count is not None
        else (f"no {check.what}", "not checked")
        for check in wording.value_checks(report)
    ]
    rows += [(guarantee.what, _judged(guarantee.kept, "kept", "BROKEN")) for guarantee in report.promises]
    if report.permitted_stale_reads:
        rows.append(
            ("stale reads that partition: availability permits", amount(report.permitted_stale_reads))
        )
    return _table("Guarantees", ("guarantee", "result"), rows)


def _errors(report: DrillReport) -> Element | None:
    commonest = sorted(report.errors.items(), key=lambda error: -error[1])
    return _table("Errors", ("message", ">requests"), [(text, amount(count)) for text, count in commonest])


def _memory(report: DrillReport) -> Element | None:
    rows = [
        (
            usage.process,
            amount(usage.samples[-1][1] if usage.samples else None, "MiB", ""),
            amount(usage.growth_mib, "MiB", ""),
            "too short to judge" if usage.flat is None else _judged(usage.flat, "flat", "GROWS"),
        )
        for usage in sorted(report.memory, key=lambda usage: (usage.flat is not False, usage.process))
    ]
    return _table("Memory", ("process", ">at the end", ">growth", "result"), rows)


def _timeline(report: DrillReport) -> Element | None:
    styles = {"fault": "bad", "repair": "good"}
    rows = [
        (
            f"{event.seconds:,.2f} s",
            tag("span", event.source, class_=styles.get(event.source, "")),
            event.text,
        )
        for event in report.events
    ]
    return _table("Timeline", (">time", "source", "event"), rows, prose=2)


def _setting(report: DrillReport) -> Element:
    facts = {
        "Cluster": wording.settings(report.cluster),
        "Machine": wording.settings(report.machine),
        "Workload": report.workload,
        "Seed": "" if report.seed is None else str(report.seed),
    }
    scenario = tag("pre", tag("code", report.scenario)) if report.scenario else None
    return tag("section", tag("h2", "Scenario"), _definitions(facts, "facts"), scenario)


def _judged(is_good: bool, good: str, bad: str) -> Element:
    return tag("span", good, class_="good") if is_good else tag("span", bad, class_="bad")


def _definitions(values: dict[str, str], style: str) -> Element:
    pairs = (tag("div", tag("dt", name), tag("dd", value)) for name, value in values.items() if value)
    return tag("dl", *pairs, class_=style)


def _table(
    title: str, columns: Sequence[str], rows: Sequence[Sequence[Cell]], prose: int = 0
) -> Element | None:
    """Return a section, or None without rows.

    A column whose name begins with ">" holds numbers. The one at index `prose` holds text of any length.
    """
    if not rows:
        return None
    styles = ["number" if name.startswith(">") else "" for name in columns]
    styles[prose] = "prose"

    def row(cell: str, cells: Iterable[Cell]) -> Element:
        return tag("tr", *(tag(cell, text, class_=style) for text, style in zip(cells, styles, strict=True)))

    head = tag("thead", row("th", (name.removeprefix(">") for name in columns)))
    table = tag(
        "div", tag("table", head, tag("tbody", *(row("td", cells) for cells in rows))), class_="table"
    )
    if len(rows) > _MAX_UNFOLDED:
        table = tag("details", tag("summary", f"{len(rows):,} rows"), table)
    return tag("section", tag("h2", title), table)
