"""Opens the UDP and raw sockets behind a software switch's ports."""

from __future__ import annotations

import contextlib
import errno
import ipaddress
import socket
import struct
import sys

from distcache.core.errors import SetupError
from distcache.tofino.soft.errors import BadArgumentError

Address = tuple[str, int]

_BUFFER_BYTES = 4 << 20

# Linux's own options, which the socket module does not name.
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, _PACKET_MR_PROMISC, _PACKET_VNET_HDR = 263, 1, 1, 15
_PACKET_DROP_MEMBERSHIP = 2
_ETH_P_ALL = 3


def ipv4(address: str) -> int:
    try:
        return int(ipaddress.IPv4Address(address))
    except ValueError:
        raise BadArgumentError(f"{address!r} is not an IPv4 address") from None


def udp_port(port: int, lowest: int = 1) -> int:
    if not lowest <= port <= 0xFFFF:
        raise BadArgumentError(f"{port} is not a UDP port")
    return port


def open_udp(bind: Address) -> socket.socket:
    host, port = bind[0], udp_port(bind[1], lowest=0)
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.bind((host, port))
    except OSError as error:
        sock.close()
        if error.errno == errno.EADDRINUSE:
            raise SetupError(
                f"UDP port {host}:{port} is in use. Stop what holds it, or choose another."
            ) from error
        raise SetupError(f"cannot listen on UDP {host}:{port}: {error.strerror}") from error
    return _prepared(sock)


def open_raw(ifname: str) -> socket.socket:
    if sys.platform != "linux":
        raise SetupError(f"cannot attach {ifname}: interface ports need Linux")
    promiscuous = _promiscuous(ifname)
    try:
        with contextlib.ExitStack() as undo:
            # Protocol 0 hears nothing, so no frame of another interface gets in before the bind.
            sock = undo.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
            sock.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
            sock.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, promiscuous)
            sock.bind((ifname, _ETH_P_ALL))
            undo.pop_all()
    except PermissionError as error:
        raise SetupError(f"cannot attach {ifname}: interface ports need root, or CAP_NET_RAW") from error
    except OSError as error:
        raise SetupError(f"cannot attach {ifname}: {error.strerror}") from error
    return _prepared(sock)


def move_raw(sock: socket.socket, ifname: str) -> None:
    """Bind a socket of `open_raw` to another interface."""
    promiscuous = _promiscuous(ifname)
    # The earlier interface may be gone.
    with contextlib.suppress(OSError, SetupError):
        sock.setsockopt(_SOL_PACKET, _PACKET_DROP_MEMBERSHIP, _promiscuous(sock.getsockname()[0]))
    try:
        sock.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, promiscuous)
        sock.bind((ifname, _ETH_P_ALL))
    except OSError as error:
        raise SetupError(f"cannot attach {ifname}: {error.strerror}") from error


def _promiscuous(ifname: str) -> bytes:
    """Return the membership by which a packet socket gets all of the interface's frames."""
    try:
        return struct.pack("iHH8x", socket.if_nametoindex(ifname), _PACKET_MR_PROMISC, 0)
    except OSError:
        raise SetupError(f"there is no network interface named {ifname}") from None


def _prepared(sock: socket.socket) -> socket.socket:
    """Make a socket non-blocking, with the largest buffers that this user may have."""
    sock.setblocking(False)
    options = [socket.SO_RCVBUF, socket.SO_SNDBUF]
    if sys.platform == "linux":
        options += [_SO_RCVBUFFORCE, _SO_SNDBUFFORCE]
    for option in options:
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)
    return sock
