"""What a drill's script can do, wait for and promise."""

from __future__ import annotations

import asyncio
import inspect
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Literal, TypeVar

from distcache.core import daemon, rpc
from distcache.core.daemon import together
from distcache.core.errors import DistCacheError
from distcache.core.keys import digest_of
from distcache.lab.drills.cluster import Cluster, Fault
from distcache.lab.drills.report import Promise, Report, Timing
from distcache.lab.drills.timeline import Timeline
from distcache.lab.drills.traffic import Key, Traffic

T = TypeVar("T")
Condition = Callable[[], bool | Awaitable[bool]]

# What takes longer than this fails the drill. Targets are far below it, and are only reported.
LIMIT_SECONDS = 60.0


class BrokenPromiseError(DistCacheError):
    """The script cannot go on."""


@dataclass(frozen=True)
class Moment:
    name: str
    # Times count from the first, and only requests that begin after the second prove anything.
    began: float
    ended: float

    @classmethod
    def now(cls, name: str) -> Moment:
        return cls(name, daemon.now(), daemon.now())


@dataclass(frozen=True)
class Step:
    """Something that has to come about. `measures` names the report's figure that it may set."""

    what: str
    condition: Condition
    measures: Literal["detection_seconds", "recovery_seconds"] | None = None
    target: float | None = None


class Stage:
    def __init__(
        self, cluster: Cluster, report: Report, timeline: Timeline, tasks: daemon.Tasks, hands: Executor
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

    async def do(self, work: Callable[[], T]) -> T:
        """One at a time, so a repair follows a fault that was cancelled halfway."""
        return await asyncio.get_running_loop().run_in_executor(self._hands, work)

    async def inject(self, name: str, *faults: Fault) -> Moment:
        def inject() -> None:
            for fault in faults:
                self.cluster.inject(fault)

        self.harmed = True
        self.timeline.tell("fault", "; ".join(map(str, faults)))
        began = daemon.now()
        await self.do(inject)
        return Moment(name, began, daemon.now())

    async def mend(self) -> None:
        self.timeline.tell("repair", "mending every fault")
        await self.do(self.cluster.mend)
        self.harmed = False
        self.traffic.excused = ()
        self.timeline.tell("drill", "the cluster is whole")

    async def repair(self, name: str, steps: Callable[[Moment], Iterable[Step]] = lambda _: ()) -> Moment:
        """Mends the cluster, and times the steps from the start of that."""
        moment = Moment.now(name)
        await together(self.mend(), self.expect(moment, *steps(moment)))
        return moment

    async def expect(self, since: Moment, *steps: Step) -> None:
        """Waits for the steps side by side."""
        await together(*(self._expect(since, step) for step in steps))

    async def _expect(self, since: Moment, step: Step) -> None:
        if (seconds := await self.measure(since, step, LIMIT_SECONDS)) is None:
            raise BrokenPromiseError(f"not within {LIMIT_SECONDS:g} s of {since.name}: {step.what}")
        if step.measures:
            setattr(self.report, step.measures, max(seconds, getattr(self.report, step.measures) or 0))

    async def measure(self, since: Moment, step: Step, patience: float) -> float | None:
        """As `expect`, but None is no failure."""
        came = await self.until(step.what, step.condition, patience)
        seconds = round(daemon.now() - since.began, 2) if came else None
        met = None if step.target is None else seconds is not None and seconds <= step.target
        self.report.timings.append(Timing(step.what, since.name, seconds, step.target, met))
        if came:
            self.timeline.tell("drill", f"{step.what}, {seconds:.2f} s after {since.name}")
        return seconds

    async def until(self, what: str, condition: Condition, patience: float = LIMIT_SECONDS) -> bool:
        deadline = daemon.now() + patience
        self.timeline.awaited.append(what)
        try:
            while daemon.now() < deadline:
                answer = condition()
                if await answer if inspect.isawaitable(answer) else answer:
                    return True
                # A condition that asks the daemons should not be what keeps them busy.
                await asyncio.sleep(0.1 if inspect.isawaitable(answer) else 0.01)
            return False
        finally:
            self.timeline.awaited.remove(what)

    async def hold(self, since: Moment, seconds: float) -> None:
        """Lets the traffic run on until that long after the moment."""
        await self.until("the workload runs on", lambda: daemon.now() >= since.ended + seconds, seconds + 1)

    def promise(self, what: str, kept: bool) -> None:
        self.report.promises.append(Promise(what, kept))
        self.timeline.tell("checker", f"{'kept' if kept else 'BROKEN'}: {what}")

    def busiest(self, place: Callable[[Key], str], but: str = "") -> list[str]:
        """The switches or servers of the cached keys, those with the most first."""
        return [name for name, _ in Counter(map(place, self.cached)).most_common() if name != but]

    async def held(self, switch: str, keys: Sequence[Key]) -> list[bool] | None:
        """Whether the switch has a slot for each. None if its agent cannot say."""
        agent = next(str(found.agent) for found in self.cluster.topology.switches if found.name == switch)
        digests = [digest_of(key.name) for key in keys]
        try:
            return list(await rpc.call_once(self.cluster.network, "Agent", agent, "holds", digests))
        except DistCacheError:
            return None

    async def holders(self, switches: Iterable[str], keys: Sequence[Key]) -> dict[Key, str]:
        names = list(switches)
        answers = await asyncio.gather(*(self.held(name, keys) for name in names))
        return {
            key: name
            for name, answer in zip(names, answers, strict=True)
            for key, held in zip(keys, answer or (), strict=False)
            if held
        }
