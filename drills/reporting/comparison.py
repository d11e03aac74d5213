"""Sets the figures of two reports side by side."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from distcache.drills.report import DrillReport
from distcache.drills.reporting import wording

FORMAT_VERSION = 1

Value = float | str | None
_NOT_SEEN, _BROKEN = "not seen", "BROKEN"
# Release 0.1.0 began each message with the name of its exception.
_CLASS_NAME = re.compile(r"^[A-Za-z]+Error: ")
# Each lab has other ports, so two runs' messages are matched without their lists of addresses.
_ADDRESSES = re.compile(r"(\d+\.){3}\d+:\d+(, (\d+\.){3}\d+:\d+)*")
# A figure's name, value and unit.
_Figures = Iterator[tuple[str, Value, str]]


@dataclass(frozen=True)
class Row:
    """One figure of both reports, None in one that lacks it. The names of the fields are JSON keys."""

    section: str
    name: str
    unit: str
    first: Value
    second: Value
    # The second less the first, and that in percent of the first. None unless both are numbers.
    difference: float | None
    percent: float | None


def compare(first: DrillReport, second: DrillReport) -> list[Row]:
    """Return a row for each figure that either report has, section by section."""
    before, after = _figures(first), _figures(second)
    keys = sorted({**before, **after}, key=lambda key: list(_SECTIONS).index(key[0]))
    rows = []
    for key in keys:
        # A message that one run never gave is an error that it had zero times.
        absent = 0 if key[0] == "errors" else None
        old, new = before.get(key, absent), after.get(key, absent)
        if (old, new) != (None, None):
            rows.append(Row(*key, old, new, *_change(old, new)))
    return rows


def document(rows: list[Row]) -> dict[str, Any]:
    return {"version": FORMAT_VERSION, "rows": [asdict(row) for row in rows]}


def _change(old: Value, new: Value) -> tuple[float | None, float | None]:
    if isinstance(old, str | None) or isinstance(new, str | None):
        return None, None
    return round(new - old, 6), round(100 * (new - old) / abs(old), 1) if old else None


def _figures(report: DrillReport) -> dict[tuple[str, str, str], Value]:
    """Return each figure by its section, name and unit. Of one that repeats, this is the worst."""
    found: dict[tuple[str, str, str], Value] = {}
    for section, figures in _SECTIONS.items():
        for name, value, unit in figures(report):
            found[section, name, unit] = max(found.get((section, name, unit), value), value, key=_badness)
    return found


def _badness(value: Value) -> tuple[int, float]:
    if isinstance(value, str):
        return (2 if value in (_NOT_SEEN, _BROKEN) else 0), 0
    return (-1, 0) if value is None else (1, value)


def _run(report: DrillReport) -> _Figures:
    yield "drill", report.drill, ""
    yield "verdict", report.verdict, ""
    yield "failures", "; ".join(report.failures) or None, ""
    yield "started", report.started, ""
    yield "length", report.duration or None, "s"
    yield "workload", report.workload or None, ""
    yield "seed", None if report.seed is None else str(report.seed), ""
    for name, value in (report.cluster | report.machine).items():
        yield name, value if type(value) in (int, float) else str(value), ""


def _requests(report: DrillReport) -> _Figures:
    yield "reads", report.reads, ""
    yield "writes", report.writes, ""
    yield "throughput", report.throughput, "/s"
    yield "failed requests", report.failed_requests, ""
    for check in wording.value_checks(report):
        yield check.what, check.count, ""
    yield "permitted stale reads", report.permitted_stale_reads, ""


def _latency(report: DrillReport) -> _Figures:
    for name, value in report.latency.percentiles.items() if report.latency else ():
        yield name, value, "ms"


def _objectives(report: DrillReport) -> _Figures:
    for objective in report.objectives:
        yield objective.name, objective.measured, objective.unit
        result = f"{wording.bound(objective)}: {'met' if objective.met else 'MISSED'}"
        yield f"{objective.name} limit", result, ""


def _faults(report: DrillReport) -> _Figures:
    yield "detection", report.detection_seconds, "s"
    yield "recovery", report.recovery_seconds, "s"
    # A soak's faults are random, so those of two soaks do not correspond.
    for outage in report.outages if report.seed is None else ():
        for moment, delay in outage.delays.items():
            yield f"{outage.name}: {moment} after", delay, "s"


def _steps(report: DrillReport) -> _Figures:
    for step in report.timings:
        yield step.what, _NOT_SEEN if step.seconds is None else step.seconds, "s"


def _guarantees(report: DrillReport) -> _Figures:
    for guarantee in report.promises:
        yield guarantee.what, "kept" if guarantee.kept else _BROKEN, ""


def _errors(report: DrillReport) -> _Figures:
    counts: Counter[str] = Counter()
    for message, count in report.errors.items():
        counts[_ADDRESSES.sub("HOST:PORT", _CLASS_NAME.sub("", message))] += count
    for message, count in counts.most_common():
        yield message, count, ""


def _memory(report: DrillReport) -> _Figures:
    for usage in report.memory:
        yield f"growth of {usage.process}", usage.growth_mib, "MiB"


_SECTIONS = {
    "run": _run,
    "requests": _requests,
    "latency": _latency,
    "objectives": _objectives,
    "faults": _faults,
    "steps": _steps,
    "guarantees": _guarantees,
    "errors": _errors,
    "memory": _memory,
}
