"""The soak drill, which injects random faults one after another while every process's memory is sampled."""

from __future__ import annotations

import asyncio
import itertools
import random
import statistics
from collections import defaultdict
from collections.abc import Iterator

from distcache.core.runtime import daemon
from distcache.drills.context import DrillContext
from distcache.drills.faults.model import Fault, Kind, Role
from distcache.drills.outage import OutagePlan
from distcache.drills.report import MemoryUsage
from distcache.drills.scenarios.spec import StepSpec
from distcache.drills.schedule import Schedule
from distcache.drills.target import DrillTarget

PAUSE_SECONDS = 2.0
SAMPLE_SECONDS = 2.0
# A process that has lived less is still warming up.
SHORTEST_LIFETIME = 120.0
# A steady leak is a rise of this much in each fifth of a process's lifetime.
RISE_MIB = 0.25
# The allocator takes a few MiB when a process first leads or sets a switch up again, and keeps them.
STEP_SHARE = 0.1
# Less than a shim's timeout for its store.
_STALL_SECONDS = 1.0
_RECOVERY = StepSpec(check="served", recovery=True)


async def soak(context: DrillContext, schedule: Schedule, start: float, minutes: float, seed: int) -> None:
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
    due, end = start, start + 60 * minutes
    try:
        for faults, seconds in await context.run_blocking(lambda: rounds(context.cluster, seed)):
            await schedule.run(OutagePlan(faults, seconds, "the fault", after=[_RECOVERY]), due)
            due = daemon.now() + PAUSE_SECONDS
            if daemon.now() >= end:
                break
    finally:
        sampling.cancel()
        context.report.memory = [judge(name, max(pids.values(), key=len)) for name, pids in lifetimes.items()]
    if verdicts := [process.flat for process in context.report.memory if process.flat is not None]:
        context.report.memory_flat = all(verdicts)
        context.record_guarantee("memory is flat", all(verdicts))


def rounds(cluster: DrillTarget, seed: int) -> Iterator[tuple[list[Fault], float]]:
    """Return one or two faults at a time, and how long they last. The seed and the topology decide all."""
    rng, groups = random.Random(seed), _possible_faults(cluster)

    def draw() -> tuple[list[Fault], float]:
        first, *others = (rng.choice(group) for group in rng.sample(groups, rng.choice((1, 1, 2))))
        return [first, *(fault for fault in others if not fault.resources & first.resources)], rng.uniform(
            0.5, 5.0
        )

    return (draw() for _ in itertools.count())


def _possible_faults(cluster: DrillTarget) -> list[list[Fault]]:
    """Return the faults that the cluster supports, in groups of one sort.

    A restart would hide a leak, so every second process of a role is only ever frozen.
    """
    topology = cluster.topology
    servers = [server.name for server in topology.live_servers]
    switches = [switch.name for switch in topology.switches]
    spines = [spine.name for spine in topology.spines]
    groups = [
        [Fault(Kind.POWER, "switch", name) for name in switches[1:] if name in spines],
        [Fault(Kind.POWER, "switch", name) for name in switches[1:] if name not in spines],
        [Fault(Kind.BLACKHOLE, "switch", name) for name in spines],
        [Fault(Kind.KILL, "driver", name) for name in switches],
        [Fault(Kind.LINK, "link", cable.leaf, cable.spine) for cable in topology.cables],
        [Fault(Kind.SLOW, "store", name, amount=_STALL_SECONDS) for name in servers]
        + [Fault(Kind.FULL, "store", name) for name in servers],
    ]
    roles: dict[Role, list[str]] = {
        "agent": switches,
        "shim": servers,
        "store": servers,
        "controller": list(cluster.controllers),
    }
    for role, names in roles.items():
        groups.append([Fault(Kind.FREEZE, role, name) for name in names])
        groups.append([Fault(Kind.KILL, role, name) for name in names[1::2]])
    supported = ([fault for fault in group if not cluster.refusal(fault)] for group in groups)
    return [group for group in supported if group]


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
