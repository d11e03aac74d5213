"""Sends and receives the suite's frames on network interfaces, through PTF's data plane."""

from __future__ import annotations

import contextlib
import socket
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Protocol

from distcache.core.errors import SetupError
from distcache.verify.packets.framework import dataplane, netutils
from distcache.verify.packets.wiring import MAC_PREFIX

_DEVICE = 0
_CONFIG = {"platform": "eth", "qlen": 4096, "socket_recv_size": 16384}
_PREFIX = bytes.fromhex(MAC_PREFIX.replace(":", ""))


class Cables(Protocol):
    """The suite's ends of the cables, by the switch's dev_port."""

    def send(self, port: int, frame: bytes) -> None: ...

    def receive(self, timeout: float) -> tuple[int, bytes] | None:
        """Return the dev_port and the bytes of the oldest frame that has left the switch, if any."""


class _Interfaces:
    def __init__(self, plane: dataplane.DataPlane, names: Mapping[int, str]) -> None:
        self._plane = plane
        self._names = names

    def send(self, port: int, frame: bytes) -> None:
        try:
            self._plane.send(_DEVICE, port, frame)
        except OSError as error:
            raise SetupError(f"cannot send on {self._names[port]}: {error.strerror}") from None

    def receive(self, timeout: float) -> tuple[int, bytes] | None:
        # Skip the frames that the kernel itself sends on an interface, such as IPv6 solicitations.
        found = self._plane.poll(
            _DEVICE, timeout=timeout, filters=[lambda frame: frame[6:].startswith(_PREFIX)]
        )
        return None if found.packet is None else (found.port, found.packet)


@contextlib.contextmanager
def plug(interfaces: Mapping[int, str], capture: Path | None) -> Iterator[Cables]:
    """Open the interfaces, and write every frame to the file `capture` if one is given."""
    for name in interfaces.values():
        _check(name)
    with contextlib.ExitStack() as stack:
        plane = dataplane.DataPlane(_CONFIG)
        stack.callback(plane.kill)
        if capture is not None:
            plane.start_pcap(str(capture))
            stack.callback(plane.stop_pcap)
        for port, name in interfaces.items():
            if not _is_promiscuous(name):
                stack.callback(_end_promiscuity, name)
            plane.port_add(name, _DEVICE, port)
        yield _Interfaces(plane, interfaces)


def _is_promiscuous(name: str) -> bool:
    (flags,) = struct.unpack_from("16xH", netutils.get_if(name, netutils.SIOCGIFFLAGS))
    return bool(flags & netutils.IFF_PROMISC)


def _end_promiscuity(name: str) -> None:
    """Turn promiscuous mode off, which PTF would leave on. The interface may be gone by now."""
    with contextlib.suppress(OSError), socket.socket() as handle:
        netutils.set_promisc(handle, name, 0)


def _check(name: str) -> None:
    """Raise SetupError for an unusable interface. PTF would fail on its own thread, unseen."""
    try:
        socket.if_nametoindex(name)
    except (OSError, ValueError):
        raise SetupError(f"there is no network interface named {name!r}") from None
    try:
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as probe:
            probe.bind((name, dataplane.DataPlanePortLinux.ETH_P_ALL))
            down = probe.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
    except PermissionError:
        raise SetupError("the packet suite sends raw frames, and so needs root") from None
    if down:
        raise SetupError(f"the interface {name} is down; run `ip link set {name} up`")
