"""Reads from all of the proxy's connections, with one callback of the event loop for those that are ready.

The loop's own way, a callback for each socket, costs more than all the rest of a GET or an INCR does. So
asyncio's transports only write.
"""

from __future__ import annotations

import asyncio
import os
import selectors
from typing import Protocol

from distcache.clients.proxy.memory_budget import MemoryBudget

READ_BYTES = 64 << 10
# The same when memory is short.
SMALL_READ_BYTES = 4 << 10


class Receiver(Protocol):
    """What the readers need from a connection."""

    # Whether the budget has made room for what it reads next.
    is_admitted: bool

    def receive(self, data: bytes, now: float) -> None:
        """Take what one read has given, which is nothing at the end of the stream."""

    def abort(self) -> None:
        """Close at once, and stop watching."""


class Readers:
    """Watches the sockets of those connections that want data. One must leave before its socket closes."""

    def __init__(self, budget: MemoryBudget) -> None:
        self._loop = asyncio.get_running_loop()
        self._budget = budget
        self._selector = selectors.DefaultSelector()
        self._watched: dict[Receiver, int] = {}
        self._loop.add_reader(self._selector.fileno(), self._read)

    def close(self) -> None:
        self._loop.remove_reader(self._selector.fileno())
        self._selector.close()
        self._watched.clear()

    def watch(self, receiver: Receiver, descriptor: int) -> None:
        if receiver not in self._watched:
            self._selector.register(descriptor, selectors.EVENT_READ, receiver)
            self._watched[receiver] = descriptor

    def leave(self, receiver: Receiver) -> None:
        if (descriptor := self._watched.pop(receiver, None)) is not None:
            self._selector.unregister(descriptor)

    def _read(self) -> None:
        budget, watched, clock = self._budget, self._watched, self._loop.time
        for (_, descriptor, _, receiver), _ in self._selector.select(0):
            # What an earlier one has read may have paused or closed it.
            if receiver not in watched:
                continue
            try:
                is_small = budget.tight and not receiver.is_admitted
                data = os.read(descriptor, SMALL_READ_BYTES if is_small else READ_BYTES)
            except BlockingIOError:
                continue
            except OSError:
                receiver.abort()
                continue
            try:
                receiver.receive(data, clock())
            except Exception:
                receiver.abort()
                raise
