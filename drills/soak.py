"""The soak drill, which injects random faults one after another while every process's memory is sampled."""

from __future__ import annotations

import asyncio
import itertools
import random
import statistics
from collections import defaultdict
from collections.abc import Iterator

from distcache.core.runtime import daemon
from distcache.drills import steps
from distcache.drills.context import DrillContext, Moment
from distcache.drills.report import MemoryUsage
from distcache.drills.target import DrillTarget, Fault, FaultAction

# A report holds every sample.
MAX_MINUTES = 720
SAMPLE_SECONDS = 2.0
# A process that has lived less is still warming up.
SHORTEST_LIFETIME = 120.0
# A steady leak is a rise of this much in each fifth of a process's lifetime.
RISE_MIB = 0.25
# The allocator takes a few MiB when a process first leads or sets a switch up again, and keeps them.
STEP_SHARE = 0.1


async def soak(context: DrillContext, minutes: float, seed: int) -> None:
    context.report.seed = seed
    lifetimes: defaultdict[str, defaultdict[int, list[tuple[float, float]]]] = defaultdict(
        lambda: defaultdict(list)
    )

    async def sample() -> None:
        while True:
            for name, (pid, size) in (await asyncio.to_thread(context.cluster.memory_usage)).items():
                lifetimes[name][pid].append((context.timeline.seconds, round(size / 2**20, 2)))
            await asyncio.sleep(SAMPLE_SECONDS)

    sampling = context.tasks.spawn("memory", sample())
    end = daemon.now() + 60 * minutes
    try:
        for faults, seconds in rounds(context.cluster, seed):
            if permits_stale_reads(context.cluster, faults):
                context.workload.stale_permitted = set(context.workload.keys)
            await context.wait_until(await context.inject("the fault", *faults), seconds)
            await context.repair("the repair", lambda since: [steps.recovered(context, since)])
            await context.wait_until(Moment.now("the recovery"), 2.0)
            if daemon.now() >= end:
                break
    finally:
        sampling.cancel()
        context.report.memory = [judge(name, max(pids.values(), key=len)) for name, pids in lifetimes.items()]
    if verdicts := [process.flat for process in context.report.memory if process.flat is not None]:
        context.report.memory_flat = all(verdicts)
        context.record_guarantee("memory is flat", all(verdicts))


def permits_stale_reads(cluster: DrillTarget, faults: list[Fault]) -> bool:
    """Return whether reads may be stale under these faults.

    Only with `partition: availability` do writes stop waiting, and only for a switch whose agent is silent.
    """
    return cluster.topology.partition == "availability" and any(fault.role == "agent" for fault in faults)


def rounds(cluster: DrillTarget, seed: int) -> Iterator[tuple[list[Fault], float]]:
    """Yield one or two faults at a time, and how long they last. The seed and the topology decide all."""
    rng, groups = random.Random(seed), _possible_faults(cluster)
    while True:
        faults = [rng.choice(group) for group in rng.sample(groups, rng.choice((1, 1, 2)))]
        one_each = {(fault.role, fault.subject): fault for fault in faults}
        yield list(one_each.values()), rng.uniform(0.5, 5.0)


def _possible_faults(cluster: DrillTarget) -> list[list[Fault]]:
    """Return the faults that the cluster supports, in groups of one sort.

    A restart would hide a leak, so every second process of a role is only ever frozen.
    """
    topology = cluster.topology
    servers = [server.name for server in topology.servers]
    switches = [switch.name for switch in topology.switches]
    groups = [
        [Fault(FaultAction.POWER_OFF, "switch", spine.name) for spine in topology.spines],
        [Fault(FaultAction.POWER_OFF, "switch", leaf.name) for leaf in topology.leaves],
        [Fault(FaultAction.UNPLUG, "cable", cable.leaf, cable.spine) for cable in topology.cables],
        [Fault(kind, "store", name) for kind in (FaultAction.STALL, FaultAction.EXHAUST) for name in servers],
    ]
    for role, names, end in (
        ("agent", switches, FaultAction.KILL),
        ("shim", servers, FaultAction.KILL),
        ("store", servers, FaultAction.SHUT_DOWN),
        ("controller", list(cluster.controllers), FaultAction.KILL),
    ):
        groups.append([Fault(FaultAction.FREEZE, role, name) for name in names])
        groups.append([Fault(end, role, name) for name in names[1::2]])
    return [group for group in groups if group and f"{group[0].role}s" not in cluster.unsupported]


def judge(process: str, samples: list[tuple[float, float]]) -> MemoryUsage:
    """Decide whether memory is flat, from the medians of the samples' fifths. The first is the warm-up."""
    # A size of zero is one that the machine could not tell.
    known = [sample for sample in samples if sample[1]]
    if len(known) < 5 or known[-1][0] - known[0][0] < SHORTEST_LIFETIME:
        return MemoryUsage(process, samples, None, None)
    sizes, count = [size for _, size in known], len(known)
    medians = [statistics.median(sizes[count * n // 5 : count * (n + 1) // 5]) for n in range(1, 5)]
    growth = medians[-1] - medians[0]
    steady = all(after - before > RISE_MIB for before, after in itertools.pairwise(medians))
    return MemoryUsage(process, samples, round(growth, 2), not steady and growth <= STEP_SHARE * medians[0])
