"""All agents in one process, each with a Thrift socket of its own.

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


class Agents:
    """The agents of a topology that has one client leaf."""

    def __init__(self, layout: Topology, folder: Path) -> None:
        self._layout = layout
        self._folder = folder
        # The node numbers of the dead spines.
        self._dead: list[int] = []
        self._stand_ins = {switch.name: _StandIn(self._dead) for switch in layout.switches if switch.caches}

    async def run(self) -> None:
        others = (self._stand_ins[s.name].run(str(s.agent)) for s in self._layout.switches if s.caches)
        await daemon.together(self._run_client_leaf(), *others)

    async def obey(self, command: Command) -> None:
        victim = self._stand_ins[VICTIM]
        if command is Command.FAIL:
            assert victim.config is not None and victim.config.cache is not None
            self._dead.append(victim.config.cache.id.node)
        elif command is Command.REPAIR:
            self._dead.clear()
        # A real switch takes its agent with it, and closes no connection.
        victim.has_power.clear() if self._dead else victim.has_power.set()

    async def _run_client_leaf(self) -> None:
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
