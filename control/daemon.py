"""Keeps every agent and shim at the current epoch, whenever it starts or restarts."""

from __future__ import annotations

import asyncio
import logging
import time
from pathlib import Path

from distcache.control import state
from distcache.control.plan import Order, plan
from distcache.core import topology
from distcache.core.daemon import Complaints, Tasks
from distcache.core.errors import UnavailableError
from distcache.core.messages import AgentConfig, Health, RefusedError
from distcache.core.rpc import Peer

log = logging.getLogger(__name__)

POLL_SECONDS = 1.0
RETRY_SECONDS = 0.2


async def serve(topology_file: Path, state_file: Path) -> None:
    layout = topology.load(topology_file)
    current = state.succeed(state.load(state_file), layout, time.time())
    orders = plan(layout, current)
    state.save(state_file, current)
    log.info("epoch %d: %d switches, %d servers", current.epoch, len(layout.switches), len(layout.servers))
    async with Tasks() as tasks:
        for order in orders:
            tasks.spawn(order.name, _keep_configured(order))
        await tasks.watch()


async def _keep_configured(order: Order) -> None:
    peer = Peer("Agent" if isinstance(order.config, AgentConfig) else "Shim", order.endpoint)
    complaints = Complaints(order.name)
    try:
        while True:
            try:
                health: Health = await peer.call("health")
                if health.epoch == order.config.epoch:
                    complaints.note(health.problem)
                else:
                    await peer.call("configure", order.config)
                    log.info("%s: configured", order.name)
            except (UnavailableError, RefusedError) as error:
                complaints.note(error)
                await asyncio.sleep(RETRY_SECONDS)
            else:
                await asyncio.sleep(POLL_SECONDS)
    finally:
        peer.close()
