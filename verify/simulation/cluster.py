"""The daemons of one simulated cluster."""

from __future__ import annotations

import random
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Generic, TypeVar

from distcache.agents.agent import Agent
from distcache.agents.cache_manager import slot_generations
from distcache.agents.daemon import AgentDaemon
from distcache.agents.lease_holder import LeaseHolder
from distcache.control.daemon import Controller
from distcache.core.address import Address
from distcache.core.errors import DistCacheError
from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of, server_bucket
from distcache.core.protocol.messages import MigrationStage
from distcache.core.topology import Host, Leaving, Topology
from distcache.servers.daemon import ShimDaemon
from distcache.servers.stores import records
from distcache.servers.stores.memory import MemoryStore
from distcache.servers.stores.semantics import Entry
from distcache.verify.simulation import etcd
from distcache.verify.simulation.clocks import Clocks
from distcache.verify.simulation.control_network import ControlNetwork, ProcessNetwork
from distcache.verify.simulation.data_network import DataNetwork
from distcache.verify.simulation.driver import SimulatedDriver
from distcache.verify.simulation.loop import Loop, Process
from distcache.verify.simulation.store_channel import SimulatedStore, StoreChannel

T = TypeVar("T")

CONTROLLERS = ("controller1", "controller2")


class _Disk(Generic[T]):
    """A daemon's persisted configuration, which outlasts its process."""

    def __init__(self, saved: dict[str, T], process: Process) -> None:
        self._saved = saved
        self._process = process

    def load(self) -> T | None:
        return self._saved.get(self._process.name)

    def save(self, config: T) -> None:
        if self._process.alive:
            self._saved[self._process.name] = config


class SimulatedCluster:
    """Runs the product's controllers, agents and shims, each as a process that a fault can kill or freeze."""

    def __init__(
        self,
        loop: Loop,
        rng: random.Random,
        data_network: DataNetwork,
        control_network: ControlNetwork,
        topology: Topology,
        buckets: Sequence[int],
        clocks: Clocks,
    ) -> None:
        self.data_network = data_network
        self.control_network = control_network
        self.topology = topology
        self.etcd = etcd.Etcd()
        self.processes: dict[str, Process] = {}
        self.drivers: dict[str, SimulatedDriver] = {}
        self.controllers: dict[str, Controller] = {}
        self.shims: dict[str, ShimDaemon] = {}
        # How many updates have gone to several spines at once.
        self.multi_spine_rounds = 0
        self.stores: dict[str, SimulatedStore] = {}
        # When a store lost data, and the buckets whose keys it was responsible for.
        self._losses: list[tuple[float, set[int]]] = []
        self.crashes: list[str] = []
        self._loop = loop
        self._rng = rng
        self._buckets = buckets
        self._clocks = clocks
        self._disks: dict[str, Any] = {}
        self._leases: dict[str, etcd.SimulatedLease] = {}
        self._programs: dict[str, Callable[[Process], Coroutine[Any, Any, None]]] = dict.fromkeys(
            CONTROLLERS, self._controller
        )
        self._retired: set[str] = set()
        self.change(topology)

    def change(self, topology: Topology) -> None:
        """Take a topology, start the daemons that it adds, and end for good those that it has no use for."""
        before = _daemons(self.topology)
        for server in self.topology.live_servers:
            if any(each.name == server.name for each in topology.servers if each.leaving == Leaving.GIVE_UP):
                self._losses.append((self._loop.now, self._responsibility(server.name)))
        for name in sorted(before - _daemons(topology)):
            self._retired.add(name)
            self.processes[name].kill()
        self.topology = topology
        self.data_network.build(topology)
        for server in topology.servers:
            self.stores.setdefault(server.name, SimulatedStore(self._clocks.of(f"store-{server.name}")))
        self._programs |= {
            f"agent-{switch.name}": partial(self._agent, switch.name) for switch in topology.switches
        }
        self._programs |= {f"shim-{server.name}": partial(self._shim, server) for server in topology.servers}
        for name in self._programs:
            if name not in self.processes:
                self.start(name)

    def start(self, name: str) -> None:
        """Start a daemon, unless it is running or has left the cluster."""
        if name in self._retired:
            return
        if name not in self.processes or not self.processes[name].alive:
            process = self.processes[name] = Process(self._loop, name, self.crashes.append)
            process.spawn(partial(self._programs[name], process))

    def leader(self) -> str | None:
        return next((name for name, lease in self._leases.items() if lease is self.etcd.holder), None)

    def set_drained(self, spine: str, drained: bool) -> None:
        """Ask the leader to drain or restore a spine, if there is a leader."""

        async def ask(name: str) -> None:
            with suppress(DistCacheError):
                await self.controllers[name].set_drained(spine, drained)

        if (name := self.leader()) is not None:
            self.processes[name].spawn(lambda: ask(name))

    def lose_data(self, server: str, left: dict[bytes, Entry]) -> None:
        """Stop the server's store, which will come back with only what is `left`."""
        store = self.stores[server]
        self._losses.append((self._loop.now, self._responsibility(server)))
        store.stop()
        store.data, store.losses = left, store.losses + 1

    def losses_of(self, key: bytes) -> list[float]:
        """Return when a store that was responsible for the key lost data."""
        return [time for time, buckets in self._losses if server_bucket(digest_of(key)) in buckets]

    def strays(self, server: str) -> list[bytes]:
        """Return the keys in a server's store that are not in its buckets."""
        if (state := self.etcd.last_state) is None:
            return []
        own = {None, *(bucket for bucket in self._buckets if state.server_buckets[bucket] == server)}
        return [key for key in self.stores[server].data if records.bucket_of(key) not in own]

    def _responsibility(self, server: str) -> set[int]:
        """Return the buckets that the store's loss may affect. A copy that it has yet to serve is not one."""
        if (state := self.etcd.last_state) is None:
            return set(self._buckets)
        buckets = {bucket for bucket in self._buckets if state.server_buckets[bucket] == server}
        for source, move in state.migrations.items():
            if source == server:
                buckets.update(*move.targets.values())
            elif move.stage == MigrationStage.CLEANING:
                record = self.stores[server].data.get(records.of_source(source))
                if records.Progress.decode(record.value if record else None) != records.Progress(
                    0, move.receipt
                ):
                    buckets.difference_update(move.targets.get(server, ()))
        return buckets

    async def _controller(self, process: Process) -> None:
        self._leases[process.name] = etcd.SimulatedLease(self.etcd, self.control_network, process)
        controller = Controller(
            lambda _: self.topology,
            self._leases[process.name],
            ProcessNetwork(self.control_network, process),
            "sim",
        )
        self.controllers[process.name] = controller
        await controller.run(Address(process.name, 1))

    async def _agent(self, switch: str, process: Process) -> None:
        def connect() -> SimulatedDriver:
            self.drivers[process.name] = SimulatedDriver(
                self._loop, self.data_network, switch, process, self._rng
            )
            return self.drivers[process.name]

        generation = slot_generations(self._rng.getrandbits(32))
        network = ProcessNetwork(self.control_network, process)
        needs_lease = self.topology.tunnels and any(client.leaf == switch for client in self.topology.clients)
        await AgentDaemon(
            connect,
            lambda driver, config, now: Agent(driver, config, generation, now, self._buckets),
            network,
            _Disk(self._disks, process),
            lease=LeaseHolder(network, [f"{name}:1" for name in CONTROLLERS]) if needs_lease else None,
        ).run(Address(process.name, 1))

    async def _shim(self, server: Host, process: Process) -> None:
        def send(datagrams: list[bytes]) -> int:
            for datagram in datagrams if process.alive else ():
                self.data_network.send(server, datagram)
            self.multi_spine_rounds += len(datagrams) > 1 and _updates_several_spines(datagrams)
            return 0

        store = self.stores[server.name]
        connection = MemoryStore(store, StoreChannel(self._loop, store, process, self._rng))
        network = ProcessNetwork(self.control_network, process)
        shim = self.shims[server.name] = ShimDaemon(
            server.name,
            send,
            connection,
            network,
            _Disk(self._disks, process),
            wall=self._clocks.of(process.name),
        )
        self.data_network.receivers[server.name] = lambda datagram: process.call(shim.receive, [datagram])
        await shim.run(Address(process.name, 1))


def _daemons(topology: Topology) -> set[str]:
    agents = {f"agent-{switch.name}" for switch in topology.switches}
    return agents | {f"shim-{server.name}" for server in topology.live_servers}


def _updates_several_spines(datagrams: list[bytes]) -> bool:
    """Return whether these datagrams carry one key's update to more than one spine."""
    spines: dict[bytes, int] = {}
    for packet in map(wire.decode, datagrams):
        if packet.op == wire.Op.UPDATE:
            _, path = wire.decode_coherence(packet)
            if path.spine_generation and spines.setdefault(packet.digest, path.spine) != path.spine:
                return True
    return False
