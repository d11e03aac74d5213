"""Reads from all of the proxy's connections, with one callback of the event loop for those that are ready.

The loop's own way, a callback for each socket, costs more than all the rest of a GET or an INCR does. So
asyncio's transports only write.
"""

from __future__ import annotations

import asyncio
import select
import selectors
import socket
import sys
from typing import Protocol

from distcache.clients.proxy.memory_budget import MemoryBudget

READ_BYTES = 64 << 10
# The same when memory is short.
SMALL_READ_BYTES = 4 << 10
# The sockets that are read in one turn of the event loop.
_TURN_SOCKETS = 256


class Receiver(Protocol):
    """What the readers need from a connection."""

    # Whether the budget has made room for what it reads next.
    is_admitted: bool

    def receive(self, data: bytes, now: float) -> None:
        """Take what one read has given, which is nothing at the end of the stream."""

    def abort(self) -> None:
        """Close at once, and leave."""


class PortablePoller:
    """The part of Linux's `select.epoll` that the readers use, for other systems."""

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self.fileno, self.close = self._selector.fileno, self._selector.close
        self.unregister = self._selector.unregister

    def register(self, descriptor: int, _: int) -> None:
        self._selector.register(descriptor, selectors.EVENT_READ)

    def poll(self, timeout: float, _: int) -> list[tuple[int, int]]:
        return [(key.fd, events) for key, events in self._selector.select(timeout)]


class Readers:
    """Watches the sockets of those connections that want data. One must leave before its socket closes."""

    def __init__(self, budget: MemoryBudget) -> None:
        self._loop = asyncio.get_running_loop()
        self._budget = budget
        self._poller = select.epoll() if sys.platform == "linux" else PortablePoller()
        self._watched: dict[int, tuple[socket.socket, Receiver]] = {}
        self._loop.add_reader(self._poller.fileno(), self._read)

    def close(self) -> None:
        self._loop.remove_reader(self._poller.fileno())
        self._poller.close()
        self._watched.clear()

    def watch(self, stream: socket.socket, receiver: Receiver) -> None:
        if (descriptor := stream.fileno()) not in self._watched:
            self._poller.register(descriptor, select.POLLIN)
            self._watched[descriptor] = stream, receiver

    def leave(self, stream: socket.socket) -> None:
        if self._watched.pop(descriptor := stream.fileno(), None) is not None:
            self._poller.unregister(descriptor)

    def _read(self) -> None:
        budget, watched, now = self._budget, self._watched, self._loop.time()
        for descriptor, _ in self._poller.poll(0, _TURN_SOCKETS):
            # What an earlier one has read may have paused or closed it.
            if descriptor not in watched:
                continue
            stream, receiver = watched[descriptor]
            try:
                data = stream.recv(
                    SMALL_READ_BYTES if budget.tight and not receiver.is_admitted else READ_BYTES
                )
            except BlockingIOError:
                continue
            except OSError:
                receiver.abort()
                continue
            try:
                receiver.receive(data, now)
            except Exception:
                receiver.abort()
                raise
