"""Finds out where a cable that loses the probes really leads.

A shim sends a burst into the cable, and the agents' port counters show where it comes out. Only the ports of
failing cables are looked at, since they carry little else.
"""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Iterator
from typing import NamedTuple

from distcache.control.link_monitor import LinkMonitor, Way
from distcache.control.probing import path_of
from distcache.control.state import State
from distcache.core.errors import DistCacheError
from distcache.core.protocol.link_probes import BURST_BYTES
from distcache.core.protocol.messages import Concern, ConcernKind
from distcache.core.protocol.services import AGENT, SHIM
from distcache.core.runtime import daemon, rpc
from distcache.core.topology import Cable

ROUND_SECONDS = 0.5
# How long a burst has to arrive. A port's usual traffic is measured for as long before it.
ARRIVAL_SECONDS = 0.05
# A port has received the burst if it has this fraction of it on top of its usual traffic.
LEAST_ARRIVED = 0.7
TIMEOUT = 1.0
# The most cables that one round traces. A later round goes on with the others.
MAX_TRACED = 8


class End(NamedTuple):
    """A port of a switch."""

    switch: str
    port: str

    def __str__(self) -> str:
        return f"port {self.port} of {self.switch}"


class Trace(NamedTuple):
    """A burst that goes out of one end of a cable, and should come out of the other."""

    way: Way
    # The node at the near end, and that end in words.
    node: str
    start: str
    expected: End
    # The ports at which it may come out.
    candidates: frozenset[End]


def traces(monitor: LinkMonitor) -> Iterator[Trace]:
    """Yield a trace for each cable that may be to blame for lost probes."""
    state, unreachable = monitor.state, set(monitor.unreachable)
    layout = state.topology
    servers = [server for server in layout.live_servers if server.name in unreachable]
    leaves = unreachable | {server.leaf for server in servers if not monitor.has_lead(server.leaf)}
    dropping = set(monitor.dropping)
    cables = [c for c in layout.cables if c.leaf in leaves or (c.leaf, c.spine) in dropping]
    # A tunnel cannot be miscabled: it leads to its peer's identity or nowhere.
    if layout.tunnels or not (servers or cables):
        return
    host_ends = frozenset(End(host.leaf, host.port) for host in (*servers, *layout.clients))
    cable_ends = frozenset(end for cable in cables for end in _ends(cable))
    for server in servers:
        for way in monitor.ways(server)[:1]:
            yield Trace(way, server.name, server.name, End(server.leaf, server.port), host_ends)
    for cable in cables:
        if cable.leaf in state.leaves:
            # The rack's own shim sends the burst up, and it ends at the first switch that it reaches.
            (near, far), candidates = _ends(cable), cable_ends
        else:
            # The spine sends the burst down, and a leaf sends it on to some spine, whose port must not count.
            far, near = _ends(cable)
            candidates = frozenset(end for end in cable_ends if end.switch not in state.spines)
        if (crossing := monitor.way_over((cable.leaf, cable.spine))) is not None:
            yield Trace(crossing, near.switch, str(near), far, candidates)


def _ends(cable: Cable) -> tuple[End, End]:
    return End(cable.leaf, cable.port), End(cable.spine, cable.spine_port)


class CableTracing:
    """Traces the suspect cables again and again, and gives the monitor a concern for each miscabled one."""

    def __init__(self, monitor: LinkMonitor, network: rpc.Network) -> None:
        self._monitor = monitor
        self._network = network
        # Where each cable's last burst came out, and when, by the cable's near end.
        self._found: dict[str, tuple[End | None, float]] = {}

    async def run(self) -> None:
        while True:
            await asyncio.sleep(ROUND_SECONDS)
            state, miscabled = self._monitor.state, self._monitor.miscabled
            due = {trace.start: trace for trace in traces(self._monitor)}
            self._found = {start: found for start, found in self._found.items() if start in due}
            for start in set(miscabled).difference(due):
                del miscabled[start]
            for start in sorted(due, key=lambda start: self._found.get(start, (None, 0))[1])[:MAX_TRACED]:
                trace, end = due[start], await self._trace(state, due[start])
                # Other traffic can pass for a burst, but hardly twice.
                if end and end != trace.expected and end == self._found.get(start, (None, 0))[0]:
                    text = f"{start} is cabled to {end}, and should be to {trace.expected}"
                    miscabled[start] = Concern(ConcernKind.MISCABLED, [trace.node, end.switch], text)
                elif end is not None:
                    miscabled.pop(start, None)
                self._found[start] = end, daemon.now()

    async def _trace(self, state: State, trace: Trace) -> End | None:
        """Return the port at which the burst comes out, or None unless there is exactly one."""
        server = next(host for host in state.topology.servers if host.name == trace.way.server)
        first, began = await self._received(state, trace.candidates), daemon.now()
        await asyncio.sleep(ARRIVAL_SECONDS)
        before, sent = await self._received(state, trace.candidates), daemon.now()
        try:
            await rpc.stub(self._network, SHIM, server.shim, TIMEOUT).send_burst(
                path_of(state, server, trace.way)
            )
        except DistCacheError:
            return None
        await asyncio.sleep(ARRIVAL_SECONDS)
        after = await self._received(state, trace.candidates)
        longer = (daemon.now() - sent) / (sent - began)
        arrived = [
            end
            for end in first.keys() & before.keys() & after.keys()
            if after[end] - before[end] - longer * (before[end] - first[end]) > LEAST_ARRIVED * BURST_BYTES
        ]
        return arrived[0] if len(arrived) == 1 else None

    async def _received(self, state: State, ends: Collection[End]) -> dict[End, int]:
        """Return the bytes that these ports have received, as far as their agents answer."""
        names = {end.switch for end in ends}
        switches = [switch for switch in state.topology.switches if switch.name in names]
        answers = await rpc.gather_or_none(
            rpc.stub(self._network, AGENT, switch.agent, TIMEOUT).received_bytes() for switch in switches
        )
        counts = {
            End(switch.name, port): count
            for switch, answer in zip(switches, answers, strict=True)
            for port, count in (answer or {}).items()
        }
        return {end: count for end, count in counts.items() if end in ends}
