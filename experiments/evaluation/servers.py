"""The emulated servers: each is a shim behind a rate limit, and all share one host and one store.

This is the evaluation's cost model. It goes by the datagrams alone, and knows nothing of a shim's state.
"""

from __future__ import annotations

import functools
import heapq
import itertools
import math
import socket
from collections import deque
from collections.abc import Callable, Iterable, Mapping

from distcache.core.protocol import framing
from distcache.core.protocol.coherence_protocols import CoherenceProtocol
from distcache.core.protocol.keys import server_bucket
from distcache.core.protocol.messages import AgentConfig, CacheId
from distcache.core.protocol.services import AgentService
from distcache.core.protocol.wire import Op
from distcache.experiments.evaluation.stores import Store
from distcache.experiments.evaluation.wires import SERVER, Outgoing
from distcache.servers.runner import ShimRunner
from distcache.servers.shim import Shim
from distcache.servers.stores.base import Command, Fill, StoreResult

# A server drops a request that would wait behind more than this many.
QUEUE = 32
# The bytes of a datagram that identify its request: the client and the sequence number.
_REQUEST = slice(8, 20)
_REPLY, _ACK = int(Op.REPLY), int(Op.ACK)


class EmulatedShim(ShimRunner):
    """A shim that holds its output until `Servers.flush` collects it, at the end of a tick.

    It is not a whole ShimDaemon, which keeps a task for each agent and times itself by the event loop.
    """

    def __init__(self, name: str, clock: Callable[[], float], on_change: Callable[[], None]) -> None:
        super().__init__(Shim(name), self._hold, clock)
        self.datagrams: list[bytes] = []
        self.commands: list[Command] = []
        # The caches whose agents it has to call.
        self.calls: set[CacheId] = set()
        self._on_change = on_change

    def _hold(self, datagrams: list[bytes]) -> int:
        self.datagrams += datagrams
        return 0

    def _changed(self) -> None:
        self._on_change()

    def _submit(self, batch: list[Command]) -> None:
        self.commands += batch

    def _schedule_calls(self, caches: set[CacheId]) -> None:
        self.calls |= caches


class Servers:
    """Runs the shims, and delays their datagrams as servers of a limited rate would.

    A request and a coherence packet each take one service time, and an acknowledgement none. The shim sees a
    request at once, and its reply is held until the server would have got to it. Coherence goes ahead of
    waiting requests, as part of the write that is being served. Times are in nanoseconds.

    A fill takes no time of its own, but a real store has it wait behind the requests in its queue. Here too
    its result is held until the server begins the last of them. The two-phase protocol is spared that wait,
    which would prolong the time for which its copies are invalid.
    """

    def __init__(
        self,
        config: AgentConfig,
        macs: bytes,
        rate: int,
        store: Store,
        send: Callable[[Outgoing], None],
        now: int,
        coherence: CoherenceProtocol,
    ) -> None:
        # The shims that have had an event since the last flush, that have a timer, and that have calls.
        self._changed: set[int] = set()
        self._with_timer: set[int] = set()
        self._with_calls: set[int] = set()
        self.shims = [
            EmulatedShim(server.name, self.clock, functools.partial(self._changed.add, index))
            for index, server in enumerate(config.servers)
        ]
        self.store_problem: str | None = "it is not connected yet"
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
        # When the reply to each request is due.
        self._due: dict[bytes, int] = {}
        self._fills_wait = coherence is not CoherenceProtocol.TWO_PHASE
        # When each fill's result is due, by the fill's `id`, and the results that wait for that.
        self._fills_due: dict[int, int] = {}
        self._held_fills: list[tuple[int, int, Command, StoreResult]] = []
        self._order = itertools.count()
        self._seconds = now / 1e9

    def clock(self) -> float:
        """Return the time of the event that is being handled, in seconds."""
        return self._seconds

    @property
    def idle(self) -> bool:
        """Whether no shim has anything to do before its next request."""
        return not (self._changed or self._with_timer or self._with_calls or self._held_fills)

    def receive(self, frames: Iterable[tuple[int, bytes]], now: int) -> None:
        """Queue or drop the frames of a tick, each at its own time, and move the clock on to its end."""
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
            self._seconds = when / 1e9
            self.shims[index].receive((datagram,))
        self._seconds = now / 1e9

    async def call_agents(self, agents: Mapping[CacheId, AgentService]) -> None:
        """Let each shim make the calls that it has asked for."""
        while self._with_calls:
            self._changed.add(index := self._with_calls.pop())
            shim = self.shims[index]
            caches, shim.calls = shim.calls, set()
            for cache in sorted(caches, key=lambda cache: (cache.layer, cache.node)):
                await shim.call_agent(cache, agents[cache])

    def flush(self, now: int) -> None:
        """End a tick: run the shims' timers, submit their commands, and schedule their datagrams."""
        shims = self.shims
        for index in self._with_timer:
            shims[index].tick(self._seconds)
        while self._held_fills and self._held_fills[0][0] <= now:
            self.stored([heapq.heappop(self._held_fills)[2:]])
        changed, self._with_timer = list(self._changed), set()
        # The model of the store answers at once, which changes the same shims again.
        while self._changed:
            commands: list[Command] = []
            for index in self._changed:
                shim = shims[index]
                shim.flush()
                if shim.commands:
                    if self._fills_wait and (turn := self._free_at[index] - self._service_time) > now:
                        self._fills_due |= {id(each): turn for each in shim.commands if type(each) is Fill}
                    commands += shim.commands
                    shim.commands.clear()
            self._changed.clear()
            self._store.submit(commands)
        for index in changed:
            shim = shims[index]
            for datagram in shim.datagrams:
                if datagram[1] == _REPLY:
                    due = max(now, self._due.pop(datagram[_REQUEST], now))
                else:
                    due = now
                    self._free_at[index] = max(now, self._free_at[index]) + self._service_time
                self._send((due, SERVER, self._headers(index, len(datagram)) + datagram))
            shim.datagrams.clear()
            if shim.calls:
                self._with_calls.add(index)
            if shim.wake_at < math.inf:
                self._with_timer.add(index)

    # The shared store's Listener.

    def stored(self, results: Iterable[tuple[Command, StoreResult]]) -> None:
        for result in results:
            if self._fills_due and (due := self._fills_due.pop(id(result[0]), None)) is not None:
                heapq.heappush(self._held_fills, (due, next(self._order), *result))
            else:
                self.shims[self._owners[server_bucket(result[0].digest)]].stored((result,))

    def store_connected(self) -> None:
        self.store_problem = None
        for shim in self.shims:
            shim.store_connected()

    def store_lost(self, reason: str) -> None:
        """Record the loss, which ends the experiment."""
        self.store_problem = reason
