"""Drills in which switches and cables fail."""

from __future__ import annotations

from dataclasses import replace

from distcache.control.state import Phase
from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.runtime.daemon import together
from distcache.drills import steps
from distcache.drills.stage import Moment, Stage, Step
from distcache.drills.target import Fault, Harm

WRITES_TARGET = 2.0
THROUGHPUT_TARGET = 5.0
# Throughput is back at this share of what it was before the fault.
THROUGHPUT_SHARE = 0.9
OUTAGE_SECONDS = 3.0


async def spine(stage: Stage) -> None:
    await _lose_spines(stage, 1)


async def spines(stage: Stage) -> None:
    await _lose_spines(stage, 2)


async def _lose_spines(stage: Stage, count: int) -> None:
    victims = stage.busiest(lambda key: key.spine)[:count]
    if len(victims) < count:
        raise ConfigError(f"only {victims[0]} has cached the drill's keys; raise cache_size")
    others = [found.name for found in stage.cluster.topology.spines if found.name not in victims]
    orphans = [key for key in stage.cached if key.spine in victims]
    if not (usual := stage.timeline.rate(2.0)):
        raise UnavailableError("no request is answered before the fault, so no throughput could come back")
    fault = await stage.inject("the failure", *(Fault(Harm.POWER_OFF, "switch", name) for name in victims))

    async def remap() -> None:
        await stage.expect(fault, steps.remapped(stage, victims))
        moment = Moment.now("the remap")
        # The samples have to be younger than the fault.
        await stage.hold(fault, 0.6)
        back = Step(
            "throughput is back",
            lambda: stage.timeline.rate(0.4) >= THROUGHPUT_SHARE * usual,
            target=THROUGHPUT_TARGET,
        )
        await stage.expect(moment, back)

    await together(
        remap(),
        stage.expect(
            fault,
            steps.noticed(stage, *victims),
            replace(steps.written("writes resume", stage.traffic.hot, fault), target=WRITES_TARGET),
            steps.recovered(stage, fault),
            steps.cached(stage, "other spines hold the keys", others, orphans),
        ),
    )
    await stage.hold(fault, OUTAGE_SECONDS)
    await steps.return_empty(stage, "the repair", victims)


async def storage_leaf(stage: Stage) -> None:
    rack = _far_rack(stage)
    inside = [key for key in stage.traffic.hot if key.rack == rack]
    outside = [key for key in stage.traffic.hot if key.rack != rack]
    fault = await stage.inject("the failure", Fault(Harm.POWER_OFF, "switch", rack))
    await stage.expect(
        fault,
        steps.noticed(stage, rack),
        steps.served("other racks go on", outside, fault),
        steps.writes_fail(f"writes to {rack} fail", inside, fault),
    )
    await steps.return_empty(stage, "the repair", [rack], recovers=True)
    steps.promise_service(stage, "no request to another rack's hot keys fails", outside)


async def client_leaf(stage: Stage) -> None:
    leaf = stage.cluster.entrance
    fault = await stage.inject("the failure", Fault(Harm.POWER_OFF, "switch", leaf))
    await stage.expect(
        fault,
        steps.noticed(stage, leaf),
        steps.writes_fail("its clients get errors", stage.traffic.hot, fault),
    )
    repair = await stage.repair("the repair", lambda since: [steps.recovered(stage, since)])
    before = stage.traffic.totals()

    # With every load at zero, a leaf sends every read to the spine.
    def balances() -> bool:
        new = stage.traffic.totals() - before
        return min(new["spine_hits"], new["leaf_hits"]) >= len(stage.cached)

    await stage.expect(repair, Step(f"{leaf} shares reads between the layers again", balances))


async def link(stage: Stage) -> None:
    rack = _far_rack(stage)
    victim = next(key.spine for key in stage.cached if key.rack == rack)
    fault = await stage.inject("the cut", Fault(Harm.UNPLUG, "cable", rack, victim))
    await stage.expect(
        fault, steps.noticed(stage, victim), steps.remapped(stage, [victim]), steps.recovered(stage, fault)
    )
    rerouted = Moment.now("the remap")
    await stage.hold(fault, OUTAGE_SECONDS)
    await stage.expect(rerouted, steps.served("traffic takes other paths", stage.traffic.hot, rerouted))
    await steps.return_empty(stage, "the repair", [victim])
    steps.promise_service(
        stage, "no request to a hot key fails on the other paths", stage.traffic.hot, rerouted
    )


async def partition(stage: Stage) -> None:
    """The worst case: the controller can neither empty a spine nor turn a client leaf away from it."""
    cluster, traffic = stage.cluster, stage.traffic
    _far_rack(stage)
    victim = stage.busiest(lambda key: key.spine if key.rack != cluster.entrance else "")[0]
    affected = [key for key in stage.cached if key.spine == victim and key.rack != cluster.entrance]
    racks = [leaf.name for leaf in cluster.topology.leaves if leaf.caches and leaf.name != cluster.entrance]
    available = cluster.topology.partition == "availability"
    if available:
        traffic.excused = [key for key in traffic.hot if key.spine in (victim, "")]
    fault = await stage.inject(
        "the partition",
        Fault(Harm.FREEZE, "agent", victim),
        Fault(Harm.FREEZE, "agent", cluster.entrance),
        *(Fault(Harm.UNPLUG, "cable", rack, victim) for rack in racks),
    )
    await stage.expect(
        fault,
        steps.noticed(stage, victim),
        steps.spine_answers(f"{cluster.entrance} still reads from {victim}", affected),
    )
    if available:
        warning = f"{victim} is out of service unconfirmed"
        warned = Step(
            "the controller warns of stale reads",
            lambda: any(concern.startswith(warning) for concern in stage.timeline.view.concerns),
        )
        await stage.expect(fault, warned, steps.written("the affected writes go on", affected, fault))
        await stage.hold(Moment.now("the warning"), OUTAGE_SECONDS / 2)
    else:
        await stage.expect(fault, steps.writes_fail("the affected writes time out", affected, fault))
        blocked = Moment.now("the first errors")
        acknowledged = [key.written_at for key in affected]
        await stage.hold(blocked, OUTAGE_SECONDS / 2)
        stage.promise(
            "the affected writes stay blocked", acknowledged == [key.written_at for key in affected]
        )
        await stage.require(blocked, "the controller answers", lambda: stage.timeline.leader is not None)
        stage.promise(f"the controller does not give {victim} up", stage.timeline.phase(victim) != Phase.OUT)
    await steps.return_empty(stage, "the healing", [victim], recovers=True)


def _far_rack(stage: Stage) -> str:
    if not (racks := stage.busiest(lambda key: key.rack, but=stage.cluster.entrance)):
        raise ConfigError(
            f"no rack but {stage.cluster.entrance} has cached the drill's keys; raise cache_size"
        )
    return racks[0]
