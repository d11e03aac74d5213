"""What several drills wait for."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

from distcache.control.evidence import BEHIND
from distcache.lab.drills.stage import Moment, Stage, Step
from distcache.lab.drills.traffic import Key


def noticed(stage: Stage, *names: str) -> Step:
    def mentioned(name: str) -> bool:
        return any(
            concern.startswith((f"{name}:", f"{name} is ")) or concern.endswith(f" {name} has no link")
            for concern in stage.timeline.view.concerns
        )

    what = f"the controller reports {' and '.join(names)}"
    return Step(what, lambda: all(map(mentioned, names)), "detection_seconds")


def remapped(stage: Stage, spines: Sequence[str]) -> Step:
    """A spine that has emptied itself is out, though the workload's leaf may still be sending to it."""
    timeline, leaf = stage.timeline, stage.cluster.entrance

    def followed() -> bool:
        behind = any(said.startswith((f"{leaf}:", f"{leaf} {BEHIND}")) for said in timeline.view.concerns)
        return not behind and all(timeline.phase(spine) == "out" for spine in spines)

    return Step(f"the buckets of {' and '.join(spines)} are remapped", followed)


def written(what: str, keys: Sequence[Key], since: Moment) -> Step:
    return Step(what, lambda: all(key.written_at > since.ended for key in keys))


def served(what: str, keys: Sequence[Key], since: Moment) -> Step:
    return Step(
        what, lambda: all(k.written_at > since.ended and (k.resting or k.read_at > since.ended) for k in keys)
    )


def recovered(stage: Stage, since: Moment) -> Step:
    step = served("every hot key is read and written", stage.traffic.hot, since)
    return dataclasses.replace(step, measures="recovery_seconds")


def writes_fail(what: str, keys: Sequence[Key], since: Moment, saying: str = "") -> Step:
    return Step(
        what, lambda: all(key.write_failed_at > since.ended and saying in key.write_error for key in keys)
    )


def cached(stage: Stage, what: str, switches: Sequence[str], keys: Sequence[Key]) -> Step:
    async def all_held() -> bool:
        return len(await stage.holders(switches, keys)) == len(keys)

    return Step(what, all_held)


def none_failed(keys: Sequence[Key], since: Moment | None = None) -> bool:
    """Of all their requests, or of those that began after the moment."""
    return all(key.failed_at <= (since.ended if since else -math.inf) for key in keys)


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
