"""Injects faults into a deployment, over SSH from the operator's machine."""

from __future__ import annotations

import json
import subprocess
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from distcache.core.errors import DistCacheError, UnavailableError
from distcache.deploy.layout import PYTHON, SERVICE, Layout, Service
from distcache.drills.faults import chip, holder, registry, stores, switches, victims, virtual
from distcache.drills.faults.action import Action
from distcache.drills.faults.drain import Drain
from distcache.drills.faults.injection import HeldInjection, JointInjection
from distcache.drills.faults.model import Fault, Kind

if TYPE_CHECKING:
    from distcache.deploy.fleet import Fleet

_REGISTRY = PurePosixPath("/run/distcache-faults")


def refusal(fault: Fault, layout: Layout) -> str:
    """Return why this fault cannot be injected into the deployment, or nothing if it can."""
    if fault.role == "master":
        return "it kills a Redis, so it runs only on a lab of its own; leave out --on"
    if fault.role == "store" and layout.service("store", fault.subject) is None:
        return "a store that the deployment does not run is left alone"
    if (reason := virtual.refusal(fault, layout.topology)) or virtual.is_virtual(fault, layout.topology):
        return reason
    if fault.role in ("switch", "link", "driver") and fault.kind != Kind.DRAIN:
        switch = layout.switch(chip.switch_of(fault, layout.topology))
        if fault.kind in chip.IMPAIRMENTS and switch.backend != "software":
            return f"only the software switch can lose or delay frames on purpose, and {switch.name} is none"
        if switch.backend == "model" and (fault.role == "driver" or fault.kind == Kind.FLAP):
            return f"{switch.name} is tofino-model, which has no link state and ends with its driver"
    return ""


class DeploymentInjector:
    """An `Injector` whose holders run on the deployment's machines."""

    def __init__(self, fleet: Fleet) -> None:
        self.topology = fleet.layout.topology
        self.controllers: Mapping[str, str] = {c.name: str(c.listen) for c in self.topology.controllers}
        self._fleet = fleet
        self._layout = fleet.layout

    def refusal(self, fault: Fault) -> str:
        return refusal(fault, self._layout)

    def prepare(self, fault: Fault) -> HeldInjection:
        command = [PYTHON, "-I", "-m", holder.__name__]
        (machine, actions), *others = self._plans(fault).items()
        injection = HeldInjection(fault, actions, self._fleet.start(machine, command, None), _REGISTRY)
        for machine, actions in others:
            connect = partial(self._fleet.start, machine, command, None)
            injection = JointInjection(injection, actions, connect, _REGISTRY)
        return injection

    def held(self) -> dict[str, list[registry.HeldFault]]:
        found = self._fleet.each(lambda machine: self._ask_registry(machine, ()))
        if errors := [str(result) for result in found.values() if isinstance(result, DistCacheError)]:
            raise UnavailableError("; ".join(errors))
        return {machine: result for machine, result in found.items() if isinstance(result, list)}

    def heal(self, machine: str, numbers: Collection[int]) -> None:
        self._ask_registry(machine, numbers)

    def ended_by(self, fault: Fault) -> list[str]:
        """Return the names of the services that the fault ends."""
        signals = (
            a for actions in self._plans(fault).values() for a in actions if isinstance(a, SignalService)
        )
        return [action.name for action in signals if action.signal not in ("0", "STOP")]

    def service(self, role: str, subject: str) -> Service:
        for service in self._layout.services:
            if (service.role, service.subject) == (role, subject):
                return service
        raise UnavailableError(f"the deployment runs no {role} for {subject}")

    def bfrt_address(self, switch: str) -> str:
        return str(self.service("switch", switch).address)

    def kill_agent(self, switch: str) -> Action:
        return SignalService(self.service("agent", switch).name, "KILL", [])

    def kill_driver(self, switch: str) -> Action:
        backend = self._layout.switch(switch).backend
        # The software switch is chip and driver in one process. See deploy/node/switch.py.
        signal = "USR1" if backend == "software" else "KILL"
        # The model's interfaces would stay up without it.
        interfaces = self._layout.interfaces(switch).values() if backend == "model" else ()
        return SignalService(self.service("switch", switch).name, signal, [*interfaces])

    def _ask_registry(self, machine: str, to_heal: Collection[int]) -> list[registry.HeldFault]:
        printed = self._fleet.run(machine, [PYTHON, "-I", "-m", registry.__name__, _REGISTRY, *to_heal])
        return [registry.HeldFault(*fields) for fields in json.loads(printed)]

    def _plans(self, fault: Fault) -> dict[str, list[Action]]:
        """Return what to do, by machine."""
        plans: dict[str, list[Action]] = {}
        for service, action in self._actions(fault):
            plans.setdefault(service.machine, []).append(action)
        return plans

    def _actions(self, fault: Fault) -> list[tuple[Service, Action]]:
        """Return the actions in order, each with a service of the machine on which it runs."""
        if fault.kind == Kind.DRAIN:
            service = self.service("controller", next(iter(self.controllers)))
            return [(service, Drain(fault.subject, self._layout.controller_addresses, str(service.settings)))]
        if fault.role in ("switch", "link", "driver"):
            return [(self.service("switch", name), action) for name, action in self._on_switches(fault)]
        service = self.service(fault.role, fault.subject)
        if fault.kind in (Kind.SLOW, Kind.FULL):
            return [(service, stores.action_for(fault, self._layout.store_url(fault.subject)))]
        # A store with the user's keys is shut down in order, since Redis may otherwise lose its last writes.
        signal = "STOP" if fault.kind == Kind.FREEZE else "TERM" if fault.role == "store" else "KILL"
        return [(service, SignalService(service.name, signal, []))]

    def _on_switches(self, fault: Fault) -> list[tuple[str, Action]]:
        switch = chip.switch_of(fault, self.topology)
        service = self.service("switch", switch)
        if fault.role == "driver":
            return [(switch, self.kill_driver(switch))]
        if fault.kind == Kind.POWER and self._layout.has_tunnels(service):
            # Its links end with its keepalives, so no port has to be disabled.
            return [(switch, SignalService(service.name, "KILL", [])), (switch, self.kill_agent(switch))]
        actions = switches.plan(fault, self)
        is_real_link = fault.peer and not virtual.is_virtual(fault, self.topology)
        if is_real_link and self._layout.switch(switch).backend == "model":
            # The model leaves a disabled port's interface up, and the other end would not notice.
            interface = victims.leaf_end(self.topology, fault.subject, fault.peer).interface
            actions.append((switch, SignalService(service.name, "0", [str(interface)])))
        return actions


@dataclass
class SignalService(Action):
    """Runs `service fault`, which signals a service and takes interfaces down until its input ends."""

    name: str
    signal: str
    interfaces: list[str]

    def __post_init__(self) -> None:
        self._script: subprocess.Popen[str] | None = None

    def start(self) -> None:
        command = [str(SERVICE), "fault", self.signal, self.name, *self.interfaces]
        pipe = subprocess.PIPE
        self._script = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True)
        assert self._script.stdout is not None
        if not self._script.stdout.readline():
            self.end()

    def is_undone(self) -> bool:
        # The script keeps a service from starting by this file, which a restart removes.
        return self.signal in ("KILL", "TERM") and not Path(f"/run/distcache-held-{self.name}").exists()

    def end(self) -> None:
        script, self._script = self._script, None
        if script is not None:
            _, errors = script.communicate()
            if script.returncode:
                raise UnavailableError(f"{self.name} cannot be signalled: {' '.join(errors.split())}")
