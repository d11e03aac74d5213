"""Stops a packet halfway through a switch's pipes, so that a case can see what it has done so far."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

from distcache.core.protocol.messages import Role
from distcache.tofino.driver import Entry, Op, Update
from distcache.verify.packets.frames import Datagram
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.wiring import Peer

_PORT_METADATA = "pipe.IngressParser.$PORT_METADATA"


def recirculation_ports(rig: Rig) -> list[Entry]:
    """Return the metadata of the ports through which a packet gets from pipe to pipe."""
    return [entry for entry in rig.driver.read(_PORT_METADATA) if entry.data["role"] == Role.RECIRCULATION]


@contextlib.contextmanager
def closed(rig: Rig, port: Entry) -> Iterator[None]:
    """Take a port's role away for a while, so that the switch drops its packets as forbidden."""
    rig.driver.write([Update(Op.MODIFY, _PORT_METADATA, replace(port, data={**port.data, "role": 0}))])
    try:
        yield
    finally:
        rig.driver.write([Update(Op.MODIFY, _PORT_METADATA, port)])


def count_recirculated(rig: Rig, peer: Peer, packets: Sequence[Datagram]) -> int:
    """Send the packets with all recirculation ports closed, and return how many are lost at one."""
    with contextlib.ExitStack() as stack:
        for port in recirculation_ports(rig):
            stack.enter_context(closed(rig, port))
        return sum(rig.is_dropped(peer, packet, "forbidden") for packet in packets)
