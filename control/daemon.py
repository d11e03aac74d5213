"""A controller: it waits to be the leader, then keeps every agent and shim at the current epoch."""

from __future__ import annotations

import asyncio
import dataclasses
import json
import logging
from collections.abc import Callable

from distcache.control import growth, overview, supervisor
from distcache.control.advising import Advising
from distcache.control.bootstrap import Bootstrap
from distcache.control.failure_detector import FailureDetector
from distcache.control.lease import DeposedError, LeaderLease
from distcache.control.plan import Order, plan
from distcache.control.state import FORMAT_VERSION, State
from distcache.core.address import Address
from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.protocol.keys import key_text
from distcache.core.protocol.messages import (
    AgentConfig,
    ClusterStatus,
    Concern,
    ConcernKind,
    Health,
    RefusedError,
)
from distcache.core.protocol.services import AGENT, CONTROLLER, SHIM, AgentService, ShimService
from distcache.core.runtime import daemon, metrics, rpc
from distcache.core.runtime.metrics import Gauge
from distcache.core.runtime.rpc import Network
from distcache.core.topology import Topology

log = logging.getLogger(__name__)

AGENT_POLL_SECONDS = 0.25
SHIM_POLL_SECONDS = 1.0
# While the cluster is at rest.
RESTING_POLL_SECONDS = 2.0
# While a daemon's word is awaited.
QUICK_POLL_SECONDS = 0.05
HEALTH_TIMEOUT = 1.0
DECIDE_SECONDS = 0.1
TOPOLOGY_SECONDS = 0.5
# In its metrics.
HOT_KEYS = 10

# Gives the operator's topology as it is now, keeping the ports and addresses of the one in force.
Source = Callable[[Topology | None], Topology]


class Controller:
    """Its public coroutines, but for `run` and `reading`, are the Thrift service."""

    def __init__(self, source: Source, seat: LeaderLease, network: Network, new_cluster: str) -> None:
        self._source = source
        self._seat = seat
        self._network = network
        self._new_cluster = new_cluster
        self._founding: Bootstrap | None = None
        self._reign: _Reign | None = None

    async def run(self, listen: Address) -> None:
        async with self._network.serving(CONTROLLER, self, listen):
            while True:
                try:
                    async with self._seat.taken() as saved:
                        state = saved or await self._found()
                        self._reign = _Reign(state, self._source, self._seat, self._network)
                        await self._reign.run()
                except DeposedError as error:
                    log.warning("no longer the leader: %s", error)
                finally:
                    self._founding = self._reign = None

    async def status(self) -> ClusterStatus:
        if self._reign is not None:
            return self._reign.status()
        if self._founding is None:
            return ClusterStatus(leader=False)
        return ClusterStatus.of([Concern(ConcernKind.NO_STATE, [], text) for text in self._founding.concerns])

    async def state(self) -> str:
        return json.dumps({"version": FORMAT_VERSION, **self._leading().state.encode()})

    async def set_drained(self, spine: str, drained: bool) -> None:
        await self._leading().change(lambda state: supervisor.with_drained(state, spine, drained))

    async def reading(self) -> metrics.Reading:
        if (reign := self._reign) is None:
            return metrics.Reading(self._founding.concerns[0] if self._founding else "", {"leader": 0})
        status = reign.status()
        gauges = [Gauge("spine_serving", {"spine": s.name}, s.phase == "serving") for s in status.spines]
        gauges += [
            Gauge("hot_key_reads", {"key": key_text(hot.key), "server": hot.server}, hot.reads)
            for hot in await overview.hot_keys(self._network, reign.state, HOT_KEYS)
            if hot.key is not None
        ]
        counts = {"concerns": len(status.concerns), "handovers": len(status.migrations)}
        return metrics.Reading("", {"leader": 1, "epoch": status.epoch, **counts}, gauges)

    async def _found(self) -> State:
        """Make the first state, and keep the seat meanwhile."""
        founding = self._founding = Bootstrap(self._new_cluster, lambda: self._source(None), self._network)
        states, is_found = list[State](), asyncio.Event()

        async def find() -> None:
            states.append(await founding.state())
            is_found.set()

        async with daemon.Tasks() as tasks:
            tasks.spawn("seat", self._seat.keep())
            tasks.spawn("founding", find())
            await tasks.watch(is_found)
        return states[0]

    def _leading(self) -> _Reign:
        if self._reign is None:
            raise RefusedError(
                "; ".join(self._founding.concerns) if self._founding else "this controller is not the leader"
            )
        return self._reign


class _Reign:
    """One controller's time as the leader."""

    def __init__(self, state: State, source: Source, seat: LeaderLease, network: Network) -> None:
        self.state = state
        self._source = source
        self._seat = seat
        self._network = network
        self._evidence = FailureDetector(state, daemon.now())
        self._tasks = daemon.Tasks()
        self._changing = asyncio.Lock()
        self._news = asyncio.Event()
        self._orders: dict[tuple[str, str], Order] = {}
        self._wake: dict[tuple[str, str], asyncio.Event] = {}
        self._topology_complaints = daemon.DeduplicatedLog("the topology in force stays")
        # The daemons that are at a later epoch. While there is one, the state is out of date and is left
        # alone: its epoch could otherwise grow past theirs, and bring back where the keys once lay.
        self._ahead: set[str] = set()
        self._over = False
        self._resting = False

    async def run(self) -> None:
        try:
            async with self._tasks as tasks:
                tasks.spawn("seat", self._seat.keep())
                tasks.spawn("topology", self._follow_topology())
                await tasks.watch()
        finally:
            self._over = True

    def status(self) -> ClusterStatus:
        own = []
        if problem := self._topology_complaints.problem:
            own.append(Concern(ConcernKind.TOPOLOGY_REFUSED, [], f"the topology file is refused: {problem}"))
        return self._evidence.status(self.state, own)

    async def change(self, how: Callable[[State], State]) -> None:
        """A change makes a new epoch, and so does a new leader."""
        async with self._changing:
            self._check_seated()
            before, state = self.state, how(self.state)
            if state == before and self._orders:
                return
            state = dataclasses.replace(supervisor.with_migrations(state), epoch=before.epoch + 1)
            orders = plan(state)
            try:
                await self._seat.save(state)
                self._check_seated()
            except Exception as error:
                self._tasks.fail(error)
                raise
            self.state = state
            log.info("epoch %d: %s", state.epoch, "; ".join(_differences(before, state)) or "in charge")
            self._orders = {(order.name, order.endpoint): order for order in orders}
            for key, order in self._orders.items():
                if key not in self._wake:
                    self._wake[key] = asyncio.Event()
                    self._tasks.spawn(order.name, self._attend(key))
                self._wake[key].set()
            if self._resting:
                self._resting = False
                self._news.set()

    def _check_seated(self) -> None:
        if self._over:
            raise DeposedError("this controller has stepped down")

    async def _follow_topology(self) -> None:
        await self._read_topology()
        await self.change(lambda state: state)
        self._tasks.spawn("decisions", self._decide())
        self._tasks.spawn("advice", Advising(lambda: self.state, self._network).run())
        while True:
            await asyncio.sleep(TOPOLOGY_SECONDS)
            await self._read_topology()

    async def _read_topology(self) -> None:
        try:
            if (topology := self._source(self.state.topology)) != self.state.topology:
                await self.change(lambda state: growth.adopt(state, topology))
            self._topology_complaints.note("")
        except ConfigError as error:
            self._topology_complaints.note(error)

    async def _decide(self) -> None:
        decider = supervisor.Supervisor(self._evidence)
        while True:
            await daemon.wait(self._news, RESTING_POLL_SECONDS if self._resting else DECIDE_SECONDS)
            if not self._ahead:
                await self.change(lambda state: decider.decide(state, daemon.now()))
            was_resting, self._resting = self._resting, self._evidence.is_at_rest(self.state)
            if was_resting and not self._resting:
                for wake in self._wake.values():
                    wake.set()

    async def _attend(self, key: tuple[str, str]) -> None:
        name, endpoint = key
        is_agent = isinstance(self._orders[key].config, AgentConfig)
        agent, shim = (
            rpc.Connection(self._network, AGENT, endpoint),
            rpc.Connection(self._network, SHIM, endpoint),
        )
        complaints, last = daemon.DeduplicatedLog(name), None
        try:
            while key in self._orders:
                self._wake[key].clear()
                pause = AGENT_POLL_SECONDS
                try:
                    health = await self._visit(self._orders[key], agent, shim)
                except (UnavailableError, RefusedError) as error:
                    complaints.note(error)
                    self._evidence.missed(name, str(error))
                    if self._resting:
                        self._news.set()
                else:
                    complaints.note(health.problem or health.warning)
                    if health.done != self._evidence.done(name) or (self._resting and health != last):
                        self._news.set()
                    last = health
                    self._evidence.heard(self.state, name, health, daemon.now())
                    if 0 < health.done < health.epoch if is_agent else name in self.state.migrations:
                        pause = QUICK_POLL_SECONDS
                    elif self._resting and not complaints.problem:
                        pause = RESTING_POLL_SECONDS * (1 if is_agent else 2)
                        self._evidence.excuse(name, daemon.now() + pause)
                    elif not is_agent and not complaints.problem:
                        pause = SHIM_POLL_SECONDS
                await daemon.wait(self._wake[key], pause)
        finally:
            del self._wake[key]
            self._ahead.discard(name)
            if key not in self._orders:
                self._evidence.keep_only({name for name, _ in self._orders})
            agent.close()
            shim.close()

    async def _visit(
        self, order: Order, agent: rpc.Connection[AgentService], shim: rpc.Connection[ShimService]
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
    said = ["a new topology"] if before.topology != after.topology else []
    said += [
        f"{leaf} to {spine} is dark"
        for leaf, spine in after.down_links
        if (leaf, spine) not in before.down_links
    ]
    said += [
        f"{leaf} to {spine} is lit"
        for leaf, spine in before.down_links
        if (leaf, spine) not in after.down_links
    ]
    for name, spine in after.spines.items():
        if spine != before.spines.get(name):
            remarks = (
                ", drained" * spine.drained + ", unconfirmed: reads from it may be stale" * spine.unfenced
            )
            said.append(f"{name} is {spine.phase.value}{remarks}")
    said += [
        f"{name} is {move.stage.name.lower()}"
        for name, move in after.migrations.items()
        if move != before.migrations.get(name)
    ]
    return said + [f"{name} has handed over" for name in before.migrations if name not in after.migrations]
