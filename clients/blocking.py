"""The blocking client."""

from __future__ import annotations

import select
import time
from collections.abc import Iterable, Sequence

from distcache.clients.exchange import Request
from distcache.clients.lanes import Lanes, Stats, reads
from distcache.core.wire import Op


class Client:
    """A connection to the service at "HOST:PORT". Threads may share it, and it survives a fork.

    A request is sent again after `resend_after` seconds, then at growing intervals, until `timeout`
    seconds have passed. However often a write is sent, it takes effect at most once.
    """

    def __init__(
        self, address: str = "127.0.0.1:7890", *, timeout: float = 3.0, resend_after: float = 0.1
    ) -> None:
        self._lanes = Lanes(address, timeout, resend_after)

    def get(self, key: str | bytes) -> bytes | None:
        """The key's value, or None if it has none."""
        return self._run([Request.checked(Op.GET, key)])[0]

    def mget(self, keys: Iterable[str | bytes]) -> list[bytes | None]:
        """The keys' values, in order. Each is a read of its own: together they are no snapshot."""
        return self._run(reads(keys))

    def set(self, key: str | bytes, value: str | bytes) -> None:
        """Once this returns, no read gives an older value."""
        self._run([Request.checked(Op.SET, key, value)])

    def delete(self, key: str | bytes) -> bool:
        """Whether the key had a value."""
        return self._run([Request.checked(Op.DELETE, key)])[0] is not None

    def stats(self) -> Stats:
        return self._lanes.stats()

    def close(self) -> None:
        self._lanes.close()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, requests: Sequence[Request]) -> list[bytes | None]:
        with self._lanes.exchange(requests) as (lane, exchange):
            readable = select.poll()
            readable.register(lane.socket, select.POLLIN)
            while not exchange.finished:
                lane.transmit(exchange, time.monotonic())
                readable.poll(1000 * max(0.0, exchange.wake_at - time.monotonic()))
                lane.drain(exchange)
            return exchange.results
