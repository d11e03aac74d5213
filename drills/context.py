"""What the parts of a running drill share: it prepares faults, waits for steps, and records guarantees."""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from concurrent.futures import Executor, Future, wait
from dataclasses import dataclass
from typing import TypeVar, cast

from distcache.clients.workloads.paced import PacedWorkload, TrackedKey
from distcache.core.errors import DistCacheError
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.services import AGENT
from distcache.core.runtime import daemon, rpc
from distcache.drills.faults.injection import Injection
from distcache.drills.faults.model import Fault
from distcache.drills.report import DrillReport, Guarantee, Timing
from distcache.drills.scenarios.placeholders import Names
from distcache.drills.target import DrillTarget
from distcache.drills.timeline import Timeline

T = TypeVar("T")
Condition = Callable[[], bool | Awaitable[bool]]

# A step fails the drill unless it comes about within this long of the moment that it is timed from.
# A step whose `within` is longer has that long.
LIMIT_SECONDS = 60.0


class StepFailedError(DistCacheError):
    """A step has not come about in time, or cannot be shown, so the drill cannot go on."""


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


class DrillContext:
    """The cluster, the workload and the report of one running drill."""

    def __init__(
        self,
        cluster: DrillTarget,
        report: DrillReport,
        timeline: Timeline,
        tasks: daemon.Tasks,
        executor: Executor,
        workload: PacedWorkload,
        slack: float,
    ) -> None:
        self.cluster = cluster
        self.report = report
        self.timeline = timeline
        self.tasks = tasks
        self.workload = workload
        # The factor by which every limit of the scenario is wider.
        self.slack = slack
        # The longest time that an objective allows. No step is given up sooner.
        self.longest_objective = 0.0
        self.has_detection_objective = False
        # The hot keys that both their switches held before the fault.
        self.cached: list[TrackedKey] = []
        # The names that the scenario's placeholders stand for.
        self.names: Names = {}
        self._executor = executor
        self._preparing: set[Future[Injection]] = set()
        self._pending_guarantees: list[tuple[str, Callable[[], bool]]] = []

    async def run_blocking(self, work: Callable[[], T]) -> T:
        """Run a blocking call on the cluster. It goes on if this is cancelled."""
        return await asyncio.get_running_loop().run_in_executor(self._executor, work)

    async def prepare(self, fault: Fault) -> Injection:
        """Get a fault ready. `end_faults` ends it, even if this is cancelled halfway."""
        self._preparing.add(preparing := self._executor.submit(self.cluster.prepare, fault))
        return await asyncio.wrap_future(preparing)

    def forget(self, injections: Collection[Injection]) -> None:
        """Leave out of `end_faults` the faults that have been healed."""
        self._preparing -= {
            one
            for one in self._preparing
            if one.done() and (one.cancelled() or one.exception() or one.result() in injections)
        }

    async def end_faults(self) -> list[str]:
        """Heal every fault that is left, and return the errors. One does not keep the others in place."""

        async def end(preparing: Future[Injection]) -> str:
            await self.run_blocking(lambda: wait([preparing]))
            try:
                if not preparing.cancelled() and preparing.exception() is None:
                    await self.run_blocking(preparing.result().end)
            except DistCacheError as error:
                return str(error)
            return ""

        left, self._preparing = self._preparing, set()
        if left:
            self.timeline.log("repair", "healing every fault")
        return list(filter(None, await asyncio.gather(*map(end, left))))

    async def expect(
        self, since: Moment, what: str, condition: Condition, within: float | None = None
    ) -> float:
        """Wait for a step, and record and return its time. If it misses `within`, the drill fails later."""
        target = None if within is None else round(within * self.slack, 6)
        try:
            await self.require(since, what, condition, target or 0)
        except StepFailedError:
            self.report.timings.append(
                Timing(what, since.name, None, target, None if target is None else False)
            )
            raise
        return self.record_step(since, what, daemon.now(), target)

    def record_step(self, since: Moment, what: str, time: float, target: float | None = None) -> float:
        elapsed = time - since.began
        met = None if target is None else elapsed <= target
        self.report.timings.append(Timing(what, since.name, round(elapsed, 2), target, met))
        self.timeline.log("drill", f"{what}, {elapsed:.2f} s after {since.name}")
        return elapsed

    async def require(self, since: Moment, what: str, condition: Condition, at_least: float = 0) -> None:
        """Wait for the condition, and raise unless it is seen within the limit of the moment."""
        with self.timeline.awaiting(what):
            await self.within_limit(since, what, poll(condition), at_least)

    async def within_limit(
        self, since: Moment, what: str, work: Awaitable[object], at_least: float = 0
    ) -> None:
        """Await `work`, and raise unless it ends within the limit, which counts from the moment."""
        limit = max(LIMIT_SECONDS + since.allowance, at_least, self.longest_objective)
        task = asyncio.ensure_future(work)
        try:
            await asyncio.wait([task], timeout=since.began + limit - daemon.now())
            if task.done():
                task.result()
            if not task.done() or daemon.now() > since.began + limit:
                raise StepFailedError(f"not within {limit:g} s of {since.name}: {what}")
        finally:
            await daemon.end([cast("asyncio.Task[None]", task)])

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


async def poll(condition: Condition) -> None:
    while True:
        answer = condition()
        if await answer if inspect.isawaitable(answer) else answer:
            return
        # A condition that asks the daemons should not be what keeps them busy.
        await asyncio.sleep(0.1 if inspect.isawaitable(answer) else 0.01)
