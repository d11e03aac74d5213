"""Asks a lab's nodes how they are."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass
from typing import Any

from distcache.control import remote
from distcache.core import urls
from distcache.core.errors import DistCacheError
from distcache.core.protocol.messages import ClusterStatus, Health
from distcache.core.runtime import rpc
from distcache.lab.nodes import Node, metrics_address, nodes
from distcache.lab.record import Record

DEAD = "dead"
UP = "up"
_PATIENCE = 2.0


@dataclass(frozen=True)
class Condition:
    node: Node
    pid: int | None
    # UP, DEAD, or why it does not serve.
    state: str


@dataclass(frozen=True)
class Survey:
    conditions: list[Condition]
    # The name of the leading controller, and its view.
    leader: str | None
    cluster: ClusterStatus

    @property
    def down(self) -> list[str]:
        return [f"{found.node.name}: {found.state}" for found in self.conditions if found.state != UP]

    @property
    def problems(self) -> list[str]:
        return self.down or self.cluster.concerns


async def call(node: Node, method: str, *arguments: Any, deadline: float = rpc.DEADLINE) -> Any:
    """One Thrift call to an agent, a shim or a controller."""
    services: dict[str, rpc.Service] = {"agent": "Agent", "shim": "Shim", "controller": "Controller"}
    return await rpc.call_once(
        rpc.Tcp(), services[node.role], str(node.address), method, *arguments, deadline=deadline
    )


async def bench(lab: Record, method: str, *arguments: Any, deadline: float = rpc.DEADLINE) -> Any:
    """One Thrift call to the process that runs the switches."""
    return await rpc.call_once(rpc.Tcp(), "Bench", str(lab.bench), method, *arguments, deadline=deadline)


async def survey(lab: Record) -> Survey:
    async def examine(node: Node) -> Condition:
        process = lab.processes.get(node.process)
        if process is None or not process.alive:
            return Condition(node, None, DEAD)
        try:
            return Condition(node, process.pid, await _problem(lab, node) or UP)
        except DistCacheError as error:
            return Condition(node, process.pid, str(error))

    conditions = await asyncio.gather(*map(examine, nodes(lab)))
    try:
        address, cluster = await remote.leader(rpc.Tcp(), lab.controller_addresses)
    except DistCacheError as error:
        return Survey(conditions, None, ClusterStatus(leader=False, concerns=[str(error)]))
    return Survey(conditions, next(node.name for node in nodes(lab) if str(node.address) == address), cluster)


async def problems(lab: Record, least_epoch: int = 0) -> list[str]:
    """Return why the lab is not ready. The controller is asked first, which is cheap; its news may be old."""
    try:
        _, cluster = await remote.leader(rpc.Tcp(), lab.controller_addresses)
    except DistCacheError as error:
        return [str(error)]
    if cluster.epoch < least_epoch:
        return ["the controller is changing its epoch"]
    if cluster.blocking_concerns:
        return cluster.blocking_concerns
    found = await survey(lab)
    return found.down or found.cluster.blocking_concerns


async def _problem(lab: Record, node: Node) -> str:
    if node.role == "switch":
        return "powered off" if node.name in await bench(lab, "failed", deadline=_PATIENCE) else ""
    if node.role == "controller":
        await call(node, "status", deadline=_PATIENCE)
    elif node.role in ("agent", "shim"):
        health: Health = await call(node, "health", deadline=_PATIENCE)
        return health.problem
    return ""


def report(lab: Record) -> dict[str, Any]:
    """What `lab status --json` prints."""
    found = asyncio.run(survey(lab))
    hosts = lab.topology.servers + lab.topology.clients
    return {
        "service": str(lab.service),
        "healthy": not found.problems,
        "nodes": [
            {
                "name": c.node.name,
                "role": c.node.role,
                "pid": c.pid,
                "address": str(c.node.address),
                "state": c.state,
                "metrics": (address := metrics_address(lab, c.node)) and str(address),
            }
            for c in found.conditions
        ],
        "leader": found.leader,
        "drained": [spine.name for spine in found.cluster.spines if spine.drained],
        "concerns": found.cluster.concerns,
        "handovers": found.cluster.handovers,
        "existing_stores": {s.name: urls.redacted(s.store) for s in lab.topology.servers if s.store},
        "hosts": [
            {"name": host.name, "address": host.address, "namespace": namespace}
            for host in hosts
            if (namespace := lab.namespace(host.name))
        ],
    }
