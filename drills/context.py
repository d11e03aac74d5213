"""What a drill's script works with: it injects faults, waits for steps, and records guarantees."""

from __future__ import annotations

import asyncio
import inspect
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Literal, TypeVar

from distcache.clients.workloads.paced import PacedWorkload, TrackedKey
from distcache.core.errors import DistCacheError
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.services import AGENT
from distcache.core.runtime import daemon, rpc
from distcache.core.runtime.daemon import together
from distcache.drills.report import DrillReport, Guarantee, Timing
from distcache.drills.target import DrillTarget, Fault
from distcache.drills.timeline import Timeline

T = TypeVar("T")
Condition = Callable[[], bool | Awaitable[bool]]

# A step fails the drill unless it comes about within this long of the moment that it is timed from.
# Targets are far below it, and are only reported.
LIMIT_SECONDS = 60.0


class StepFailedError(DistCacheError):
    """A step has not come about in time, or cannot be shown, so the script cannot go on."""


@dataclass(frozen=True)
class Moment:
    """A named action, such as a fault or a repair, from which steps are timed."""

    name: str
    # Steps are timed from `began`, but only a request that starts after `ended` shows the action's effect.
    began: float
    ended: float
    # Seconds that are added to the limit, where switches have to boot first.
    allowance: float = 0.0

    @classmethod
    def now(cls, name: str, allowance: float = 0.0) -> Moment:
        return cls(name, daemon.now(), daemon.now(), allowance)


@dataclass(frozen=True)
class Step:
    """A condition that has to come true.

    `measures` names the figure of the report that its time sets, and `target` is the time that it aims for.
    """

    what: str
    condition: Condition
    measures: Literal["detection_seconds", "recovery_seconds"] | None = None
    target: float | None = None


class DrillContext:
    """The cluster, the workload and the report of one running drill."""

    def __init__(
        self,
        cluster: DrillTarget,
        report: DrillReport,
        timeline: Timeline,
        tasks: daemon.Tasks,
        executor: Executor,
    ) -> None:
        self.cluster = cluster
        self.report = report
        self.timeline = timeline
        self.tasks = tasks
        self.workload = PacedWorkload(cluster.service, timeline.log)
        # The hot keys that both their switches held before the fault.
        self.cached: list[TrackedKey] = []
        self.has_faults = False
        self._executor = executor
        self._pending_guarantees: list[tuple[str, Callable[[], bool]]] = []

    async def run_blocking(self, work: Callable[[], T]) -> T:
        """Run a blocking call on the cluster.

        Calls run one at a time, so a repair comes after an injection even if that was cancelled halfway.
        """
        return await asyncio.get_running_loop().run_in_executor(self._executor, work)

    async def inject(self, name: str, *faults: Fault) -> Moment:
        def inject() -> None:
            for fault in faults:
                self.cluster.inject(fault)

        self.has_faults = True
        self.timeline.log("fault", "; ".join(map(str, faults)))
        start = Moment.now(name)
        await self._within_limit(start, "the fault is injected", self.run_blocking(inject))
        return Moment(name, start.began, daemon.now())

    async def repair_faults(self) -> None:
        """Undo every fault. Only the cluster limits how long this takes, so scripts use `repair`."""
        self.timeline.log("repair", "repairing every fault")
        await self.run_blocking(self.cluster.repair)
        self.has_faults = False
        self.workload.stale_permitted = ()

    async def repair(self, name: str, steps: Callable[[Moment], Iterable[Step]] = lambda _: ()) -> Moment:
        """Repair the cluster, and time both that and the steps from the start of the repair."""
        moment = Moment.now(name, self.cluster.boot_seconds)
        repairing = asyncio.ensure_future(self.repair_faults())

        def repaired() -> bool:
            return repairing.done() and repairing.result() is None

        try:
            await self.expect(moment, Step("the cluster is healthy", repaired), *steps(moment))
        finally:
            await daemon.end([repairing])
        return moment

    async def expect(self, since: Moment, *steps: Step) -> None:
        """Wait for the steps side by side, and time them. Raise if one passes the limit."""
        await together(*(self._expect(since, step) for step in steps))

    async def _expect(self, since: Moment, step: Step) -> None:
        try:
            await self.require(since, step.what, step.condition)
        except StepFailedError:
            met = None if step.target is None else False
            self.report.timings.append(Timing(step.what, since.name, None, step.target, met))
            raise
        elapsed = daemon.now() - since.began
        seconds, met = round(elapsed, 2), None if step.target is None else elapsed <= step.target
        self.report.timings.append(Timing(step.what, since.name, seconds, step.target, met))
        self.timeline.log("drill", f"{step.what}, {seconds:.2f} s after {since.name}")
        if step.measures:
            setattr(self.report, step.measures, max(seconds, getattr(self.report, step.measures) or 0))

    async def require(self, since: Moment, what: str, condition: Condition) -> None:
        """Wait for the condition, and raise unless it is seen within the limit of the moment."""
        with self.timeline.awaiting(what):
            await self._within_limit(since, what, _poll(condition))

    async def _within_limit(self, since: Moment, what: str, work: Awaitable[None]) -> None:
        """Await `work`, and raise unless it ends within the limit, which counts from the moment."""
        limit, task = LIMIT_SECONDS + since.allowance, asyncio.ensure_future(work)
        try:
            await asyncio.wait([task], timeout=since.began + limit - daemon.now())
            if task.done():
                task.result()
            if not task.done() or daemon.now() > since.began + limit:
                raise StepFailedError(f"not within {limit:g} s of {since.name}: {what}")
        finally:
            await daemon.end([task])

    async def wait_until(self, since: Moment, seconds: float) -> None:
        """Let the workload run on until that long after the moment."""
        with self.timeline.awaiting("the workload runs on"):
            await asyncio.sleep(since.ended + seconds - daemon.now())

    def record_guarantee(self, what: str, kept: bool) -> None:
        self.report.promises.append(Guarantee(what, kept))
        self.timeline.log("checker", f"{'kept' if kept else 'BROKEN'}: {what}")

    def guarantee_throughout(self, what: str, kept: Callable[[], bool]) -> None:
        """Add a guarantee about requests, which is checked once the last of them has ended."""
        self._pending_guarantees.append((what, kept))

    def check_guarantees(self) -> None:
        for what, kept in self._pending_guarantees:
            self.record_guarantee(what, kept())

    def busiest(self, place: Callable[[TrackedKey], str], but: str = "") -> list[str]:
        """Return the switches or servers of the cached keys, those with the most first."""
        return [name for name, _ in Counter(map(place, self.cached)).most_common() if name != but]

    async def held(self, switch: str, keys: Sequence[TrackedKey]) -> list[bool] | None:
        """Return whether the switch has a slot for each key, or None if its agent does not answer."""
        agent = next(str(found.agent) for found in self.cluster.topology.switches if found.name == switch)
        digests = [digest_of(key.name) for key in keys]
        return await rpc.or_none(rpc.stub(self.cluster.network, AGENT, agent).holds(digests))

    async def holders(self, switches: Iterable[str], keys: Sequence[TrackedKey]) -> dict[TrackedKey, str]:
        """Return, for each key that one of the switches caches, the name of that switch."""
        names = list(switches)
        answers = await asyncio.gather(*(self.held(name, keys) for name in names))
        return {
            key: name
            for name, answer in zip(names, answers, strict=True)
            for key, held in zip(keys, answer or (), strict=False)
            if held
        }


async def _poll(condition: Condition) -> None:
    while True:
        answer = condition()
        if await answer if inspect.isawaitable(answer) else answer:
            return
        # A condition that asks the daemons should not be what keeps them busy.
        await asyncio.sleep(0.1 if inspect.isawaitable(answer) else 0.01)
