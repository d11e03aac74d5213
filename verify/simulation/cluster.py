"""The daemons of one simulated cluster."""

from __future__ import annotations

import random
from collections.abc import Callable, Coroutine, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

from distcache.agents.agent import Agent
from distcache.agents.cache_manager import slot_generations
from distcache.agents.daemon import AgentDaemon
from distcache.control.daemon import Controller
from distcache.core.address import Address
from distcache.core.protocol.keys import digest_of, server_bucket
from distcache.core.protocol.messages import MigrationStage
from distcache.core.topology import Host, Topology
from distcache.servers.daemon import ShimDaemon
from distcache.servers.stores import records
from distcache.servers.stores.semantics import Entry
from distcache.verify.simulation import etcd, store
from distcache.verify.simulation.calls import Network, Switchboard
from distcache.verify.simulation.clocks import Clocks
from distcache.verify.simulation.driver import MortalDriver
from distcache.verify.simulation.loop import Loop, Process
from distcache.verify.simulation.wires import Wires

T = TypeVar("T")

CONTROLLERS = ("controller1", "controller2")


class _Disk(Generic[T]):
    def __init__(self, saved: dict[str, T], process: Process) -> None:
        self._saved = saved
        self._process = process

    def load(self) -> T | None:
        return self._saved.get(self._process.name)

    def save(self, config: T) -> None:
        if self._process.alive:
            self._saved[self._process.name] = config


class SimulatedCluster:
    def __init__(
        self,
        loop: Loop,
        rng: random.Random,
        wires: Wires,
        board: Switchboard,
        layout: Topology,
        buckets: Sequence[int],
        clocks: Clocks,
    ) -> None:
        self.wires = wires
        self.board = board
        self.layout = layout
        self.etcd = etcd.Etcd()
        self.processes: dict[str, Process] = {}
        self.drivers: dict[str, MortalDriver] = {}
        self.controllers: dict[str, Controller] = {}
        self.stores: dict[str, store.Redis] = {}
        # When a store lost data, and the buckets whose keys it was responsible for.
        self._losses: list[tuple[float, set[int]]] = []
        self.crashes: list[str] = []
        self._loop = loop
        self._rng = rng
        self._buckets = buckets
        self._clocks = clocks
        self._disks: dict[str, Any] = {}
        self._seats: dict[str, etcd.LeaderLease] = {}
        self._programs: dict[str, Callable[[Process], Coroutine[Any, Any, None]]] = dict.fromkeys(
            CONTROLLERS, self._controller
        )
        self.grow(layout)

    def grow(self, layout: Topology) -> None:
        self.layout = layout
        self.wires.build(layout)
        for server in layout.servers:
            self.stores.setdefault(server.name, store.Redis(self._clocks.of(f"store-{server.name}")))
        self._programs |= {
            f"agent-{switch.name}": partial(self._agent, switch.name) for switch in layout.switches
        }
        self._programs |= {f"shim-{server.name}": partial(self._shim, server) for server in layout.servers}
        for name in self._programs:
            if name not in self.processes:
                self.start(name)

    def start(self, name: str) -> None:
        """Unless it is running."""
        if name not in self.processes or not self.processes[name].alive:
            process = self.processes[name] = Process(self._loop, name, self.crashes.append)
            process.spawn(partial(self._programs[name], process))

    def leader(self) -> str | None:
        return next((name for name, seated in self._seats.items() if seated is self.etcd.holder), None)

    def lose_data(self, server: str, left: dict[bytes, Entry]) -> None:
        """Stop the server's store, which will come back with only what is `left`."""
        redis = self.stores[server]
        self._losses.append((self._loop.now, self._responsibility(server)))
        redis.data, redis.up, redis.losses = left, False, redis.losses + 1
        if redis.connection is not None:
            redis.connection.break_off()

    def losses_of(self, key: bytes) -> list[float]:
        """Return when a store that was responsible for the key lost data."""
        return [time for time, buckets in self._losses if server_bucket(digest_of(key)) in buckets]

    def _responsibility(self, server: str) -> set[int]:
        """Return the buckets that the store's loss may harm. A copy that it has yet to serve is not one."""
        if (state := self.etcd.last_state) is None:
            return set(self._buckets)
        buckets = {bucket for bucket in self._buckets if state.server_buckets[bucket] == server}
        for source, move in state.migrations.items():
            if source == server:
                buckets.update(*move.targets.values())
            elif move.stage == MigrationStage.CLEANING:
                record = self.stores[server].read([records.of_source(source)])[0]
                if records.Progress.decode(record.value) != records.Progress(0, move.receipt):
                    buckets.difference_update(move.targets.get(server, ()))
        return buckets

    async def _controller(self, process: Process) -> None:
        self._seats[process.name] = etcd.LeaderLease(self.etcd, self.board, process)
        controller = Controller(
            lambda _: self.layout, self._seats[process.name], Network(self.board, process), "sim"
        )
        self.controllers[process.name] = controller
        await controller.run(Address(process.name, 1))

    async def _agent(self, switch: str, process: Process) -> None:
        def connect() -> MortalDriver:
            self.drivers[process.name] = MortalDriver(self._loop, self.wires, switch, process, self._rng)
            return self.drivers[process.name]

        generation = slot_generations(self._rng.getrandbits(32))
        await AgentDaemon(
            connect,
            lambda driver, config, now: Agent(driver, config, generation, now, self._buckets),
            Network(self.board, process),
            _Disk(self._disks, process),
        ).run(Address(process.name, 1))

    async def _shim(self, server: Host, process: Process) -> None:
        def send(datagrams: list[bytes]) -> int:
            for datagram in datagrams if process.alive else ():
                self.wires.send(server, datagram)
            return 0

        connection = store.Connection(self._loop, self.stores[server.name], process, self._rng)
        network = Network(self.board, process)
        shim = ShimDaemon(
            server.name,
            send,
            connection,
            network,
            _Disk(self._disks, process),
            wall=self._clocks.of(process.name),
        )
        self.wires.receivers[server.name] = lambda datagram: process.call(shim.receive, [datagram])
        await shim.run(Address(process.name, 1))
