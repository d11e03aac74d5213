"""Carries frames between the two hosts and the leaf switch, and keeps their clock, in nanoseconds."""

from __future__ import annotations

import asyncio
import socket
import struct
import time
from contextlib import suppress
from typing import Protocol

from distcache.core.protocol.wire import SERVICE_PORT
from distcache.tofino.soft import Fabric, Switch, sockets
from distcache.tofino.soft.ports import MAX_FRAME

CLIENT, SERVER = 0, 1
# When it is due, from which host, and the frame.
Outgoing = tuple[int, int, bytes]
# For each host, the frames that it has received and when.
Received = tuple[list[tuple[int, bytes]], list[tuple[int, bytes]]]

# sockets.open_raw puts a virtio header before each frame.
_VIRTIO = bytes(10)
_OURS = (b"\x08\x00", 17, SERVICE_PORT.to_bytes(2, "big"))
_SOL_PACKET, _PACKET_STATISTICS = 263, 6


class Wires(Protocol):
    """The cables of the client host and the server host."""

    def now(self) -> int: ...

    async def exchange(self, frames: list[Outgoing], until: int) -> Received:
        """Send the frames, which are in order and due by `until`. At that time, return what has arrived."""

    def overruns(self) -> int:
        """Return how many frames this machine has dropped itself."""


class SoftwareWires:
    """Cables to a software switch. The caller drives it on either clock, so it needs no thread."""

    def __init__(self, fabric: Fabric, leaf: Switch, ports: tuple[int, int]) -> None:
        self._fabric = fabric
        self._leaf = leaf
        self._ports = ports

    def now(self) -> int:
        return self._fabric.now

    async def exchange(self, frames: list[Outgoing], until: int) -> Received:
        if not self._fabric.virtual_time:
            await asyncio.sleep((until - self.now()) / 1e9)
            for host, port in enumerate(self._ports):
                self._leaf.inject_many(port, [frame for _, sender, frame in frames if sender == host])
        else:
            if frames:
                times, hosts, contents = zip(*frames, strict=True)
                self._leaf.play(times, [self._ports[host] for host in hosts], contents)
            self._fabric.advance(until - self.now())
        received: Received = ([], [])
        for _, port, frame, when in self._fabric.collect():
            received[port == self._ports[SERVER]].append((when, frame))
        return received

    def overruns(self) -> int:
        return 0


class InterfaceWires:
    """Two network interfaces of this machine, which need no addresses. It needs CAP_NET_RAW."""

    def __init__(self, client: str, server: str) -> None:
        self._sockets = [sockets.open_raw(client)]
        try:
            self._sockets.append(sockets.open_raw(server))
        except BaseException:
            self.close()
            raise
        self._overruns = 0

    def now(self) -> int:
        return time.monotonic_ns()

    async def exchange(self, frames: list[Outgoing], until: int) -> Received:
        await asyncio.sleep((until - self.now()) / 1e9)
        for _, host, frame in frames:
            try:
                self._sockets[host].send(_VIRTIO + frame)
            except OSError:
                self._overruns += 1
        return self._waiting(self._sockets[CLIENT]), self._waiting(self._sockets[SERVER])

    def overruns(self) -> int:
        for sock in self._sockets:
            self._overruns += struct.unpack("II", sock.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1]
        return self._overruns

    def close(self) -> None:
        for sock in self._sockets:
            sock.close()

    def _waiting(self, sock: socket.socket) -> list[tuple[int, bytes]]:
        frames = []
        with suppress(OSError):
            while True:
                frame = sock.recv(len(_VIRTIO) + MAX_FRAME)[len(_VIRTIO) :]
                if len(frame) > 38 and (frame[12:14], frame[23], frame[36:38]) == _OURS:
                    frames.append((self.now(), frame))
        return frames
