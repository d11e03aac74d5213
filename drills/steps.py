"""What several drills wait for."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence

from distcache.core.protocol.messages import ConcernKind
from distcache.drills.stage import BrokenPromiseError, Moment, Stage, Step
from distcache.drills.traffic import READERS, Key


def noticed(stage: Stage, *names: str) -> Step:
    def mentioned(name: str) -> bool:
        return any(
            concern.subjects[-1:] == [name]
            and concern.kind not in (ConcernKind.DAEMON_BEHIND, ConcernKind.MIGRATION_BLOCKED)
            for concern in stage.timeline.view.typed_concerns
        )

    what = f"the controller reports {' and '.join(names)}"
    return Step(what, lambda: all(map(mentioned, names)), "detection_seconds")


def remapped(stage: Stage, spines: Sequence[str]) -> Step:
    """A spine that has emptied itself is out, though the workload's leaf may still be sending to it."""
    timeline, leaf = stage.timeline, stage.cluster.entrance

    def followed() -> bool:
        behind = any(concern.subjects == [leaf] for concern in timeline.view.typed_concerns)
        return not behind and all(timeline.phase(spine) == "out" for spine in spines)

    return Step(f"the buckets of {' and '.join(spines)} are remapped", followed)


def written(what: str, keys: Sequence[Key], since: Moment) -> Step:
    return _of_each(what, keys, lambda key: key.written_at > since.ended)


def read(what: str, keys: Sequence[Key], since: Moment) -> Step:
    return _of_each(what, keys, lambda key: key.read_at > since.ended)


def served(what: str, keys: Sequence[Key], since: Moment) -> Step:
    return _of_each(
        what, keys, lambda key: key.written_at > since.ended and (key.resting or key.read_at > since.ended)
    )


def recovered(stage: Stage, since: Moment) -> Step:
    step = served("every hot key is read and written", stage.traffic.hot, since)
    return dataclasses.replace(step, measures="recovery_seconds")


def writes_fail(what: str, keys: Sequence[Key], since: Moment, saying: str = "") -> Step:
    return _of_each(what, keys, lambda key: key.write_failed_at > since.ended and saying in key.write_error)


def cached(stage: Stage, what: str, switches: Sequence[str], keys: Sequence[Key]) -> Step:
    _need_keys(what, keys)

    async def all_held() -> bool:
        return len(await stage.holders(switches, keys)) == len(keys)

    return Step(what, all_held)


def spine_answers(what: str, keys: Sequence[Key]) -> Step:
    """Waits for a spine to answer a new read of one of the keys."""

    def hits() -> int:
        return sum(key.reader.stats().spine_hits for key in keys)

    # Reads that are under way may have gone elsewhere.
    before = hits() + len(keys) * READERS
    return Step(what, lambda: hits() > before)


def promise_no_failures(stage: Stage) -> None:
    stage.promise_throughout("no request fails", lambda: not stage.traffic.tally["failed_requests"])


def promise_service(stage: Stage, what: str, keys: Sequence[Key], since: Moment | None = None) -> None:
    """Promises that no request for the keys fails, or none that begins after the moment."""
    _need_keys(what, keys)
    start = since.ended if since else -math.inf
    stage.promise_throughout(what, lambda: all(key.failed_at <= start for key in keys))


async def return_empty(stage: Stage, name: str, switches: Sequence[str], recovers: bool = False) -> None:
    """Mends the cluster. One key of each switch goes unread meanwhile, so it must then be gone."""
    theirs = {switch: [key for key in stage.cached if switch in (key.spine, key.rack)] for switch in switches}
    unread = [keys[0] for keys in theirs.values()]
    for key in unread:
        key.resting = True
    moment = await stage.repair(name, lambda since: [recovered(stage, since)] if recovers else [])
    for switch, keys in theirs.items():
        stage.promise(f"{switch} is empty after {name}", await stage.held(switch, keys[:1]) == [False])
    for key in unread:
        key.resting = False
    await stage.expect(
        moment, *(cached(stage, f"{switch} has refilled", [switch], keys) for switch, keys in theirs.items())
    )
    # A spine may list keys and still answer no read, if their slots are never filled.
    spines = [spine.name for spine in stage.cluster.topology.spines if spine.name in theirs]
    await stage.expect(moment, *(spine_answers(f"{name} answers reads", theirs[name]) for name in spines))


def _of_each(what: str, keys: Sequence[Key], holds: Callable[[Key], bool]) -> Step:
    _need_keys(what, keys)
    return Step(what, lambda: all(map(holds, keys)))


def _need_keys(what: str, keys: Sequence[Key]) -> None:
    """Anything is true of all of no keys."""
    if not keys:
        raise BrokenPromiseError(f"none of the drill's keys can show that {what}; run the drill again")
