"""A drill on a deployed cluster. `run` is the operator's part; as a program, this is the client machine's."""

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
from distcache.drills.catalogue import Choice
from distcache.drills.report import Event, Report, Sample
from distcache.drills.target import Fault, Footprint, Harm, Part
from distcache.drills.timeline import Audience

if TYPE_CHECKING:
    from distcache.deploy.fleet import Fleet

_COUNTS = ("reads", "writes", "failed_requests", "stale_reads", "wrong_values")


def run(fleet: Fleet, choice: Choice, audience: Audience) -> Report:
    from distcache.drills.fault_injector import FaultInjector, out_of_reach

    layout, so_far = fleet.layout, Report(choice.name, "", {}, {})

    def show(sample: list[Any], counts: list[int], awaited: list[str]) -> None:
        so_far.samples.append(Sample(*sample))
        vars(so_far).update(zip(_COUNTS, counts, strict=True))
        audience.show(so_far, awaited)

    names = (tls.AUTHORITY, tls.CERTIFICATE, tls.KEY)
    client = next(machine.client for machine in layout.machines.values() if machine.client)
    task = {
        "choice": choice,
        "topology": layout.public().document(),
        "entrance": next(host.leaf for host in layout.topology.clients if host.name == client),
        "service": str(layout.service_address),
        "controllers": {controller.name: controller.listen for controller in layout.topology.controllers},
        "out_of_reach": out_of_reach(layout),
        "tls": {name: files.read_bytes(layout.secrets / OPERATOR / name).decode() for name in names},
        "has_sde": any(switch.backend != "software" for switch in layout.topology.switches),
    }
    with FaultInjector(fleet) as hands:
        handlers: dict[str, Callable[..., Any]] = {
            "say": audience.say,
            "event": lambda *fields: audience.tell(Event(*fields)),
            "show": show,
            "inject": lambda harm, *rest: hands.inject(Fault(Harm[harm], *rest)),
            "undo": hands.undo,
            "mended": hands.watch_again,
            "casualties": hands.casualties,
            "stored": hands.stored,
            "footprints": hands.footprints,
        }
        return TypeAdapter(Report).validate_python(remote_job.give(fleet, __name__, task, handlers))


class _Deployed:
    """The drill's cluster and its audience, both by way of the operator."""

    def __init__(self, task: dict[str, Any], operator: Operator) -> None:
        self.topology = topology.parse(json.dumps(task["topology"]))
        self.service: str = task["service"]
        self.entrance: str = task["entrance"]
        self.controllers: Mapping[str, str] = task["controllers"]
        self.out_of_reach: Mapping[Part, str] = task["out_of_reach"]
        with tempfile.TemporaryDirectory() as folder:
            for name, text in task["tls"].items():
                Path(folder, name).write_text(text)
            self.network: rpc.Network = Tcp(tls.load(Path(folder)))
        self.boot_seconds = steps.SWITCH_TIMEOUT - steps.TIMEOUT if task["has_sde"] else 0.0
        self._patience = steps.SWITCH_TIMEOUT if task["has_sde"] else steps.TIMEOUT
        self._operator = operator

    def problems(self) -> list[str]:
        report = asyncio.run(health.check(self.network, list(self.controllers.values())))
        return [concern.text for concern in report.concerns]

    def inject(self, fault: Fault) -> None:
        self._operator.ask("inject", fault.harm.name, fault.role, fault.subject, fault.spine)

    def mend(self) -> None:
        self._operator.ask("undo")
        asyncio.run(health.wait(self.network, list(self.controllers.values()), self._patience))
        self._operator.ask("mended")

    def casualties(self) -> list[str]:
        return list(self._operator.ask("casualties"))

    def stored(self, server: str, keys: Sequence[bytes]) -> list[bytes | None]:
        values = self._operator.ask("stored", server, [key.hex() for key in keys])
        return [None if value is None else bytes.fromhex(value) for value in values]

    def footprints(self) -> dict[str, Footprint]:
        return {name: Footprint(*found) for name, found in self._operator.ask("footprints").items()}

    def say(self, text: str) -> None:
        self._operator.tell("say", text)

    def tell(self, event: Event) -> None:
        self._operator.tell("event", *astuple(event))

    def show(self, report: Report, awaited: list[str]) -> None:
        self._operator.tell(
            "show", astuple(report.samples[-1]), [getattr(report, n) for n in _COUNTS], awaited
        )


def _drill(task: dict[str, Any], operator: Operator) -> dict[str, Any]:
    deployed = _Deployed(task, operator)
    return asdict(runner.run(catalogue.chosen(Choice(*task["choice"])), deployed, deployed))


if __name__ == "__main__":
    remote_job.take(_drill)
