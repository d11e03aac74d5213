"""A running testbed, which carries frames between the generator, the switches and the servers in ticks."""

from __future__ import annotations

import asyncio
import gc
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from operator import itemgetter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from distcache.clients.workloads.checkers.versioned import VersionChecker
from distcache.clients.workloads.keyspace import Keyspace
from distcache.clients.workloads.loads import Load
from distcache.core.errors import ConfigError, StoreError
from distcache.core.protocol.coherence_protocols import CoherenceProtocol
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.mechanisms import MAX_REPLICATED, Mechanism
from distcache.core.runtime import daemon
from distcache.core.topology.scalars import MAX_NODES
from distcache.experiments.evaluation import generator, racks, stores, testbed
from distcache.experiments.evaluation.control import ControlPlane
from distcache.experiments.evaluation.generator import RequestStream
from distcache.experiments.evaluation.servers import QUEUE, Servers
from distcache.experiments.evaluation.setting import Setting
from distcache.experiments.evaluation.switches import BURST_ROUNDS, Switches
from distcache.experiments.evaluation.wires import CLIENT, SERVER, Outgoing
from distcache.tofino.driver import DriverError

# As in the paper: a million requests a second over 1,024 servers.
VIRTUAL_SERVER_RATE = 1000
# Requests a second that all servers together take on the wall clock, unless the setting says otherwise.
WALL_CLOCK_RATE = 8000
_LONGEST_TICK = 1_000_000
_LONGEST_SKIP = 10_000_000
_STORE_SECONDS = 10.0
# More objects than a tick makes, so that they are freed before a collection visits them.
_VIRTUAL_GC_THRESHOLD = 200_000


async def _always(run: RequestStream, now: int) -> bool:
    return True


class EmulatedCluster:
    """The switches, servers and control plane of one setting, and the clock that drives them.

    Rates are in servers' worth, and times in nanoseconds.
    """

    def __init__(
        self, setting: Setting, load: Load, devices: testbed.Testbed, keys: Keyspace, store: stores.Store
    ) -> None:
        self.setting = setting
        self.load = load
        self.keys = keys
        self.server_rate = server_rate(setting)
        self.service_time = round(1e9 / self.server_rate)
        # This long after a run's last request, all its requests have left the switches.
        self._settling = max(50_000_000, (QUEUE + 3 * BURST_ROUNDS) * self.service_time)
        # A request that takes longer counts as lost. None waits this long in queues that have room for it,
        # though each write ahead of it takes two coherence packets for each spine that holds its key.
        spines = setting.spine_count if Mechanism(setting.mechanism).replicates else 1
        self.timeout = self._settling + bool(setting.write_ratio) * 2 * spines * QUEUE * self.service_time
        # How far this machine fell behind the clock, at worst, in the last run.
        self.lag = 0
        self.wires = devices.wires
        state = racks.emulated_state(devices, setting)
        self.switches = Switches(devices, state, setting, self.server_rate, self.seconds)
        macs = generator.macs(devices.layout, devices.layout.servers[0].mac)
        self.servers = Servers(
            self.switches.config,
            macs,
            self.server_rate,
            store,
            self._hold,
            self.wires.now(),
            CoherenceProtocol(setting.coherence),
        )
        self.control = ControlPlane(state, self.switches, self.servers)
        self._layout = devices.layout
        # No reply is due within the tick of its request, so in virtual time ticks cost no accuracy. It may be
        # lengthened while no request is under way.
        self.tick = min(_LONGEST_TICK, self.service_time)
        self._ticks = 0
        self._quiet = False
        self._waiting: defaultdict[int, list[Outgoing]] = defaultdict(list)
        self._runs = 0
        self._history = VersionChecker()

    @property
    def seconds(self) -> float:
        return self.wires.now() / 1e9

    def arrivals(self, rate: float, count: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """Return the times of a Poisson process that starts at zero."""
        return rng.exponential(self.service_time / rate, count).cumsum().astype(np.int64)

    def aim_writes(
        self, numbers: NDArray[np.int64], writes: NDArray[np.bool_], rng: np.random.Generator
    ) -> NDArray[np.int64]:
        """Return the requests' keys, with those of the writes drawn anew if the setting has them uniform."""
        if not (self.setting.uniform_writes and writes.any()):
            return numbers
        return np.where(writes, rng.integers(self.load.keys, size=len(numbers)), numbers)

    async def offer(
        self,
        times: NDArray[np.int64],
        numbers: NDArray[np.int64],
        writes: NDArray[np.bool_],
        after_tick: Callable[[RequestStream, int], Awaitable[bool]] = _always,
    ) -> RequestStream:
        """Send the requests, starting now, wait for the last reply, and check what was read.

        `after_tick` gets the run and the time, and returns whether to go on.
        """
        self._runs += 1
        self._ticks = self.wires.now() // self.tick
        start = (self._ticks + 1) * self.tick
        version = self._history.next_version
        run = RequestStream(self._layout, self.keys, self._runs, version, times + start, numbers, writes)
        last = start + int(times.max(initial=0))
        self.lag = 0
        while await after_tick(run, now := await self._step(run)):
            if now >= last + (self.timeout if self._waiting else self._settling):
                break
        if self.servers.store_problem is not None:
            raise StoreError(f"the experiment's Redis is lost: {self.servers.store_problem}")
        self._history.check(run.writes(), run.reads())
        return run

    async def idle(self, duration: int) -> None:
        """Send nothing for at least this long, so that queues drain and loads age."""
        nothing = np.empty(0, np.int64)
        end = self.wires.now() + duration
        while True:
            await self.offer(nothing, nothing, nothing.astype(np.bool_))
            if self.wires.now() >= end and not self._waiting:
                return

    async def _step(self, run: RequestStream) -> int:
        """Run one tick, and return the time at its end."""
        self._ticks += 1 + self._idle_ticks(run)
        until = self._ticks * self.tick
        frames = run.due(until)
        for tick in [tick for tick in self._waiting if tick < self._ticks]:
            frames += self._waiting.pop(tick)
        frames.sort(key=itemgetter(0))
        received = await self.wires.exchange(frames, until)
        self.lag = max(self.lag, self.wires.now() - until)
        run.receive(received[CLIENT])
        self.servers.receive(received[SERVER], until)
        await self.control.step(until / 1e9)
        self.servers.flush(until)
        self._quiet = not (frames or any(received))
        return until

    def _idle_ticks(self, run: RequestStream) -> int:
        """Return how many ticks virtual time can skip, since nothing happens in them.

        A switch's queue sends a frame in every tick until it is empty, so a quiet tick shows that all are.
        """
        if not (self.setting.virtual_time and self._quiet and self.servers.idle):
            return 0
        ahead = [self._ticks + _LONGEST_SKIP // self.tick, *self._waiting]
        if (due := run.next_due()) is not None:
            ahead.append(due // self.tick)
        return max(0, min(ahead) - self._ticks)

    def _hold(self, frame: Outgoing) -> None:
        self._waiting[frame[0] // self.tick].append(frame)


def server_rate(setting: Setting) -> int:
    """Return the requests a second that one server takes."""
    if setting.server_rate is not None:
        return setting.server_rate
    if setting.virtual_time:
        return VIRTUAL_SERVER_RATE
    return min(VIRTUAL_SERVER_RATE, max(2, WALL_CLOCK_RATE // (setting.racks * setting.rack_servers)))


@asynccontextmanager
async def running(setting: Setting, load: Load, path: Path | None) -> AsyncIterator[EmulatedCluster]:
    """Start a testbed with empty caches, from the file at `path` or else in software."""
    _check(setting)
    keys = Keyspace(load, setting.seed)
    with testbed.opened(setting, path) as devices:
        async with stores.opened(keys, setting.virtual_time) as store, daemon.Tasks() as tasks:
            cluster = EmulatedCluster(setting, load, devices, keys, store)
            thresholds = gc.get_threshold()
            try:
                for chip in cluster.switches.chips:
                    chip.await_links()
                tasks.spawn("store", store.run(cluster.servers))
                deadline = daemon.now() + _STORE_SECONDS
                while cluster.servers.store_problem and daemon.now() < deadline:  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
                await cluster.control.configure_shims()
                # The garbage collector would keep going through every shim's objects, and stall the clock.
                gc.freeze()
                if setting.virtual_time:
                    gc.set_threshold(_VIRTUAL_GC_THRESHOLD)
                # New shims purge the caches, which must come before anything is put there.
                await cluster.idle(0)
                yield cluster
            finally:
                gc.unfreeze()
                gc.set_threshold(*thresholds)
                for chip in cluster.switches.chips:
                    with suppress(DriverError):
                        chip.release()


def _check(setting: Setting) -> None:
    if setting.mechanism not in set(Mechanism):
        raise ConfigError(f"the mechanisms are {', '.join(m.value for m in Mechanism)}")
    if setting.coherence not in set(CoherenceProtocol):
        raise ConfigError(f"the coherence protocols are {', '.join(p.value for p in CoherenceProtocol)}")
    servers = setting.racks * setting.rack_servers
    for is_valid, mistake in (
        (setting.layers in (2, 3), f"a cluster has 2 or 3 layers, not {setting.layers}"),
        (
            Mechanism(setting.mechanism).runs_with(setting.layers),
            f"{setting.mechanism} has only two layers; leave out --layers, or choose another mechanism",
        ),
        (1 <= setting.racks <= MAX_NODES, f"a testbed emulates 1 to {MAX_NODES} racks, not {setting.racks}"),
        (1 <= servers <= BUCKETS, f"a testbed emulates 1 to {BUCKETS} servers, not {servers}"),
        (
            1 <= setting.spine_count <= MAX_NODES,
            f"a testbed emulates 1 to {MAX_NODES} spines, not {setting.spine_count}",
        ),
        (setting.cache_size >= 0, "a cache size is a number of keys from 0 up"),
        (
            not Mechanism(setting.mechanism).replicates or setting.cache_size <= MAX_REPLICATED,
            f"{setting.mechanism} takes at most {MAX_REPLICATED} keys a switch",
        ),
        (0 <= setting.write_ratio <= 1, f"a write ratio is from 0 to 1, not {setting.write_ratio}"),
        (setting.seed >= 0, "a seed is a number from 0 up"),
        (
            setting.server_rate is None or 1 <= setting.server_rate <= 100_000,
            "a server takes 1 to 100,000 requests a second",
        ),
    ):
        if not is_valid:
            raise ConfigError(mistake)
    if not 1 <= (worth := setting.spine_capacity * setting.rack_servers) <= BUCKETS:
        raise ConfigError(
            f"a spine is as fast as 1 to {BUCKETS} servers, not {worth:g}; change --spine-speed"
        )
