"""The shim's UDP socket. All that it sends goes to the service address, from where the fabric leads it."""

from __future__ import annotations

import asyncio
import socket
import struct
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

from distcache.core import netns, wire
from distcache.core.address import Address, cannot_listen

RECEIVE_BATCH = 64
RECEIVE_BUFFER = 4 << 20
# Linux's SO_MEMINFO, which the socket module lacks, and the count of drops in it.
_MEMINFO = (socket.SOL_SOCKET, 55)
_DROPS = struct.Struct("32xI")


class Port:
    def __init__(self, address: Address, service: Address, namespace: str | None) -> None:
        self._service = service
        with netns.entered(namespace):
            self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.setblocking(False)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
            self._socket.bind(address)
        except OSError as error:
            self._socket.close()
            raise cannot_listen(address, error) from None

    def send(self, datagram: bytes) -> bool:
        try:
            self._socket.sendto(datagram, self._service)
        except OSError:
            return False
        return True

    def dropped(self) -> int:
        """Datagrams that found the receive buffer full. Zero where the kernel does not say."""
        if sys.platform == "linux":
            with suppress(OSError, struct.error):
                return int(_DROPS.unpack(self._socket.getsockopt(*_MEMINFO, _DROPS.size))[0])
        return 0

    @contextmanager
    def feeding(self, receive: Callable[[Iterable[bytes]], None]) -> Iterator[None]:
        """Closes the socket at the end."""
        loop = asyncio.get_running_loop()
        loop.add_reader(self._socket, lambda: receive(self._waiting()))
        try:
            yield
        finally:
            loop.remove_reader(self._socket)
            self._socket.close()

    def _waiting(self) -> Iterator[bytes]:
        for _ in range(RECEIVE_BATCH):
            try:
                yield self._socket.recv(wire.MAX_DATAGRAM + 1)
            except OSError:
                return
