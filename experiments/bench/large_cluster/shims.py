"""Many real shim daemons in one process, each with a Thrift socket and a state file of its own.

A shim's store is in memory. A function stands in for its UDP socket and the switches: it acknowledges each
coherence packet and returns each probe, unless the packet's way leads through the dead spine.
"""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Collection
from pathlib import Path

from distcache.core.address import Address
from distcache.core.protocol import link_probes, slots, wire
from distcache.core.protocol.keys import digest_of, server_bucket
from distcache.core.protocol.messages import CacheId, DirectoryEntry, ShimConfig
from distcache.core.protocol.wire import Op, Status
from distcache.core.runtime import daemon
from distcache.core.runtime.persisted_config import ConfigFile
from distcache.core.runtime.tcp import Tcp
from distcache.core.topology import Host, Topology
from distcache.experiments.bench.large_cluster import VICTIM, Command
from distcache.experiments.bench.method import WrongResultError
from distcache.servers.daemon import ShimDaemon
from distcache.servers.stores.memory import MemoryServer, MemoryStore

# The link probes have 1.
_CLIENT = 2


class Shims:
    """The shims of some racks."""

    def __init__(self, layout: Topology, folder: Path, racks: Collection[str]) -> None:
        victim = next(str(spine.agent) for spine in layout.spines if spine.name == VICTIM)
        self._servers = [_Server(host, folder, victim) for host in layout.servers if host.leaf in racks]
        self._keys: dict[int, bytes] = {}

    async def run(self) -> None:
        await daemon.together(*(server.run() for server in self._servers))

    async def obey(self, command: Command) -> None:
        if command is Command.PREPARE:
            for server in self._servers:
                await server.cache(self._key_in(server.config.buckets[0]))
        elif command is Command.FAIL:
            await asyncio.gather(*(server.write_past_the_dead_spine() for server in self._servers))
        else:
            for server in self._servers:
                server.dead_nodes = ()

    def _key_in(self, bucket: int) -> bytes:
        keys = (b"key:%d" % number for number in itertools.count())
        while bucket not in self._keys:
            key = next(keys)
            self._keys[server_bucket(digest_of(key))] = key
        return self._keys[bucket]


class _Server(ConfigFile[ShimConfig]):
    """One shim with its surroundings. It sees the shim's configurations by being its state file."""

    config: ShimConfig

    def __init__(self, host: Host, folder: Path, victims_agent: str) -> None:
        super().__init__(folder / host.name / "shim.json", ShimConfig)
        # The numbers by which packets name the dead spine.
        self.dead_nodes: tuple[int, ...] = ()
        self._listen, self._victims_agent = Address.parse(str(host.shim)), victims_agent
        self._shim = ShimDaemon(host.name, self._send, MemoryStore(MemoryServer()), Tcp(), self)
        self._key, self._sequences = b"", itertools.count(1)
        self._reply: asyncio.Future[wire.Packet] | None = None

    def save(self, config: ShimConfig) -> None:
        super().save(config)
        self.config = config

    async def run(self) -> None:
        await self._shim.run(self._listen)

    async def cache(self, key: bytes) -> None:
        """Register the key for the leaf and the victim, as their agents would, and write it once."""
        self._key, victim = key, self._victim()
        if victim is None:
            raise WrongResultError(f"{VICTIM} is not in service for {self.config.name}")
        for cache in (self.config.caches[0].id, victim):
            if await self._shim.register(cache, slots.SLOT_BYTES, [DirectoryEntry(digest_of(key), 1)], True):
                raise WrongResultError(f"{self.config.name} does not let its key be cached")
        await self._write()

    async def write_past_the_dead_spine(self) -> None:
        victim = self._victim()
        assert victim is not None
        self.dead_nodes = (victim.node, link_probes.probe_number(victim.node))
        await self._write()
        if self._victim() is not None:
            raise WrongResultError(f"a write on {self.config.name} did not wait for the dead spine")

    def _victim(self) -> CacheId | None:
        return next((peer.id for peer in self.config.caches if peer.agent == self._victims_agent), None)

    async def _write(self) -> None:
        """Write the key. Like a client, ask again after the shim has given up on a silent switch."""
        while True:
            self._reply = asyncio.get_running_loop().create_future()
            key, sequence = self._key, next(self._sequences)
            self._shim.receive([wire.request(Op.SET, _CLIENT, sequence, digest_of(key), key, b"value")])
            if (await self._reply).status == Status.OK:
                return
            await asyncio.sleep(0.05)

    def _send(self, datagrams: list[bytes]) -> int:
        back = []
        for datagram in datagrams:
            if datagram[1] != Op.REPLY:
                if not self._crosses_the_dead_spine(datagram):
                    back.append(datagram[:1] + bytes([Op.ACK]) + datagram[2:])
            elif link_probes.is_probe(packet := wire.decode(datagram)):
                back.append(datagram)
            elif self._reply is not None and not self._reply.done():
                self._reply.set_result(packet)
        if back:
            asyncio.get_running_loop().call_soon(self._shim.receive, back)
        return 0

    def _crosses_the_dead_spine(self, datagram: bytes) -> bool:
        if not self.dead_nodes:
            return False
        _, path = wire.decode_coherence(wire.decode(datagram))
        return bool(path.spine_generation) and path.spine in self.dead_nodes
