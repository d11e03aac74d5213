"""Wraps datagrams in Ethernet frames, for emulated hosts that reach their switch without a kernel."""

from __future__ import annotations

import struct

from distcache.core.protocol.wire import SERVICE_PORT

_HEADERS = struct.Struct("!12sH BxH4xBBH4s4s HHH2x")
HEADER_BYTES = _HEADERS.size
_IPV4 = slice(14, 34)
_UDP_LENGTH = slice(38, 40)
DESTINATION = slice(30, 34)


def headers(source: bytes, destination: bytes, size: int, macs: bytes = bytes(12)) -> bytes:
    """Return the Ethernet, IPv4 and UDP headers for `size` bytes. Both ports are the service's."""

    def packed(checksum: int) -> bytes:
        return _HEADERS.pack(
            macs,
            0x0800,
            0x45,
            28 + size,
            64,
            17,
            checksum,
            source,
            destination,
            SERVICE_PORT,
            SERVICE_PORT,
            8 + size,
        )

    return packed(-int.from_bytes(packed(0)[_IPV4], "big") % 0xFFFF)


def datagram(frame: bytes) -> bytes:
    """Return the UDP payload of a frame, without any padding behind it."""
    return frame[HEADER_BYTES : _IPV4.stop + int.from_bytes(frame[_UDP_LENGTH], "big")]
