"""One outage: it injects faults, waits for its steps, heals the faults, and times detection and recovery."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from distcache.clients.workloads.paced import TrackedKey
from distcache.core.protocol.messages import Concern
from distcache.core.runtime import daemon
from distcache.drills import checks, impact, report
from distcache.drills.checks.requests import is_served
from distcache.drills.context import DrillContext, Moment, poll
from distcache.drills.faults.injection import Injection
from distcache.drills.faults.model import Fault, Kind
from distcache.drills.scenarios.spec import StepSpec
from distcache.drills.step import OutageFacts, Step

# What the report calls a fault of each kind, and its healing.
_NAMES = {
    Kind.KILL: ("the kill", "the restart"),
    Kind.FREEZE: ("the freeze", "the thaw"),
    Kind.POWER: ("the failure", "the repair"),
    Kind.BLACKHOLE: ("the failure", "the repair"),
    Kind.DRAIN: ("the drain", "the drain's end"),
    Kind.LINK: ("the cut", "the repair"),
    Kind.FLAP: ("the flapping", "the flapping's end"),
    Kind.LOSS: ("the loss", "the loss's end"),
    Kind.DELAY: ("the delay", "the delay's end"),
    Kind.SLOW: ("the stall", "the stall's end"),
    Kind.FULL: ("the exhaustion", "the new limit"),
}
_RECOVERED = "every hot key is read and written"


@dataclass(frozen=True)
class OutagePlan:
    """An entry of a scenario, with its victims chosen."""

    faults: list[Fault]
    duration: float
    name: str | None = None
    along_with: list[Fault] = field(default_factory=list)
    during: Sequence[StepSpec] = ()
    after: Sequence[StepSpec] = ()

    @property
    def all_faults(self) -> list[Fault]:
        """In the order of their injection. A switch's driver is needed for the others, so it goes last."""
        faults = [*self.along_with, *self.faults]
        return sorted(faults, key=lambda fault: fault.kind == Kind.POWER or fault.role == "driver")


class Outage:
    """Runs one plan. It is among `open_outages` from its injection until it is over."""

    def __init__(self, context: DrillContext, plan: OutagePlan, open_outages: list[Outage]) -> None:
        self.plan = plan
        self.facts = OutageFacts(plan.faults, "", 0, 0.0)
        self.healed_at = math.inf
        # Set once its victims are free for another fault.
        self.is_healed = asyncio.Event()
        self.detection_seconds: float | None = None
        self.recovery_seconds: float | None = None
        self._context = context
        self._open = open_outages
        self._topology = context.cluster.topology
        fault_name, self._healing_name = _NAMES[plan.faults[0].kind]
        self._record = report.Outage(plan.name or fault_name, list(map(str, plan.all_faults)), 0.0)
        self._during, self._after = (
            list(filter(self._applies, steps)) for steps in (plan.during, plan.after)
        )

    @property
    def is_detectable(self) -> bool:
        """Whether the controller's status has to show these faults."""
        is_reported = any(impact.reported_names(fault, self._topology) for fault in self.plan.faults)
        return is_reported or self._hits_leader

    async def run(self, due: float) -> None:
        """Get the faults ready, inject them at that time, and return once the outage is over."""
        context, watchers = self._context, list[asyncio.Task[None]]()
        injections: list[Injection] = []

        async def prepare() -> None:
            injections.extend(await asyncio.gather(*map(context.prepare, self.plan.all_faults)))

        await context.within_limit(Moment.now("its turn"), f"{self._record.name} is ready", prepare())
        await asyncio.sleep(due - daemon.now())
        if context.has_detection_objective or any(step.check == "detected" for step in self._during):
            await context.require(
                Moment.now("its turn"), "an earlier warning has passed", self._is_unreported
            )
        self._open.append(self)
        try:
            concerns = context.timeline.status.typed_concerns
            fault = await self._inject(injections)
            watchers.append(asyncio.create_task(self._watch_detection(fault, concerns)))
            has_own_recovery = any(step.recovery for step in (*self._during, *self._after))
            is_tolerated = all(impact.is_tolerated(one, self._topology) for one in self.plan.all_faults)
            if is_tolerated and not has_own_recovery:
                watchers.append(asyncio.create_task(self._watch_recovery(fault)))
            await self._run_steps(self._during, fault, fault)
            await context.wait_until(fault, self.plan.duration)

            healing = Moment.now(self._healing_name, context.cluster.boot_seconds)
            if not is_tolerated and not has_own_recovery:
                watchers.append(asyncio.create_task(self._watch_recovery(healing)))
            await daemon.together(
                self._run_steps(self._after, healing, fault), self._heal(injections, healing)
            )
            if not has_own_recovery:
                await context.require(healing, _RECOVERED, lambda: self.recovery_seconds is not None)
                since = fault if is_tolerated else healing
                context.record_step(since, _RECOVERED, since.began + (self.recovery_seconds or 0))
        finally:
            self._open.remove(self)
            await daemon.end(watchers)

    def takes_away(self, key: TrackedKey) -> bool:
        """Return whether the cluster cannot be expected to serve the key under these faults."""
        leaf = self._context.cluster.client_leaf
        return any(
            impact.depends_on(key, fault, self._topology, leaf)
            and not impact.is_tolerated(fault, self._topology)
            for fault in self.plan.all_faults
        )

    def _applies(self, step: StepSpec) -> bool:
        several = len(self._context.cluster.controllers) > 1
        return set(step.when or ()) <= {
            "tunnels" if self._topology.tunnels else "cables",
            self._topology.partition,
            "several-controllers" if several else "one-controller",
        }

    async def _inject(self, injections: list[Injection]) -> Moment:
        context, timeline, facts = self._context, self._context.timeline, self.facts
        facts.leader, facts.epoch = timeline.leader or "", timeline.status.epoch
        facts.usual_rate = timeline.rate(2.0)

        def start() -> None:
            for injection in injections:
                injection.start()

        timeline.log("fault", "; ".join(self._record.faults))
        moment = Moment.now(self._record.name)
        self._record.began = timeline.at(moment.began)
        context.report.outages.append(self._record)
        await context.within_limit(moment, "the fault is injected", context.run_blocking(start))
        return Moment(moment.name, moment.began, daemon.now())

    async def _heal(self, injections: list[Injection], healing: Moment) -> None:
        context = self._context
        context.timeline.log("repair", f"healing: {'; '.join(self._record.faults)}")
        self.healed_at, self._record.healed = healing.began, context.timeline.at(healing.began)
        ending = asyncio.gather(*(context.run_blocking(injection.end) for injection in injections))
        await context.within_limit(healing, "the fault is healed", ending)
        context.forget(injections)
        self.is_healed.set()
        is_alone = True

        async def is_settled() -> bool:
            nonlocal is_alone
            problems = await context.run_blocking(context.cluster.problems)
            is_alone = all(outage.is_healed.is_set() for outage in self._open)
            return not (problems and is_alone)

        await context.require(healing, "the cluster is healthy", is_settled)
        if is_alone:
            context.record_step(healing, "the cluster is healthy", daemon.now())
        self.facts.is_settled.set()
        # This notes the processes that have been restarted, so that their later deaths count.
        await context.run_blocking(context.cluster.crashes)

    async def _run_steps(self, specs: Sequence[StepSpec], phase: Moment, fault: Moment) -> None:
        """Run the steps side by side. One with `since` is timed from the end of another, and waits for it."""
        moments: dict[str | None, asyncio.Future[Moment]] = {}
        for name, moment in ((None, phase), ("fault", fault)):
            moments[name] = asyncio.get_running_loop().create_future()
            moments[name].set_result(moment)

        async def run(step: Step, end: asyncio.Future[Moment]) -> None:
            check = checks.CHECKS[step.spec.check]
            end.set_result(await check.run(step) or Moment.now(check.moment, phase.allowance))
            if step.spec.recovery and step.timed is not None:
                self._recover(*step.timed)

        works = []
        for spec in specs:
            keys = checks.CHECKS[spec.check].keys
            step = Step(self._context, spec, self.facts, phase, asyncio.shield(moments[spec.since]), keys)
            moments[spec.check] = asyncio.get_running_loop().create_future()
            works.append(run(step, moments[spec.check]))
        await daemon.together(*works)

    @property
    def _hits_leader(self) -> bool:
        return any(one.role == "controller" and one.subject == self.facts.leader for one in self.plan.faults)

    def _is_unreported(self) -> bool:
        """Return whether a fault could still be seen to be detected. A full store's warning lasts a while."""
        return not any(
            concern.advisory and impact.shows(concern, fault, fault.subject)
            for concern in self._context.timeline.status.typed_concerns
            for fault in self.plan.faults
            if fault.kind == Kind.FULL
        )

    async def _watch_detection(self, fault: Moment, earlier: list[Concern]) -> None:
        """Time how long it takes until the controller shows each fault. An earlier concern shows none."""
        timeline, stale = self._context.timeline, {(one.kind, *one.subjects) for one in earlier}

        def is_reported(fault: Fault, name: str) -> bool:
            if fault.kind == Kind.DRAIN:
                return any(spine.name == name and spine.drained for spine in timeline.status.spines)
            fresh = (one for one in timeline.status.typed_concerns if (one.kind, *one.subjects) not in stale)
            return any(impact.shows(concern, fault, name) for concern in fresh)

        def is_detected() -> bool:
            if timeline.leader is not None:
                stale.intersection_update((one.kind, *one.subjects) for one in timeline.status.typed_concerns)
            return all(
                is_reported(one, name)
                for one in self.plan.faults
                for name in impact.reported_names(one, self._topology)
            ) and not (self._hits_leader and timeline.leader == self.facts.leader)

        if self.is_detectable:
            await poll(is_detected)
            self.facts.is_detected = True
            self.detection_seconds, self._record.detected = daemon.now() - fault.began, timeline.seconds

    async def _watch_recovery(self, since: Moment) -> None:
        """Time how long it takes until every hot key is served, but for those that another fault takes away.

        If others take all keys away, all are waited for. If a request fails afterwards, the cluster has not
        recovered yet, unless a later fault has begun and may be the cause.
        """
        hot, mark = self._context.workload.hot, since.ended
        earlier = [other for other in self._open if other is not self]
        latest = self._context.report.outages[-1]

        def counts(key: TrackedKey) -> bool:
            others = (other for other in self._open if other is not self and other.healed_at > since.began)
            return not any(other.takes_away(key) for other in others)

        def has_recovered() -> bool:
            keys = list(filter(counts, hot))
            return all(is_served(key, mark) for key in keys or hot)

        def has_relapsed() -> bool:
            return self._context.report.outages[-1] is latest and any(
                key.failed_at > mark and counts(key) and not any(one.takes_away(key) for one in earlier)
                for key in hot
            )

        while True:
            await poll(has_recovered)
            self._recover(since, (mark := daemon.now()) - since.began)
            await poll(has_relapsed)
            mark, self.recovery_seconds, self._record.recovered = daemon.now(), None, None

    def _recover(self, since: Moment, seconds: float) -> None:
        self.recovery_seconds = max(seconds, self.recovery_seconds or 0)
        self._record.recovered = self._context.timeline.at(since.began + seconds)
