"""Runs one drill from end to end: the checks before, the script, the repair, the audit and the clean-up."""

from __future__ import annotations

import asyncio
import itertools
import os
import signal
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timezone
from functools import partial

from distcache.clients.workloads.paced import COLD_WRITERS, HOT_KEYS, PacedWorkload, TrackedKey
from distcache.control import remote
from distcache.control.keys import owner
from distcache.control.state import State
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.runtime import daemon
from distcache.drills.catalogue import Drill
from distcache.drills.context import DrillContext, Moment, StepFailedError
from distcache.drills.report import DrillReport
from distcache.drills.target import DrillTarget
from distcache.drills.timeline import DrillObserver, Timeline

# How long to wait for the cluster to be healthy at the start, since a concern may pass by itself.
HEALTHY_SECONDS = 5.0
# After this, the drill makes do with the keys that the switches have room for.
WARM_SECONDS = 10.0
BASELINE_SECONDS = 2.0
COOL_DOWN_SECONDS = 1.0
# Each hot key is read this often at the end, so that both its copies are likely to be asked.
AUDIT_READS = 8
# Those reads, and the deletion of the keys, are tried this often.
ATTEMPTS = 3
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run(drill: Drill, cluster: DrillTarget, observer: DrillObserver) -> DrillReport:
    """Run the drill and return its report. A signal ends it early, but the cluster is still repaired.

    If the cluster is unhealthy or too small, this raises before it has changed anything.
    """
    return asyncio.run(_run(drill, cluster, observer))


async def _run(drill: Drill, cluster: DrillTarget, observer: DrillObserver) -> DrillReport:
    await _check_preconditions(drill, cluster)
    report = _blank_report(drill, cluster)
    timeline = Timeline(report, observer)
    with ThreadPoolExecutor(1, "drill") as executor:
        async with daemon.Tasks() as tasks:
            context = DrillContext(cluster, report, timeline, tasks, executor)
            watchers = [
                tasks.spawn("samples", timeline.sample(context.workload.totals)),
                tasks.spawn("controller", timeline.follow(cluster)),
            ]
            script = asyncio.create_task(_run_script(drill, context), name="script")
            crash = asyncio.create_task(tasks.watch(), name="crash")

            def interrupt() -> None:
                timeline.log("drill", "interrupted: restoring everything first")
                report.interrupted = report.interrupted or script.cancel()

            for number in _SIGNALS:
                asyncio.get_running_loop().add_signal_handler(number, interrupt)
            try:
                while not (script.done() or crash.done() or report.interrupted):
                    await asyncio.wait([script, crash], timeout=0.1, return_when=asyncio.FIRST_COMPLETED)
            finally:
                await daemon.end([script, crash])
                await _clean_up(context, watchers)
            for task in (script, crash):
                if not task.cancelled():
                    task.result()
    _conclude(context)
    return report


async def _check_preconditions(drill: Drill, cluster: DrillTarget) -> None:
    deadline = daemon.now() + HEALTHY_SECONDS
    while problems := await asyncio.to_thread(cluster.problems):
        if daemon.now() > deadline:
            raise UnavailableError(f"the cluster is not healthy, so no fault is added to it: {problems[0]}")
        await asyncio.sleep(0.2)
    _, status = await remote.leader(cluster.network, list(cluster.controllers.values()))
    if status.migrations:
        raise UnavailableError(f"keys are moving between servers ({status.migrations[0]}); drill afterwards")
    drill.check(cluster, sum(spine.phase == "serving" for spine in status.spines))


def _blank_report(drill: Drill, cluster: DrillTarget) -> DrillReport:
    topology = cluster.topology
    return DrillReport(
        drill.name,
        datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ"),
        cluster={
            "spines": len(topology.spines),
            "leaves": len(topology.leaves),
            "servers": len(topology.servers),
            "controllers": len(cluster.controllers),
            "partition": topology.partition,
        },
        machine={"cores": os.cpu_count()},
    )


async def _run_script(drill: Drill, context: DrillContext) -> None:
    try:
        await _warm_up(context)
        await drill.script(context)
        await context.wait_until(Moment.now("the end"), COOL_DOWN_SECONDS)
    except DistCacheError as error:
        context.report.failures.append(str(error))
        context.timeline.log("drill", f"giving up: {error}")


async def _warm_up(context: DrillContext) -> None:
    """Start the workload, wait until its hot keys are cached, and note where each lies."""
    workload, topology = context.workload, context.cluster.topology
    state, _ = await remote.state(context.cluster.network, list(context.cluster.controllers.values()))
    keys = new_hot_keys(workload, state)
    if not all(await asyncio.gather(*map(workload.write, keys))):
        raise UnavailableError(f"writes fail before any fault: {next(iter(workload.errors))}")
    for server in topology.servers:
        for key in await _stored(context, server.name, keys):
            key.server, key.rack = server.name, server.leaf
    for key in keys:
        workload.make_hot(key, context.tasks)
    for _ in range(COLD_WRITERS):
        workload.add_cold_writer(context.tasks)
    deadline = daemon.now() + WARM_SECONDS

    async def cached() -> bool:
        spines = await context.holders((spine.name for spine in topology.spines), keys)
        racks = await context.holders({key.rack for key in keys if key.rack}, keys)
        for key, spine in spines.items():
            key.spine = spine
        context.cached = [key for key in spines if key in racks and key.reader.stats().spine_hits]
        return len(context.cached) >= (len(keys) if daemon.now() < deadline else 1)

    try:
        await context.require(Moment.now("the first writes"), "the switches cache the hot keys", cached)
    except StepFailedError:
        raise UnavailableError(
            "the switches do not cache the drill's keys: hotter ones fill them, or hot_threshold is too high"
        ) from None
    context.timeline.log("drill", f"{len(context.cached)} of {len(keys)} hot keys are in a spine and a leaf")
    await context.wait_until(Moment.now("the warm-up"), BASELINE_SECONDS)


def new_hot_keys(workload: PacedWorkload, state: State) -> list[TrackedKey]:
    """Give each rack the same number of keys.

    A leaf with few of them would always be less loaded than the spines, and no spine would answer its keys.
    """
    owners = set(state.server_buckets)
    racks = itertools.cycle(
        sorted({server.leaf for server in state.topology.servers if server.name in owners})
    )

    def lies_in(rack: str, name: bytes) -> bool:
        return owner(state, name).leaf == rack

    return [workload.new_key(fits=partial(lies_in, next(racks))) for _ in range(HOT_KEYS)]


async def _stored(context: DrillContext, server: str, keys: Sequence[TrackedKey]) -> dict[TrackedKey, bytes]:
    values = await context.run_blocking(partial(context.cluster.stored, server, [key.name for key in keys]))
    return {key: value for key, value in zip(keys, values, strict=True) if value is not None}


async def _clean_up(context: DrillContext, watchers: list[asyncio.Task[None]]) -> None:
    """Repair the cluster, audit the keys and delete them. Each part runs even if an earlier one failed."""
    workload, failures = context.workload, context.report.failures
    try:
        if context.has_faults:
            await context.repair_faults()
            context.timeline.log("drill", "the cluster is healthy")
    except DistCacheError as error:
        failures.append(f"the cluster could not be restored: {error}")
    try:
        failures += await context.run_blocking(context.cluster.crashes)
    except DistCacheError as error:
        failures.append(f"the processes could not be checked: {error}")
    await daemon.end(watchers)
    await workload.stop()
    context.check_guarantees()
    try:
        await _audit(context)
    except DistCacheError as error:
        failures.append(f"the writes could not be verified: {error}")
    left = workload.keys
    for _ in range(ATTEMPTS):
        left = await workload.delete(left)
    if left:
        failures.append(f"{len(left)} keys could not be deleted, such as {left[0].name.decode()}")
    await workload.close()


async def _audit(context: DrillContext) -> None:
    """Check that the stores have the last writes, and then that the switches agree with the stores."""
    workload, stored = context.workload, {}
    for server in context.cluster.topology.servers if workload.keys else ():
        stored.update(await _stored(context, server.name, workload.keys))
    workload.audit({key.name: value for key, value in stored.items()})
    context.report.lost_writes = workload.counts["lost_writes"]
    unread = [key for key in workload.hot for _ in range(AUDIT_READS)]
    for _ in range(ATTEMPTS):
        answered = await asyncio.gather(*map(workload.read, unread))
        unread = [key for key, done in zip(unread, answered, strict=True) if not done]
    if unread:
        raise UnavailableError(
            f"{len(set(unread))} hot keys cannot be read, such as {unread[0].name.decode()}"
        )
    context.timeline.log("checker", f"{len(workload.keys)} keys are compared with the stores")


def _conclude(context: DrillContext) -> None:
    report = context.report
    context.timeline.count(context.workload.counts)
    report.errors = dict(context.workload.errors)
    report.machine["load"] = round(os.getloadavg()[0], 1)
    for kind in ("stale_reads", "lost_writes", "wrong_values"):
        if count := getattr(report, kind):
            report.failures.append(f"{kind.replace('_', ' ')}: {count}")
    report.failures += [
        f"it is not so that {guarantee.what}" for guarantee in report.promises if not guarantee.kept
    ]
    if report.interrupted:
        report.failures.append("it was interrupted")
    report.passed = not report.failures
