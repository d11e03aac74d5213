"""Drills in which agents, shims, stores and controllers fail."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from distcache.clients.workloads.paced import TrackedKey
from distcache.core.runtime.daemon import together
from distcache.drills import steps
from distcache.drills.context import DrillContext, Moment, Step
from distcache.drills.target import STALL_SECONDS, Fault, FaultAction

LEADER_TARGET = 5.0
# Longer than a client's timeout, so that a request which hangs shows as failed.
LEADERLESS_SECONDS = 4.0
_KILL_AND_FREEZE = (
    (FaultAction.KILL, "the kill", "the restart"),
    (FaultAction.FREEZE, "the freeze", "the thaw"),
)


async def agent(context: DrillContext) -> None:
    """Kill, and then freeze, the agents of a spine and a storage leaf at once."""
    victim = context.busiest(lambda key: key.spine)[0]
    racks = context.busiest(lambda key: key.rack, but=context.cluster.client_leaf)[:1]
    for kind, failure, repair in _KILL_AND_FREEZE:
        fault = await context.inject(failure, *(Fault(kind, "agent", name) for name in (victim, *racks)))
        # No request waits for an agent, so what recovers is the spine's share of the caching.
        remapped = replace(steps.remapped(context, [victim]), measures="recovery_seconds")
        await context.expect(fault, steps.detected(context, victim, *racks), remapped)
        remap = Moment.now("the remap")
        await context.expect(
            remap, steps.served("requests go on without the agents", context.workload.hot, remap)
        )
        await steps.repair_and_refill(context, repair, [victim])
    steps.guarantee_no_failures(context)


async def shim(context: DrillContext) -> None:
    """Kill, and then freeze, the shim that has the most cached keys."""
    server, theirs, others = _one_server(context)
    for kind, failure, repair in _KILL_AND_FREEZE:
        fault = await context.inject(failure, Fault(kind, "shim", server))
        await context.expect(
            fault,
            steps.detected(context, server),
            steps.writes_fail(f"writes to {server} fail", theirs, fault),
        )
        await _return_to_service(context, repair, theirs)
    _guarantee_other_servers(context, others)


async def store(context: DrillContext) -> None:
    """Stall, freeze, restart and then fill the Redis that has the most cached keys."""
    server, theirs, others = _one_server(context)
    switches = sorted({name for key in theirs for name in (key.spine, key.rack)})

    async def dropped() -> bool:
        return all([await context.held(switch, theirs) == [False] * len(theirs) for switch in switches])

    fault = await context.inject("the stall", Fault(FaultAction.STALL, "store", server))
    await context.expect(fault, steps.served("a slow store's requests are answered late", theirs, fault))
    await context.wait_until(fault, STALL_SECONDS)
    await context.repair("the stall's end")

    for kind, failure, repair in (
        (FaultAction.FREEZE, "the freeze", "the thaw"),
        (FaultAction.SHUT_DOWN, "the shutdown", "the restart"),
    ):
        fault = await context.inject(failure, Fault(kind, "store", server))
        await context.expect(
            fault,
            steps.detected(context, server),
            Step("the switches have dropped its keys", dropped),
            steps.writes_fail(
                "clients hear that Redis is unavailable", theirs, fault, "Redis is unavailable"
            ),
        )
        await _return_to_service(context, repair, theirs)

    fault = await context.inject("the exhaustion", Fault(FaultAction.EXHAUST, "store", server))
    await context.expect(
        fault, steps.writes_fail("clients hear that Redis is full", theirs, fault, "maxmemory")
    )
    full = Moment.now("the first refusals")
    await context.expect(full, steps.read("reads go on", theirs, full))
    await context.wait_until(fault, 1.0)
    await _return_to_service(context, "the new limit", theirs)
    _guarantee_other_servers(context, others)


async def controller(context: DrillContext) -> None:
    """Kill the leading controller. If it is the only one, it is restarted at once."""
    timeline = context.timeline
    victim, epoch = await _leader(context)
    fault = await context.inject("the kill", Fault(FaultAction.KILL, "controller", victim))
    await context.expect(
        fault, Step(f"{victim} no longer leads", lambda: timeline.leader != victim, "detection_seconds")
    )
    failover = context.expect(
        fault,
        replace(_new_leader(context, epoch), target=LEADER_TARGET),
        Step(
            "every daemon follows it", lambda: timeline.status.epoch > epoch and not timeline.status.concerns
        ),
    )

    async def restart() -> None:
        await context.repair("the restart")

    if len(context.cluster.controllers) > 1:
        await failover
        await restart()
    else:
        await together(restart(), failover)
    steps.guarantee_no_failures(context)


async def all_controllers(context: DrillContext) -> None:
    """Kill every controller, and check that requests and caching go on without them."""
    timeline, workload, topology = context.timeline, context.workload, context.cluster.topology
    _, epoch = await _leader(context)
    kill = partial(Fault, FaultAction.KILL, "controller")
    fault = await context.inject("the kill", *map(kill, context.cluster.controllers))
    await context.expect(
        fault, Step("no controller answers", lambda: not timeline.leader, "detection_seconds")
    )
    workload.make_hot(new_key := workload.new_key(), context.tasks)
    spines, racks = ([s.name for s in layer if s.caches] for layer in (topology.spines, topology.leaves))
    await context.expect(
        fault,
        steps.served("requests go on", workload.hot, fault),
        steps.cached(context, "a spine caches a new hot key", spines, [new_key]),
        steps.cached(context, "a leaf caches it too", racks, [new_key]),
    )
    await context.wait_until(fault, LEADERLESS_SECONDS)
    await context.repair("the restart", lambda _: [_new_leader(context, epoch)])
    steps.guarantee_no_failures(context)


async def _leader(context: DrillContext) -> tuple[str, int]:
    """Wait for a leader, and return it and its epoch. With none, its loss would seem detected at once."""
    seen: list[tuple[str, int]] = []

    def leads() -> bool:
        if context.timeline.leader is not None:
            seen.append((context.timeline.leader, context.timeline.status.epoch))
        return bool(seen)

    await context.require(Moment.now("the warm-up"), "a controller leads", leads)
    return seen[0]


def _new_leader(context: DrillContext, epoch: int) -> Step:
    return Step("a new leader stands", lambda: context.timeline.status.epoch > epoch, "recovery_seconds")


def _one_server(context: DrillContext) -> tuple[str, list[TrackedKey], list[TrackedKey]]:
    """Return the server with the most cached keys, those keys, and the hot keys of the other servers."""
    server = context.busiest(lambda key: key.server)[0]
    return (
        server,
        [key for key in context.cached if key.server == server],
        [key for key in context.workload.hot if key.server != server],
    )


async def _return_to_service(context: DrillContext, repair: str, keys: list[TrackedKey]) -> None:
    moment = await context.repair(repair, lambda since: [steps.recovered(context, since)])
    await context.expect(moment, steps.cached(context, "its keys are cached again", [keys[0].rack], keys))


def _guarantee_other_servers(context: DrillContext, others: list[TrackedKey]) -> None:
    if others:
        steps.guarantee_service(context, "no request to another server's hot keys fails", others)
