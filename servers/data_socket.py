"""The shim's UDP socket. All that it sends goes to the service address, from where the fabric leads it."""

from __future__ import annotations

import asyncio
import socket
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from distcache.core.address import Address, cannot_listen
from distcache.core.runtime import netns
from distcache.core.runtime.datagrams import Datagrams

RECEIVE_BUFFER = 4 << 20
# Linux's SO_MEMINFO, which the socket module lacks, and the count of drops in it.
_MEMINFO = (socket.SOL_SOCKET, 55)
_DROPS = struct.Struct("32xI")


class Port:
    def __init__(self, address: Address, service: Address, namespace: str | None) -> None:
        with netns.entered(namespace):
            self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
            self._socket.bind(address)
        except OSError as error:
            self._socket.close()
            raise cannot_listen(address, error) from None
        self._datagrams = Datagrams(self._socket, service)
        self.send = self._datagrams.send

    def dropped(self) -> int:
        """Return how many datagrams found the receive buffer full, or zero where the kernel does not say."""
        if sys.platform == "linux":
            with suppress(OSError, struct.error):
                return int(_DROPS.unpack(self._socket.getsockopt(*_MEMINFO, _DROPS.size))[0])
        return 0

    @contextmanager
    def feeding(self, receive: Callable[[list[bytes]], None]) -> Iterator[None]:
        """Hand the datagrams that arrive to `receive` during the block, and then close the socket."""
        loop = asyncio.get_running_loop()
        loop.add_reader(self._socket, lambda: receive(self._datagrams.receive()))
        try:
            yield
        finally:
            loop.remove_reader(self._socket)
            self._socket.close()
