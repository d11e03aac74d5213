"""The words for a report's figures, which the page, the plot, the JUnit file and the comparison share."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal

from distcache.drills.report import DrillReport, Objective, Outage, Timing

_ALL_DIGITS = 9


@dataclass(frozen=True)
class ValueCheck:
    """A kind of wrong data that every drill looks for, and how often it has found it."""

    what: str
    # None if it could not look.
    count: int | None


def value_checks(report: DrillReport) -> list[ValueCheck]:
    return [
        ValueCheck("stale reads", report.stale_reads),
        ValueCheck("wrong values", report.wrong_values),
        ValueCheck("lost writes", report.lost_writes),
    ]


def amount(value: float | None, unit: str = "", missing: str = "not measured", digits: int = 3) -> str:
    """Return a figure with its unit: to that many significant digits, or whole if it has more."""
    if value is None:
        return missing
    is_long = abs(value) >= 10 ** (digits - 1)
    number = f"{value:,.0f}" if is_long else f"{Decimal(f'{value:.{digits}g}'):,f}"
    if unit == "requests" and value == 1:
        unit = "request"
    return number + (unit if unit in ("", "%", "/s") else f" {unit}")


def bound(objective: Objective) -> str:
    limit = amount(objective.limit, objective.unit, digits=_ALL_DIGITS)
    return f"at {'least' if objective.at_least else 'most'} {limit}"


def measured(objective: Objective) -> str:
    """Return the measurement, in full if rounding would make it look like the limit."""
    is_close = amount(objective.measured) == amount(objective.limit)
    return amount(objective.measured, objective.unit, digits=_ALL_DIGITS if is_close else 3)


def objective_result(objective: Objective) -> str:
    return f"{measured(objective)} ({bound(objective)}, {'met' if objective.met else 'MISSED'})"


def step_result(timing: Timing) -> str:
    took = f"{amount(timing.seconds, 's', 'not seen')} after {timing.since}"
    if timing.target is None:
        return took
    return f"{took} (target {timing.target:g} s, {'met' if timing.met else 'MISSED'})"


def outage_title(outage: Outage) -> str:
    faults = "; ".join(outage.faults)
    return outage.name if faults in ("", outage.name) else f"{outage.name}: {faults}"


def outage_course(outage: Outage) -> str:
    """Return when the outage began, and how much later each of its other moments came."""
    later = sorted((delay, moment) for moment, delay in outage.delays.items() if delay is not None)
    moments = (f"{moment} after {amount(delay, 's')}" for delay, moment in later)
    return ", ".join([f"began at {outage.began:,.1f} s", *moments])


def settings(described: dict[str, object]) -> str:
    """Return a report's `cluster` or `machine` in one line."""
    return ", ".join(f"{name}: {value}" for name, value in described.items())
