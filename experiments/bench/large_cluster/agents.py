"""The agents, each with a Thrift socket of its own.

The client leaf's is real, since a fence waits for it, and drives a software switch over gRPC. The others
decode their configurations and amendments, and report them as in force, without a switch or a state file.
No switch has cables, so every leaf is told which links are down.
"""

from __future__ import annotations

import asyncio
from pathlib import Path
from typing import cast

from distcache.agents.agent import Agent
from distcache.agents.daemon import AgentDaemon
from distcache.core.address import Address
from distcache.core.protocol.messages import AgentAmendment, AgentConfig, Health, RefusedError
from distcache.core.protocol.services import AGENT, AWAIT_SECONDS, AgentService
from distcache.core.runtime import daemon
from distcache.core.runtime.persisted_config import ConfigFile
from distcache.core.runtime.tcp import Tcp
from distcache.core.topology import Topology
from distcache.experiments.bench.large_cluster import VICTIM, Command
from distcache.lab import ports
from distcache.tofino import bfrt, software_fabric
from distcache.tofino.soft import Fabric
from distcache.tofino.soft.bfrt import BfRuntimeServer


class ClientLeaf:
    """The real agent of the topology's one client leaf, and its switch."""

    def __init__(self, layout: Topology, folder: Path) -> None:
        self._layout = layout
        self._folder = folder
        self._dead: list[int] = []

    async def obey(self, command: Command) -> None:
        self._dead[:] = _dead_after(command, self._layout)

    async def run(self) -> None:
        (leaf,), dead = (leaf for leaf in self._layout.leaves if not leaf.caches), self._dead

        class Uncabled(Agent):
            def down_uplinks(self) -> list[int]:
                super().down_uplinks()
                return list(dead)

        with Fabric() as fabric, ports.PortReservations() as claims:
            switch = fabric.add_switch(leaf.name, software_fabric.program_of(leaf, self._layout))
            server = BfRuntimeServer(switch, address := str(Address(ports.HOST, *claims.take(1))))
            server.start()
            try:
                await AgentDaemon(
                    lambda: bfrt.connect(address, "grpc"),
                    lambda driver, config, now: Uncabled(driver, config, iter(()), now),
                    Tcp(),
                    ConfigFile(self._folder / leaf.name / "agent.json", AgentConfig),
                ).run(Address.parse(str(leaf.agent)))
            finally:
                server.stop()


class Caches:
    """The stand-ins for the agents of the spines and the storage leaves."""

    def __init__(self, layout: Topology) -> None:
        self._layout = layout
        self._dead: list[int] = []
        self._stand_ins = {switch.name: _StandIn(self._dead) for switch in layout.switches if switch.caches}

    async def obey(self, command: Command) -> None:
        self._dead[:] = _dead_after(command, self._layout)
        # A real switch takes its agent with it, and closes no connection.
        if self._dead:
            self._stand_ins[VICTIM].has_power.clear()
        else:
            self._stand_ins[VICTIM].has_power.set()

    async def run(self) -> None:
        caches = (switch for switch in self._layout.switches if switch.caches)
        await daemon.together(*(self._stand_ins[switch.name].run(str(switch.agent)) for switch in caches))


def _dead_after(command: Command, layout: Topology) -> list[int]:
    """Return the node numbers of the dead spines. A new cluster numbers them in the topology's order."""
    return [[spine.name for spine in layout.spines].index(VICTIM)] if command is Command.FAIL else []


class _StandIn:
    """What the controller and a starting shim call of AgentService. Its cache always has requests."""

    def __init__(self, dead: list[int]) -> None:
        self.config: AgentConfig | None = None
        self.has_power = asyncio.Event()
        self.has_power.set()
        self._dead = dead
        self._configured = asyncio.Event()

    async def run(self, listen: str) -> None:
        async with Tcp().serving(AGENT, cast(AgentService, self), Address.parse(listen)):
            await asyncio.Event().wait()

    async def configure(self, config: AgentConfig) -> None:
        await self.has_power.wait()
        self.config = config
        self._configured.set()

    async def amend(self, amendment: AgentAmendment) -> Health:
        await self.configure(amendment.applied_to(self.config))
        return await self.health()

    async def configuration(self) -> AgentConfig:
        raise RefusedError("this agent keeps no configuration")

    async def health(self) -> Health:
        await self.has_power.wait()
        if (config := self.config) is None:
            return Health(0, "waiting for the controller")
        down = [node for node in self._dead if node in config.uplinks]
        return Health(
            config.epoch,
            "",
            config.epoch,
            down,
            cluster=config.cluster,
            takes_probes=True,
            takes_amendments=True,
        )

    async def await_change(self, done: int) -> int:
        self._configured.clear()
        if self.config is not None and self.config.epoch == done:
            await daemon.wait(self._configured, AWAIT_SECONDS)
        return (await self.health()).done

    async def purge(self, _: str) -> None:
        pass
