"""Runs one drill from end to end: the checks before, the scenario, the repair, the audit and the clean-up."""

from __future__ import annotations

import asyncio
import os
import signal
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timezone
from functools import partial

from distcache.clients.workloads.latency import Histogram
from distcache.clients.workloads.paced import PacedWorkload, TrackedKey
from distcache.control import remote
from distcache.control.state import Phase
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.runtime import daemon
from distcache.drills import objectives, soak
from distcache.drills.catalogue import Drill
from distcache.drills.context import DrillContext, Moment
from distcache.drills.report import OWN_WORKLOAD, DrillReport, Latency
from distcache.drills.reporting import wording
from distcache.drills.scenarios import fit
from distcache.drills.schedule import Schedule
from distcache.drills.target import DrillTarget
from distcache.drills.timeline import DrillObserver, Timeline, milliseconds
from distcache.drills.warm_up import warm_up

# How long to wait for the cluster to be healthy at the start, since a concern may pass by itself.
HEALTHY_SECONDS = 5.0
# The workload runs this long before the scenario starts, to show its usual rate.
BASELINE_SECONDS = 2.0
COOL_DOWN_SECONDS = 1.0
# Each hot key is read this often at the end, so that both its copies are likely to be asked.
AUDIT_READS = 8
# Those reads, and the deletion of the keys, are tried this often.
ATTEMPTS = 3
# Each fault that is being injected or healed takes one.
_THREADS = 128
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
    with ThreadPoolExecutor(_THREADS, "drill") as executor:
        async with daemon.Tasks() as tasks:
            workload = PacedWorkload(cluster.service, timeline.log, is_measured=drill.script is None)
            context = DrillContext(cluster, report, timeline, tasks, executor, workload, drill.options.slack)
            watchers = [
                tasks.spawn("samples", timeline.sample(workload)),
                tasks.spawn("controller", timeline.follow(cluster)),
            ]
            scenario = asyncio.create_task(_run_scenario(drill, context), name="scenario")
            crash = asyncio.create_task(tasks.watch(), name="crash")

            def interrupt() -> None:
                timeline.log("drill", "interrupted: restoring everything first")
                report.interrupted = report.interrupted or scenario.cancel()

            for number in _SIGNALS:
                asyncio.get_running_loop().add_signal_handler(number, interrupt)
            try:
                while not (scenario.done() or crash.done() or report.interrupted):
                    await asyncio.wait([scenario, crash], timeout=0.1, return_when=asyncio.FIRST_COMPLETED)
            finally:
                await daemon.end([scenario, crash])
                await _clean_up(context, watchers)
            for task in (scenario, crash):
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
    scenario, serving = drill.scenario, sum(spine.phase == Phase.SERVING for spine in status.spines)
    fit.check_size(scenario, cluster.topology, cluster.client_leaf, serving)
    fit.check_victims(scenario, cluster.topology, cluster.controllers, cluster.client_leaf, cluster.refusal)


def _blank_report(drill: Drill, cluster: DrillTarget) -> DrillReport:
    topology, scenario, script, slack = cluster.topology, drill.scenario, drill.script, drill.options.slack
    return DrillReport(
        scenario.name,
        datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ"),
        cluster={
            "spines": len(topology.spines),
            "leaves": len(topology.leaves),
            "servers": len(topology.servers),
            "controllers": len(cluster.controllers),
            "partition": topology.partition,
        },
        machine={"cores": os.cpu_count(), **({"slack": slack} if slack != 1 else {})},
        description=scenario.description,
        scenario=scenario.text,
        workload=f"{script.name} at {script.rate:,} requests a second, beside {OWN_WORKLOAD}"
        if script
        else OWN_WORKLOAD,
    )


async def _run_scenario(drill: Drill, context: DrillContext) -> None:
    """Warm up, run the outages, and judge the objectives. An early end keeps what was measured."""
    spec, report, schedule, requests = drill.scenario.spec, context.report, Schedule(context), Histogram()
    warmed_at, limits = None, spec.objectives
    context.has_detection_objective = limits.detection is not None
    context.longest_objective = context.slack * max(limits.detection or 0, limits.recovery or 0)
    try:
        await warm_up(drill, context)
        warmed_at = daemon.now()
        context.workload.histograms.append(requests)
        if drill.options.minutes is not None and drill.options.seed is not None:
            await soak.soak(
                context, schedule, warmed_at + BASELINE_SECONDS, drill.options.minutes, drill.options.seed
            )
        else:
            await schedule.play(spec.faults, warmed_at + BASELINE_SECONDS)
        await context.wait_until(Moment.now("the end"), COOL_DOWN_SECONDS)
        # The requests in flight count too, as they may be the ones that hang.
        seconds = daemon.now() - warmed_at
        await context.workload.stop()
        report.objectives += objectives.judge(limits, context.slack, schedule.outages, requests, seconds)
    except DistCacheError as error:
        report.failures.append(str(error))
        context.timeline.log("drill", f"giving up: {error}")
    finally:
        if warmed_at is not None:
            context.workload.histograms.remove(requests)
        report.latency = Latency(*milliseconds(requests, 50, 99, 99.9, 100)) if requests.requests else None
        report.detection_seconds = _longest(outage.detection_seconds for outage in schedule.outages)
        report.recovery_seconds = _longest(outage.recovery_seconds for outage in schedule.outages)


def _longest(times: Iterable[float | None]) -> float | None:
    return max((round(time, 2) for time in times if time is not None), default=None)


async def _stored(context: DrillContext, server: str, keys: Sequence[TrackedKey]) -> dict[TrackedKey, bytes]:
    values = await context.run_blocking(partial(context.cluster.stored, server, [key.name for key in keys]))
    return {key: value for key, value in zip(keys, values, strict=True) if value is not None}


async def _clean_up(context: DrillContext, watchers: list[asyncio.Task[None]]) -> None:
    """Repair the cluster, audit the keys and delete them. Each part runs even if an earlier one failed."""
    workload, failures = context.workload, context.report.failures
    failures += await context.end_faults()
    try:
        if bool(await context.run_blocking(context.cluster.problems)):
            await context.run_blocking(context.cluster.repair)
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
    for server in context.cluster.topology.live_servers if workload.keys else ():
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
    report.seconds = context.timeline.seconds
    report.errors = dict(context.workload.errors)
    report.machine["load"] = round(os.getloadavg()[0], 1)
    for kind in ("stale_reads", "lost_writes", "wrong_values"):
        if count := getattr(report, kind):
            report.failures.append(f"{kind.replace('_', ' ')}: {count}")
    report.failures += [
        f"a guarantee is broken: {guarantee.what}" for guarantee in report.promises if not guarantee.kept
    ]
    report.failures += [
        f"{timing.what} took {timing.seconds:.2f} s after {timing.since}, and may take {timing.target:g} s"
        for timing in report.timings
        if timing.met is False and timing.seconds is not None
    ]
    report.failures += [
        f"the objective `{objective.name}` is not met: {wording.objective_result(objective)}"
        for objective in report.objectives
        if not objective.met
    ]
    if report.interrupted:
        report.failures.append("it was interrupted")
    report.passed = not report.failures
