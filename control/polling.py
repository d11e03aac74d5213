"""Keeps every agent and shim configured, and reports their health to the failure detector.

Each daemon has a task and a connection of its own, so the calls of an epoch overlap and a slow daemon delays
no other. An epoch is sent at once to the daemons that it concerns. The others learn its number with a
later health check, so that they too refuse a controller whose state is older.
"""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from distcache.control import amending
from distcache.control.delivery import Delivery
from distcache.control.failure_detector import FailureDetector
from distcache.control.plan import AddressedConfig
from distcache.control.state import State
from distcache.control.turns import until_turn
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.protocol.messages import AgentConfig, Health, RefusedError, ShimConfig
from distcache.core.protocol.services import AGENT, AWAIT_SECONDS, SHIM, Service
from distcache.core.runtime import daemon, rpc

AGENT_POLL_SECONDS = 0.25
SHIM_POLL_SECONDS = 1.0
# In a cluster with more shims than this, each is polled less often. No failure of a shim calls for a fence.
SHIMS_A_PERIOD = 512
# While the cluster is idle.
IDLE_POLL_SECONDS = 2.0
# While the controller waits for a daemon to finish a step, unless the daemon tells it when.
QUICK_POLL_SECONDS = 0.05
# A daemon learns of an epoch that does not concern it no sooner than this. Mostly one that does comes first.
CATCH_UP_SECONDS = 1.0


@dataclass
class _Daemon:
    name: str
    # What it is being given, and what it gets from `catch_up_at` on. They differ at most in their epochs.
    config: AgentConfig | ShimConfig
    latest: AgentConfig | ShimConfig
    catch_up_at: float = 0.0
    is_removed: bool = False
    # When in each period it is polled. The leaves take turns, so that one of them soon sees a spine's death.
    turn: float = 0.0
    due: asyncio.Event = field(default_factory=asyncio.Event)
    # Set by each answer of an agent that has `await_change`.
    can_be_awaited: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def is_agent(self) -> bool:
        return isinstance(self.config, AgentConfig)


class Polling:
    """Runs a task for each daemon. `changed` is called when their health calls for a decision."""

    def __init__(
        self,
        state: State,
        detector: FailureDetector,
        network: rpc.Network,
        tasks: daemon.Tasks,
        clock: Callable[[], float],
        changed: Callable[[], None],
    ) -> None:
        # The daemons that are at a later epoch than the leader.
        self.ahead: set[str] = set()
        self.is_idle = False
        self._state = state
        self._detector = detector
        self._network = network
        self._tasks = tasks
        self._clock = clock
        self._changed = changed
        self._daemons: dict[tuple[str, str], _Daemon] = {}

    def follow(self, state: State, orders: Sequence[AddressedConfig]) -> None:
        """Take a new epoch, and send it to those whom it concerns: first the client leaves, which fence."""
        before, self._state = self._state, state
        # Probes, takeovers and migrations wait for daemons to have an epoch, whatever it brings them.
        concerns_all = (before.topology, before.takeover) != (state.topology, state.takeover)
        client_leaves = set(state.client_leaves)
        layout = state.topology
        # A lease names an epoch, and is installed only once that is in force.
        awaited = set(client_leaves if layout.tunnels else ())
        if before.migrations != state.migrations:
            awaited.update(switch.name for switch in layout.switches)
        turns = {leaf.name: number / len(layout.leaves) for number, leaf in enumerate(layout.leaves)}
        turns |= {server.name: turns[server.leaf] for server in layout.servers}
        earlier, self._daemons, now = self._daemons, {}, daemon.now()
        for order in sorted(orders, key=lambda order: order.name not in client_leaves):
            key, config = (order.name, order.endpoint), order.config
            if is_new := key not in earlier:
                earlier[key] = _Daemon(order.name, config, config)
                self._tasks.spawn(order.name, self._run(earlier[key], order.endpoint))
            polled = self._daemons[key] = earlier.pop(key)
            polled.turn = turns.get(order.name, 0.0)
            if is_new or concerns_all or order.name in awaited or amending.differ(polled.latest, config):
                self._detector.expect_epoch(order.name, state.epoch)
                polled.config = config
                polled.due.set()
            elif polled.config is polled.latest:
                polled.catch_up_at = now + CATCH_UP_SECONDS
            polled.latest = config
        for polled in earlier.values():
            polled.is_removed = True
            polled.due.set()

    def set_idle(self, is_idle: bool) -> None:
        """Poll less often, or end that. The shims are woken later, so as not to delay a fence."""
        if self.is_idle and not is_idle:
            self._wake(polled for polled in self._daemons.values() if polled.is_agent)
            self._tasks.spawn("end of the idle polls", self._wake_shims_soon())
        self.is_idle = is_idle

    async def _wake_shims_soon(self) -> None:
        await asyncio.sleep(SHIM_POLL_SECONDS)
        self._wake(polled for polled in self._daemons.values() if not polled.is_agent)

    @staticmethod
    def _wake(daemons: Iterable[_Daemon]) -> None:
        for polled in daemons:
            polled.due.set()

    async def _run(self, polled: _Daemon, endpoint: str) -> None:
        """Poll one daemon until it is removed."""
        service: Service[Any] = AGENT if polled.is_agent else SHIM
        problems, watching = daemon.DeduplicatedLog(name := polled.name), None
        if polled.is_agent:
            watching = self._tasks.spawn(f"changes of {name}", self._watch(polled, endpoint))
        try:
            with rpc.Connection(self._network, service, endpoint) as connection:
                delivery = Delivery(connection, partial(self._note_epoch, name))
                while not polled.is_removed:
                    polled.due.clear()
                    if daemon.now() >= polled.catch_up_at:
                        polled.config = polled.latest
                    pause = await self._poll(polled, delivery, problems)
                    await daemon.wait(polled.due, pause)
        finally:
            self.ahead.discard(name)
            if watching is not None:
                watching.cancel()
            if polled.is_removed:
                self._detector.keep_only({name for name, _ in self._daemons})

    async def _poll(self, polled: _Daemon, delivery: Delivery, problems: daemon.DeduplicatedLog) -> float:
        """Make one poll, and return the pause before the next."""
        detector, name = self._detector, polled.name
        before = detector.health(name)
        try:
            health = await delivery.synchronize(polled.config)
        except (UnavailableError, RefusedError) as error:
            problems.note(error)
            detector.record_failure(name, str(error))
            pause = AGENT_POLL_SECONDS
        else:
            problems.note(health.problem or health.warning)
            detector.record_health(self._state, name, health, self._clock())
            if polled.is_agent and health.takes_amendments:
                polled.can_be_awaited.set()
            pause = self._pause_after(polled, health)
        if (after := detector.health(name)) is not before:
            self._react(name, before, after)
        return pause

    def _note_epoch(self, name: str, health: Health) -> None:
        is_ahead = health.cluster == self._state.cluster and health.epoch > self._state.epoch
        (self.ahead.add if is_ahead else self.ahead.discard)(name)

    def _react(self, name: str, before: Health, after: Health) -> None:
        """Ask for a decision if the news is urgent, and poll the leaves that may have the same to tell."""
        was_down, is_down = set(before.down_uplinks), set(after.down_uplinks)
        lost, regained = is_down - was_down, was_down - is_down if after.done else set()
        if lost or after.done != before.done or (self.is_idle and after != before):
            self._changed()
        if before.done and not after.done and name in self._state.spines:
            lost.add(self._state.spines[name].node)
        for leaf in self._state.topology.leaves if lost or regained else ():
            theirs = self._detector.health(leaf.name).down_uplinks
            if not (lost.issubset(theirs) and regained.isdisjoint(theirs)):
                self._daemons[leaf.name, str(leaf.agent)].due.set()

    def _pause_after(self, polled: _Daemon, health: Health) -> float:
        is_following = 0 < health.done < health.epoch and not health.takes_amendments
        if is_following if polled.is_agent else self._awaits(polled.name):
            return QUICK_POLL_SECONDS
        if health.problem or health.warning:
            return AGENT_POLL_SECONDS
        if self.is_idle:
            pause = IDLE_POLL_SECONDS * (1 if polled.is_agent else 2)
            self._detector.expect_silence(polled.name, self._clock() + pause)
            return pause
        shim_periods = math.ceil(len(self._state.topology.servers) / SHIMS_A_PERIOD)
        return until_turn(
            AGENT_POLL_SECONDS if polled.is_agent else SHIM_POLL_SECONDS * shim_periods, polled.turn
        )

    def _awaits(self, server: str) -> bool:
        """Return whether the next step of a migration depends on this shim's health."""
        migrations, cancelled = self._state.migrations, self._state.cancelled
        return server in migrations or any(server in migration.targets for migration in cancelled.values())

    async def _watch(self, polled: _Daemon, endpoint: str) -> None:
        """Poll an agent as soon as it has an epoch in force, loses its switch or dies.

        The held call only brings a poll forward, so nothing is concluded from its being late or lost.
        """
        with rpc.Connection(self._network, AGENT, endpoint) as connection:
            agent = connection.stub(AWAIT_SECONDS + rpc.TIMEOUT)
            while True:
                await daemon.wait(polled.can_be_awaited, None)
                done = self._detector.done(polled.name)
                try:
                    while True:
                        if (done := await agent.await_change(done)) != self._detector.done(polled.name):
                            polled.due.set()
                except DistCacheError:
                    polled.can_be_awaited.clear()
                    polled.due.set()
                    await asyncio.sleep(AGENT_POLL_SECONDS)
