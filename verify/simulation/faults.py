"""The faults that a seed draws from. Each does its harm, yields, and mends it."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator
from contextlib import suppress

from distcache.core.errors import DistCacheError
from distcache.core.protocol.messages import MigrationStage
from distcache.verify.simulation.cluster import CONTROLLERS, SimulatedCluster

# It yields what it has done, to wait for a random time; or a number of seconds to wait.
Fault = Callable[[SimulatedCluster, random.Random], Iterator[str | float]]


def _daemon(cluster: SimulatedCluster, rng: random.Random) -> str:
    return rng.choice([name for name in cluster.processes if name not in CONTROLLERS])


def kill(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    name = _daemon(cluster, rng)
    if in_write := name in cluster.drivers and rng.random() < 0.5:
        cluster.drivers[name].doomed = True
    else:
        cluster.processes[name].kill()
    yield f"{name} is killed{' in its next write' * in_write}"
    if in_write:
        cluster.drivers[name].doomed = False
    cluster.start(name)


def freeze(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    process = cluster.processes[_daemon(cluster, rng)]
    process.freeze()
    yield f"{process.name} is frozen"
    process.thaw()


def leader(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    process = cluster.processes[cluster.leader() or CONTROLLERS[0]]
    frozen = rng.random() < 0.7
    process.freeze() if frozen else process.kill()
    yield f"{process.name} is {'frozen' if frozen else 'killed'}"
    process.thaw()
    cluster.start(process.name)


def deposed(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str | float]:
    """A leader sleeps through a spine's return, and then tells some daemons that it is out."""
    spine = rng.choice(cluster.layout.spines).name
    set_drained(cluster, spine, True)
    yield 0.3
    process = cluster.processes[cluster.leader() or CONTROLLERS[0]]
    process.freeze()
    yield 1.6
    set_drained(cluster, spine, False)
    yield 1.5
    island = {process.name, _daemon(cluster, rng), f"shim-{rng.choice(cluster.layout.servers).name}"}
    cluster.board.islands.append(island)
    process.thaw()
    yield f"{process.name} has slept through the return of {spine}; {', '.join(sorted(island))} are cut off"
    cluster.board.islands.remove(island)


def power(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    name = rng.choice(cluster.layout.spines + cluster.layout.switches).name
    cluster.wires.set_power(name, False)
    yield f"{name} loses power"
    cluster.wires.set_power(name, True)


def links(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    cables = rng.sample(cluster.layout.cables, rng.randint(1, 2))
    for cable in cables:
        cluster.wires.set_cable(cable, False)
    yield "no link from " + " or ".join(f"{cable.leaf} to {cable.spine}" for cable in cables)
    for cable in cables:
        cluster.wires.set_cable(cable, True)


def partition(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    island = sorted(rng.sample([*cluster.processes, "etcd"], rng.randint(1, 3)))
    cluster.board.islands.append(set(island))
    yield f"{', '.join(island)} cannot call the others"
    cluster.board.islands.remove(set(island))


def stray_spine(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    """It keeps its cache, and a client leaf that the controller cannot tell."""
    spine = rng.choice(cluster.layout.spines).name
    leaf = rng.choice(cluster.layout.clients).leaf
    cables = [cable for cable in cluster.layout.cables if cable.spine == spine and cable.leaf != leaf]
    island = {f"agent-{spine}", f"agent-{leaf}"}
    cluster.board.islands.append(island)
    for cable in cables:
        cluster.wires.set_cable(cable, False)
    yield f"{spine} and {leaf} are cut off together"
    cluster.board.islands.remove(island)
    for cable in cables:
        cluster.wires.set_cable(cable, True)


def store(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    name = rng.choice(cluster.layout.servers).name
    redis, how = cluster.stores[name], rng.choice(("down", "slow", "full"))
    redis.up, redis.slow, redis.full = how != "down", how == "slow", how == "full"
    if how == "down" and redis.connection is not None:
        redis.connection.break_off()
    yield f"the Redis of {name} is {how}"
    redis.up, redis.slow, redis.full = True, False, False


def data_loss(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str | float]:
    """A store restarts empty, or without its latest writes. It is often the target of a migration."""

    def targets(*stages: MigrationStage) -> list[str]:
        state = cluster.etcd.last_state
        migrations = state.migrations.values() if state else ()
        return [name for move in migrations if move.stage in stages for name in move.targets]

    stage = rng.choice(list(MigrationStage))
    for _ in range(rng.choice((0, 500, 500, 500))):
        if not targets(stage):
            yield 0.005
    name = rng.choice(2 * targets(*MigrationStage) + [server.name for server in cluster.layout.servers])
    redis, pace = cluster.stores[name], rng.choice((0.02, 0.1, 0.3))
    yield rng.uniform(0, pace)
    earlier, losses = dict(redis.data), redis.losses
    yield rng.uniform(0, pace)
    is_empty = rng.random() < 0.5 or redis.losses != losses
    cluster.lose_data(name, {} if is_empty else earlier)
    yield f"the Redis of {name} loses {'all its data' if is_empty else 'its latest writes'}"
    redis.up = True


def state_loss(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    for name in CONTROLLERS:
        cluster.processes[name].kill()
    cluster.etcd.state = None
    yield "the controllers are killed, and their state is lost"
    for name in CONTROLLERS:
        cluster.start(name)


def drain(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    spine = rng.choice(cluster.layout.spines).name
    set_drained(cluster, spine, True)
    yield f"{spine} is drained"
    set_drained(cluster, spine, False)


def set_drained(cluster: SimulatedCluster, spine: str, drained: bool) -> None:
    """Asks the leader, if there is one."""

    async def ask(name: str) -> None:
        with suppress(DistCacheError):
            await cluster.controllers[name].set_drained(spine, drained)

    if (name := cluster.leader()) is not None:
        cluster.processes[name].spawn(lambda: ask(name))


FAULTS: dict[str, Fault] = {
    fault.__name__: fault
    for fault in (
        kill,
        freeze,
        leader,
        deposed,
        power,
        links,
        partition,
        stray_spine,
        store,
        data_loss,
        state_loss,
        drain,
    )
}
