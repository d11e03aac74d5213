"""Renews a client leaf's lease with whichever controller leads, in a cluster whose links are tunnels."""

from __future__ import annotations

import asyncio
import itertools
import secrets
from collections.abc import Awaitable, Callable, Sequence
from contextlib import ExitStack
from functools import partial

from distcache.agents.bypass import Period
from distcache.agents.session import Session
from distcache.core.errors import DistCacheError
from distcache.core.protocol.leases import CLOCK_MARGIN, LEASE_SECONDS, RENEWAL_SECONDS
from distcache.core.protocol.messages import AgentConfig, Lease, LeaseRequest
from distcache.core.protocol.services import CONTROLLER, ControllerService
from distcache.core.runtime import daemon, rpc

# A later answer would bring a lease that has ended.
TIMEOUT = LEASE_SECONDS
# The pause after every controller has failed.
RETRY_SECONDS = 0.2
FOLLOW_POLL_SECONDS = 0.01


class LeaseHolder:
    """Keeps one client leaf under a lease.

    A leaf that is in no topology has `new_address`, which picks one for its client. It gets its
    configuration with the lease.
    """

    def __init__(
        self, network: rpc.Network, controllers: Sequence[str], new_address: Callable[[], str] | None = None
    ) -> None:
        # It is fixed from the first lease on.
        self.address = ""
        self._network = network
        self._controllers = controllers
        self._new_address = new_address
        self._name = secrets.token_hex(8)
        self._renewed_at = 0.0
        self._ends_at = 0.0
        self._log = daemon.DeduplicatedLog("the lease")

    @property
    def is_held(self) -> bool:
        return daemon.now() < self._ends_at

    @property
    def problem(self) -> str:
        """Why the lease has ended, if it has."""
        return self._log.problem

    async def run(
        self, session: Callable[[], Session | None], configure: Callable[[AgentConfig], Awaitable[None]]
    ) -> None:
        """Renew until cancelled. `session` returns the agent's present session, if it has one."""
        with ExitStack() as stack:
            connections = [
                stack.enter_context(rpc.Connection(self._network, CONTROLLER, address))
                for address in self._controllers
            ]
            self._renewed_at, failures = daemon.now(), list[str]()
            for connection in itertools.cycle(connections):
                try:
                    while True:
                        await self._renew(connection.stub(TIMEOUT), session, configure)
                        self._renewed_at, failures = daemon.now(), []
                        self._log.note("")
                except DistCacheError as error:
                    failures.append(str(error))
                if len(failures) == len(connections):
                    await self._pause_after(failures, session())
                    failures = []

    async def _renew(
        self,
        controller: ControllerService,
        session: Callable[[], Session | None],
        configure: Callable[[AgentConfig], Awaitable[None]],
    ) -> None:
        # The clock is read and the lease written in one session, since a switch that restarts has another.
        present, asked_at = session(), daemon.now()
        start = await present.do(present.agent.clock) if present else 0
        cluster, epoch = (present.agent.config.cluster, present.agent.config.epoch) if present else ("", 0)
        # Each try takes another address, in case the last was refused as that of another leaf.
        address = self.address or (self._new_address() if self._new_address else "")
        lease = await controller.renew_lease(LeaseRequest(self._name, cluster, epoch, address))
        self.address = address
        if lease.config is not None:
            await configure(lease.config)
        if await _follows(session, lease.epoch) and present is not None and present is session():
            await present.refresh_links(unless_within=RENEWAL_SECONDS)
            await present.do(partial(self._apply, present, lease, start, daemon.now()))
            self._ends_at = asked_at + lease.seconds

    def _apply(self, session: Session, lease: Lease, start: int, now: float) -> None:
        session.agent.take_lease(
            Period(start, int(lease.seconds * (1 - CLOCK_MARGIN) * 1e9)), session.down_uplinks
        )
        if self.address:
            session.agent.set_replicas(lease.replica_sets, now)

    async def _pause_after(self, failures: list[str], session: Session | None) -> None:
        if daemon.now() - self._renewed_at > LEASE_SECONDS:
            effect = "reads bypass the upper layer" if session else "this client leaf cannot start"
            self._log.note(f"no controller grants a lease, so {effect}: {'; '.join(dict.fromkeys(failures))}")
            if session is not None:
                # An entry that stayed would hold again once the switch's clock has wrapped.
                await rpc.or_none(session.do(session.agent.drop_lease))
        await asyncio.sleep(RETRY_SECONDS)


async def _follows(session: Callable[[], Session | None], epoch: int) -> bool:
    """Wait a moment for the switch to have this epoch or a later one in force, and return whether it has."""
    deadline = daemon.now() + RENEWAL_SECONDS
    while (current := session()) is None or current.agent.config.epoch < epoch:
        if daemon.now() > deadline:
            return False
        await asyncio.sleep(FOLLOW_POLL_SECONDS)
    return True
