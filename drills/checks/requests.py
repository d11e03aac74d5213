"""Checks on the requests for the drill's hot keys."""

from __future__ import annotations

from collections.abc import Callable

from distcache.clients.workloads.paced import TrackedKey
from distcache.core.errors import UnavailableError
from distcache.drills.step import Step

# Throughput is back at this share of what it was before the fault.
THROUGHPUT_SHARE = 0.9
BLOCKED_SECONDS = 1.5
_RATE_SECONDS = 0.4
_WHOSE = {"all": "every hot key", "victim": "every key of the victim", "others": "every other hot key"}


def is_served(key: TrackedKey, since: float) -> bool:
    """Return whether a write and a read of the key have begun since then, and succeeded."""
    return key.written_at > since and (key.reads_paused > 0 or key.read_at > since)


async def reads(step: Step) -> None:
    await _each_key(step, "{} is read", lambda key, since: key.read_at > since)


async def writes(step: Step) -> None:
    await _each_key(step, "{} is written", lambda key, since: key.written_at > since)


async def served(step: Step) -> None:
    await _each_key(step, "{} is read and written", is_served)


async def writes_fail(step: Step) -> None:
    saying = step.spec.saying or ""
    await _each_key(
        step,
        "a write of {} fails",
        lambda key, since: key.write_failed_at > since and saying in key.write_error,
    )


async def throughput(step: Step) -> None:
    context, usual = step.context, step.outage.usual_rate
    if not usual:
        raise UnavailableError("no request is answered before the fault, so no throughput could come back")
    # The samples have to be younger than the fault.
    await context.wait_until(step.phase, 1.5 * _RATE_SECONDS)
    await step.expect(
        "throughput is back", lambda: context.timeline.rate(_RATE_SECONDS) >= THROUGHPUT_SHARE * usual
    )


async def writes_blocked(step: Step) -> None:
    keys, since = step.need(step.keys(only_cached=True)), await step.since
    acknowledged = [key.written_at for key in keys]
    await step.context.wait_until(since, BLOCKED_SECONDS)
    step.guarantee(
        f"writes of {_WHOSE[step.which_keys]} stay blocked", acknowledged == [key.written_at for key in keys]
    )


async def no_failures(step: Step) -> None:
    """Guarantee that no request fails from now until a later fault. If no key is another's, it says so."""
    context, keys, since = step.context, step.keys(), await step.since
    what = step.spec.name or f"no request fails, for {_WHOSE[step.which_keys]}"
    if not keys and step.which_keys == "others":
        context.timeline.log("checker", f"not checked, as every hot key depends on the victim: {what}")
        return
    step.need(keys)

    def is_kept() -> bool:
        failures = context.workload.failures
        return not any(
            since.ended < start < step.outage.superseded_at and key in keys for start, key in failures
        )

    context.guarantee_throughout(what, is_kept)


async def _each_key(step: Step, what: str, holds: Callable[[TrackedKey, float], bool]) -> None:
    keys, since = step.need(step.keys(only_cached=step.which_keys == "victim")), await step.since
    await step.expect(
        what.format(_WHOSE[step.which_keys]), lambda: all(holds(key, since.ended) for key in keys)
    )
