"""Drills in which agents, shims, stores and controllers fail."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from distcache.core.runtime.daemon import together
from distcache.drills import steps
from distcache.drills.stage import Moment, Stage, Step
from distcache.drills.target import STALL_SECONDS, Fault, Harm
from distcache.drills.traffic import Key

LEADER_TARGET = 5.0
# Longer than a client's timeout, so that a request which hangs shows as failed.
HEADLESS_SECONDS = 4.0
_KILL_AND_FREEZE = ((Harm.KILL, "the kill", "the restart"), (Harm.FREEZE, "the freeze", "the thaw"))


async def agent(stage: Stage) -> None:
    """A spine's agent and a storage leaf's at once."""
    victim = stage.busiest(lambda key: key.spine)[0]
    racks = stage.busiest(lambda key: key.rack, but=stage.cluster.entrance)[:1]
    for harm, failure, repair in _KILL_AND_FREEZE:
        fault = await stage.inject(failure, *(Fault(harm, "agent", name) for name in (victim, *racks)))
        # No request waits for an agent, so what recovers is the spine's share of the caching.
        remapped = replace(steps.remapped(stage, [victim]), measures="recovery_seconds")
        await stage.expect(fault, steps.noticed(stage, victim, *racks), remapped)
        remap = Moment.now("the remap")
        await stage.expect(remap, steps.served("requests go on without the agents", stage.traffic.hot, remap))
        await steps.return_empty(stage, repair, [victim])
    steps.promise_no_failures(stage)


async def shim(stage: Stage) -> None:
    server, theirs, others = _one_server(stage)
    for harm, failure, repair in _KILL_AND_FREEZE:
        fault = await stage.inject(failure, Fault(harm, "shim", server))
        await stage.expect(
            fault, steps.noticed(stage, server), steps.writes_fail(f"writes to {server} fail", theirs, fault)
        )
        await _return_to_service(stage, repair, theirs)
    _promise_to_others(stage, others)


async def store(stage: Stage) -> None:
    server, theirs, others = _one_server(stage)
    switches = sorted({name for key in theirs for name in (key.spine, key.rack)})

    async def dropped() -> bool:
        return all([await stage.held(switch, theirs) == [False] * len(theirs) for switch in switches])

    fault = await stage.inject("the stall", Fault(Harm.STALL, "store", server))
    await stage.expect(fault, steps.served("a slow store's requests are answered late", theirs, fault))
    await stage.hold(fault, STALL_SECONDS)
    await stage.repair("the stall's end")

    for harm, failure, repair in (
        (Harm.FREEZE, "the freeze", "the thaw"),
        (Harm.SHUT_DOWN, "the shutdown", "the restart"),
    ):
        fault = await stage.inject(failure, Fault(harm, "store", server))
        await stage.expect(
            fault,
            steps.noticed(stage, server),
            Step("the switches have dropped its keys", dropped),
            steps.writes_fail(
                "clients hear that Redis is unavailable", theirs, fault, "Redis is unavailable"
            ),
        )
        await _return_to_service(stage, repair, theirs)

    fault = await stage.inject("the exhaustion", Fault(Harm.EXHAUST, "store", server))
    await stage.expect(
        fault, steps.writes_fail("clients hear that Redis is full", theirs, fault, "maxmemory")
    )
    full = Moment.now("the first refusals")
    await stage.expect(full, steps.read("reads go on", theirs, full))
    await stage.hold(fault, 1.0)
    await _return_to_service(stage, "the new limit", theirs)
    _promise_to_others(stage, others)


async def controller(stage: Stage) -> None:
    """Of several controllers the leader dies. A single one is started again at once."""
    timeline = stage.timeline
    victim, epoch = await _leader(stage)
    fault = await stage.inject("the kill", Fault(Harm.KILL, "controller", victim))
    await stage.expect(
        fault, Step(f"{victim} no longer leads", lambda: timeline.leader != victim, "detection_seconds")
    )
    succession = stage.expect(
        fault,
        replace(_new_leader(stage, epoch), target=LEADER_TARGET),
        Step("every daemon follows it", lambda: timeline.view.epoch > epoch and not timeline.view.concerns),
    )

    async def restart() -> None:
        await stage.repair("the restart")

    if len(stage.cluster.controllers) > 1:
        await succession
        await restart()
    else:
        await together(restart(), succession)
    steps.promise_no_failures(stage)


async def all_controllers(stage: Stage) -> None:
    timeline, traffic, topology = stage.timeline, stage.traffic, stage.cluster.topology
    _, epoch = await _leader(stage)
    kill = partial(Fault, Harm.KILL, "controller")
    fault = await stage.inject("the kill", *map(kill, stage.cluster.controllers))
    await stage.expect(fault, Step("no controller answers", lambda: not timeline.leader, "detection_seconds"))
    traffic.heat(newcomer := traffic.new_key(), stage.tasks)
    spines, racks = ([s.name for s in layer if s.caches] for layer in (topology.spines, topology.leaves))
    await stage.expect(
        fault,
        steps.served("requests go on", traffic.hot, fault),
        steps.cached(stage, "a spine caches a new hot key", spines, [newcomer]),
        steps.cached(stage, "a leaf caches it too", racks, [newcomer]),
    )
    await stage.hold(fault, HEADLESS_SECONDS)
    await stage.repair("the restart", lambda _: [_new_leader(stage, epoch)])
    steps.promise_no_failures(stage)


async def _leader(stage: Stage) -> tuple[str, int]:
    """Returns the leader and its epoch. Without one, its loss would seem to be noticed at once."""
    seen: list[tuple[str, int]] = []

    def leads() -> bool:
        if stage.timeline.leader is not None:
            seen.append((stage.timeline.leader, stage.timeline.view.epoch))
        return bool(seen)

    await stage.require(Moment.now("the warm-up"), "a controller leads", leads)
    return seen[0]


def _new_leader(stage: Stage, epoch: int) -> Step:
    return Step("a new leader stands", lambda: stage.timeline.view.epoch > epoch, "recovery_seconds")


def _one_server(stage: Stage) -> tuple[str, list[Key], list[Key]]:
    """The server with the most cached keys, those keys, and the hot keys of the other servers."""
    server = stage.busiest(lambda key: key.server)[0]
    return (
        server,
        [key for key in stage.cached if key.server == server],
        [key for key in stage.traffic.hot if key.server != server],
    )


async def _return_to_service(stage: Stage, repair: str, keys: list[Key]) -> None:
    moment = await stage.repair(repair, lambda since: [steps.recovered(stage, since)])
    await stage.expect(moment, steps.cached(stage, "its keys are cached again", [keys[0].rack], keys))


def _promise_to_others(stage: Stage, others: list[Key]) -> None:
    if others:
        steps.promise_service(stage, "no request to another server's hot keys fails", others)
