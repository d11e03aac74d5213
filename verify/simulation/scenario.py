"""One seed: a cluster, a workload and faults; then a calm in which it has to recover; then the check."""

from __future__ import annotations

import asyncio
import math
import random
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from distcache.clients.workloads.checkers import linearizability
from distcache.core.protocol.keys import digest_of, server_bucket, spine_bucket
from distcache.core.protocol.wire import Copy, Op
from distcache.core.runtime import daemon
from distcache.tofino.soft import Fabric, Program
from distcache.verify.simulation import allowances, faults, shapes
from distcache.verify.simulation.calls import Switchboard
from distcache.verify.simulation.clients import Client, History
from distcache.verify.simulation.clocks import Clocks
from distcache.verify.simulation.cluster import SimulatedCluster
from distcache.verify.simulation.loop import Loop
from distcache.verify.simulation.network_faults import NetworkFaults
from distcache.verify.simulation.wires import Wires

# At least. It lasts until every fault is mended.
STORM_SECONDS = 4.0
RECOVERY_SECONDS = 30.0
# Each of the two servers has two of them, and hands the first over to a third.
KEYS = [b"k4", b"k12", b"k2", b"k1"]
# It is only incremented and read, and is handed over too.
COUNTER = b"n28"
# It is written once and read at the end, so no later write hides that a migration has lost it.
QUIET = b"q8"
_ALL_KEYS = (*KEYS, COUNTER, QUIET)
_BUCKETS = sorted({bucket(digest_of(key)) for key in _ALL_KEYS for bucket in (server_bucket, spine_bucket)})

# When it happened, and what.
_Event = tuple[float, str]
# A violation, and the events that show it.
_Finding = tuple[str, list[_Event]]


@dataclass(frozen=True)
class SeedResult:
    seed: int
    operations: int
    switch_hits: int
    faults: int
    # What went wrong, or nothing.
    violation: str = ""
    story: list[str] = field(default_factory=list)


def run(
    seed: int, program: Callable[[str], Program], kinds: Sequence[str] = tuple(faults.FAULTS)
) -> SeedResult:
    rng = random.Random(seed)
    loop = Loop(rng)
    with Fabric(virtual_time=True, seed=seed) as fabric:
        faults = NetworkFaults(rng)
        return loop.run(_Scenario(rng, loop, faults, Wires(loop, faults, fabric, program)).play(seed, kinds))


class _Scenario:
    def __init__(self, rng: random.Random, loop: Loop, faults: NetworkFaults, wires: Wires) -> None:
        self._rng = rng
        self._weather = faults
        self._shape = (rng.random() < 0.5, rng.random() < 0.25, rng.choice(shapes.MECHANISMS))
        self._clocks = Clocks(loop, rng)
        self._cluster = SimulatedCluster(
            loop, rng, wires, Switchboard(loop, faults), shapes.shape(*self._shape), _BUCKETS, self._clocks
        )
        self._history: History = defaultdict(list)
        self._clients = [
            Client(host, wires, rng, self._history, self._clocks) for host in self._cluster.layout.clients
        ]
        self._events: list[_Event] = []

    async def play(self, seed: int, kinds: Sequence[str]) -> SeedResult:
        rng = self._rng
        drawn = [faults.FAULTS[rng.choice(kinds)] for _ in range(rng.randint(1, 5) if kinds else 0)]
        harms = list(map(self._harm, drawn))
        # These two are at their worst around a migration.
        chance = 0.8 if {faults.data_loss, faults.state_loss}.intersection(drawn) else 0.3
        growth = [self._grow(rng.choice(shapes.GROWTHS))] if rng.random() < chance else []
        await asyncio.sleep(0.5)
        await self._clients[0].perform(Op.SET, QUIET)
        storm = asyncio.gather(*harms, *growth, asyncio.sleep(STORM_SECONDS))
        await asyncio.gather(storm, *(client.work(KEYS, COUNTER, storm.done) for client in self._clients))
        self._weather.calm()
        stuck = await self._recover()
        for process in self._cluster.processes.values():
            process.kill()
        violation, story = self._judge(stuck)
        hits = sum(
            client.identity.tally[copy] for client in self._clients for copy in (Copy.SPINE, Copy.LEAF)
        )
        return SeedResult(
            seed, sum(client.operations for client in self._clients), hits, len(harms), violation, story
        )

    async def _harm(self, fault: faults.Fault) -> None:
        rng, what = self._rng, ""
        await asyncio.sleep(rng.uniform(0.5, STORM_SECONDS - 1))
        for step in fault(self._cluster, rng):
            if isinstance(step, str):
                self._events.append((daemon.now(), what := step))
                step = rng.choice((0.05, 1, 2, 4)) * rng.uniform(0.5, 1.2)
            await asyncio.sleep(step)
        self._events.append((daemon.now(), f"mended: {what}"))

    async def _grow(self, growth: str) -> None:
        await asyncio.sleep(self._rng.uniform(0.5, STORM_SECONDS - 1))
        self._cluster.grow(shapes.shape(*self._shape, growth))
        self._events.append((daemon.now(), f"a {growth} is added"))

    async def _recover(self) -> str:
        """What is still wrong once the time is up."""
        deadline = daemon.now() + RECOVERY_SECONDS
        while problem := await self._problem():
            if daemon.now() > deadline:
                return problem
            await asyncio.sleep(0.1)
        return ""

    async def _problem(self) -> str:
        cluster = self._cluster
        if (leader := cluster.leader()) is None or not (
            status := await cluster.controllers[leader].status()
        ).leader:
            return "no controller leads"
        for spine in status.spines:
            if spine.drained:
                faults.set_drained(cluster, spine.name, False)
                return f"{spine.name} is drained"
        if unrest := status.concerns + status.migrations:
            return unrest[0]
        # A lost write shows in these reads.
        for key in _ALL_KEYS:
            if not await self._rng.choice(self._clients).perform(Op.GET, key):
                return f"{key.decode()} cannot be read"
        return "" if await self._rng.choice(self._clients).perform(Op.SET, KEYS[0]) else "a write fails"

    def _judge(self, stuck: str) -> tuple[str, list[str]]:
        violation = self._cluster.crashes[0] if self._cluster.crashes else stuck and f"no recovery: {stuck}"
        violation, events = self._miscount() or self._wrong_read() or (violation, self._events)
        return violation, [f"{time:9.4f} s  {what}" for time, what in sorted(events)] if violation else []

    def _miscount(self) -> _Finding | None:
        counts = allowances.before_loss(self._history.pop(COUNTER, []), self._cluster.losses_of(COUNTER))
        if not (wrong := linearizability.miscounted(counts)):
            return None
        earlier = [op for op in counts if op.start < wrong[0].end and op is not wrong[0]][-6:]
        return f"{COUNTER.decode()} has miscounted", self._leading_up_to(COUNTER, [*earlier, wrong[0]])

    def _wrong_read(self) -> _Finding | None:
        for key, recorded in self._history.items():
            operations = allowances.for_skew(recorded, self._clocks.skew)
            operations = allowances.for_losses(operations, self._cluster.losses_of(key))
            if not linearizability.is_linearizable(operations):
                events = self._leading_up_to(key, linearizability.witness(operations))
                return f"the history of {key.decode()} is not linearizable", events
            if late := linearizability.expired_reads(operations):
                events = [*self._events, (late[0].start, _describe(key, late[0]) + "  <- cannot be")]
                return f"{key.decode()} was read after it had expired", events
        return None

    def _leading_up_to(self, key: bytes, shown: Sequence[linearizability.Operation]) -> list[_Event]:
        """Return the faults so far and these operations, of which the last cannot be."""
        return [
            *(event for event in self._events if event[0] < shown[-1].end),
            *((op.start, _describe(key, op) + "  <- cannot be" * (op is shown[-1])) for op in shown),
        ]


def _describe(key: bytes, op: linearizability.Operation) -> str:
    value = "nothing" if op.value is None else op.value.decode().partition(" ")[0]
    end = "unconfirmed" if op.end == math.inf else f"until {op.end:.4f} s"
    return f"{op.client} {'writes' if op.writes else 'reads'} {value} at {key.decode()}, {end}"
