"""Runs a drill on a deployed cluster, as a remote job.

The drill itself runs on a client machine, with this module as its program. `run` is the operator's side: it
injects the faults that the drill asks for, and displays its progress.
"""

from __future__ import annotations

import asyncio
import json
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, astuple
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import TypeAdapter

from distcache.control import health
from distcache.core import files, topology
from distcache.core.runtime import rpc, tls
from distcache.core.runtime.tcp import Tcp
from distcache.deploy import remote_job
from distcache.deploy.layout import OPERATOR
from distcache.deploy.node import steps
from distcache.deploy.remote_job import Operator
from distcache.drills import catalogue, runner
from distcache.drills.catalogue import DrillChoice
from distcache.drills.report import DrillReport, Event, Sample
from distcache.drills.target import Component, Fault, FaultAction, ProcessMemory
from distcache.drills.timeline import DrillObserver

if TYPE_CHECKING:
    from distcache.deploy.fleet import Fleet

_COUNTS = ("reads", "writes", "failed_requests", "stale_reads", "wrong_values")


def run(fleet: Fleet, choice: DrillChoice, observer: DrillObserver) -> DrillReport:
    from distcache.drills.fault_injector import FaultInjector, unsupported

    layout, partial = fleet.layout, DrillReport(choice.name, "", {}, {})

    def show(sample: list[Any], counts: list[int], awaited: list[str]) -> None:
        partial.samples.append(Sample(*sample))
        vars(partial).update(zip(_COUNTS, counts, strict=True))
        observer.show(partial, awaited)

    names = (tls.AUTHORITY, tls.CERTIFICATE, tls.KEY)
    client = next(machine.client for machine in layout.machines.values() if machine.client)
    task = {
        "choice": choice,
        "topology": layout.public().document(),
        "client_leaf": next(host.leaf for host in layout.topology.clients if host.name == client),
        "service": str(layout.service_address),
        "controllers": {controller.name: controller.listen for controller in layout.topology.controllers},
        "unsupported": unsupported(layout),
        "tls": {name: files.read_bytes(layout.secrets / OPERATOR / name).decode() for name in names},
        "has_sde": any(switch.backend != "software" for switch in layout.topology.switches),
    }
    with FaultInjector(fleet) as injector:
        handlers: dict[str, Callable[..., Any]] = {
            "say": observer.say,
            "event": lambda *fields: observer.event(Event(*fields)),
            "show": show,
            "inject": lambda kind, *rest: injector.inject(Fault(FaultAction[kind], *rest)),
            "undo": injector.undo,
            "repaired": injector.track_restarts,
            "crashes": injector.crashes,
            "stored": injector.stored,
            "memory_usage": injector.memory_usage,
        }
        return TypeAdapter(DrillReport).validate_python(remote_job.run(fleet, __name__, task, handlers))


class _DeployedCluster:
    """The `DrillTarget` and the `DrillObserver` on the client machine. Both forward to the operator."""

    def __init__(self, task: dict[str, Any], operator: Operator) -> None:
        self.topology = topology.parse(json.dumps(task["topology"]))
        self.service: str = task["service"]
        self.client_leaf: str = task["client_leaf"]
        self.controllers: Mapping[str, str] = task["controllers"]
        self.unsupported: Mapping[Component, str] = task["unsupported"]
        with tempfile.TemporaryDirectory() as folder:
            for name, text in task["tls"].items():
                Path(folder, name).write_text(text)
            self.network: rpc.Network = Tcp(tls.load(Path(folder)))
        self.boot_seconds = steps.SWITCH_TIMEOUT - steps.TIMEOUT if task["has_sde"] else 0.0
        self._timeout = steps.SWITCH_TIMEOUT if task["has_sde"] else steps.TIMEOUT
        self._operator = operator

    def problems(self) -> list[str]:
        report = asyncio.run(health.check(self.network, list(self.controllers.values())))
        return [concern.text for concern in report.concerns]

    def inject(self, fault: Fault) -> None:
        self._operator.ask("inject", fault.kind.name, fault.role, fault.subject, fault.spine)

    def repair(self) -> None:
        self._operator.ask("undo")
        asyncio.run(health.wait(self.network, list(self.controllers.values()), self._timeout))
        self._operator.ask("repaired")

    def crashes(self) -> list[str]:
        return list(self._operator.ask("crashes"))

    def stored(self, server: str, keys: Sequence[bytes]) -> list[bytes | None]:
        values = self._operator.ask("stored", server, [key.hex() for key in keys])
        return [None if value is None else bytes.fromhex(value) for value in values]

    def memory_usage(self) -> dict[str, ProcessMemory]:
        return {name: ProcessMemory(*found) for name, found in self._operator.ask("memory_usage").items()}

    def say(self, text: str) -> None:
        self._operator.tell("say", text)

    def event(self, event: Event) -> None:
        self._operator.tell("event", *astuple(event))

    def show(self, report: DrillReport, awaited: list[str]) -> None:
        self._operator.tell(
            "show", astuple(report.samples[-1]), [getattr(report, n) for n in _COUNTS], awaited
        )


def _drill(task: dict[str, Any], operator: Operator) -> dict[str, Any]:
    deployed = _DeployedCluster(task, operator)
    return asdict(runner.run(catalogue.chosen(DrillChoice(*task["choice"])), deployed, deployed))


if __name__ == "__main__":
    remote_job.serve(_drill)
