"""A model of etcd: one lease, and writes that only its holder can make."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from distcache.control.lease import DeposedError
from distcache.control.state import State
from distcache.core.runtime import daemon
from distcache.verify.simulation.control_network import ControlNetwork
from distcache.verify.simulation.loop import Process

LEASE_SECONDS = 1.0
RENEW_SECONDS = 0.4
# Rare decisions, and how a state shows them. The seeds count them, to prove that they are drawn.
MILESTONES: dict[str, Callable[[State], bool]] = {
    "removals": lambda state: any(s.leaving and s.name in state.migrations for s in state.topology.servers),
    "cancelled_migrations": lambda state: bool(state.cancelled),
    "takeovers": lambda state: state.takeover is not None,
    "dropping_links": lambda state: bool(state.dropping_links),
}


@dataclass
class Etcd:
    """What etcd holds."""

    state: State | None = None
    # A copy for the checker, which outlasts the loss of etcd's data.
    last_state: State | None = None
    holder: object = None
    expiry: float = 0.0
    # Those of MILESTONES that some saved state has shown.
    milestones: set[str] = field(default_factory=set)


class SimulatedLease:
    """The `LeaderLease` of one run of a controller."""

    def __init__(self, etcd: Etcd, control_network: ControlNetwork, process: Process) -> None:
        self._etcd = etcd
        self._control_network = control_network
        self._process = process
        self._confirmed = 0.0

    @asynccontextmanager
    async def taken(self) -> AsyncIterator[State | None]:
        while not (self._reaches() and self._etcd.expiry <= daemon.now()):  # noqa: ASYNC110
            await asyncio.sleep(RENEW_SECONDS)
        self._etcd.holder, self._etcd.expiry = self, daemon.now() + LEASE_SECONDS
        self._confirmed = daemon.now()
        yield self._etcd.state

    async def save(self, state: State) -> None:
        self._check()
        self._etcd.state = self._etcd.last_state = state
        self._etcd.milestones.update(name for name, is_shown in MILESTONES.items() if is_shown(state))
        await asyncio.sleep(0.005)

    async def keep(self) -> None:
        while True:
            await asyncio.sleep(RENEW_SECONDS)
            # A thawed leader learns the truth only after a round trip, and acts meanwhile.
            await asyncio.sleep(0.02)
            self._check()
            self._etcd.expiry, self._confirmed = daemon.now() + LEASE_SECONDS, daemon.now()

    def confirmed_at(self) -> float:
        return self._confirmed

    def _reaches(self) -> bool:
        return self._process.alive and self._control_network.can_reach(self._process.name, "etcd")

    def _check(self) -> None:
        if not self._reaches() or self._etcd.holder is not self or self._etcd.expiry <= daemon.now():
            raise DeposedError("the lease is lost")
