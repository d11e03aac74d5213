"""Answers the client leaves' requests for leases, in a cluster whose links are tunnels."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress

from distcache.control.advising import Advising
from distcache.control.client_leases import ClientLeases
from distcache.control.lease import LeaderLease
from distcache.control.plan import Planner
from distcache.control.state import State
from distcache.core.protocol.leases import (
    LEASE_SECONDS,
    RENEWAL_SECONDS,
    UNLISTED_ADDRESSES,
    is_unlisted_address,
)
from distcache.core.protocol.messages import Lease, LeaseRequest, RefusedError
from distcache.core.runtime import daemon


class Leasing:
    """`planner` returns that of the state in force or raises, and `changed` asks for a decision."""

    def __init__(
        self,
        record: ClientLeases,
        planner: Callable[[], Planner],
        leadership: LeaderLease,
        advising: Advising,
        clock: Callable[[], float],
        changed: Callable[[], None],
    ) -> None:
        self._record = record
        self._planner = planner
        self._leadership = leadership
        self._advising = advising
        self._clock = clock
        self._changed = changed
        self._epoch_ended = asyncio.Event()

    def announce_epoch(self) -> None:
        """Answer the renewals that wait, so that their leaves follow the new epoch at once."""
        self._epoch_ended.set()
        self._epoch_ended = asyncio.Event()

    async def renew(self, request: LeaseRequest) -> Lease:
        """Grant a lease, and give a leaf that is in no topology its configuration."""
        asked_at, asked_at_uptime = daemon.now(), self._clock()
        _check(request, state := self._planner().state)
        if self._record.note_progress(request):
            self._changed()
        if request.done == state.epoch:
            with suppress(asyncio.TimeoutError):
                await asyncio.wait_for(self._epoch_ended.wait(), RENEWAL_SECONDS)
            state = self._planner().state
        self._record.grant(request, state.epoch, asked_at_uptime)
        # The next leader waits for one lease from its start, which may have been at any time since then.
        unconfirmed = max(0.0, asked_at - self._leadership.confirmed_at())
        seconds = max(0.0, LEASE_SECONDS - unconfirmed)
        if not request.address:
            return Lease(state.epoch, seconds)
        config = self._planner().unlisted_leaf(request.address) if request.done != state.epoch else None
        return Lease(state.epoch, seconds, config, self._advising.replica_sets)


def _check(request: LeaseRequest, state: State) -> None:
    if not state.topology.tunnels:
        raise RefusedError("this cluster has cables, so its clients send to its service address")
    if request.cluster not in ("", state.cluster):
        raise RefusedError("this client leaf has joined another cluster; restart it to join this one")
    if request.done > state.epoch:
        raise RefusedError(f"this controller's epoch {state.epoch} is older than the leaf's {request.done}")
    if request.address and not is_unlisted_address(request.address):
        raise RefusedError(f"a client leaf that is in no topology takes an address in {UNLISTED_ADDRESSES}")
