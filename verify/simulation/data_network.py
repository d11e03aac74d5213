"""The data plane: software switches, and cables that may lose, repeat or delay each frame."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from distcache.core.protocol import framing, link_probes, wire
from distcache.core.topology import Cable, Host, Topology
from distcache.tofino.soft import Fabric, Program
from distcache.tofino.software_fabric import device_port
from distcache.verify.simulation.loop import Loop, resolve
from distcache.verify.simulation.network_faults import NetworkFaults

End = tuple[str, int]


class Departure(NamedTuple):
    """A datagram that is about to be put on a cable."""

    op: int
    # Whether a host sends it, and not a switch.
    is_from_host: bool
    # Puts it on the cable.
    send: Callable[[], None]


class DataNetwork:
    """Carries datagrams between hosts, one cable and one switch at a time."""

    def __init__(
        self, loop: Loop, network_faults: NetworkFaults, fabric: Fabric, program: Callable[[str], Program]
    ) -> None:
        self.switches = fabric.switches
        # By the host's name: what takes the datagrams that reach it.
        self.receivers: dict[str, Callable[[bytes], None]] = {}
        # If it is set, it is asked at each cable, so that a story can hold datagrams back, except probes.
        self.lets_pass: Callable[[Departure], bool] | None = None
        self._loop = loop
        self._network_faults = network_faults
        self._fabric = fabric
        self._program = program
        self._clock = 0
        self._service = b""
        self._far: dict[End, End | str] = {}
        self._hosts: dict[str, tuple[End, bytes]] = {}
        self._cables: dict[Cable, tuple[End, End]] = {}
        self._pulled: list[Cable] = []
        # The ports whose frames are lost although their link is up, once for each fault.
        self._muted: list[End] = []
        # For a port with another's cable: the port that this cable belongs in.
        self._swaps: dict[End, End] = {}
        self._listeners: dict[str, tuple[int, asyncio.Future[None]]] = {}

    def build(self, topology: Topology) -> None:
        """Add the switches, cables and hosts that are missing."""
        self._service = socket.inet_aton(topology.service)
        for switch in topology.switches:
            if switch.name not in self.switches:
                self._fabric.add_switch(switch.name, self._program(switch.program), pipes=2)
        for cable in topology.cables:
            near, far = self._cables[cable] = (
                self._end(cable.leaf, cable.port),
                self._end(cable.spine, cable.spine_port),
            )
            self._far |= {near: far, far: near}
        for host in topology.servers + topology.clients:
            self._hosts[host.name] = (self._end(host.leaf, host.port), socket.inet_aton(host.address))
            self._far[self._hosts[host.name][0]] = host.name
        self._update_links()

    def set_power(self, name: str, on: bool) -> None:
        if not on:
            self.switches[name].fail()
            self._wake(name)
        elif self.switches[name].failed:
            self.switches[name].restart()
        self._update_links()

    def set_cable(self, cable: Cable, plugged: bool) -> None:
        self._pulled = [other for other in self._pulled if other != cable] + [cable] * (not plugged)
        self._update_links()

    def set_dropping(self, cable: Cable, sender: str, drops: bool) -> None:
        """Have a cable lose all that its leaf or its spine sends, or end that."""
        end = self._cables[cable][sender == cable.spine]
        self._muted.append(end) if drops else self._muted.remove(end)

    def swap(self, switch: str, port: str, other_port: str) -> None:
        """Swap the cables in two ports of a switch."""
        one, other = self._end(switch, port), self._end(switch, other_port)
        self._swaps = {**self._swaps, one: self._swaps.get(other, other), other: self._swaps.get(one, one)}

    def next_digest(self, name: str) -> asyncio.Future[None]:
        """Return a future that is done when the switch has sent a digest or has failed."""
        self._listeners[name] = (self.switches[name].counters().digests, self._loop.create_future())
        return self._listeners[name][1]

    def send(self, host: Host, datagram: bytes) -> None:
        """Send a datagram from a host to the service address."""
        end, source = self._hosts[host.name]
        self._depart(end, framing.headers(source, self._service, len(datagram)) + datagram, is_from_host=True)

    def advance_clock(self) -> None:
        """Bring the switches' clock to within a millisecond of the loop's."""
        if (step := int(self._loop.now * 1e9) - self._clock) > 1_000_000:
            self._fabric.advance(step)
            self._clock += step

    def _far_end(self, end: End, frame: bytes) -> End | str | None:
        """Return the port or the host that a frame from this port goes to, or None if it is lost."""
        return None if end in self._muted else self._far[self._swaps.get(end, end)]

    def _end(self, switch: str, port: str) -> End:
        return switch, device_port(self.switches[switch], port)

    def _update_links(self) -> None:
        for cable, ends in self._cables.items():
            is_up = cable not in self._pulled and not any(self.switches[name].failed for name, _ in ends)
            for name, port in ends:
                self.switches[name].set_link(port, is_up)

    def _depart(self, to: End | str, frame: bytes, is_from_host: bool = False) -> None:
        is_probe = self.lets_pass is not None and link_probes.is_probe(wire.decode(framing.datagram(frame)))
        if (
            self.lets_pass is None
            or is_probe
            or self.lets_pass(
                Departure(frame[framing.HEADER_BYTES + 1], is_from_host, partial(self._carry, to, frame))
            )
        ):
            self._carry(to, frame)

    def _carry(self, to: End | str, frame: bytes) -> None:
        for delay in self._network_faults.delays():
            self._loop.outside(delay, self._arrive, to, frame)

    def _arrive(self, at: End | str, frame: bytes) -> None:
        if isinstance(at, str):
            if at in self.receivers and frame[framing.DESTINATION] == self._hosts[at][1]:
                self.receivers[at](framing.datagram(frame))
            return
        name, port = next((port for port, proper in self._swaps.items() if proper == at), at)
        self.advance_clock()
        switch = self.switches[name]
        switch.inject(port, frame)
        for emitted in self._fabric.collect():
            if (far := self._far_end((emitted.switch, emitted.port), emitted.frame)) is not None:
                self._depart(far, emitted.frame)
        listener = self._listeners.get(name) if frame[framing.HEADER_BYTES + 1] == wire.Op.GET else None
        if listener is not None and switch.counters().digests != listener[0]:
            self._wake(name)

    def _wake(self, name: str) -> None:
        if name in self._listeners:
            resolve(self._listeners.pop(name)[1], None)
