"""Records a drill as it goes: events, the rates of requests, and what the controller says."""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from distcache.clients.workloads.latency import Histogram
from distcache.clients.workloads.paced import PacedWorkload
from distcache.control import remote
from distcache.core.errors import DistCacheError
from distcache.core.protocol.messages import ClusterStatus, Concern, ConcernKind
from distcache.core.runtime import daemon
from distcache.drills.report import DrillReport, Event, Sample
from distcache.drills.target import DrillTarget

SAMPLE_SECONDS = 0.2
POLL_SECONDS = 0.05


class DrillObserver(Protocol):
    """Receives a drill's progress, to display it."""

    def say(self, text: str) -> None: ...

    def event(self, event: Event) -> None: ...

    def show(self, report: DrillReport, awaited: list[str]) -> None:
        """Display the report so far and what the drill waits for. This is called after each sample."""


def milliseconds(histogram: Histogram, *percents: float) -> list[float]:
    return [round(1000 * histogram.percentile(percent), 3) for percent in percents]


class Timeline:
    """Adds events and samples to the report, and passes them on to the observer."""

    def __init__(self, report: DrillReport, observer: DrillObserver) -> None:
        # The leading controller and its status, while there is one.
        self.leader: str | None = None
        self.status = ClusterStatus(leader=False)
        self._awaited: list[str] = []
        self._report = report
        self._observer = observer
        self._start = daemon.now()

    @property
    def seconds(self) -> float:
        return self.at(daemon.now())

    def at(self, time: float) -> float:
        """Return a time of the event loop's clock as seconds on this timeline."""
        return round(time - self._start, 3)

    def log(self, source: str, text: str) -> None:
        self._report.events.append(Event(self.seconds, source, text))
        self._observer.event(self._report.events[-1])

    @contextmanager
    def awaiting(self, what: str) -> Iterator[None]:
        """Show what the drill waits for, during the block."""
        self._awaited.append(what)
        try:
            yield
        finally:
            self._awaited.remove(what)

    def phase(self, spine: str) -> str | None:
        return next((found.phase for found in self.status.spines if found.name == spine), None)

    def concerns_about(self, name: str) -> list[Concern]:
        """Return the controller's concerns about a switch or a server. A link's count for its spine."""
        return [
            concern
            for concern in self.status.typed_concerns
            if name
            in (concern.subjects if concern.kind == ConcernKind.UNREACHABLE else concern.subjects[-1:])
        ]

    def rate(self, seconds: float) -> float:
        """Return the mean rate of answered requests over the last `seconds`."""
        samples = self._report.samples[-round(seconds / SAMPLE_SECONDS) :]
        return sum(sample.answered for sample in samples) / max(1, len(samples))

    def count(self, totals: Counter[str]) -> None:
        for name in ("reads", "writes", "failed_requests", "stale_reads", "permitted_stale_reads"):
            setattr(self._report, name, totals[name])
        self._report.wrong_values = totals["wrong_values"]

    async def sample(self, workload: PacedWorkload) -> None:
        then, before = self.seconds, workload.totals()
        while True:
            workload.histograms.append(latest := Histogram())
            await asyncio.sleep(SAMPLE_SECONDS)
            workload.histograms.remove(latest)
            now, after = self.seconds, workload.totals()
            new = after - before
            new["stale_reads"] += new["permitted_stale_reads"]
            names = ("spine_hits", "leaf_hits", "server_reads", "writes", "failed_requests", "stale_reads")
            rates = [round(new[name] / (now - then)) for name in names]
            latencies = milliseconds(latest, 50, 99, 100) if latest.requests else []
            self._report.samples.append(Sample(now, *rates, *latencies))
            self.count(after)
            self._observer.show(self._report, self._awaited)
            then, before = now, after

    async def follow(self, cluster: DrillTarget) -> None:
        """Poll the leading controller until cancelled, and log what changes in its status."""
        names = {address: name for name, address in cluster.controllers.items()}
        while True:
            try:
                address, status = await remote.leader(cluster.network, list(names))
                self._update(names[address], status)
            except DistCacheError:
                self._update(None, ClusterStatus(leader=False))
            await asyncio.sleep(POLL_SECONDS)

    def _update(self, leader: str | None, status: ClusterStatus) -> None:
        if leader != self.leader:
            self.log("controller", f"{leader} leads" if leader else "no controller is the leader")
        for concern in status.typed_concerns:
            if concern.text not in self.status.concerns and concern.kind != ConcernKind.DAEMON_BEHIND:
                self.log("controller", concern.text)
        for spine in status.spines:
            if spine.phase == "serving" and self.phase(spine.name) not in (None, "serving"):
                self.log("controller", f"{spine.name} is in service")
        self.leader, self.status = leader, status
