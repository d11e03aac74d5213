"""The shim's sockets: UDP to the fabric, Thrift to the controller and the agents, and Redis."""

from __future__ import annotations

import asyncio
import socket
import time

from distcache.core import daemon, netns, rpc, wire
from distcache.core.address import Address, cannot_listen
from distcache.core.errors import UnavailableError
from distcache.core.messages import CacheId, CachePeer, Health, Holding, RefusedError, ShimConfig
from distcache.servers.copies import FIRST_RESEND
from distcache.servers.redis_store import RedisStore
from distcache.servers.shim import Shim
from distcache.servers.store import Command, Outcome

RECEIVE_BATCH = 64
RECEIVE_BUFFER = 4 << 20
RETRY_SECONDS = 0.1


class ShimDaemon:
    """Its public coroutines, but for `run`, are the Thrift service."""

    def __init__(self, name: str, service: Address, redis_url: str, namespace: str | None = None) -> None:
        self._shim = Shim(name)
        self._service = service
        self._store = RedisStore(redis_url, name, self._stored)
        self._store_complaints = daemon.Complaints("store")
        with netns.entered(namespace):
            self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._tasks = daemon.Tasks()
        self._callers: dict[CachePeer, tuple[asyncio.Task[None], asyncio.Event]] = {}
        self._busy = asyncio.Event()

    async def run(self, listen: Address, data: Address) -> None:
        loop = asyncio.get_running_loop()
        with self._socket:
            self._socket.setblocking(False)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
            try:
                self._socket.bind(data)
            except OSError as error:
                raise cannot_listen(data, error) from None
            async with self._tasks as tasks, rpc.serving("Shim", self, listen):
                tasks.spawn("store", self._store.run(self._store_connected, self._store_lost))
                tasks.spawn("resends", self._resend())
                loop.add_reader(self._socket, self._readable)
                try:
                    await tasks.watch()
                finally:
                    loop.remove_reader(self._socket)

    async def configure(self, config: ShimConfig) -> None:
        self._shim.configure(config)
        for peer in self._callers.keys() - set(config.caches):
            self._callers.pop(peer)[0].cancel()
        for peer in set(config.caches) - self._callers.keys():
            work = asyncio.Event()
            self._callers[peer] = self._tasks.spawn(f"agent {peer.agent}", self._call_agent(peer, work)), work
        self._flush()

    async def health(self) -> Health:
        return self._shim.health()

    async def counters(self) -> dict[str, int]:
        return self._shim.counters()

    async def hold(self, cache: CacheId, width: int, holdings: list[Holding]) -> list[Holding]:
        declined = self._shim.hold(cache, width, holdings)
        self._flush()
        return declined

    async def release(self, cache: CacheId, holdings: list[Holding]) -> None:
        self._shim.release(cache, holdings)
        self._flush()

    async def holdings(self, cache: CacheId) -> list[Holding]:
        return self._shim.coherence.holdings(cache)

    def _readable(self) -> None:
        now = time.monotonic()
        for _ in range(RECEIVE_BATCH):
            try:
                datagram = self._socket.recv(wire.MAX_DATAGRAM + 1)
            except OSError:
                break
            self._shim.receive(datagram, now)
        self._flush()

    def _stored(self, command: Command, outcome: Outcome) -> None:
        self._shim.stored(command, outcome, time.monotonic())
        self._flush()

    def _store_connected(self) -> None:
        self._store_complaints.note("")
        self._shim.store_connected()

    def _store_lost(self, reason: str) -> None:
        self._store_complaints.note(reason)
        self._shim.store_lost(reason)
        self._flush()

    def _flush(self) -> None:
        out = self._shim.out
        for datagram in out.datagrams:
            try:
                self._socket.sendto(datagram, self._service)
            except OSError:
                out.counters["unsent"] += 1
        out.datagrams.clear()
        if out.commands:
            self._store.submit(self._shim.take_commands())
        if out.calls:
            for peer, (_, work) in self._callers.items():
                if peer.id in out.calls:
                    work.set()
            out.calls.clear()
        if self._shim.coherence.busy:
            self._busy.set()

    async def _resend(self) -> None:
        while True:
            await daemon.wait(self._busy, None)
            await asyncio.sleep(FIRST_RESEND / 2)
            self._shim.coherence.tick(time.monotonic())
            self._flush()

    async def _call_agent(self, peer: CachePeer, work: asyncio.Event) -> None:
        agent = rpc.Peer("Agent", peer.agent)
        complaints = daemon.Complaints(f"agent {peer.agent}")
        shim = self._shim
        try:
            while True:
                try:
                    if (sweep := shim.unswept.get(peer.id)) is not None:
                        await agent.call("sweep", shim.name)
                        shim.swept(peer.id, sweep)
                    if unwanted := list(shim.coherence.unwanted[peer.id]):
                        await agent.call("evict", unwanted)
                        shim.coherence.unwanted[peer.id].difference_update(unwanted)
                    complaints.note("")
                except (UnavailableError, RefusedError) as error:
                    complaints.note(error)
                await daemon.wait(work, RETRY_SECONDS if complaints.problem else None)
        finally:
            agent.close()
