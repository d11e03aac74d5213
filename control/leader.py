"""The work of the leading controller, for one term of its leader lease.

It polls every agent and shim, lets the supervisor decide on what they report, follows the topology file, and
sends out each new epoch. A new state is saved before any daemon is told of it.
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
from distcache.control.plan import AddressedConfig, plan
from distcache.control.probing import Probing
from distcache.control.state import State
from distcache.control.uptime import Uptime
from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.protocol.messages import (
    AgentConfig,
    ClusterStatus,
    Concern,
    ConcernKind,
    Health,
    RefusedError,
)
from distcache.core.protocol.services import AGENT, SHIM, AgentService, ShimService
from distcache.core.runtime import daemon, rpc
from distcache.core.runtime.rpc import Network
from distcache.core.topology import Topology

log = logging.getLogger(__name__)

AGENT_POLL_SECONDS = 0.25
SHIM_POLL_SECONDS = 1.0
# While the cluster is idle.
IDLE_POLL_SECONDS = 2.0
# While the controller waits for a daemon to finish a step.
QUICK_POLL_SECONDS = 0.05
HEALTH_TIMEOUT = 1.0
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
        self._probing = Probing(
            self._detector.links, network, self._tasks, self._uptime.now, self._decision_due.set
        )
        self._advising = Advising(lambda: self.state, network)
        self.leasing = Leasing(
            self._detector.leases,
            self._state_in_force,
            lease,
            self._advising,
            self._uptime.now,
            self._decision_due.set,
        )
        self._orders: dict[tuple[str, str], AddressedConfig] = {}
        self._wake: dict[tuple[str, str], asyncio.Event] = {}
        self._topology_log = daemon.DeduplicatedLog("the topology in force stays")
        # The daemons that are at a later epoch. While there is one, the state is out of date and is left
        # alone: its epoch could otherwise grow past theirs, and restore an old placement of the keys.
        self._ahead: set[str] = set()
        self._stepped_down = False
        self._idle = False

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
            if state == before and self._orders:
                return
            state = dataclasses.replace(membership.advance(state), epoch=before.epoch + 1)
            orders = plan(state)
            try:
                await self._lease.save(state)
                self._check_leading()
            except Exception as error:
                self._tasks.fail(error)
                raise
            self.state = state
            log.info("epoch %d: %s", state.epoch, "; ".join(_differences(before, state)) or "in charge")
            self._orders = {(order.name, order.endpoint): order for order in orders}
            for key, order in self._orders.items():
                if key not in self._wake:
                    self._wake[key] = asyncio.Event()
                    self._tasks.spawn(order.name, self._poll(key))
                self._wake[key].set()
            self._probing.follow(state)
            self.leasing.announce_epoch()
            if self._idle:
                self._idle = False
                self._decision_due.set()

    def _state_in_force(self) -> State:
        self._check_leading()
        if not self._orders or self._ahead:
            raise RefusedError("this controller's state is not in force")
        return self.state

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
            await daemon.wait(self._decision_due, IDLE_POLL_SECONDS if self._idle else DECIDE_SECONDS)
            self._detector.leases.forget_ended(self._uptime.now())
            if not self._ahead:
                await self.change(lambda state: decider.decide(state, self._uptime.now()))
            was_idle, self._idle = self._idle, self._detector.is_idle(self.state)
            self._probing.is_idle = self._idle
            if was_idle and not self._idle:
                for wake in self._wake.values():
                    wake.set()

    async def _poll(self, key: tuple[str, str]) -> None:
        """Keep one daemon configured, and report its health to the failure detector, until it is removed."""
        name, endpoint = key
        is_agent = isinstance(self._orders[key].config, AgentConfig)
        agent, shim = (
            rpc.Connection(self._network, AGENT, endpoint),
            rpc.Connection(self._network, SHIM, endpoint),
        )
        problems, last = daemon.DeduplicatedLog(name), None
        try:
            while key in self._orders:
                self._wake[key].clear()
                pause = AGENT_POLL_SECONDS
                try:
                    health = await self._synchronize(self._orders[key], agent, shim)
                except (UnavailableError, RefusedError) as error:
                    problems.note(error)
                    self._detector.record_failure(name, str(error))
                    if self._idle:
                        self._decision_due.set()
                else:
                    problems.note(health.problem or health.warning)
                    if health.done != self._detector.done(name) or (self._idle and health != last):
                        self._decision_due.set()
                    last = health
                    self._detector.record_health(self.state, name, health, self._uptime.now())
                    if 0 < health.done < health.epoch if is_agent else self._awaits(name):
                        pause = QUICK_POLL_SECONDS
                    elif self._idle and not problems.problem:
                        pause = IDLE_POLL_SECONDS * (1 if is_agent else 2)
                        self._detector.expect_silence(name, self._uptime.now() + pause)
                    elif not is_agent and not problems.problem:
                        pause = SHIM_POLL_SECONDS
                await daemon.wait(self._wake[key], pause)
        finally:
            del self._wake[key]
            self._ahead.discard(name)
            if key not in self._orders:
                self._detector.keep_only({name for name, _ in self._orders})
            agent.close()
            shim.close()

    def _awaits(self, server: str) -> bool:
        """Return whether the next step of a migration depends on this shim's health."""
        cancelled = self.state.cancelled.values()
        return server in self.state.migrations or any(server in migration.targets for migration in cancelled)

    async def _synchronize(
        self, order: AddressedConfig, agent: rpc.Connection[AgentService], shim: rpc.Connection[ShimService]
    ) -> Health:
        """Check a daemon's health, and send it its configuration if it has another one."""
        config = order.config
        checked = (agent if isinstance(config, AgentConfig) else shim).stub(HEALTH_TIMEOUT)
        health = await checked.health()
        is_ahead = health.cluster == self.state.cluster and health.epoch > self.state.epoch
        (self._ahead.add if is_ahead else self._ahead.discard)(order.name)
        if (health.cluster, health.epoch) != (config.cluster, config.epoch):
            if isinstance(config, AgentConfig):
                await agent.stub().configure(config)
            else:
                await shim.stub().configure(config)
            health = await checked.health()
        return health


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
