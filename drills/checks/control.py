"""Checks on what the controller says and does, and on a store's Sentinels."""

from __future__ import annotations

import asyncio

from distcache.control.state import Phase
from distcache.core.protocol.messages import ConcernKind
from distcache.core.runtime import daemon
from distcache.drills import impact
from distcache.drills.context import Moment
from distcache.drills.step import Step
from distcache.drills.target import SentinelTarget

_PROMOTION_POLL_SECONDS = 0.02


async def detected(step: Step) -> None:
    topology, faults = step.context.cluster.topology, step.outage.faults
    names = dict.fromkeys(name for fault in faults for name in impact.reported_names(fault, topology))
    what = (
        f"the controller reports {' and '.join(names)}" if names else f"{step.outage.leader} no longer leads"
    )
    await step.expect(what, lambda: step.outage.is_detected)


async def remapped(step: Step) -> None:
    """Wait until the spines are out of service and the workload's leaf has followed.

    A spine is out as soon as it has emptied itself, though that leaf may still be sending to it.
    """
    timeline, leaf, spines = step.context.timeline, step.context.cluster.client_leaf, step.spines

    def is_followed() -> bool:
        behind = any(concern.subjects == [leaf] for concern in timeline.status.typed_concerns)
        return not behind and all(timeline.phase(spine) == Phase.OUT for spine in spines)

    await step.expect(f"the buckets of {' and '.join(spines)} are remapped", is_followed)


async def warned(step: Step) -> None:
    def warns_of(spine: str) -> bool:
        concerns = step.context.timeline.concerns_about(spine)
        return any(concern.kind == ConcernKind.SPINE_UNFENCED for concern in concerns)

    await step.expect("the controller warns of stale reads", lambda: all(map(warns_of, step.spines)))


async def not_given_up(step: Step) -> None:
    timeline = step.context.timeline
    await step.context.require(
        await step.since, "the controller answers", lambda: timeline.leader is not None
    )
    for spine in step.spines:
        step.guarantee(f"the controller does not give {spine} up", timeline.phase(spine) != Phase.OUT)


async def new_leader(step: Step) -> None:
    await step.expect("a new leader stands", lambda: step.context.timeline.status.epoch > step.outage.epoch)


async def followed(step: Step) -> None:
    timeline = step.context.timeline
    await step.expect(
        "every daemon follows it",
        lambda: timeline.status.epoch > step.outage.epoch and not timeline.status.concerns,
    )


async def promoted(step: Step) -> Moment:
    """Wait until a replica calls itself master. The promotion begins when it was last seen not to."""
    cluster, fault = step.context.cluster, await step.since
    assert isinstance(cluster, SentinelTarget)
    before = fault.began

    async def has_master() -> bool:
        nonlocal before
        while True:
            asked = daemon.now()
            if await step.context.run_blocking(cluster.has_master):
                return True
            before = asked
            await asyncio.sleep(_PROMOTION_POLL_SECONDS)

    await step.expect("a Sentinel promotes a replica", has_master)
    # Any request since the kill that succeeds shows the new master.
    return Moment("the promotion", before, fault.ended)
