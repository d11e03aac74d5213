"""Checks on what the switches hold and answer."""

from __future__ import annotations

from collections.abc import Sequence

from distcache.clients.workloads.paced import READERS, TrackedKey
from distcache.control.state import Phase
from distcache.core.runtime import daemon
from distcache.core.runtime.daemon import together
from distcache.drills.context import Condition, DrillContext
from distcache.drills.step import Step, unread

_BYPASS_SECONDS = 0.5


async def cached(step: Step) -> None:
    keys = step.need(step.keys(only_cached=True))
    await step.expect("its keys are cached again", _are_held(step.context, [key.rack for key in keys], keys))


async def new_key_cached(step: Step) -> None:
    context, topology = step.context, step.context.cluster.topology
    await step.since
    context.workload.make_hot(key := context.workload.new_key(), context.tasks)
    wanted = step.switches if step.spec.of else [switch.name for switch in topology.switches]
    layers = (
        [switch.name for switch in layer if switch.caches and switch.name in wanted]
        for layer in (topology.spines, topology.leaves)
    )
    await together(
        *(
            step.expect(f"a {layer} caches a new hot key", _are_held(context, names, [key]))
            for layer, names in zip(("spine", "leaf"), layers, strict=True)
            if names
        )
    )


async def moved(step: Step) -> None:
    context, lost = step.context, step.spines
    others = [spine.name for spine in context.cluster.topology.spines if spine.name not in lost]
    keys = step.need([key for key in context.cached if key.spines.intersection(lost)])
    await step.expect("other spines hold the keys", _are_held(context, others, keys))


async def dropped(step: Step) -> None:
    keys = step.need(step.keys(only_cached=True))
    await step.expect("the switches have dropped its keys", lambda: _are_gone(step.context, keys))


async def stays_dropped(step: Step) -> None:
    """Leave one key unread until the step's `since`, and guarantee that no switch has it then."""
    keys = step.need(step.keys(only_cached=True))[:1]
    with unread(keys):
        await step.since
        step.guarantee("no copy from before the fault is left", await _are_gone(step.context, keys))


async def refilled(step: Step) -> None:
    """Check that the switches come back empty, and then refill. One key of each is not read meanwhile."""
    context, timeline, topology = step.context, step.context.timeline, step.context.cluster.topology
    caches = [switch.name for switch in topology.switches if switch.caches and switch.name in step.switches]
    theirs = {
        name: step.need([key for key in context.cached if name in (*key.spines, key.rack)]) for name in caches
    }

    async def check_empty(name: str) -> None:
        async def is_back() -> bool:
            if timeline.concerns_about(name) or (
                name in step.spines and timeline.phase(name) != Phase.SERVING
            ):
                return False
            if (held := await context.held(name, theirs[name][:1])) is not None:
                context.record_guarantee(f"{name} is empty after {step.phase.name}", held == [False])
            return held is not None

        await context.require(step.phase, f"{name} is back", is_back)

    with unread([keys[0] for keys in theirs.values()]):
        await step.outage.is_settled.wait()
        await together(*map(check_empty, theirs))
    await together(
        *(step.expect(f"{name} has refilled", _are_held(context, [name], theirs[name])) for name in theirs)
    )
    # A spine may list keys and still answer no read, if their slots are never filled.
    await together(
        *(step.expect(f"{name} answers reads", _spine_answers(theirs[name])) for name in step.spines)
    )


async def balanced(step: Step) -> None:
    """Wait until both layers answer reads. With every load at zero, a leaf sends every read to the spine."""
    context = step.context
    await step.since
    before = context.workload.totals()

    def balances() -> bool:
        new = context.workload.totals() - before
        return min(new["spine_hits"], new["leaf_hits"]) >= len(context.cached)

    await step.expect(f"{context.cluster.client_leaf} shares reads between the layers again", balances)


async def spine_answers(step: Step) -> None:
    keys = step.need(step.keys(only_cached=True))
    await step.since
    await step.expect("a spine answers reads", _spine_answers(keys))


async def bypassed(step: Step) -> None:
    """Wait until no spine has answered for a while, and each key is read all the same."""
    keys = step.need(step.keys(only_cached=True))
    await step.since
    hits, last_hit_at = _spine_hits(keys), daemon.now()

    def are_bypassed() -> bool:
        nonlocal hits, last_hit_at
        if hits != (hits := _spine_hits(keys)):
            last_hit_at = daemon.now()
        return all(key.read_at > last_hit_at + _BYPASS_SECONDS for key in keys)

    await step.expect("reads bypass the spines", are_bypassed)


def _are_held(context: DrillContext, switches: Sequence[str], keys: Sequence[TrackedKey]) -> Condition:
    async def are_held() -> bool:
        return len(await context.holders(dict.fromkeys(switches), keys)) == len(keys)

    return are_held


async def _are_gone(context: DrillContext, keys: Sequence[TrackedKey]) -> bool:
    switches = sorted({name for key in keys for name in (*key.spines, key.rack)})
    return all([await context.held(switch, keys) == [False] * len(keys) for switch in switches])


def _spine_answers(keys: Sequence[TrackedKey]) -> Condition:
    """Return the condition that a spine has answered a new read of one of the keys."""
    # Reads that are under way may have gone elsewhere.
    before = _spine_hits(keys) + len(keys) * READERS
    return lambda: _spine_hits(keys) > before


def _spine_hits(keys: Sequence[TrackedKey]) -> int:
    return sum(key.reader.stats().spine_hits for key in keys)
