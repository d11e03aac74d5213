"""Measures a whole run, and judges it by the scenario's objectives."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from distcache.clients.workloads.latency import Histogram
from distcache.drills.outage import Outage
from distcache.drills.report import Objective
from distcache.drills.scenarios.spec import ObjectivesSpec
from distcache.drills.timeline import milliseconds


def judge(
    spec: ObjectivesSpec, slack: float, outages: Sequence[Outage], requests: Histogram, seconds: float
) -> Iterator[Objective]:
    """Yield each objective that is set. One that the run gives no measurement for is not met.

    `requests` are those that ended in the `seconds` after the warm-up.
    """
    count, failed = requests.requests, requests.failed
    detections = [outage.detection_seconds for outage in outages if outage.is_detectable]
    recoveries = [outage.recovery_seconds for outage in outages]
    for name, limit, factor, measured, unit in (
        ("detection", spec.detection, slack, _longest(detections), "s"),
        ("recovery", spec.recovery, slack, _longest(recoveries), "s"),
        ("error_rate", spec.error_rate, 100 * slack, 100 * failed / count if count else None, "%"),
        ("failed_requests", spec.failed_requests, slack, failed if count else None, "requests"),
        ("p99", spec.p99, 1000 * slack, milliseconds(requests, 99)[0] if count else None, "ms"),
        ("throughput", spec.throughput, 1 / slack, (count - failed) / seconds if seconds > 0 else None, "/s"),
    ):
        if limit is not None:
            bound, at_least = round(limit * factor, 9), name == "throughput"
            met = measured is not None and (measured >= bound if at_least else measured <= bound)
            yield Objective(
                name, bound, None if measured is None else round(measured, 4), unit, met, at_least
            )


def _longest(times: Sequence[float | None]) -> float | None:
    """Return the longest time, or None if there is none or one is missing."""
    known = [time for time in times if time is not None]
    return max(known) if known and len(known) == len(times) else None
