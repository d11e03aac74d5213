"""Starts a scenario's outages at their times. They overlap unless they need the same victim."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence

from distcache.clients.workloads.paced import TrackedKey
from distcache.core.runtime import daemon
from distcache.drills import impact
from distcache.drills.context import DrillContext, Moment
from distcache.drills.faults.model import Fault
from distcache.drills.outage import Outage, OutagePlan
from distcache.drills.scenarios import placeholders
from distcache.drills.scenarios.spec import FaultSpec, ScheduledSpec

# A fault is got ready this long before it is due.
PREPARATION_SECONDS = 2.0


class Schedule:
    """The outages of one drill."""

    def __init__(self, context: DrillContext) -> None:
        # Every outage that has had its turn, in that order.
        self.outages: list[Outage] = []
        self._context = context
        # Those that are not over: all that have claimed their victims, and those that have been injected.
        self._claiming: list[Outage] = []
        self._open: list[Outage] = []
        # Those that are over, and whose guarantees hold until the next begins.
        self._over: list[Outage] = []
        context.workload.may_be_stale = self._may_be_stale

    async def play(self, entries: Sequence[ScheduledSpec], start: float) -> None:
        """Run a scenario's entries. Their own starts count from `start`."""
        works, previous = [], asyncio.Event()
        previous.set()
        for entry in entries:
            is_over = asyncio.Event()
            works.append(self._repeat(entry, start, previous, is_over))
            previous = is_over
        await daemon.together(*works)

    async def run(self, plan: OutagePlan, due: float) -> None:
        """Run one outage, at that time or once its victims are free."""
        wanted = {resource for fault in plan.all_faults for resource in fault.resources}
        while rivals := [
            (outage, fault)
            for outage in self._claiming
            for fault in outage.plan.all_faults
            if fault.resources & wanted and not outage.is_healed.is_set()
        ]:
            await asyncio.sleep(due - daemon.now())
            if not rivals[0][0].is_healed.is_set():
                self._context.timeline.log("drill", f"the next fault waits while {rivals[0][1]}")
            await rivals[0][0].is_healed.wait()
        outage = Outage(self._context, plan, self._open)
        self.outages.append(outage)
        self._claiming.append(outage)
        while self._over:
            self._over.pop().facts.superseded_at = max(due, daemon.now())
        await outage.run(due)
        self._claiming.remove(outage)
        self._over.append(outage)

    async def _repeat(
        self, entry: ScheduledSpec, start: float, previous: asyncio.Event, is_over: asyncio.Event
    ) -> None:
        if entry.start is None:
            await previous.wait()
        due = max(start, daemon.now()) if entry.start is None else start + entry.start
        for _ in range(entry.repeat):
            with self._context.timeline.awaiting("the next fault's time"):
                await asyncio.sleep(due - PREPARATION_SECONDS - daemon.now())
            faults = await self._faults(entry)
            along_with = [fault for spec in entry.along_with for fault in await self._faults(spec)]
            plan = OutagePlan(faults, entry.duration or 0, entry.name, along_with, entry.during, entry.after)
            placeholders.check_compatible(plan.all_faults)
            await self.run(plan, due)
            due += entry.every or 0
        is_over.set()

    async def _faults(self, spec: FaultSpec) -> list[Fault]:
        context, leaders = self._context, list[str]()

        def has_leader() -> bool:
            leaders.extend(filter(None, [context.timeline.leader]))
            return bool(leaders)

        # If no leader had been seen, its loss would seem detected at once.
        if any(victim.startswith("controller/") for victim in spec.victim):
            await context.require(Moment.now("its turn"), "a controller leads", has_leader)
        names = {**context.names, "$leader": leaders}
        return placeholders.faults_of(spec, names, context.cluster.topology, context.cluster.controllers)

    def _may_be_stale(self, key: TrackedKey) -> bool:
        """Writes stop waiting only with `partition: availability`, and only if an agent is silent."""
        if self._context.cluster.topology.partition != "availability":
            return False
        faults = [fault for outage in self._open for fault in outage.plan.all_faults]
        if not any(resource[0] in ("agent", "driver") for fault in faults for resource in fault.resources):
            return False
        unheard = [fault for fault in faults if fault.role in ("agent", "driver")]
        silent = set(impact.switches(unheard, self._context.cluster.topology))
        named = silent | {name for fault in faults for name in (fault.subject, fault.peer)}
        # Nothing is known of where the other keys are cached.
        return not key.spines or not named.isdisjoint(key.spines) or key.rack in silent
