"""Cases for other IPv4 traffic, which a switch routes and otherwise leaves alone."""

from __future__ import annotations

import itertools
from typing import Any

from distcache.core.protocol.wire import SERVICE_PORT
from distcache.p4_16 import PROGRAMS
from distcache.verify.packets.case import case
from distcache.verify.packets.frames import plain
from distcache.verify.packets.framework import packet
from distcache.verify.packets.rig import Rig

# It would pass for a read, if the parser looked.
_PAYLOAD = b"\x01\x01" + bytes(range(100))


def _udp(**fields: int) -> Any:
    return packet.UDP(**{"sport": 1000, "dport": 2000, **fields})


def _expect_routed(rig: Rig, what: str, transport: Any, **ip: Any) -> None:
    sender, receiver = rig.wiring.peers[:2]
    rig.expect_routed(what, sender, plain(sender, receiver.address, transport, **ip), receiver)


@case(PROGRAMS)
def between_all_ports(rig: Rig) -> None:
    for sender, receiver in itertools.permutations(rig.wiring.peers, 2):
        sent = plain(sender, receiver.address, _udp() / _PAYLOAD)
        rig.expect_routed(f"UDP from dev_port {sender.port} to {receiver.port}", sender, sent, receiver)


@case(PROGRAMS)
def other_protocols(rig: Rig) -> None:
    _expect_routed(rig, "a ping", packet.ICMP() / _PAYLOAD, tos=0xB8, flags="DF")
    _expect_routed(rig, "TCP to our port number", packet.TCP(sport=1000, dport=SERVICE_PORT) / _PAYLOAD)
    _expect_routed(rig, "UDP from our port number", _udp(sport=SERVICE_PORT) / _PAYLOAD)
    _expect_routed(rig, "a packet of 1,500 bytes", _udp() / bytes(1472))


@case(PROGRAMS)
def fragments(rig: Rig) -> None:
    _expect_routed(rig, "a first fragment", _udp() / _PAYLOAD[:96], flags="MF")
    _expect_routed(rig, "a later fragment that looks like ours", _udp(dport=SERVICE_PORT) / _PAYLOAD, frag=13)


@case(PROGRAMS)
def checksums(rig: Rig) -> None:
    _expect_routed(rig, "UDP with no checksum", _udp(chksum=0) / _PAYLOAD)
    _expect_routed(rig, "UDP with a wrong checksum", _udp(chksum=0xBAD) / _PAYLOAD)
    sender, receiver = rig.wiring.peers[:2]
    # The identification that brings the header's checksum to zero. Around it, the sum carries.
    edge = packet.Ether(bytes(plain(sender, receiver.address, _udp() / _PAYLOAD, id=0)))[packet.IP].chksum
    for offset in (-1, 0, 1, 0xFF, 0x100, 0x101):
        identification = (edge + offset) % 0x10000
        _expect_routed(rig, f"identification {identification}", _udp() / _PAYLOAD, id=identification)
    corrupted = plain(sender, receiver.address, _udp() / _PAYLOAD, id=0, chksum=edge ^ 0x10)
    rig.expect_dropped("a wrong IPv4 checksum", sender, corrupted, "malformed")


@case(PROGRAMS)
def time_to_live(rig: Rig) -> None:
    for ttl in (2, 255):
        _expect_routed(rig, f"TTL {ttl}", _udp() / _PAYLOAD, ttl=ttl)
    sender, receiver = rig.wiring.peers[:2]
    for ttl in (0, 1):
        sent = plain(sender, receiver.address, _udp() / _PAYLOAD, ttl=ttl)
        rig.expect_dropped(f"TTL {ttl}", sender, sent, "expired")


@case(PROGRAMS)
def no_route(rig: Rig) -> None:
    sender = rig.wiring.peers[0]
    rig.expect_dropped("an unknown host", sender, plain(sender, "192.0.2.254", _udp() / _PAYLOAD), "no_route")


@case(PROGRAMS)
def runt_frames(rig: Rig) -> None:
    """A network card pads these to 60 bytes and a veth does not. Both must come to the same."""
    _expect_routed(rig, "a ping of 42 bytes", packet.ICMP())
    _expect_routed(rig, "an empty UDP datagram", _udp())
    sender, receiver = rig.wiring.peers[:2]
    ours = bytes(plain(sender, receiver.address, _udp(dport=SERVICE_PORT) / _PAYLOAD))
    for length in (15, 24, 38, 42, 50):
        rig.expect_dropped(f"a frame cut to {length} bytes", sender, ours[:length], "malformed")
        rig.expect_dropped(f"{length} bytes and padding", sender, ours[:length].ljust(60, b"\0"), "malformed")
