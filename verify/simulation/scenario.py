"""Runs one seed: a random workload under random faults, then a recovery on a calm network, then the check."""

from __future__ import annotations

import asyncio
import itertools
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from distcache.clients.workloads import values
from distcache.core.protocol.mechanisms import DEFAULT_MECHANISM
from distcache.core.protocol.wire import Copy
from distcache.core.runtime import daemon
from distcache.core.topology.model import DEFAULT_MIGRATION_RATE
from distcache.verify.simulation import faults, shapes, violations
from distcache.verify.simulation.client import Client
from distcache.verify.simulation.shapes import Shape
from distcache.verify.simulation.transports import FAST_PATH_READS
from distcache.verify.simulation.violations import Event, Violation
from distcache.verify.simulation.world import COUNTER, KEYS, POPULAR, QUIET, Programs, World, run_in_world

# The workload runs for at least this long, and until every fault is repaired.
FAULT_SECONDS = 4.0
# The controller needs two rounds of counts to place extra copies, and they should be there for the faults.
ADVICE_SECONDS = 2.5
# Sizes of values, with their weights: short, one full slot, in parts, too wide for a switch, in fragments.
_SIZES = {values.HEADER_BYTES: 50, 128: 6, 129: 3, 400: 6, 513: 1, 10000: 1}
# The share of writes that have a time to live, and of bursts that go to the counter.
_EXPIRING = 0.15
_COUNTING = 0.2
# The requests a second for the popular key, and the share of them that are writes.
_POPULAR_RATE = 50
_POPULAR_WRITES = 0.04
# At this rate a migration takes about as long as the wait before it is called off.
_SLOW_MIGRATION = 12


@dataclass(frozen=True)
class SeedResult:
    seed: int
    operations: int
    switch_hits: int
    faults: int
    fast_path_reads: int
    # Whether `adaptive` with two layers had a key in several spines at once.
    extra_copies: bool
    # Whether `distcache` with three layers had a key in both upper ones at once.
    third_copies: bool
    # Those of etcd.MILESTONES that the controllers have reached.
    milestones: list[str]
    # What went wrong, or nothing.
    violation: str = ""
    story: list[str] = field(default_factory=list)


def run(
    seed: int,
    programs: Programs,
    kinds: Sequence[str] = tuple(faults.FAULTS),
    mechanisms: Sequence[str] = shapes.MECHANISMS,
    protocols: Sequence[str] = shapes.PROTOCOLS,
    layers: int = 2,
    tunnels: bool = False,
) -> SeedResult:
    """Run a seed that draws its faults, its mechanism and its coherence protocol from these.

    The programs must be built for the layers and the links.
    """

    def choose(rng: random.Random) -> tuple[Shape, float]:
        shape = Shape(rng.random() < 0.5, rng.random() < 0.25, rng.choice(mechanisms), rng.choice(protocols))
        if tunnels:
            shape = shape._replace(combined_leaf=False, tunnels=True)
        if layers == 3:
            shape = shape._replace(third_layer=rng.randint(1, 2))
        return shape, rng.choice((0.0, 0.0, 0.02, 0.3))

    return run_in_world(seed, programs, choose, lambda world: _Scenario(world).play(seed, kinds))


class _Scenario:
    def __init__(self, world: World) -> None:
        self._world = world
        self._rng = world.rng
        self._events: list[Event] = []
        self._versions = itertools.count()

    async def play(self, seed: int, kinds: Sequence[str]) -> SeedResult:
        rng, clients = self._rng, self._world.clients
        drawn = [faults.FAULTS[rng.choice(kinds)] for _ in range(rng.randint(1, 5) if kinds else 0)]
        await self._run_workload(drawn)
        self._world.network_faults.calm()
        stuck = await self._world.recover(lambda: self._write(rng.choice(clients), KEYS[0]))
        violation = violations.find(self._world, self._events)
        if violation is None and stuck:
            violation = Violation(f"no recovery: {stuck}", self._events)
        tallies = [client.transport.tally for client in clients]
        shape, has_copies = self._world.shape, self._world.cluster.multi_spine_rounds > 0
        return SeedResult(
            seed,
            operations=sum(client.operations for client in clients),
            switch_hits=sum(tally[Copy.SPINE] + tally[Copy.LEAF] for tally in tallies),
            faults=len(drawn),
            fast_path_reads=sum(tally[FAST_PATH_READS] for tally in tallies),
            extra_copies=has_copies and shape.is_adaptive and not shape.third_layer,
            third_copies=has_copies and shape.third_layer > 0 and shape.mechanism == DEFAULT_MECHANISM,
            milestones=sorted(self._world.cluster.etcd.milestones),
            violation=violation.summary if violation else "",
            story=violation.lines() if violation else [],
        )

    async def _run_workload(self, drawn: list[faults.Fault]) -> None:
        rng, (*clients, reader) = self._rng, self._world.clients
        await asyncio.sleep(0.5)
        await self._write(clients[0], QUIET)
        if is_adaptive := self._world.shape.is_adaptive:
            warmed_up = daemon.now() + ADVICE_SECONDS
            await self._use_popular_key(reader, lambda: daemon.now() > warmed_up)
        # These two faults are at their worst around a migration.
        chance = 0.8 if {faults.data_loss, faults.state_loss}.intersection(drawn) else 0.4
        change = [self._change_membership()] if rng.random() < chance else []
        trouble = asyncio.gather(*map(self._inject, drawn), *change, asyncio.sleep(FAULT_SECONDS))
        popular = [self._use_popular_key(reader, trouble.done)] if is_adaptive else []
        await asyncio.gather(trouble, *popular, *(self._work(client, trouble.done) for client in clients))

    async def _work(self, client: Client, is_over: Callable[[], bool]) -> None:
        """Make requests in bursts on one key, which is when operations race."""
        rng = self._rng
        while not is_over():
            await asyncio.sleep(rng.expovariate(4))
            key = COUNTER if rng.random() < _COUNTING else KEYS[int(len(KEYS) * rng.random() ** 2)]
            for _ in range(rng.randint(1, 4)):
                draw = rng.random()
                if key == COUNTER and draw >= 0.5:
                    await client.increment(key)
                elif draw < 0.68:
                    await client.get(key)
                elif draw < 0.96:
                    await self._write(client, key)
                else:
                    await client.write(key, None)

    async def _use_popular_key(self, client: Client, is_over: Callable[[], bool]) -> None:
        while not is_over():
            await asyncio.sleep(self._rng.expovariate(_POPULAR_RATE))
            if self._rng.random() < _POPULAR_WRITES:
                await client.write(POPULAR, values.make(POPULAR, next(self._versions)))
            else:
                await client.get(POPULAR)

    async def _write(self, client: Client, key: bytes) -> bool:
        """Write a value of a random size and lifetime, and return whether that was confirmed."""
        (size,) = self._rng.choices(tuple(_SIZES), tuple(_SIZES.values()))
        lifetime = self._rng.uniform(0.05, 1.5) if self._rng.random() < _EXPIRING else None
        return await client.write(key, values.make(key, next(self._versions), size), lifetime) is not None

    async def _inject(self, fault: faults.Fault) -> None:
        rng, description = self._rng, ""
        await asyncio.sleep(rng.uniform(0.5, FAULT_SECONDS - 1))
        for step in fault(self._world.cluster, rng):
            if isinstance(step, str):
                self._events.append(Event(daemon.now(), description := step))
                step = rng.choice((0.05, 1, 2, 4)) * rng.uniform(0.5, 1.2)
            await asyncio.sleep(step)
        self._events.append(Event(daemon.now(), f"repaired: {description}"))

    async def _change_membership(self) -> None:
        """Add a spine, a server or a rack, or remove a rack. Some migrations are then called off."""
        rng, world = self._rng, self._world
        await asyncio.sleep(rng.uniform(0.5, FAULT_SECONDS - 1))
        change = rng.choice((*shapes.GROWTHS, "server", shapes.REMOVAL, shapes.REMOVAL))
        gives_up = change == shapes.REMOVAL and rng.random() < 0.3
        is_undone = change != "spine" and not gives_up and rng.random() < 0.4
        world.change(change, gives_up, _SLOW_MIGRATION if is_undone else DEFAULT_MIGRATION_RATE)
        text = f"a rack is {'given up' if gives_up else 'removed'}"
        self._events.append(Event(daemon.now(), text if change == shapes.REMOVAL else f"a {change} is added"))
        if is_undone:
            await asyncio.sleep(rng.uniform(0.3, 1.5))
            world.change(None)
            self._events.append(Event(daemon.now(), "the first topology is deployed again"))
