"""The faults that a seed draws from. Each is a generator that injects its fault, yields, and repairs it."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator

from distcache.core.protocol.messages import MigrationStage
from distcache.verify.simulation.cluster import CONTROLLERS, SimulatedCluster

# A fault yields either a description of what it has done, to wait a random time, or the seconds to wait.
Fault = Callable[[SimulatedCluster, random.Random], Iterator[str | float]]


def _daemon(cluster: SimulatedCluster, rng: random.Random) -> str:
    return rng.choice([name for name in cluster.processes if name not in CONTROLLERS])


def kill(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    name = _daemon(cluster, rng)
    if in_write := name in cluster.drivers and rng.random() < 0.5:
        cluster.drivers[name].dies_in_next_write = True
    else:
        cluster.processes[name].kill()
    yield f"{name} is killed{' in its next write' * in_write}"
    if in_write:
        cluster.drivers[name].dies_in_next_write = False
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
    spine = rng.choice(cluster.topology.spines).name
    cluster.set_drained(spine, True)
    yield 0.3
    process = cluster.processes[cluster.leader() or CONTROLLERS[0]]
    process.freeze()
    yield 1.6
    cluster.set_drained(spine, False)
    yield 1.5
    isolated = {process.name, _daemon(cluster, rng), f"shim-{rng.choice(cluster.topology.servers).name}"}
    cluster.control_network.partitions.append(isolated)
    process.thaw()
    yield f"{process.name} has slept through the return of {spine}; {', '.join(sorted(isolated))} are cut off"
    cluster.control_network.partitions.remove(isolated)


def power(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    name = rng.choice(cluster.topology.spines + cluster.topology.switches).name
    cluster.data_network.set_power(name, False)
    yield f"{name} loses power"
    cluster.data_network.set_power(name, True)


def links(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    cables = rng.sample(cluster.topology.cables, rng.randint(1, 2))
    for cable in cables:
        cluster.data_network.set_cable(cable, False)
    yield "no link from " + " or ".join(f"{cable.leaf} to {cable.spine}" for cable in cables)
    for cable in cables:
        cluster.data_network.set_cable(cable, True)


def silent_drop(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    """One cable, or every cable of a spine, loses what one end sends, and keeps its link."""
    cables, whole_spine = [rng.choice(cluster.topology.cables)], rng.random() < 0.4
    if whole_spine:
        cables = [cable for cable in cluster.topology.cables if cable.spine == cables[0].spine]
    senders = [rng.choice((cable.leaf, cable.spine)) for cable in cables]
    for cable, sender in zip(cables, senders, strict=True):
        cluster.data_network.set_dropping(cable, sender, True)
    yield f"{cables[0].spine} silently drops traffic with {', '.join(cable.leaf for cable in cables)}"
    for cable, sender in zip(cables, senders, strict=True):
        cluster.data_network.set_dropping(cable, sender, False)


def partition(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    isolated = sorted(rng.sample([*cluster.processes, "etcd"], rng.randint(1, 3)))
    cluster.control_network.partitions.append(set(isolated))
    yield f"{', '.join(isolated)} cannot call the others"
    cluster.control_network.partitions.remove(set(isolated))


def stray_spine(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    """A spine and a client leaf that still reads from it are cut off from the racks and the controller."""
    spine = rng.choice(cluster.topology.spines).name
    leaf = rng.choice(cluster.topology.clients).leaf
    cables = [cable for cable in cluster.topology.cables if cable.spine == spine and cable.leaf != leaf]
    isolated = {f"agent-{spine}", f"agent-{leaf}"}
    cluster.control_network.partitions.append(isolated)
    for cable in cables:
        cluster.data_network.set_cable(cable, False)
    yield f"{spine} and {leaf} are cut off together"
    cluster.control_network.partitions.remove(isolated)
    for cable in cables:
        cluster.data_network.set_cable(cable, True)


def store(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    name = rng.choice(cluster.topology.servers).name
    victim, how = cluster.stores[name], rng.choice(("down", "slow", "full"))
    victim.is_slow, victim.is_full = how == "slow", how == "full"
    victim.stop() if how == "down" else victim.start()
    yield f"the store of {name} is {how}"
    victim.is_slow = victim.is_full = False
    victim.start()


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
    name = rng.choice(2 * targets(*MigrationStage) + [server.name for server in cluster.topology.servers])
    victim, pace = cluster.stores[name], rng.choice((0.02, 0.1, 0.3))
    yield rng.uniform(0, pace)
    earlier, losses = dict(victim.data), victim.losses
    yield rng.uniform(0, pace)
    is_empty = rng.random() < 0.5 or victim.losses != losses
    cluster.lose_data(name, {} if is_empty else earlier)
    yield f"the store of {name} loses {'all its data' if is_empty else 'its latest writes'}"
    victim.start()


def state_loss(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    for name in CONTROLLERS:
        cluster.processes[name].kill()
    cluster.etcd.state = None
    yield "the controllers are killed, and their state is lost"
    for name in CONTROLLERS:
        cluster.start(name)


def drain(cluster: SimulatedCluster, rng: random.Random) -> Iterator[str]:
    spine = rng.choice(cluster.topology.spines).name
    cluster.set_drained(spine, True)
    yield f"{spine} is drained"
    cluster.set_drained(spine, False)


FAULTS: dict[str, Fault] = {
    fault.__name__: fault
    for fault in (
        kill,
        freeze,
        leader,
        deposed,
        power,
        links,
        silent_drop,
        partition,
        stray_spine,
        store,
        data_loss,
        state_loss,
        drain,
    )
}
