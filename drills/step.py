"""One step of a scenario as it runs: what its check may look at, and how it is timed."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Awaitable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from distcache.clients.workloads.paced import TrackedKey
from distcache.drills import impact
from distcache.drills.context import Condition, DrillContext, Moment, StepFailedError
from distcache.drills.faults.model import Fault
from distcache.drills.scenarios import placeholders
from distcache.drills.scenarios.spec import StepSpec


@dataclass
class OutageFacts:
    """What the steps know of their outage."""

    # The entry's own faults, without those along with it.
    faults: list[Fault]
    # The leading controller, its epoch and the rate of answered requests, just before the fault.
    leader: str
    epoch: int
    usual_rate: float
    is_detected: bool = False
    # Set once the healing is done and the cluster is healthy, as far as other faults let it be.
    is_settled: asyncio.Event = field(default_factory=asyncio.Event)
    # When the first fault after this outage began. Its guarantees hold until then.
    superseded_at: float = math.inf


@dataclass
class Step:
    """A check gets one of these. It calls `expect` for each thing that has to come about."""

    context: DrillContext
    spec: StepSpec
    outage: OutageFacts
    # The fault for a step of `during`, and the healing for one of `after`.
    phase: Moment
    # The moment from which it is timed: that one, or the end of another step.
    since: Awaitable[Moment]
    # Whether the check looks at the victim's keys, the others or all, unless the step says so itself.
    default_keys: str
    # Set by `expect`: the moment that it was timed from, and the seconds that it took.
    timed: tuple[Moment, float] | None = None

    @property
    def switches(self) -> list[str]:
        if self.spec.of:
            return placeholders.expand(self.spec.of, self.context.names)
        return impact.switches(self.outage.faults, self.context.cluster.topology)

    @property
    def spines(self) -> list[str]:
        return impact.spines_among(self.switches, self.context.cluster.topology)

    @property
    def which_keys(self) -> str:
        return self.spec.keys or self.default_keys

    def keys(self, only_cached: bool = False) -> list[TrackedKey]:
        """Return the hot keys that it looks at, or only those of them that both their switches held."""
        context, cluster = self.context, self.context.cluster
        keys = list(context.cached if only_cached else context.workload.hot)
        if self.which_keys == "all":
            return keys

        def is_victims(key: TrackedKey) -> bool:
            faults = self.outage.faults
            return any(impact.depends_on(key, one, cluster.topology, cluster.client_leaf) for one in faults)

        return [key for key in keys if is_victims(key) == (self.which_keys == "victim")]

    def need(self, keys: Sequence[TrackedKey]) -> Sequence[TrackedKey]:
        """Raise if there are no keys, since a condition on each of them would then hold trivially."""
        if not keys:
            raise StepFailedError(
                f"none of the drill's keys can show `{self.spec.check}`; run it again, or raise cache_size"
            )
        return keys

    async def expect(self, what: str, condition: Condition) -> None:
        since = await self.since
        self.timed = (
            since,
            await self.context.expect(since, self.spec.name or what, condition, self.spec.within),
        )

    def guarantee(self, what: str, kept: bool) -> None:
        self.context.record_guarantee(self.spec.name or what, kept)


@contextmanager
def unread(keys: Sequence[TrackedKey]) -> Iterator[None]:
    """Do not read these keys during the block, so that nothing can cache them again."""
    for key in keys:
        key.reads_paused += 1
    try:
        yield
    finally:
        for key in keys:
            key.reads_paused -= 1
