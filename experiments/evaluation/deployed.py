"""Runs experiments on a deployment.

`taken_over` runs on the operator's machine. It starts this module as a remote job on the client's machine,
which does the measuring.
"""

from __future__ import annotations

import base64
import dataclasses
import functools
import json
import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import TypeAdapter

from distcache.core.errors import ConfigError
from distcache.deploy import remote_job
from distcache.deploy.layout import STEP, Layout
from distcache.deploy.node import steps
from distcache.deploy.node.switch import bring_up
from distcache.drills.faults.in_deployment import DeploymentInjector
from distcache.drills.faults.model import Fault, Kind, Role
from distcache.experiments.evaluation import experiments
from distcache.experiments.evaluation.experiments import Job, Observer
from distcache.experiments.evaluation.results import Measurement
from distcache.experiments.evaluation.setting import Trial

if TYPE_CHECKING:
    from distcache.deploy.fleet import Fleet


def check(layout: Layout) -> None:
    """Raise ConfigError unless the deployment can serve as a testbed."""
    if layout.topology.testbed is None or layout.topology.testbed.hardware is None:
        raise ConfigError(f"{layout.file} has no `testbed.hardware` section; see examples/testbed.yaml")
    if layout.topology.testbed.more_cables and any(s.backend != "hardware" for s in layout.topology.switches):
        raise ConfigError(f"{layout.file}: `testbed.more_cables` are for chips, as they name no interfaces")


@contextmanager
def taken_over(fleet: Fleet, say: Callable[[str], None]) -> Iterator[Callable[[Job, Observer], Measurement]]:
    """Stop the agents, and yield a function that measures a job on the deployment's switches.

    Afterwards the switches restart, and the agents return.
    """
    layout, injector = fleet.layout, DeploymentInjector(fleet)
    document = dataclasses.replace(layout.public(), testbed=layout.topology.testbed).document()

    def measure(job: Job, observer: Observer) -> Measurement:
        task = {"topology": document, "job": base64.b64encode(pickle.dumps(job)).decode()}

        def relay_trial(*fields: Any) -> None:
            observer.trial(job, Trial(*fields))

        handlers: dict[str, Callable[..., None]] = {
            "trial": relay_trial,
            "advanced": functools.partial(observer.advanced, job),
        }
        return TypeAdapter(Measurement).validate_python(remote_job.run(fleet, __name__, task, handlers))

    with ExitStack() as healing:

        def kill(role: Role) -> None:
            for service in (s for s in layout.services if s.role == ("switch" if role == "driver" else role)):
                injection = injector.prepare(Fault(Kind.KILL, role, service.subject))
                healing.callback(injection.end)
                injection.start()

        say("Stopping the agents")
        try:
            kill("agent")
            kill("relay")
            yield measure
        finally:
            say("Restarting the switches and the agents")
            kill("driver")
    fleet.on_a_controller([STEP, "settle"], 2 * steps.SWITCH_TIMEOUT)


class _RelayToOperator(Observer):
    def __init__(self, operator: remote_job.Operator) -> None:
        self._operator = operator

    def trial(self, job: Job, trial: Trial) -> None:
        self._operator.tell("trial", *dataclasses.astuple(trial))

    def advanced(self, job: Job, part: float) -> None:
        self._operator.tell("advanced", part)


def _measure(task: dict[str, Any], operator: remote_job.Operator) -> Any:
    bring_up(task["topology"]["testbed"]["hardware"]["server_interface"])
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "testbed.json")).write_text(json.dumps(task["topology"]))
        # It comes from the operator, who is root here anyway.
        job = pickle.loads(base64.b64decode(task["job"]))
        return dataclasses.asdict(experiments.run([job], None, path, 1, _RelayToOperator(operator))[0])


if __name__ == "__main__":
    remote_job.serve(_measure)
