"""The steps and guarantees that several drills share."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence

from distcache.clients.workloads.paced import READERS, TrackedKey
from distcache.core.protocol.messages import ConcernKind
from distcache.drills.context import DrillContext, Moment, Step, StepFailedError


def detected(context: DrillContext, *names: str) -> Step:
    """Wait until the controller has a concern about each of these switches or servers."""

    def mentioned(name: str) -> bool:
        return any(
            concern.subjects[-1:] == [name]
            and concern.kind
            not in (ConcernKind.DAEMON_BEHIND, ConcernKind.MIGRATION_BLOCKED, ConcernKind.UNPROBED)
            for concern in context.timeline.status.typed_concerns
        )

    what = f"the controller reports {' and '.join(names)}"
    return Step(what, lambda: all(map(mentioned, names)), "detection_seconds")


def remapped(context: DrillContext, spines: Sequence[str]) -> Step:
    """Wait until the spines are out of service and the workload's leaf has followed.

    A spine is out as soon as it has emptied itself, though that leaf may still be sending to it.
    """
    timeline, leaf = context.timeline, context.cluster.client_leaf

    def followed() -> bool:
        behind = any(concern.subjects == [leaf] for concern in timeline.status.typed_concerns)
        return not behind and all(timeline.phase(spine) == "out" for spine in spines)

    return Step(f"the buckets of {' and '.join(spines)} are remapped", followed)


def written(what: str, keys: Sequence[TrackedKey], since: Moment) -> Step:
    return _of_each(what, keys, lambda key: key.written_at > since.ended)


def read(what: str, keys: Sequence[TrackedKey], since: Moment) -> Step:
    return _of_each(what, keys, lambda key: key.read_at > since.ended)


def served(what: str, keys: Sequence[TrackedKey], since: Moment) -> Step:
    """Wait until each key has been both written and read since the moment."""
    return _of_each(
        what,
        keys,
        lambda key: key.written_at > since.ended and (key.reads_paused or key.read_at > since.ended),
    )


def recovered(context: DrillContext, since: Moment) -> Step:
    step = served("every hot key is read and written", context.workload.hot, since)
    return dataclasses.replace(step, measures="recovery_seconds")


def writes_fail(what: str, keys: Sequence[TrackedKey], since: Moment, saying: str = "") -> Step:
    """Wait until a write of each key has failed, with `saying` in the error that a user would read."""
    return _of_each(what, keys, lambda key: key.write_failed_at > since.ended and saying in key.write_error)


def cached(context: DrillContext, what: str, switches: Sequence[str], keys: Sequence[TrackedKey]) -> Step:
    _need_keys(what, keys)

    async def all_held() -> bool:
        return len(await context.holders(switches, keys)) == len(keys)

    return Step(what, all_held)


def spine_answers(what: str, keys: Sequence[TrackedKey]) -> Step:
    """Wait for a spine to answer a new read of one of the keys."""

    def hits() -> int:
        return sum(key.reader.stats().spine_hits for key in keys)

    # Reads that are under way may have gone elsewhere.
    before = hits() + len(keys) * READERS
    return Step(what, lambda: hits() > before)


def guarantee_no_failures(context: DrillContext) -> None:
    context.guarantee_throughout("no request fails", lambda: not context.workload.counts["failed_requests"])


def guarantee_service(
    context: DrillContext, what: str, keys: Sequence[TrackedKey], since: Moment | None = None
) -> None:
    """Guarantee that no request for the keys fails, or none that begins after the moment."""
    _need_keys(what, keys)
    start = since.ended if since else -math.inf
    context.guarantee_throughout(what, lambda: all(key.failed_at <= start for key in keys))


async def repair_and_refill(
    context: DrillContext, name: str, switches: Sequence[str], recovers: bool = False
) -> None:
    """Repair the cluster, and check that the switches come back empty and then refill.

    One key of each switch is not read meanwhile, so nothing can have cached it again.
    """
    theirs = {
        switch: [key for key in context.cached if switch in (key.spine, key.rack)] for switch in switches
    }
    unread = [keys[0] for keys in theirs.values()]
    for key in unread:
        key.reads_paused = True
    moment = await context.repair(name, lambda since: [recovered(context, since)] if recovers else [])
    for switch, keys in theirs.items():
        context.record_guarantee(
            f"{switch} is empty after {name}", await context.held(switch, keys[:1]) == [False]
        )
    for key in unread:
        key.reads_paused = False
    await context.expect(
        moment,
        *(cached(context, f"{switch} has refilled", [switch], keys) for switch, keys in theirs.items()),
    )
    # A spine may list keys and still answer no read, if their slots are never filled.
    spines = [spine.name for spine in context.cluster.topology.spines if spine.name in theirs]
    await context.expect(moment, *(spine_answers(f"{name} answers reads", theirs[name]) for name in spines))


def _of_each(what: str, keys: Sequence[TrackedKey], holds: Callable[[TrackedKey], bool]) -> Step:
    _need_keys(what, keys)
    return Step(what, lambda: all(map(holds, keys)))


def _need_keys(what: str, keys: Sequence[TrackedKey]) -> None:
    """Raise if there are no keys, since a condition on each of them would then hold trivially."""
    if not keys:
        raise StepFailedError(f"none of the drill's keys can show that {what}; run the drill again")
