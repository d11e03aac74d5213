"""A drill's report, which `reporting` saves and presents. The names of all fields are JSON keys."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

FORMAT_VERSION = 1
# The `workload` of a drill whose scenario has none.
OWN_WORKLOAD = "the drill's own keys"


@dataclass(frozen=True)
class Event:
    """One line of the timeline, at its time since the start."""

    seconds: float
    # "fault", "repair", "controller", "client", "checker" or "drill".
    source: str
    text: str


@dataclass(frozen=True)
class Sample:
    """The rates of requests, per second, since the previous sample, and their latency."""

    seconds: float
    spine_hits: int
    leaf_hits: int
    server_reads: int
    writes: int
    failed_requests: int
    stale_reads: int
    # Of the requests that ended in this sample, failed ones included. None if none ended.
    p50_ms: float | None = None
    p99_ms: float | None = None
    max_ms: float | None = None

    @property
    def answered(self) -> int:
        return self.spine_hits + self.leaf_hits + self.server_reads + self.writes


@dataclass(frozen=True)
class Latency:
    """The latency of all requests after the warm-up, failed ones included."""

    p50_ms: float
    p99_ms: float
    p999_ms: float
    max_ms: float

    @property
    def percentiles(self) -> dict[str, float]:
        return {"p50": self.p50_ms, "p99": self.p99_ms, "p99.9": self.p999_ms, "max": self.max_ms}


@dataclass
class Outage:
    """One occurrence of a fault, or of several that are injected together. Outages may overlap.

    Times are seconds on the report's timeline, and None for what was not seen. The cluster may recover before
    or after the fault is healed.
    """

    name: str
    faults: list[str]
    began: float
    healed: float | None = None
    detected: float | None = None
    recovered: float | None = None

    @property
    def delays(self) -> dict[str, float | None]:
        """The seconds from the fault to each later moment."""
        moments = {"detected": self.detected, "healed": self.healed, "recovered": self.recovered}
        return {name: None if at is None else round(at - self.began, 3) for name, at in moments.items()}


@dataclass(frozen=True)
class Objective:
    """A bound that the scenario sets on a measurement, and whether the run has met it."""

    name: str
    limit: float
    # None if the run gave no measurement.
    measured: float | None
    # "s", "ms", "%", "requests" or "/s".
    unit: str
    met: bool
    # Whether the limit is a lower bound.
    at_least: bool = False


@dataclass(frozen=True)
class Timing:
    """How long a step took from the moment that `since` names, and whether that met its target."""

    what: str
    since: str
    # None if the drill gave up waiting.
    seconds: float | None
    target: float | None
    met: bool | None


@dataclass(frozen=True)
class Guarantee:
    """Something that must hold during a drill, and whether it did."""

    what: str
    kept: bool


@dataclass(frozen=True)
class MemoryUsage:
    """The resident memory of one process, over its longest stretch without a restart."""

    process: str
    # Seconds into the soak, and resident MiB. A summary has none.
    samples: list[tuple[float, float]] = field(default_factory=list)
    # Both None for a stretch too short to judge.
    growth_mib: float | None = None
    flat: bool | None = None


@dataclass
class DrillReport:
    """Everything that a drill has measured. It is filled in as the drill runs."""

    drill: str
    started: str
    cluster: dict[str, Any]
    machine: dict[str, Any]
    passed: bool = False
    # Why it has not passed.
    failures: list[str] = field(default_factory=list)
    interrupted: bool = False
    reads: int = 0
    writes: int = 0
    failed_requests: int = 0
    stale_reads: int = 0
    permitted_stale_reads: int = 0
    wrong_values: int = 0
    # None if the stores could not be read afterwards.
    lost_writes: int | None = None
    detection_seconds: float | None = None
    recovery_seconds: float | None = None
    timings: list[Timing] = field(default_factory=list)
    promises: list[Guarantee] = field(default_factory=list)
    errors: dict[str, int] = field(default_factory=dict)
    # Only a soak has these three.
    seed: int | None = None
    memory_flat: bool | None = None
    memory: list[MemoryUsage] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    description: str = ""
    # The text of the scenario's file.
    scenario: str = ""
    # The workload, in words.
    workload: str = ""
    # The length of the run.
    seconds: float = 0.0
    latency: Latency | None = None
    outages: list[Outage] = field(default_factory=list)
    objectives: list[Objective] = field(default_factory=list)

    @property
    def duration(self) -> float:
        """The length of the run, also for a report of the first release, which lacks `seconds`."""
        return max([self.seconds, *(series[-1].seconds for series in (self.samples, self.events) if series)])

    @property
    def throughput(self) -> float | None:
        """The mean rate of answered requests, or None without samples."""
        if not self.samples or self.samples[-1].seconds <= 0:
            return None
        starts = [0.0, *(sample.seconds for sample in self.samples)]
        answered = sum(
            s.answered * (s.seconds - start) for s, start in zip(self.samples, starts, strict=False)
        )
        return round(answered / self.samples[-1].seconds, 1)

    @property
    def missed_targets(self) -> list[str]:
        return [timing.what for timing in self.timings if timing.met is False]

    @property
    def verdict(self) -> str:
        """The result in words. "passed" has a caveat if memory was not judged, or a target was missed.

        Only a report of the first release can pass with a missed target.
        """
        if not self.passed:
            return "FAILED"
        caveats = []
        if missed := len(self.missed_targets):
            caveats.append(f"MISSED {missed} time target{'s' * (missed > 1)}")
        if self.seed is not None and self.memory_flat is None:
            caveats.append("did not judge memory")
        return f"passed, but {' and '.join(caveats)}" if caveats else "passed"

    def document(self) -> dict[str, Any]:
        return {"version": FORMAT_VERSION, **dataclasses.asdict(self), "missed_targets": self.missed_targets}

    def summary(self) -> dict[str, Any]:
        """Return the document without its time series."""
        document = self.document()
        del document["events"], document["samples"]
        for process in document["memory"]:
            del process["samples"]
        return document
