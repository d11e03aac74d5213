"""What a drill's script can do, wait for and promise."""

from __future__ import annotations

import asyncio
import inspect
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Literal, TypeVar

from distcache.core.errors import DistCacheError
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.services import AGENT
from distcache.core.runtime import daemon, rpc
from distcache.core.runtime.daemon import together
from distcache.drills.report import Promise, Report, Timing
from distcache.drills.target import DrillTarget, Fault
from distcache.drills.timeline import Timeline
from distcache.drills.traffic import Key, Traffic

T = TypeVar("T")
Condition = Callable[[], bool | Awaitable[bool]]

# A step fails the drill unless it comes about within this long of the moment that it is timed from.
# Targets are far below it, and are only reported.
LIMIT_SECONDS = 60.0


class BrokenPromiseError(DistCacheError):
    """The script cannot go on."""


@dataclass(frozen=True)
class Moment:
    name: str
    # Times count from the first, and only requests that begin after the second prove anything.
    began: float
    ended: float
    # Seconds that are added to the limit, where switches have to boot first.
    allowance: float = 0.0

    @classmethod
    def now(cls, name: str, allowance: float = 0.0) -> Moment:
        return cls(name, daemon.now(), daemon.now(), allowance)


@dataclass(frozen=True)
class Step:
    """Something that has to come about. `measures` names the report's figure that it may set."""

    what: str
    condition: Condition
    measures: Literal["detection_seconds", "recovery_seconds"] | None = None
    target: float | None = None


class Stage:
    def __init__(
        self, cluster: DrillTarget, report: Report, timeline: Timeline, tasks: daemon.Tasks, hands: Executor
    ) -> None:
        self.cluster = cluster
        self.report = report
        self.timeline = timeline
        self.tasks = tasks
        self.traffic = Traffic(cluster.service, timeline.tell)
        # The hot keys that both their switches held before the fault.
        self.cached: list[Key] = []
        self.harmed = False
        self._hands = hands
        self._standing_promises: list[tuple[str, Callable[[], bool]]] = []

    async def do(self, work: Callable[[], T]) -> T:
        """One at a time, so a repair follows a fault that was cancelled halfway."""
        return await asyncio.get_running_loop().run_in_executor(self._hands, work)

    async def inject(self, name: str, *faults: Fault) -> Moment:
        def inject() -> None:
            for fault in faults:
                self.cluster.inject(fault)

        self.harmed = True
        self.timeline.tell("fault", "; ".join(map(str, faults)))
        start = Moment.now(name)
        await self._finish(start, "the fault is injected", self.do(inject))
        return Moment(name, start.began, daemon.now())

    async def mend(self) -> None:
        """Undoes every fault. Only the cluster limits how long this takes, so scripts use `repair`."""
        self.timeline.tell("repair", "mending every fault")
        await self.do(self.cluster.mend)
        self.harmed = False
        self.traffic.excused = ()

    async def repair(self, name: str, steps: Callable[[Moment], Iterable[Step]] = lambda _: ()) -> Moment:
        """Mends the cluster, and times that and the steps from the start of it."""
        moment = Moment.now(name, self.cluster.boot_seconds)
        mending = asyncio.ensure_future(self.mend())

        def mended() -> bool:
            return mending.done() and mending.result() is None

        try:
            await self.expect(moment, Step("the cluster is whole", mended), *steps(moment))
        finally:
            await daemon.end([mending])
        return moment

    async def expect(self, since: Moment, *steps: Step) -> None:
        """Waits for the steps side by side, and times them. Raises if one passes the limit."""
        await together(*(self._expect(since, step) for step in steps))

    async def _expect(self, since: Moment, step: Step) -> None:
        try:
            await self.require(since, step.what, step.condition)
        except BrokenPromiseError:
            met = None if step.target is None else False
            self.report.timings.append(Timing(step.what, since.name, None, step.target, met))
            raise
        elapsed = daemon.now() - since.began
        seconds, met = round(elapsed, 2), None if step.target is None else elapsed <= step.target
        self.report.timings.append(Timing(step.what, since.name, seconds, step.target, met))
        self.timeline.tell("drill", f"{step.what}, {seconds:.2f} s after {since.name}")
        if step.measures:
            setattr(self.report, step.measures, max(seconds, getattr(self.report, step.measures) or 0))

    async def require(self, since: Moment, what: str, condition: Condition) -> None:
        """Waits for the condition, and raises unless it is seen within the limit of the moment."""
        with self.timeline.awaiting(what):
            await self._finish(since, what, _poll(condition))

    async def _finish(self, since: Moment, what: str, work: Awaitable[None]) -> None:
        """Every wait of a script ends here. Time that has passed since the moment counts, however it went."""
        limit, task = LIMIT_SECONDS + since.allowance, asyncio.ensure_future(work)
        try:
            await asyncio.wait([task], timeout=since.began + limit - daemon.now())
            if task.done():
                task.result()
            if not task.done() or daemon.now() > since.began + limit:
                raise BrokenPromiseError(f"not within {limit:g} s of {since.name}: {what}")
        finally:
            await daemon.end([task])

    async def hold(self, since: Moment, seconds: float) -> None:
        """Lets the traffic run on until that long after the moment."""
        with self.timeline.awaiting("the workload runs on"):
            await asyncio.sleep(since.ended + seconds - daemon.now())

    def promise(self, what: str, kept: bool) -> None:
        self.report.promises.append(Promise(what, kept))
        self.timeline.tell("checker", f"{'kept' if kept else 'BROKEN'}: {what}")

    def promise_throughout(self, what: str, kept: Callable[[], bool]) -> None:
        """Makes a promise about requests, which is judged once the last of them has ended."""
        self._standing_promises.append((what, kept))

    def judge_promises(self) -> None:
        for what, kept in self._standing_promises:
            self.promise(what, kept())

    def busiest(self, place: Callable[[Key], str], but: str = "") -> list[str]:
        """The switches or servers of the cached keys, those with the most first."""
        return [name for name, _ in Counter(map(place, self.cached)).most_common() if name != but]

    async def held(self, switch: str, keys: Sequence[Key]) -> list[bool] | None:
        """Whether the switch has a slot for each. None if its agent cannot say."""
        agent = next(str(found.agent) for found in self.cluster.topology.switches if found.name == switch)
        digests = [digest_of(key.name) for key in keys]
        return await rpc.or_none(rpc.stub(self.cluster.network, AGENT, agent).holds(digests))

    async def holders(self, switches: Iterable[str], keys: Sequence[Key]) -> dict[Key, str]:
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
