"""The controller's daemon. It serves Thrift, and runs a `Leader` whenever it has the leader lease."""

from __future__ import annotations

import asyncio
import json
import logging

from distcache.control import overview, supervisor
from distcache.control.bootstrap import Bootstrap
from distcache.control.leader import Leader, TopologySource
from distcache.control.lease import DeposedError, LeaderLease
from distcache.control.state import FORMAT_VERSION, State
from distcache.core.address import Address
from distcache.core.protocol.keys import key_text
from distcache.core.protocol.messages import (
    ClusterStatus,
    Concern,
    ConcernKind,
    Lease,
    LeaseRequest,
    RefusedError,
)
from distcache.core.protocol.services import CONTROLLER
from distcache.core.runtime import daemon, metrics
from distcache.core.runtime.metrics import Gauge
from distcache.core.runtime.rpc import Network

log = logging.getLogger(__name__)

# How many hot keys the metrics name.
HOT_KEYS = 10


class Controller:
    """One controller, leading or standing by. It implements `ControllerService`."""

    def __init__(
        self, source: TopologySource, lease: LeaderLease, network: Network, new_cluster: str
    ) -> None:
        self._source = source
        self._lease = lease
        self._network = network
        self._new_cluster = new_cluster
        self._bootstrap: Bootstrap | None = None
        self._leader: Leader | None = None

    async def run(self, listen: Address) -> None:
        async with self._network.serving(CONTROLLER, self, listen):
            while True:
                try:
                    async with self._lease.taken() as saved:
                        state = saved or await self._first_state()
                        self._leader = Leader(state, self._source, self._lease, self._network)
                        await self._leader.run()
                except DeposedError as error:
                    log.warning("no longer the leader: %s", error)
                finally:
                    self._bootstrap = self._leader = None

    async def status(self) -> ClusterStatus:
        if self._leader is not None:
            return self._leader.status()
        if self._bootstrap is None:
            return ClusterStatus(leader=False)
        return ClusterStatus.of(
            [Concern(ConcernKind.NO_STATE, [], text) for text in self._bootstrap.concerns]
        )

    async def state(self) -> str:
        return json.dumps({"version": FORMAT_VERSION, **self._leading().state.encode()})

    async def set_drained(self, spine: str, drained: bool) -> None:
        await self._leading().change(lambda state: supervisor.with_drained(state, spine, drained))

    async def renew_lease(self, request: LeaseRequest) -> Lease:
        return await self._leading().leasing.renew(request)

    async def reading(self) -> metrics.Reading:
        if (leader := self._leader) is None:
            return metrics.Reading(self._bootstrap.concerns[0] if self._bootstrap else "", {"leader": 0})
        status = leader.status()
        gauges = [Gauge("spine_serving", {"spine": s.name}, s.phase == "serving") for s in status.spines]
        gauges += [
            Gauge("hot_key_reads", {"key": key_text(hot.key), "server": hot.server}, hot.reads)
            for hot in await overview.hot_keys(self._network, leader.state, HOT_KEYS)
            if hot.key is not None
        ]
        counts = {"concerns": len(status.concerns), "handovers": len(status.migrations)}
        return metrics.Reading("", {"leader": 1, "epoch": status.epoch, **counts}, gauges)

    async def _first_state(self) -> State:
        """Learn the state from the daemons, and renew the lease meanwhile."""
        bootstrap = self._bootstrap = Bootstrap(self._new_cluster, lambda: self._source(None), self._network)
        states, is_found = list[State](), asyncio.Event()

        async def find() -> None:
            states.append(await bootstrap.state())
            is_found.set()

        async with daemon.Tasks() as tasks:
            tasks.spawn("lease", self._lease.keep())
            tasks.spawn("bootstrap", find())
            await tasks.watch(is_found)
        return states[0]

    def _leading(self) -> Leader:
        if self._leader is None:
            raise RefusedError(
                "; ".join(self._bootstrap.concerns)
                if self._bootstrap
                else "this controller is not the leader"
            )
        return self._leader
