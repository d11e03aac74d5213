"""Runs a drill on a deployed cluster, as a remote job.

The drill itself runs on a client machine, with this module as its program. `run` is the operator's side: it
injects the faults that the drill asks for, and displays its progress.
"""

from __future__ import annotations

import asyncio
import json
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import TypeAdapter

from distcache.clients.workloads.replay import Script
from distcache.control import health
from distcache.core import files, topology
from distcache.core.runtime import rpc, tls
from distcache.core.runtime.tcp import Tcp
from distcache.deploy import remote_job
from distcache.deploy.layout import OPERATOR
from distcache.deploy.node import steps
from distcache.deploy.remote_job import Operator
from distcache.drills import runner
from distcache.drills.catalogue import Drill, DrillOptions
from distcache.drills.faults.in_deployment import refusal
from distcache.drills.faults.injection import Injection
from distcache.drills.faults.model import Fault, Kind
from distcache.drills.report import DrillReport, Event, Sample
from distcache.drills.scenarios import fit, reader
from distcache.drills.target import ProcessMemory
from distcache.drills.timeline import DrillObserver

if TYPE_CHECKING:
    from distcache.deploy.fleet import Fleet

_COUNTS = ("reads", "writes", "failed_requests", "stale_reads", "wrong_values")


def run(fleet: Fleet, drill: Drill, observer: DrillObserver) -> DrillReport:
    from distcache.drills.deployed_services import DeployedServices

    layout, partial = fleet.layout, DrillReport(drill.scenario.name, "", {}, {})

    def show(sample: list[Any], counts: list[int], awaited: list[str]) -> None:
        partial.samples.append(Sample(*sample))
        vars(partial).update(zip(_COUNTS, counts, strict=True))
        observer.show(partial, awaited)

    names = (tls.AUTHORITY, tls.CERTIFICATE, tls.KEY)
    task = {
        "scenario": [drill.scenario.text, str(drill.scenario.path)],
        "options": asdict(drill.options),
        "script": drill.script and vars(drill.script),
        "topology": layout.public().document(),
        "client_leaf": fit.client_leaf_of(layout),
        "service": str(layout.service_address),
        "controllers": {controller.name: controller.listen for controller in layout.topology.controllers},
        "tls": {name: files.read_bytes(layout.secrets / OPERATOR / name).decode() for name in names},
        "has_sde": any(switch.backend != "software" for switch in layout.topology.switches),
    }
    with closing(DeployedServices(fleet)) as services:
        handlers: dict[str, Callable[..., Any]] = {
            "say": observer.say,
            "event": lambda *fields: observer.event(Event(*fields)),
            "show": show,
            "refusal": lambda *fields: refusal(_fault(*fields), layout),
            "prepare": lambda *fields: services.prepare(_fault(*fields)),
            "start": services.start,
            "end": services.end,
            "crashes": services.crashes,
            "stored": services.stored,
            "memory_usage": services.memory_usage,
        }
        return TypeAdapter(DrillReport).validate_python(remote_job.run(fleet, __name__, task, handlers))


def _fault(kind: str, *rest: Any) -> Fault:
    return Fault(Kind(kind), *rest)


@dataclass(frozen=True)
class _RemoteInjection:
    """An `Injection` that the operator's machine has prepared under this number."""

    operator: Operator
    number: int

    def start(self) -> None:
        self.operator.ask("start", self.number)

    def end(self) -> None:
        self.operator.ask("end", self.number)


class _DeployedCluster:
    """The `DrillTarget` and the `DrillObserver` on the client machine. Both forward to the operator."""

    def __init__(self, task: dict[str, Any], operator: Operator) -> None:
        self.topology = topology.parse(json.dumps(task["topology"]))
        self.service: str = task["service"]
        self.client_leaf: str = task["client_leaf"]
        self.controllers: Mapping[str, str] = task["controllers"]
        with tempfile.TemporaryDirectory() as folder:
            for name, text in task["tls"].items():
                Path(folder, name).write_text(text)
            self.network: rpc.Network = Tcp(tls.load(Path(folder)))
        self.boot_seconds = steps.SWITCH_TIMEOUT - steps.TIMEOUT if task["has_sde"] else 0.0
        self._timeout = steps.SWITCH_TIMEOUT if task["has_sde"] else steps.TIMEOUT
        self._operator = operator
        self._refusals: dict[Fault, str] = {}

    def problems(self) -> list[str]:
        report = asyncio.run(health.check(self.network, list(self.controllers.values())))
        return [concern.text for concern in report.concerns if not concern.advisory]

    def refusal(self, fault: Fault) -> str:
        if fault not in self._refusals:
            self._refusals[fault] = self._operator.ask("refusal", *astuple(fault))
        return self._refusals[fault]

    def prepare(self, fault: Fault) -> Injection:
        return _RemoteInjection(self._operator, self._operator.ask("prepare", *astuple(fault)))

    def repair(self) -> None:
        asyncio.run(health.wait(self.network, list(self.controllers.values()), self._timeout))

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
    text, path = task["scenario"]
    script = task["script"] and Script(**task["script"])
    drill = Drill(reader.parse(text, Path(path)), DrillOptions(**task["options"]), script)
    return asdict(runner.run(drill, deployed, deployed))


if __name__ == "__main__":
    remote_job.serve(_drill)
