"""Finds out the state of each of a lab's nodes, for `lab status` and for the wait in `lab up`."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass
from typing import Any

from distcache.control import health, remote
from distcache.core import urls
from distcache.core.errors import DistCacheError
from distcache.core.protocol.messages import ClusterStatus
from distcache.core.protocol.services import LAB_SWITCHES, LabSwitchesService
from distcache.core.runtime import rpc
from distcache.core.runtime.tcp import Tcp
from distcache.lab.nodes import Node, metrics_address, nodes
from distcache.lab.record import LabRecord

DEAD = "dead"
UP = "up"


@dataclass(frozen=True)
class NodeStatus:
    """A node, with its process and its state."""

    node: Node
    pid: int | None
    # UP, DEAD, or why it does not serve.
    state: str


@dataclass(frozen=True)
class LabStatus:
    """The state of every node, and of the cluster as its controller sees it."""

    nodes: list[NodeStatus]
    # The name of the leading controller, and the status that it reports.
    leader: str | None
    cluster: ClusterStatus

    @property
    def down(self) -> list[str]:
        return [f"{found.node.name}: {found.state}" for found in self.nodes if found.state != UP]

    @property
    def problems(self) -> list[str]:
        return self.down or self.cluster.concerns


def switches(lab: LabRecord, timeout: float = rpc.TIMEOUT) -> LabSwitchesService:
    """Return a stub for the process that runs the lab's switches."""
    return rpc.stub(Tcp(), LAB_SWITCHES, str(lab.switches_address), timeout)


async def inspect(lab: LabRecord) -> LabStatus:
    """Run the cluster's health check, and add what only a lab can know: its processes and their power."""
    alive = {name: process for name, process in lab.processes.items() if process.alive}
    checked, switch_problems = await asyncio.gather(
        health.check(Tcp(), lab.controller_addresses, lab.placed()), _switch_problems(lab)
    )

    def status_of(node: Node) -> NodeStatus:
        if node.process not in alive:
            return NodeStatus(node, None, DEAD)
        problem = (
            switch_problems.get(node.name)
            if node.role == "switch"
            else checked.problems.get(str(node.address))
        )
        return NodeStatus(node, alive[node.process].pid, problem or UP)

    leader = next((node.name for node in nodes(lab) if str(node.address) == checked.leader), None)
    return LabStatus(list(map(status_of, nodes(lab))), leader, checked.status)


async def problems(lab: LabRecord, least_epoch: int = 0) -> list[str]:
    """Return why the lab is not ready.

    The controller is asked first, which is cheap. Its view may be stale, so every node is then checked too.
    """
    try:
        _, cluster = await remote.leader(Tcp(), lab.controller_addresses)
    except DistCacheError as error:
        return [str(error)]
    if cluster.epoch < least_epoch:
        return ["the controller is changing its epoch"]
    if cluster.blocking_concerns:
        return [concern.text for concern in cluster.blocking_concerns]
    found = await inspect(lab)
    return found.down or [concern.text for concern in found.cluster.blocking_concerns]


async def _switch_problems(lab: LabRecord) -> dict[str, str]:
    try:
        return dict.fromkeys(await switches(lab, health.TIMEOUT).failed(), "powered off")
    except DistCacheError as error:
        return {switch.name: str(error) for switch in lab.topology.real().switches}


def report(lab: LabRecord) -> dict[str, Any]:
    """Return what `lab status --json` prints."""
    found = asyncio.run(inspect(lab))
    hosts = lab.topology.servers + lab.topology.clients
    return {
        "service": str(lab.service),
        "healthy": not found.problems,
        "nodes": [
            {
                "name": each.node.name,
                "role": each.node.role,
                "pid": each.pid,
                "address": str(each.node.address),
                "state": each.state,
                "metrics": (address := metrics_address(lab, each.node)) and str(address),
            }
            for each in found.nodes
        ],
        "leader": found.leader,
        "drained": [spine.name for spine in found.cluster.spines if spine.drained],
        "concerns": found.cluster.concerns,
        "handovers": found.cluster.migrations,
        **found.cluster.settings,
        "in_force": found.cluster.in_force,
        "leaving": [server.name for server in lab.topology.servers if server.leaving],
        "existing_stores": {s.name: urls.redacted(s.store) for s in lab.topology.servers if s.store},
        "hosts": [
            {"name": host.name, "address": host.address, "namespace": namespace}
            for host in hosts
            if (namespace := lab.namespace(host.name))
        ],
    }
