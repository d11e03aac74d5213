"""The work of the leading controller, for one term of its leader lease.

It lets the supervisor decide on what the agents and shims report, follows the topology file, and has each new
epoch sent out. A new state is saved before any daemon is told of it.
"""

from __future__ import annotations

import asyncio
import dataclasses
import logging
from collections.abc import Callable

from distcache.control import growth, membership, supervisor
from distcache.control.advising import Advising
from distcache.control.cable_tracing import CableTracing
from distcache.control.failure_detector import FailureDetector
from distcache.control.lease import DeposedError, LeaderLease
from distcache.control.leasing import Leasing
from distcache.control.plan import Planner
from distcache.control.polling import IDLE_POLL_SECONDS, Polling
from distcache.control.probing import Probing
from distcache.control.state import State
from distcache.control.uptime import Uptime
from distcache.core.errors import ConfigError
from distcache.core.protocol.messages import (
    ClusterStatus,
    Concern,
    ConcernKind,
    RefusedError,
)
from distcache.core.runtime import daemon
from distcache.core.runtime.rpc import Network
from distcache.core.topology import Topology

log = logging.getLogger(__name__)

DECIDE_SECONDS = 0.1
TOPOLOGY_SECONDS = 0.5

# Returns the operator's current topology, keeping the ports and addresses of the one in force.
TopologySource = Callable[[Topology | None], Topology]


class Leader:
    """Keeps every agent and shim at the current epoch, until the leader lease is lost."""

    def __init__(self, state: State, source: TopologySource, lease: LeaderLease, network: Network) -> None:
        self.state = state
        self._source = source
        self._lease = lease
        self._network = network
        self._uptime = Uptime()
        self._detector = FailureDetector(state, self._uptime.now())
        self._tasks = daemon.Tasks()
        self._changing = asyncio.Lock()
        self._decision_due = asyncio.Event()
        self._polling = Polling(
            state, self._detector, network, self._tasks, self._uptime.now, self._decision_due.set
        )
        self._probing = Probing(
            self._detector.links, network, self._tasks, self._uptime.now, self._decision_due.set
        )
        self._advising = Advising(lambda: self.state, network)
        self.leasing = Leasing(
            self._detector.leases,
            self._planner_in_force,
            lease,
            self._advising,
            self._uptime.now,
            self._decision_due.set,
        )
        self._topology_log = daemon.DeduplicatedLog("the topology in force stays")
        # That of the state in force, from this leader's first epoch on.
        self._planner: Planner | None = None
        self._stepped_down = False

    async def run(self) -> None:
        try:
            async with self._tasks as tasks:
                tasks.spawn("lease", self._lease.keep())
                tasks.spawn("uptime", self._uptime.tick())
                tasks.spawn("topology", self._follow_topology())
                await tasks.watch()
        finally:
            self._stepped_down = True

    def status(self) -> ClusterStatus:
        own = []
        if problem := self._topology_log.problem:
            own.append(Concern(ConcernKind.TOPOLOGY_REFUSED, [], f"the topology file is refused: {problem}"))
        return self._detector.status(self.state, own)

    async def change(self, how: Callable[[State], State]) -> None:
        """Apply a change to the state, save it as a new epoch, and send that out.

        If nothing changes there is no new epoch, except at a leader's first call.
        """
        async with self._changing:
            self._check_leading()
            before, state = self.state, how(self.state)
            if state == before and self._planner is not None:
                return
            state = dataclasses.replace(membership.advance(state), epoch=before.epoch + 1)
            planner = Planner(state)
            orders = planner.orders()
            try:
                await self._lease.save(state)
                self._check_leading()
            except Exception as error:
                self._tasks.fail(error)
                raise
            self.state, self._planner = state, planner
            log.info("epoch %d: %s", state.epoch, "; ".join(_differences(before, state)) or "in charge")
            self._polling.follow(state, orders)
            self._probing.follow(state)
            self.leasing.announce_epoch()
            if self._polling.is_idle:
                self._polling.set_idle(False)
                self._decision_due.set()

    def _planner_in_force(self) -> Planner:
        self._check_leading()
        if self._planner is None or self._polling.ahead:
            raise RefusedError("this controller's state is not in force")
        return self._planner

    def _check_leading(self) -> None:
        if self._stepped_down:
            raise DeposedError("this controller has stepped down")

    async def _follow_topology(self) -> None:
        await self._read_topology()
        await self.change(lambda state: state)
        self._tasks.spawn("decisions", self._decide())
        self._tasks.spawn("advice", self._advising.run())
        self._tasks.spawn("cable tracing", CableTracing(self._detector.links, self._network).run())
        while True:
            await asyncio.sleep(TOPOLOGY_SECONDS)
            await self._read_topology()

    async def _read_topology(self) -> None:
        try:
            if (topology := self._source(self.state.topology)) != self.state.topology:
                await self.change(lambda state: growth.adopt(state, topology))
            self._topology_log.note("")
        except ConfigError as error:
            self._topology_log.note(error)

    async def _decide(self) -> None:
        decider = supervisor.Supervisor(self._detector)
        while True:
            await daemon.wait(
                self._decision_due, IDLE_POLL_SECONDS if self._polling.is_idle else DECIDE_SECONDS
            )
            self._detector.leases.forget_ended(self._uptime.now())
            # While a daemon is at a later epoch, the state is out of date and is left alone: its epoch could
            # otherwise grow past theirs, and restore an old placement of the keys.
            if not self._polling.ahead:
                await self.change(lambda state: decider.decide(state, self._uptime.now()))
            self._polling.set_idle(self._detector.is_idle(self.state))
            self._probing.is_idle = self._polling.is_idle


def _differences(before: State, after: State) -> list[str]:
    """Describe what has changed, for the log."""
    changes = ["a new topology"] if before.topology != after.topology else []
    changes += [
        f"the link from {leaf} to {spine} is {'lossy' if (leaf, spine) in after.dropping_links else 'down'}"
        for leaf, spine in after.down_links
        if (leaf, spine) not in before.down_links
    ]
    changes += [
        f"the link from {leaf} to {spine} is up"
        for leaf, spine in before.down_links
        if (leaf, spine) not in after.down_links
    ]
    for name, spine in after.spines.items():
        if spine != before.spines.get(name):
            remarks = (
                ", drained" * spine.drained + ", unconfirmed: reads from it may be stale" * spine.unfenced
            )
            changes.append(f"{name} is {spine.phase.value}{remarks}")
    changes += [
        f"{name} is {migration.stage.name.lower()}"
        for name, migration in after.migrations.items()
        if migration != before.migrations.get(name)
    ]
    changes += [
        f"the migration from {name} is {'called off' if name in after.cancelled else 'finished'}"
        for name in before.migrations
        if name not in after.migrations
    ]
    changes += [
        f"the copies from {name} are deleted" for name in before.cancelled if name not in after.cancelled
    ]
    if after.takeover != before.takeover:
        changes.append(f"{len(after.takeover.buckets) if after.takeover else 'no'} buckets are held back")
    return changes
