"""Decides when the proxy sends the writes that it has gathered for one server.

A request costs the proxy, the switches, the shim and the store far more than one more write in it does. With
few writers, the writes of each turn of the event loop go at once. With many, they wait until as many have
gathered as are under way. The writers then fall into two groups that take turns, as in a group commit.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from distcache.clients.relay import Relay

# With fewer writers than this under way, no write waits.
CROWD = 4
# No write waits longer. By then the requests under way may be lost, so later writes stop waiting for them.
MAX_WAIT_SECONDS = 0.01


@dataclass(slots=True)
class _UnderWay:
    """Counts the writers whose requests have been sent and are expected back soon."""

    writers: int = 0


class Pacer:
    """Is told of each writer that joins, and of each request that begins and ends. It calls `submit`."""

    def __init__(self, relay: Relay, submit: Callable[[], None]) -> None:
        self._relay = relay
        self._submit = submit
        self._gathered = 0
        self._under_way = _UnderWay()
        self._is_due = False
        self._timer: asyncio.TimerHandle | None = None

    def join(self) -> None:
        self._gathered += 1
        if not self._is_due and (self._timer is None or self._gathered >= self._under_way.writers):
            self._decide()

    def begin(self, writers: int) -> Callable[[], None]:
        """Count a request's writers. Return what to call when it has ended."""
        self._under_way.writers += writers
        return partial(self._end, self._under_way, writers)

    def _end(self, under_way: _UnderWay, writers: int) -> None:
        under_way.writers -= writers
        if self._gathered and not self._is_due:
            self._decide()

    def _decide(self) -> None:
        if self._under_way.writers < CROWD or self._under_way.writers <= self._gathered:
            self._is_due = True
            self._relay.before_launch(self._send)
        elif self._timer is None:
            self._timer = self._relay.loop.call_later(MAX_WAIT_SECONDS, self._stop_waiting)

    def _stop_waiting(self) -> None:
        if not self._is_due:
            self._under_way = _UnderWay()
            self._decide()

    def _send(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._gathered, self._is_due, self._timer = 0, False, None
        self._submit()
