"""Builds the frames that the suite sends, and parses those that come back."""

from __future__ import annotations

import socket
import struct
from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Any

from distcache.core.protocol import wire
from distcache.verify.packets.case import FailedError, expect
from distcache.verify.packets.framework import packet
from distcache.verify.packets.wiring import SWITCH_MAC, Peer

ETHERNET_BYTES = 14
SHORTEST_FRAME = 60
TTL = 64
# Hosts treat the fabric area as opaque, so core/protocol/wire.py does not spell it out.
_HEADER = struct.Struct("!BBBBHHQI16s4sHBBBB2xII")
_ENVELOPE_FIELDS = 7


@dataclass(frozen=True)
class Datagram:
    """A frame of our protocol, field by field."""

    src_mac: str
    dst_mac: str
    src: str
    dst: str
    ttl: int
    src_port: int
    dst_port: int

    version: int
    op: int
    status: int
    copy: int
    key_length: int
    value_length: int
    client: int
    sequence: int
    digest: bytes
    origin_address: str
    origin_port: int
    leaf: int
    spine: int
    via: int
    hint: int
    leaf_load: int
    via_load: int
    body: bytes

    @classmethod
    def sent_by(cls, peer: Peer, dst: str, payload: bytes, src_port: int = wire.SERVICE_PORT) -> Datagram:
        return cls(
            peer.mac, SWITCH_MAC, peer.address, dst, TTL, src_port, wire.SERVICE_PORT, *_unpack(payload)
        )

    @classmethod
    def parse(cls, frame: bytes) -> Datagram:
        """Parse a frame, and fail the case unless a host's kernel would accept it."""
        ether = packet.Ether(frame)
        if packet.UDP not in ether:
            raise FailedError(f"expected UDP, found {describe(frame)}")
        ip, udp = ether[packet.IP], ether[packet.UDP]
        header = frame[ETHERNET_BYTES : ETHERNET_BYTES + 20]
        expect("the sum of the IPv4 header", sum(struct.unpack("!10H", header)) % 0xFFFF, 0)
        expect("the IPv4 length", ip.len, len(frame) - ETHERNET_BYTES)
        expect("the UDP length", udp.len, ip.len - len(header))
        expect("the UDP checksum, which a switch cannot compute", udp.chksum, 0)
        payload = frame[len(frame) - udp.len + 8 :]
        if len(payload) < _HEADER.size:
            raise FailedError(f"expected a DistCache header, found {describe(frame)}")
        return cls(ether.src, ether.dst, ip.src, ip.dst, ip.ttl, udp.sport, udp.dport, *_unpack(payload))

    @property
    def payload(self) -> bytes:
        *header, body = (getattr(self, field.name) for field in fields(self)[_ENVELOPE_FIELDS:])
        packed = (socket.inet_aton(item) if isinstance(item, str) else item for item in header)
        return _HEADER.pack(*packed) + bytes(body)

    def layers(self) -> Any:
        """Return it as a PTF packet, which a case may corrupt. PTF fills in lengths and checksums."""
        return (
            packet.Ether(src=self.src_mac, dst=self.dst_mac)
            / packet.IP(src=self.src, dst=self.dst, ttl=self.ttl)
            / packet.UDP(sport=self.src_port, dport=self.dst_port)
            / self.payload
        )

    def __bytes__(self) -> bytes:
        return bytes(self.layers())

    def routed(self, to: Peer) -> Datagram:
        """Return the datagram as it leaves a router for that peer."""
        return replace(self, src_mac=SWITCH_MAC, dst_mac=to.mac, ttl=self.ttl - 1)

    def expect(self, what: str, wanted: Datagram, ignoring: Collection[str] = ()) -> None:
        names = [field.name for field in fields(self) if field.name not in ignoring]
        if wrong := [name for name in names if getattr(self, name) != getattr(wanted, name)]:
            differences = (
                f"{name} is {getattr(self, name)!r}, not {getattr(wanted, name)!r}" for name in wrong
            )
            raise FailedError(f"{what}: {'; '.join(differences)}")


def plain(sender: Peer, dst: str, transport: Any, **ip: Any) -> Any:
    """Return an IPv4 packet that is not of our protocol."""
    header = packet.IP(**{"src": sender.address, "dst": dst, "ttl": TTL, **ip})
    return packet.Ether(src=sender.mac, dst=SWITCH_MAC) / header / transport


def routed(sent: Any, to: Peer) -> bytes:
    """Return a `plain` packet as it leaves a router for that peer."""
    onward = sent.copy()
    onward.src, onward.dst = SWITCH_MAC, to.mac
    onward[packet.IP].ttl -= 1
    return bytes(onward)


def describe(frame: bytes) -> str:
    return f"{packet.Ether(frame).summary()} ({frame.hex()})"


def _unpack(payload: bytes) -> list[Any]:
    header = list(_HEADER.unpack_from(payload))
    header[9] = socket.inet_ntoa(header[9])
    return [*header, payload[_HEADER.size :]]
