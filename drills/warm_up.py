"""Chooses a drill's hot keys, starts its workload, and waits until the switches have cached them."""

from __future__ import annotations

import asyncio
import itertools
from collections import Counter
from collections.abc import Collection
from functools import partial

from distcache.clients.workloads.paced import COLD_WRITERS, HOT_KEYS, PacedWorkload, TrackedKey
from distcache.clients.workloads.replay import Replay
from distcache.control import plan, remote
from distcache.control.keys import owner, spines_of
from distcache.control.state import State
from distcache.core.errors import UnavailableError
from distcache.core.runtime import daemon
from distcache.drills.catalogue import Drill
from distcache.drills.context import DrillContext, Moment, StepFailedError
from distcache.drills.scenarios import placeholders
from distcache.drills.target import SentinelTarget

# After this, the drill makes do with the keys that the switches have room for.
WARM_SECONDS = 10.0
# A victim that the scenario names gets at least this many hot keys, or its fault could go unseen.
KEYS_OF_A_VICTIM = 2


async def warm_up(drill: Drill, context: DrillContext) -> None:
    """Start the workload, note where each hot key lies, and choose the placeholders' nodes by that."""
    workload, cluster = context.workload, context.cluster
    state, _ = await remote.state(cluster.network, list(cluster.controllers.values()))
    specs = [spec for entry in drill.scenario.spec.faults for spec in (entry, *entry.along_with)]
    keys = new_hot_keys(
        workload, state, {n for spec in specs for text in spec.victim for n in text.split("/")}
    )
    if not all(await asyncio.gather(*map(workload.write, keys))):
        raise UnavailableError(f"writes fail before any fault: {next(iter(workload.errors))}")
    if drill.script is not None:
        context.timeline.log("drill", f"storing the {len(drill.script.sizes):,} keys of {drill.script.name}")
        replay = Replay(workload, drill.script, lambda name: owner(state, name).name)
        with context.timeline.awaiting("the workload's keys are stored"):
            await replay.store()
        workload.add_loop(context.tasks, replay.send())
    for key in keys:
        workload.make_hot(key, context.tasks)
    for _ in range(COLD_WRITERS):
        workload.add_cold_writer(context.tasks)
    await _until_cached(context, state, keys)
    context.timeline.log("drill", f"{len(context.cached)} of {len(keys)} hot keys are in a spine and a leaf")
    context.names = placeholders.names_for(
        cluster.topology, cluster.controllers, cluster.client_leaf, _ranks(context), ""
    )


def new_hot_keys(workload: PacedWorkload, state: State, victims: Collection[str]) -> list[TrackedKey]:
    """Give each rack the same number of keys, and each of these switches and servers some.

    A leaf with few of them would always be less loaded than the spines, and no spine would answer its keys.
    """
    owners = set(state.server_buckets)
    servers = [server for server in state.topology.servers if server.name in owners]
    nodes = {*plan.spine_buckets(state), *plan.third_buckets(state)}
    spines = [name for name, spine in state.spines.items() if spine.node in nodes]
    racks = sorted({server.leaf for server in servers})

    def lies_in(node: str, name: bytes) -> bool:
        server = owner(state, name)
        return node in (server.name, server.leaf) or (node in state.spines and node in spines_of(state, name))

    def new_key(node: str) -> TrackedKey:
        return workload.new_key(fits=partial(lies_in, node))

    keys = [new_key(rack) for rack in itertools.islice(itertools.cycle(racks), HOT_KEYS)]
    for node in (*(server.name for server in servers), *racks, *spines):
        if node in victims:
            keys += [
                new_key(node) for _ in range(KEYS_OF_A_VICTIM - sum(lies_in(node, key.name) for key in keys))
            ]
    for key in keys:
        server = owner(state, key.name)
        key.server, key.rack = server.name, server.leaf
    return keys


async def _until_cached(context: DrillContext, state: State, keys: list[TrackedKey]) -> None:
    deadline = daemon.now() + WARM_SECONDS

    async def are_cached() -> bool:
        spines = await context.holders((spine.name for spine in context.cluster.topology.spines), keys)
        racks = await context.holders({key.rack for key in keys}, keys)
        for key, spine in spines.items():
            key.spines = {spine, *spines_of(state, key.name)}
        context.cached = [key for key in spines if key in racks and key.reader.stats().spine_hits]
        return len(context.cached) >= (len(keys) if daemon.now() < deadline else 1)

    try:
        await context.require(Moment.now("the first writes"), "the switches cache the hot keys", are_cached)
    except StepFailedError:
        raise UnavailableError(
            "the switches do not cache the drill's keys: hotter ones fill them, or hot_threshold is too high"
        ) from None


def _ranks(context: DrillContext) -> dict[str, tuple[int, ...]]:
    """Rank the nodes by their cached keys. For a spine, the keys of remote racks count first."""
    cluster, cached = context.cluster, context.cached
    counts = Counter(name for key in cached for name in (*key.spines, key.rack, key.server))
    first = Counter(name for key in cached if key.rack != cluster.client_leaf for name in key.spines)
    if isinstance(cluster, SentinelTarget):
        first[cluster.replicated_server] = 1
    return {name: (first[name], count) for name, count in counts.items()}
