"""Runs one drill from end to end: the checks before, the script, the repair, the audit and the tidying."""

from __future__ import annotations

import asyncio
import os
import signal
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timezone
from functools import partial

from distcache.control import remote
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.runtime import daemon
from distcache.drills.catalogue import Drill
from distcache.drills.report import Report
from distcache.drills.stage import BrokenPromiseError, Moment, Stage
from distcache.drills.target import DrillTarget
from distcache.drills.timeline import Audience, Timeline
from distcache.drills.traffic import HOT_KEYS, SCRIBES, Key

# For a concern that passes by itself.
WHOLE_SECONDS = 5.0
# After this, the drill makes do with the keys that the switches have room for.
WARM_SECONDS = 10.0
BASELINE_SECONDS = 2.0
CODA_SECONDS = 1.0
# Of each hot key at the end, so that both its copies are likely to be asked.
AUDIT_READS = 8
# Of those reads, and of deleting the keys.
ATTEMPTS = 3
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run(drill: Drill, cluster: DrillTarget, audience: Audience) -> Report:
    """Raises, having done nothing, if the cluster cannot hold the drill. Signals end it early and tidily."""
    return asyncio.run(_run(drill, cluster, audience))


async def _run(drill: Drill, cluster: DrillTarget, audience: Audience) -> Report:
    await _admit(drill, cluster)
    report = _blank_report(drill, cluster)
    timeline = Timeline(report, audience)
    with ThreadPoolExecutor(1, "drill") as hands:
        async with daemon.Tasks() as tasks:
            stage = Stage(cluster, report, timeline, tasks, hands)
            watchers = [
                tasks.spawn("samples", timeline.sample(stage.traffic.totals)),
                tasks.spawn("controller", timeline.follow(cluster)),
            ]
            play = asyncio.create_task(_play(drill, stage), name="script")
            crash = asyncio.create_task(tasks.watch(), name="crash")

            def interrupt() -> None:
                timeline.tell("drill", "interrupted: restoring everything first")
                report.interrupted = report.interrupted or play.cancel()

            for number in _SIGNALS:
                asyncio.get_running_loop().add_signal_handler(number, interrupt)
            try:
                while not (play.done() or crash.done() or report.interrupted):
                    await asyncio.wait([play, crash], timeout=0.1, return_when=asyncio.FIRST_COMPLETED)
            finally:
                await daemon.end([play, crash])
                await _wind_up(stage, watchers)
            for task in (play, crash):
                if not task.cancelled():
                    task.result()
    _conclude(stage)
    return report


async def _admit(drill: Drill, cluster: DrillTarget) -> None:
    deadline = daemon.now() + WHOLE_SECONDS
    while problems := await asyncio.to_thread(cluster.problems):
        if daemon.now() > deadline:
            raise UnavailableError(f"the cluster is not whole, so no fault is added to it: {problems[0]}")
        await asyncio.sleep(0.2)
    _, view = await remote.leader(cluster.network, list(cluster.controllers.values()))
    if view.migrations:
        raise UnavailableError(f"keys are moving between servers ({view.migrations[0]}); drill afterwards")
    drill.check(cluster, sum(spine.phase == "serving" for spine in view.spines))


def _blank_report(drill: Drill, cluster: DrillTarget) -> Report:
    topology = cluster.topology
    return Report(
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


async def _play(drill: Drill, stage: Stage) -> None:
    try:
        await _warm_up(stage)
        await drill.script(stage)
        await stage.hold(Moment.now("the end"), CODA_SECONDS)
    except DistCacheError as error:
        stage.report.failures.append(str(error))
        stage.timeline.tell("drill", f"giving up: {error}")


async def _warm_up(stage: Stage) -> None:
    traffic, topology = stage.traffic, stage.cluster.topology
    keys = [traffic.new_key() for _ in range(HOT_KEYS)]
    if not all(await asyncio.gather(*map(traffic.write, keys))):
        raise UnavailableError(f"writes fail before any fault: {next(iter(traffic.errors))}")
    for server in topology.servers:
        for key in await _stored(stage, server.name, keys):
            key.server, key.rack = server.name, server.leaf
    for key in keys:
        traffic.heat(key, stage.tasks)
    for _ in range(SCRIBES):
        traffic.add_scribe(stage.tasks)
    impatient = daemon.now() + WARM_SECONDS

    async def cached() -> bool:
        spines = await stage.holders((spine.name for spine in topology.spines), keys)
        racks = await stage.holders({key.rack for key in keys if key.rack}, keys)
        for key, spine in spines.items():
            key.spine = spine
        stage.cached = [key for key in spines if key in racks and key.reader.stats().spine_hits]
        return len(stage.cached) >= (len(keys) if daemon.now() < impatient else 1)

    try:
        await stage.require(Moment.now("the first writes"), "the switches cache the hot keys", cached)
    except BrokenPromiseError:
        raise UnavailableError(
            "the switches do not cache the drill's keys: hotter ones fill them, or hot_threshold is too high"
        ) from None
    stage.timeline.tell("drill", f"{len(stage.cached)} of {len(keys)} hot keys are in a spine and a leaf")
    await stage.hold(Moment.now("the warm-up"), BASELINE_SECONDS)


async def _stored(stage: Stage, server: str, keys: Sequence[Key]) -> dict[Key, bytes]:
    values = await stage.do(partial(stage.cluster.stored, server, [key.name for key in keys]))
    return {key: value for key, value in zip(keys, values, strict=True) if value is not None}


async def _wind_up(stage: Stage, watchers: list[asyncio.Task[None]]) -> None:
    """Each part is tried, whatever became of those before it."""
    traffic, failures = stage.traffic, stage.report.failures
    try:
        if stage.harmed:
            await stage.mend()
            stage.timeline.tell("drill", "the cluster is whole")
    except DistCacheError as error:
        failures.append(f"the cluster could not be restored: {error}")
    try:
        failures += await stage.do(stage.cluster.casualties)
    except DistCacheError as error:
        failures.append(f"the processes could not be checked: {error}")
    await daemon.end(watchers)
    await traffic.stop()
    stage.judge_promises()
    try:
        await _audit(stage)
    except DistCacheError as error:
        failures.append(f"the writes could not be verified: {error}")
    left = traffic.keys
    for _ in range(ATTEMPTS):
        left = await traffic.erase(left)
    if left:
        failures.append(f"{len(left)} keys could not be deleted, such as {left[0].name.decode()}")
    await traffic.close()


async def _audit(stage: Stage) -> None:
    """The stores must have the last writes, and then the switches must agree with the stores."""
    traffic, stored = stage.traffic, {}
    for server in stage.cluster.topology.servers if traffic.keys else ():
        stored.update(await _stored(stage, server.name, traffic.keys))
    traffic.audit({key.name: value for key, value in stored.items()})
    stage.report.lost_writes = traffic.tally["lost_writes"]
    unread = [key for key in traffic.hot for _ in range(AUDIT_READS)]
    for _ in range(ATTEMPTS):
        answered = await asyncio.gather(*map(traffic.read, unread))
        unread = [key for key, done in zip(unread, answered, strict=True) if not done]
    if unread:
        raise UnavailableError(
            f"{len(set(unread))} hot keys cannot be read, such as {unread[0].name.decode()}"
        )
    stage.timeline.tell("checker", f"{len(traffic.keys)} keys are compared with the stores")


def _conclude(stage: Stage) -> None:
    report = stage.report
    stage.timeline.count(stage.traffic.tally)
    report.errors = dict(stage.traffic.errors)
    report.machine["load"] = round(os.getloadavg()[0], 1)
    for kind in ("stale_reads", "lost_writes", "wrong_values"):
        if count := getattr(report, kind):
            report.failures.append(f"{kind.replace('_', ' ')}: {count}")
    report.failures += [
        f"it is not so that {promise.what}" for promise in report.promises if not promise.kept
    ]
    if report.interrupted:
        report.failures.append("it was interrupted")
    report.passed = not report.failures
