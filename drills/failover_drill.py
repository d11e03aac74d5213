"""The drill in which Sentinels replace a store's master."""

from __future__ import annotations

import asyncio

from distcache.core.runtime import daemon
from distcache.core.runtime.daemon import together
from distcache.drills import steps
from distcache.drills.context import DrillContext, Moment, Step
from distcache.drills.target import Fault, FaultAction, SentinelTarget

FOLLOW_TARGET = 2.0
_POLL_SECONDS = 0.02


async def store_failover(context: DrillContext) -> None:
    """Kill a store's master, and check that its shim follows the replica that is promoted."""
    cluster = context.cluster
    assert isinstance(cluster, SentinelTarget)
    server = cluster.replicated_server
    theirs = [key for key in context.cached if key.server == server]
    others = [key for key in context.workload.hot if key.server != server]
    cached_again = steps.cached(
        context, "its keys are cached again", [key.rack for key in theirs[:1]], theirs
    )
    # This key is not read meanwhile, so nothing can cache it again before its copies are looked for.
    unread = theirs[0]
    unread.reads_paused = True

    async def dropped() -> bool:
        return all([await context.held(name, [unread]) == [False] for name in (unread.spine, unread.rack)])

    async def follow() -> None:
        promotion = await _promotion(context, cluster, fault)
        await context.expect(
            promotion,
            Step(
                "the shim writes to the new master",
                lambda: any(key.written_at > fault.ended for key in theirs),
                target=FOLLOW_TARGET,
            ),
        )

    fault = await context.inject("the kill", Fault(FaultAction.KILL, "master", server))
    await together(
        context.expect(
            fault,
            steps.detected(context, server),
            Step("the switches have dropped its copies", dropped),
            steps.recovered(context, fault),
        ),
        follow(),
    )
    context.record_guarantee("no copy from the old master is left after the fail-over", await dropped())
    unread.reads_paused = False
    await context.expect(fault, cached_again)
    await context.repair("the old master's restart")
    if others:
        steps.guarantee_service(context, "no request to another server's hot keys fails", others)


async def _promotion(context: DrillContext, cluster: SentinelTarget, fault: Moment) -> Moment:
    """Wait until a replica calls itself master. The moment begins when it was last seen not to."""
    before = fault.began

    async def promoted() -> bool:
        nonlocal before
        while True:
            asked = daemon.now()
            if await asyncio.to_thread(cluster.has_master):
                return True
            before = asked
            await asyncio.sleep(_POLL_SECONDS)

    await context.expect(fault, Step("a Sentinel promotes a replica", promoted))
    return Moment("the promotion", before, daemon.now())
