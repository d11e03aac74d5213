"""Random faults, one after another, while every process's memory is sampled."""

from __future__ import annotations

import asyncio
import itertools
import random
import statistics
from collections import defaultdict
from collections.abc import Iterator

from distcache.core.runtime import daemon
from distcache.drills import steps
from distcache.drills.report import Memory
from distcache.drills.stage import Moment, Stage
from distcache.drills.target import DrillTarget, Fault, Harm

# A report holds every sample.
MAX_MINUTES = 720
SAMPLE_SECONDS = 2.0
# A process that has lived less is still warming up.
SHORTEST_LIFE = 120.0
# A steady leak is a rise of this much in each fifth of a life.
RISE_MIB = 0.25
# The allocator takes a few MiB when a process first leads or sets a switch up again, and keeps them.
STEP_SHARE = 0.1


async def soak(stage: Stage, minutes: float, seed: int) -> None:
    stage.report.seed = seed
    lives: defaultdict[str, defaultdict[int, list[tuple[float, float]]]] = defaultdict(
        lambda: defaultdict(list)
    )

    async def sample() -> None:
        while True:
            for name, (pid, size) in (await asyncio.to_thread(stage.cluster.footprints)).items():
                lives[name][pid].append((stage.timeline.seconds, round(size / 2**20, 2)))
            await asyncio.sleep(SAMPLE_SECONDS)

    sampling = stage.tasks.spawn("memory", sample())
    end = daemon.now() + 60 * minutes
    try:
        for faults, seconds in rounds(stage.cluster, seed):
            if permits_stale_reads(stage.cluster, faults):
                stage.traffic.excused = set(stage.traffic.keys)
            await stage.hold(await stage.inject("the fault", *faults), seconds)
            await stage.repair("the repair", lambda since: [steps.recovered(stage, since)])
            await stage.hold(Moment.now("the recovery"), 2.0)
            if daemon.now() >= end:
                break
    finally:
        sampling.cancel()
        stage.report.memory = [judge(name, max(pids.values(), key=len)) for name, pids in lives.items()]
    if verdicts := [process.flat for process in stage.report.memory if process.flat is not None]:
        stage.report.memory_flat = all(verdicts)
        stage.promise("memory is flat", all(verdicts))


def permits_stale_reads(cluster: DrillTarget, faults: list[Fault]) -> bool:
    """With `partition: availability`, writes stop waiting only for a switch whose agent does not answer."""
    return cluster.topology.partition == "availability" and any(fault.role == "agent" for fault in faults)


def rounds(cluster: DrillTarget, seed: int) -> Iterator[tuple[list[Fault], float]]:
    """One or two faults, and how long they last. The seed and the topology decide them all."""
    dice, kinds = random.Random(seed), _repertoire(cluster)
    while True:
        faults = [dice.choice(kind) for kind in dice.sample(kinds, dice.choice((1, 1, 2)))]
        one_each = {(fault.role, fault.subject): fault for fault in faults}
        yield list(one_each.values()), dice.uniform(0.5, 5.0)


def _repertoire(cluster: DrillTarget) -> list[list[Fault]]:
    """A restart would hide a leak, so every other process of a role is never ended, only frozen."""
    topology = cluster.topology
    servers = [server.name for server in topology.servers]
    switches = [switch.name for switch in topology.switches]
    kinds = [
        [Fault(Harm.POWER_OFF, "switch", spine.name) for spine in topology.spines],
        [Fault(Harm.POWER_OFF, "switch", leaf.name) for leaf in topology.leaves],
        [Fault(Harm.UNPLUG, "cable", cable.leaf, cable.spine) for cable in topology.cables],
        [Fault(harm, "store", name) for harm in (Harm.STALL, Harm.EXHAUST) for name in servers],
    ]
    for role, names, end in (
        ("agent", switches, Harm.KILL),
        ("shim", servers, Harm.KILL),
        ("store", servers, Harm.SHUT_DOWN),
        ("controller", list(cluster.controllers), Harm.KILL),
    ):
        kinds.append([Fault(Harm.FREEZE, role, name) for name in names])
        kinds.append([Fault(end, role, name) for name in names[1::2]])
    return [kind for kind in kinds if kind and f"{kind[0].role}s" not in cluster.out_of_reach]


def judge(process: str, samples: list[tuple[float, float]]) -> Memory:
    """Compares the medians of a life's fifths. The first is its warm-up."""
    # A size of zero is one that the machine could not tell.
    known = [sample for sample in samples if sample[1]]
    if len(known) < 5 or known[-1][0] - known[0][0] < SHORTEST_LIFE:
        return Memory(process, samples, None, None)
    sizes, count = [size for _, size in known], len(known)
    medians = [statistics.median(sizes[count * n // 5 : count * (n + 1) // 5]) for n in range(1, 5)]
    growth = medians[-1] - medians[0]
    steady = all(after - before > RISE_MIB for before, after in itertools.pairwise(medians))
    return Memory(process, samples, round(growth, 2), not steady and growth <= STEP_SHARE * medians[0])
