"""The virtual servers: a Shim for each, behind a rate limit, all on one host and one store."""

from __future__ import annotations

import functools
import socket
from collections import defaultdict, deque
from collections.abc import Callable, Iterable

from distcache.core.protocol import framing
from distcache.core.protocol.keys import server_bucket
from distcache.core.protocol.messages import AgentConfig, CacheId, CachePeer, Layer, ShimConfig
from distcache.core.protocol.wire import Op
from distcache.experiments.evaluation.stores import Store
from distcache.experiments.evaluation.wires import SERVER, Outgoing
from distcache.servers.shim import Shim
from distcache.servers.stores.base import Command, StoreResult

# A server drops a request that would wait behind more than this many.
QUEUE = 32
# Of a datagram: client and sequence.
_REQUEST = slice(8, 20)
_REPLY, _ACK = int(Op.REPLY), int(Op.ACK)


class Servers:
    """A request and a coherence packet each take one service time, and an acknowledgement none.

    The shim sees a request at once, and its reply is held until the server would have got to it.
    Coherence goes ahead of waiting requests, as part of the write that is being served.
    """

    def __init__(
        self, config: AgentConfig, macs: bytes, rate: int, store: Store, send: Callable[[Outgoing], None]
    ) -> None:
        self.shims = [Shim(server.name) for server in config.servers]
        self.store_problem: str | None = "it is not connected yet"
        # Shims that have something to tell an agent.
        self.calling: set[int] = set()
        self._owners = config.server_buckets
        self._store = store
        self._send = send
        self._service_time = round(1e9 / rate)
        addresses = [socket.inet_aton(server.address) for server in config.servers]
        service = socket.inet_aton(config.service_address)
        self._indexes = {address: index for index, address in enumerate(addresses)}
        self._headers = functools.cache(
            lambda index, size: framing.headers(addresses[index], service, size, macs)
        )
        self._free_at = [0] * len(addresses)
        self._queues = [deque[int]() for _ in addresses]
        self._due: dict[bytes, int] = {}
        self._touched: set[int] = set()
        self._in_round: set[int] = set()
        self._now = 0.0

    def configure(self, config: AgentConfig, now: float) -> None:
        spines = [CachePeer(CacheId(Layer.SPINE, node), "") for node in sorted(set(config.spine_buckets))]
        owned = defaultdict(list)
        for bucket, index in enumerate(config.server_buckets):
            owned[index].append(bucket)
        for index, (shim, server) in enumerate(zip(self.shims, config.servers, strict=True)):
            caches = [CachePeer(CacheId(Layer.LEAF, server.leaf), ""), *spines]
            shim.configure(ShimConfig(config.epoch, server.name, server.leaf, caches, owned[index]), now)
        self._touched.update(range(len(self.shims)))

    @property
    def idle(self) -> bool:
        """No shim has anything to do before its next request."""
        return not (self._touched or self._in_round or self.calling)

    def touch(self, index: int) -> Shim:
        """The shim, for a call whose outcome the next `flush` is to carry."""
        self._touched.add(index)
        return self.shims[index]

    def receive(self, frames: Iterable[tuple[int, bytes]]) -> None:
        free_at, service_time = self._free_at, self._service_time
        for when, frame in frames:
            if (index := self._indexes.get(frame[framing.DESTINATION])) is None:
                continue
            datagram = frame[framing.HEADER_BYTES :]
            if datagram[1] != _ACK:
                queue = self._queues[index]
                while queue and queue[0] <= when:
                    queue.popleft()
                if len(queue) > QUEUE:
                    continue
                free_at[index] = self._due[datagram[_REQUEST]] = max(when, free_at[index]) + service_time
                queue.append(free_at[index])
            self.shims[index].receive(datagram, when / 1e9)
            self._touched.add(index)

    def flush(self, now: int) -> None:
        self._now = now / 1e9
        for index in self._in_round:
            self.touch(index).tick(self._now)
        shims, commands = self.shims, []
        for index in self._touched:
            commands += shims[index].take_commands(self._now)
        self._store.submit(commands)
        touched, self._touched, self._in_round = self._touched, set(), set()
        for index in touched:
            out = shims[index].out
            for datagram in out.datagrams:
                if datagram[1] == _REPLY:
                    due = self._due.pop(datagram[_REQUEST], now)
                else:
                    due = now
                    self._free_at[index] = max(now, self._free_at[index]) + self._service_time
                self._send((due, SERVER, self._headers(index, len(datagram)) + datagram))
            out.datagrams.clear()
            if out.calls:
                self.calling.add(index)
            if shims[index].coherence.busy:
                self._in_round.add(index)

    def stored(self, results: Iterable[tuple[Command, StoreResult]]) -> None:
        for command, outcome in results:
            self.touch(self._owners[server_bucket(command.digest)]).stored(command, outcome, self._now)

    def store_connected(self) -> None:
        self.store_problem = None
        for shim in self.shims:
            shim.store_connected()

    def store_lost(self, reason: str) -> None:
        self.store_problem = reason
