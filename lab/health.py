"""Asks a lab's nodes how they are."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass
from typing import Any

from distcache.control import state
from distcache.core.errors import DistCacheError
from distcache.core.messages import Health
from distcache.core.rpc import Peer
from distcache.lab.nodes import CONTROLLER_STATE, Node, nodes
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


async def call(node: Node, method: str, *arguments: Any, deadline: float = 5.0) -> Any:
    """One Thrift call to an agent or a shim."""
    peer = Peer("Agent" if node.role == "agent" else "Shim", str(node.address))
    try:
        return await peer.call(method, *arguments, deadline=deadline)
    finally:
        peer.close()


def epoch(lab: Record) -> int:
    """The controller's latest, or zero before its first."""
    current = state.load(lab.data / CONTROLLER_STATE)
    return current.epoch if current else 0


async def survey(lab: Record, least_epoch: int = 1) -> list[Condition]:
    async def examine(node: Node) -> Condition:
        process = lab.processes.get(node.process)
        if process is None or not process.alive:
            return Condition(node, None, DEAD)
        problem = await _problem(node, least_epoch) if node.role in ("agent", "shim") else ""
        return Condition(node, process.pid, problem or UP)

    return await asyncio.gather(*map(examine, nodes(lab)))


async def _problem(node: Node, least_epoch: int) -> str:
    try:
        health: Health = await call(node, "health", deadline=_PATIENCE)
    except DistCacheError as error:
        return str(error)
    return health.problem or ("waiting for the controller" if health.epoch < least_epoch else "")


def report(lab: Record) -> dict[str, Any]:
    """What `lab status --json` prints."""
    conditions = asyncio.run(survey(lab))
    hosts = lab.topology.servers + lab.topology.clients
    return {
        "service": str(lab.service),
        "healthy": all(found.state == UP for found in conditions),
        "nodes": [
            {
                "name": found.node.name,
                "role": found.node.role,
                "pid": found.pid,
                "address": str(found.node.address or ""),
                "state": found.state,
            }
            for found in conditions
        ],
        "hosts": [
            {"name": host.name, "address": host.address, "namespace": namespace}
            for host in hosts
            if (namespace := lab.namespace(host.name))
        ],
    }
