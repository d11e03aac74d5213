"""One simulated world: a cluster, its networks and its clients, on one virtual clock."""

from __future__ import annotations

import asyncio
import random
from collections import defaultdict
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

from distcache.core.protocol.keys import digest_of, server_bucket, spine_bucket, third_bucket
from distcache.core.runtime import daemon, startup
from distcache.core.topology.changes import removed_servers, with_leaving_servers
from distcache.core.topology.model import DEFAULT_MIGRATION_RATE
from distcache.tofino.soft import Fabric, Program
from distcache.verify.simulation.client import Client, History
from distcache.verify.simulation.clocks import Clocks
from distcache.verify.simulation.cluster import SimulatedCluster
from distcache.verify.simulation.control_network import ControlNetwork
from distcache.verify.simulation.data_network import DataNetwork
from distcache.verify.simulation.loop import Loop
from distcache.verify.simulation.network_faults import NetworkFaults
from distcache.verify.simulation.shapes import Shape
from distcache.verify.simulation.transports import BlockingTransport, DispatcherTransport, Transport
from distcache.verify.simulation.tunnel_network import TunnelNetwork

T = TypeVar("T")
# Gives the compiled P4 program of that name.
Programs = Callable[[str], Program]

RECOVERY_SECONDS = 30.0
# Servers a and b each have two of these keys. A third server takes k4 from a, and k12 from b.
KEYS = [b"k4", b"k12", b"k2", b"k1"]
# It is only incremented and read, and it moves to a third server too.
COUNTER = b"n28"
# It is written once and read at the end, so no later write hides that a migration has lost it.
QUIET = b"q8"
# It is read far more often than it is written, which is what earns a key extra copies.
POPULAR = b"p0"
ALL_KEYS = (*KEYS, COUNTER, QUIET, POPULAR)
_BUCKETS = sorted(
    {bucket(digest_of(key)) for key in ALL_KEYS for bucket in (server_bucket, spine_bucket, third_bucket)}
)


class World:
    """Its first client is a blocking one, its second a proxy, its third an asyncio one, and so on again."""

    def __init__(
        self, loop: Loop, rng: random.Random, fabric: Fabric, programs: Programs, shape: Shape, skew: float
    ) -> None:
        self.rng = rng
        self.shape = shape
        self.network_faults = NetworkFaults(rng)
        self.clocks = Clocks(loop, rng, skew)
        self.history: History = defaultdict(list)
        data_network = (TunnelNetwork if shape.tunnels else DataNetwork)(
            loop, self.network_faults, fabric, programs
        )
        control_network = ControlNetwork(loop, self.network_faults)
        self.cluster = SimulatedCluster(
            loop, rng, data_network, control_network, shape.topology(), _BUCKETS, self.clocks
        )
        self.clients = []
        for number, host in enumerate(self.cluster.topology.clients):
            send, wall = partial(data_network.send, host), self.clocks.of(host.name)
            transport: Transport = (
                DispatcherTransport(send, rng, wall, fail_fast=number % 3 == 1)
                if number % 3
                else BlockingTransport(send, rng, wall)
            )
            data_network.receivers[host.name] = transport.receive
            self.clients.append(Client(host.name, transport, self.history))
        self._wanted = self.cluster.topology

    def change(self, growth: str | None, gives_up: bool = False, rate: int = DEFAULT_MIGRATION_RATE) -> None:
        """Go to that topology of the shape, as a deployment does. `recover` then ends any removal."""
        running, self._wanted = (
            self.cluster.topology,
            replace(self.shape.topology(growth), migration_rate=rate),
        )
        given_up = [server.name for server in removed_servers(running, self._wanted) if gives_up]
        self.cluster.change(with_leaving_servers(running, self._wanted, given_up))

    async def recover(self, write: Callable[[], Awaitable[bool]] | None = None) -> str:
        """Wait until the cluster is healthy, every key can be read and `write` succeeds.

        Return what is still wrong when the time is up, or else nothing.
        """
        deadline = daemon.now() + RECOVERY_SECONDS
        while problem := await self._problem(write):
            if daemon.now() > deadline:
                return problem
            await asyncio.sleep(0.1)
        return ""

    async def _problem(self, write: Callable[[], Awaitable[bool]] | None) -> str:
        leader = self.cluster.leader()
        if leader is None or not (status := await self.cluster.controllers[leader].status()).leader:
            return "no controller leads"
        for spine in status.spines:
            if spine.drained:
                self.cluster.set_drained(spine.name, False)
                return f"{spine.name} is drained"
        servers = [server.name for server in self.cluster.topology.live_servers]
        if any("give a new server an empty store" in text for text in status.migrations):
            self._delete_returned_keys(servers)
        if unfinished := status.concerns + status.migrations:
            return unfinished[0]
        if (state := self.cluster.etcd.last_state) is None or state.topology != self.cluster.topology:
            return "the controller has not taken the topology"
        for server in servers:
            if not self.cluster.stores[server].losses and (strays := self.cluster.strays(server)):
                return f"the store of {server} has kept {strays[0].decode()}, which is not its own"
        if self.cluster.topology != self._wanted:
            self.cluster.change(self._wanted)
            return "a server is being removed"
        # A lost write shows in these reads.
        for key in ALL_KEYS:
            if await self.rng.choice(self.clients).get(key) is None:
                return f"{key.decode()} cannot be read"
        return "" if write is None or await write() else "a write fails"

    def _delete_returned_keys(self, servers: list[str]) -> None:
        """Do what an operator is told to when a store that lost its latest deletions holds a migration up."""
        for server in servers:
            store = self.cluster.stores[server]
            for key in self.cluster.strays(server) if store.losses else ():
                del store.data[key]


def run_in_world(
    seed: int,
    programs: Programs,
    choose: Callable[[random.Random], tuple[Shape, float]],
    play: Callable[[World], Awaitable[T]],
) -> T:
    """Make a world of the shape and the clock skew that `choose` gives, and return what `play` does."""
    rng = random.Random(seed)
    loop = Loop(rng)

    async def main(fabric: Fabric) -> T:
        world = World(loop, rng, fabric, programs, *choose(rng))
        try:
            return await play(world)
        finally:
            for process in world.cluster.processes.values():
                process.kill()

    # A world makes little garbage until it ends, and searching for that would take a tenth of its time.
    with startup.paused_collection(), Fabric(virtual_time=True, seed=seed) as fabric:
        return loop.run(main(fabric))
