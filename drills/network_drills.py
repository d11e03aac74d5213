"""Drills in which switches and cables fail."""

from __future__ import annotations

from dataclasses import replace

from distcache.control.state import Phase
from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.protocol.messages import ConcernKind
from distcache.core.runtime.daemon import together
from distcache.drills import steps
from distcache.drills.context import DrillContext, Moment, Step
from distcache.drills.target import Fault, FaultAction

WRITES_TARGET = 2.0
THROUGHPUT_TARGET = 5.0
# Throughput is back at this share of what it was before the fault.
THROUGHPUT_SHARE = 0.9
OUTAGE_SECONDS = 3.0


async def spine(context: DrillContext) -> None:
    await _lose_spines(context, 1)


async def spines(context: DrillContext) -> None:
    await _lose_spines(context, 2)


async def silent_spine(context: DrillContext) -> None:
    await _lose_spines(context, 1, FaultAction.DROP)


async def _lose_spines(context: DrillContext, count: int, how: FaultAction = FaultAction.POWER_OFF) -> None:
    """Fail the spines that cache the most hot keys, and time the remap and the recovery."""
    victims = context.busiest(lambda key: key.spine)[:count]
    if len(victims) < count:
        raise ConfigError(f"only {victims[0]} has cached the drill's keys; raise cache_size")
    others = [found.name for found in context.cluster.topology.spines if found.name not in victims]
    lost_keys = [key for key in context.cached if key.spine in victims]
    if not (usual := context.timeline.rate(2.0)):
        raise UnavailableError("no request is answered before the fault, so no throughput could come back")
    fault = await context.inject("the failure", *(Fault(how, "switch", name) for name in victims))

    async def remap() -> None:
        await context.expect(fault, steps.remapped(context, victims))
        moment = Moment.now("the remap")
        # The samples have to be younger than the fault.
        await context.wait_until(fault, 0.6)
        back = Step(
            "throughput is back",
            lambda: context.timeline.rate(0.4) >= THROUGHPUT_SHARE * usual,
            target=THROUGHPUT_TARGET,
        )
        await context.expect(moment, back)

    await together(
        remap(),
        context.expect(
            fault,
            steps.detected(context, *victims),
            replace(steps.written("writes resume", context.workload.hot, fault), target=WRITES_TARGET),
            steps.recovered(context, fault),
            steps.cached(context, "other spines hold the keys", others, lost_keys),
        ),
    )
    await context.wait_until(fault, OUTAGE_SECONDS)
    await steps.repair_and_refill(context, "the repair", victims)


async def storage_leaf(context: DrillContext) -> None:
    """Power off a rack's leaf, and check that the other racks are served meanwhile."""
    rack = _remote_rack(context)
    inside = [key for key in context.workload.hot if key.rack == rack]
    outside = [key for key in context.workload.hot if key.rack != rack]
    fault = await context.inject("the failure", Fault(FaultAction.POWER_OFF, "switch", rack))
    await context.expect(
        fault,
        steps.detected(context, rack),
        steps.served("other racks go on", outside, fault),
        steps.writes_fail(f"writes to {rack} fail", inside, fault),
    )
    await steps.repair_and_refill(context, "the repair", [rack], recovers=True)
    steps.guarantee_service(context, "no request to another rack's hot keys fails", outside)


async def client_leaf(context: DrillContext) -> None:
    """Power off the workload's own leaf, and check that it balances reads again afterwards."""
    leaf = context.cluster.client_leaf
    fault = await context.inject("the failure", Fault(FaultAction.POWER_OFF, "switch", leaf))
    await context.expect(
        fault,
        steps.detected(context, leaf),
        steps.writes_fail("its clients get errors", context.workload.hot, fault),
    )
    repair = await context.repair("the repair", lambda since: [steps.recovered(context, since)])
    before = context.workload.totals()

    # With every load at zero, a leaf sends every read to the spine.
    def balances() -> bool:
        new = context.workload.totals() - before
        return min(new["spine_hits"], new["leaf_hits"]) >= len(context.cached)

    await context.expect(repair, Step(f"{leaf} shares reads between the layers again", balances))


async def link(context: DrillContext) -> None:
    """Take down the link from a rack to a spine, and check that requests take other paths."""
    rack = _remote_rack(context)
    victim = next(key.spine for key in context.cached if key.rack == rack)
    fault = await context.inject("the cut", Fault(FaultAction.UNPLUG, "cable", rack, victim))
    await context.expect(
        fault,
        steps.detected(context, victim),
        steps.remapped(context, [victim]),
        steps.recovered(context, fault),
    )
    rerouted = Moment.now("the remap")
    await context.wait_until(fault, OUTAGE_SECONDS)
    await context.expect(rerouted, steps.served("traffic takes other paths", context.workload.hot, rerouted))
    await steps.repair_and_refill(context, "the repair", [victim])
    steps.guarantee_service(
        context, "no request to a hot key fails on the other paths", context.workload.hot, rerouted
    )


async def partition(context: DrillContext) -> None:
    """Cut a spine off so that the controller can neither empty it nor turn a client leaf away from it."""
    cluster, workload = context.cluster, context.workload
    _remote_rack(context)
    victim = context.busiest(lambda key: key.spine if key.rack != cluster.client_leaf else "")[0]
    affected = [key for key in context.cached if key.spine == victim and key.rack != cluster.client_leaf]
    racks = [
        leaf.name for leaf in cluster.topology.leaves if leaf.caches and leaf.name != cluster.client_leaf
    ]
    available = cluster.topology.partition == "availability"
    if available:
        workload.stale_permitted = [key for key in workload.hot if key.spine in (victim, "")]
    fault = await context.inject(
        "the partition",
        Fault(FaultAction.FREEZE, "agent", victim),
        Fault(FaultAction.FREEZE, "agent", cluster.client_leaf),
        *(Fault(FaultAction.UNPLUG, "cable", rack, victim) for rack in racks),
    )
    await context.expect(
        fault,
        steps.detected(context, victim),
        steps.spine_answers(f"{cluster.client_leaf} still reads from {victim}", affected),
    )
    if available:
        warned = Step(
            "the controller warns of stale reads",
            lambda: any(
                concern.kind == ConcernKind.SPINE_UNFENCED and concern.subjects == [victim]
                for concern in context.timeline.status.typed_concerns
            ),
        )
        await context.expect(fault, warned, steps.written("the affected writes go on", affected, fault))
        await context.wait_until(Moment.now("the warning"), OUTAGE_SECONDS / 2)
    else:
        await context.expect(fault, steps.writes_fail("the affected writes time out", affected, fault))
        blocked = Moment.now("the first errors")
        acknowledged = [key.written_at for key in affected]
        await context.wait_until(blocked, OUTAGE_SECONDS / 2)
        context.record_guarantee(
            "the affected writes stay blocked", acknowledged == [key.written_at for key in affected]
        )
        await context.require(blocked, "the controller answers", lambda: context.timeline.leader is not None)
        context.record_guarantee(
            f"the controller does not give {victim} up", context.timeline.phase(victim) != Phase.OUT
        )
    await steps.repair_and_refill(context, "the healing", [victim], recovers=True)


def _remote_rack(context: DrillContext) -> str:
    """Return the rack with the most cached keys, other than the workload's own leaf."""
    if not (racks := context.busiest(lambda key: key.rack, but=context.cluster.client_leaf)):
        raise ConfigError(
            f"no rack but {context.cluster.client_leaf} has cached the drill's keys; raise cache_size"
        )
    return racks[0]
