"""Has every shim send link probes, and passes the results to the link monitor."""

from __future__ import annotations

import asyncio
import functools
from collections.abc import Callable

from distcache.control.link_monitor import LinkMonitor, Way
from distcache.control.state import State
from distcache.control.turns import until_turn
from distcache.core.errors import DistCacheError
from distcache.core.protocol.messages import ProbePath
from distcache.core.protocol.services import SHIM
from distcache.core.runtime import daemon, rpc
from distcache.core.topology import Host

# The pause between the calls to one server of each rack, and the least for each of the others. In a large
# rack the others take turns at that one's pace. Both pauses double while the cluster is idle.
LEAD_SECONDS = 0.25
OTHERS_SECONDS = 2.0
# While it is open whether a way works.
UNDECIDED_SECONDS = 0.01
TIMEOUT = 2.0

# The codec encodes a path that it has seen before at once.
_path = functools.lru_cache(maxsize=4096)(ProbePath)


class Probing:
    """Runs a task for each server. `changed` is called when the probes call for a decision."""

    def __init__(
        self,
        monitor: LinkMonitor,
        network: rpc.Network,
        tasks: daemon.Tasks,
        clock: Callable[[], float],
        changed: Callable[[], None],
    ) -> None:
        self.is_idle = False
        self._monitor = monitor
        self._network = network
        self._tasks = tasks
        self._clock = clock
        self._changed = changed
        # The servers of each rack.
        self._racks: dict[str, list[str]] = {}
        self._running: dict[Host, tuple[asyncio.Task[None], asyncio.Event]] = {}

    def follow(self, state: State) -> None:
        """Take a new epoch, and start and end the tasks of the servers that have come and gone."""
        before = self._monitor.state
        self._monitor.follow(state)
        if self._running and before.topology == state.topology:
            return
        servers = dict.fromkeys(state.topology.live_servers)
        self._racks = {}
        for server in servers:
            self._racks.setdefault(server.leaf, []).append(server.name)
        for server in [server for server in self._running if server not in servers]:
            self._running.pop(server)[0].cancel()
        for server in servers:
            if server not in self._running:
                due = asyncio.Event()
                self._running[server] = (
                    self._tasks.spawn(f"probes of {server.name}", self._run(server, due)),
                    due,
                )
            self._running[server][1].set()

    async def _run(self, server: Host, due: asyncio.Event) -> None:
        monitor = self._monitor
        with rpc.Connection(self._network, SHIM, str(server.shim)) as connection:
            while True:
                state, counts, is_answered = monitor.state, [], False
                if ways := monitor.ways(server):
                    try:
                        counts = await connection.stub(TIMEOUT).probe(
                            [path_of(state, server, w) for w in ways]
                        )
                        is_answered = True
                    except DistCacheError:
                        # The health check says what is wrong with the shim.
                        pass
                # A shim whose socket has overflowed gives no counts, which leaves everything as it is.
                if (len(counts) == len(ways) or not is_answered) and state.topology is monitor.state.topology:
                    monitor.record(server, dict(zip(ways, counts, strict=False)), self._clock())
                if not all(counts):
                    self._changed()
                if counts and monitor.is_undecided(server):
                    pause = UNDECIDED_SECONDS
                elif monitor.is_lead(server) or not counts:
                    pause = until_turn(LEAD_SECONDS * (1 + self.is_idle), 0.0)
                else:
                    pause = self._pause_of_other(server)
                await daemon.wait(due, pause)

    def _pause_of_other(self, server: Host) -> float:
        rack = self._racks[server.leaf]
        if (period := LEAD_SECONDS * len(rack)) <= OTHERS_SECONDS:
            return OTHERS_SECONDS * (1 + self.is_idle)
        return until_turn(period * (1 + self.is_idle), rack.index(server.name) / len(rack))


def path_of(state: State, server: Host, way: Way) -> ProbePath:
    """Return a way as its shim needs to know it."""
    node = state.spines[way.spine].node
    if way.leaf == server.leaf:
        return _path(node)
    return _path(node, next(client.address for client in state.topology.clients if client.leaf == way.leaf))
