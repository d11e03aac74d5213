"""Injects faults into a lab."""

from __future__ import annotations

import asyncio
import socket
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from distcache.core.errors import UnavailableError
from distcache.core.runtime import processes
from distcache.drills.faults import registry, stores, switches, virtual
from distcache.drills.faults.action import Action
from distcache.drills.faults.drain import Drain
from distcache.drills.faults.injection import HeldInjection, LocalChannel
from distcache.drills.faults.model import Fault, Kind
from distcache.lab import launcher, nodes, status
from distcache.lab.record import LabRecord

_MACHINE = "lab"


class LabInjector:
    """An `Injector` for a lab on this machine."""

    def __init__(self, lab: LabRecord) -> None:
        self.topology = lab.topology
        self.controllers: Mapping[str, str] = dict(
            zip(lab.controller_names, lab.controller_addresses, strict=True)
        )
        self._lab = lab
        self._registry = lab.scratch / "faults"

    def refusal(self, fault: Fault) -> str:
        if fault.role == "master":
            return "a master is killed only on a lab that a drill starts with `lab: {sentinels: true}`"
        if fault.role != "store":
            return virtual.refusal(fault, self.topology)
        if all(server.name != fault.subject for server in self._lab.managed_servers):
            return "it would disrupt a store that the lab does not run"
        if self._lab.store != "redis" and fault.kind != Kind.FREEZE:
            return "it is written for Redis"
        return ""

    def prepare(self, fault: Fault) -> HeldInjection:
        return HeldInjection(fault, self._actions(fault), LocalChannel(), self._registry)

    def held(self) -> dict[str, list[registry.HeldFault]]:
        return {_MACHINE: registry.held(self._registry)}

    def heal(self, machine: str, numbers: Collection[int]) -> None:
        registry.heal(self._registry, numbers)

    def ended_by(self, fault: Fault) -> list[str]:
        """Return the names of the processes that the fault ends."""
        return [action.name for action in self._actions(fault) if isinstance(action, KillProcess)]

    def bfrt_address(self, switch: str) -> str:
        return str(self._lab.bfrt_address(switch))

    def kill_agent(self, switch: str) -> Action:
        return KillProcess(str(self._lab.folder), self._process("agent", switch), False)

    def kill_driver(self, switch: str) -> Action:
        return KillDriver(str(self._lab.folder), switch)

    def _actions(self, fault: Fault) -> list[Action]:
        lab, folder = self._lab, str(self._lab.folder)
        if fault.kind == Kind.DRAIN:
            return [Drain(fault.subject, lab.controller_addresses, None)]
        if fault.kind in (Kind.SLOW, Kind.FULL):
            return [stores.action_for(fault, lab.store_url(fault.subject))]
        if fault.role == "driver":
            return [self.kill_driver(fault.subject)]
        if fault.kind == Kind.FREEZE:
            return [FreezeProcess(folder, self._process(fault.role, fault.subject))]
        if fault.kind == Kind.KILL:
            return [KillProcess(folder, self._process(fault.role, fault.subject), fault.role == "store")]
        return [action for _, action in switches.plan(fault, self)]

    def _process(self, role: str, subject: str) -> str:
        return next(
            node.process
            for node in nodes.nodes(self._lab)
            if node.role == role and (node.subject or node.name) == subject
        )


@dataclass
class FreezeProcess(Action):
    folder: str
    name: str

    def __post_init__(self) -> None:
        self._frozen: list[processes.Process] = []

    def start(self) -> None:
        self._frozen = [_running(self.folder, self.name)]
        processes.freeze(self._frozen)
        # The signal takes effect only once the process gets to run.
        deadline = time.monotonic() + processes.GRACE_SECONDS
        while not self._is_stopped() and time.monotonic() < deadline:
            time.sleep(0.005)

    def is_undone(self) -> bool:
        return not self._is_stopped()

    def _is_stopped(self) -> bool:
        with suppress(psutil.Error):
            return all(psutil.Process(one.pid).status() == psutil.STATUS_STOPPED for one in self._frozen)
        return False

    def end(self) -> None:
        processes.thaw(self._frozen)


@dataclass
class KillProcess(Action):
    folder: str
    name: str
    # A store with the user's keys is shut down in order, since Redis may otherwise lose its last writes.
    in_order: bool

    def start(self) -> None:
        if (processes.stop if self.in_order else processes.kill)([_running(self.folder, self.name)]):
            raise UnavailableError(f"{self.name} has outlived its kill")

    def is_undone(self) -> bool:
        process = LabRecord.require(Path(self.folder)).processes.get(self.name)
        return process is not None and process.alive

    def end(self) -> None:
        launcher.restart(Path(self.folder), self.name)


@dataclass
class KillDriver(Action):
    folder: str
    switch: str

    def start(self) -> None:
        self._set_driver(False)

    def is_undone(self) -> bool:
        address = LabRecord.require(Path(self.folder)).bfrt_address(self.switch)
        with suppress(OSError), socket.create_connection(address, timeout=1):
            return True
        return False

    def end(self) -> None:
        self._set_driver(True)

    def _set_driver(self, running: bool) -> None:
        lab = LabRecord.running_in(Path(self.folder))
        asyncio.run(status.switches(lab, launcher.TIMEOUT).set_driver(self.switch, running))


def _running(folder: str, name: str) -> processes.Process:
    if not (process := LabRecord.running_in(Path(folder)).processes[name]).alive:
        raise UnavailableError(f"{name} is not running")
    return process
