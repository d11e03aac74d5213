"""Runs a packet suite against the model, and keeps its results beside the logs."""

from __future__ import annotations

import json
import subprocess
from collections.abc import Sequence
from typing import Any

from distcache.core.errors import SetupError
from distcache.tofino.sde import model
from distcache.tofino.sde.model_plan import GRPC_PORT, HOST, ModelPlan, inside, interfaces

_JUNIT = "junit.xml"
_CAPTURE = "frames.pcap"


def commands(plan: ModelPlan, suite: Sequence[str]) -> list[list[str]]:
    """Return the commands that are equivalent to `run` when no model is up, for a dry run."""
    return [*plan.commands(), _command(plan, suite), model.removal_command(plan.namespace)]


def delete_results(plans: Sequence[ModelPlan]) -> None:
    """Delete earlier results, so that CI cannot take them for those of a run that fails to start."""
    for plan in plans:
        for name in (_JUNIT, _CAPTURE):
            (plan.logs / name).unlink(missing_ok=True)


def run(plan: ModelPlan, suite: Sequence[str], timeout: float) -> dict[str, Any]:
    """Run the suite on a model, and return its report. Its progress and its errors go to our stderr."""
    with model.running(plan, timeout) as record:
        plan.logs.mkdir(parents=True, exist_ok=True)
        done = subprocess.run(_command(plan, suite), env=plan.environment(), stdout=subprocess.PIPE)
    try:
        report = json.loads(done.stdout)
    except ValueError:
        raise SetupError(
            f"the packet suite ended with status {done.returncode} and no report; see {record.logs}"
        ) from None
    return {**report, "passed": done.returncode == 0, "logs": record.logs, "junit": str(plan.logs / _JUNIT)}


def _command(plan: ModelPlan, suite: Sequence[str]) -> list[str]:
    switch = ("--switch", f"{HOST}:{GRPC_PORT}", "--backend", "model")
    ports = [f"--port={port}={name}" for port, name in interfaces(plan.target).items()]
    results = ("--junit", plan.logs / _JUNIT, "--capture", plan.logs / _CAPTURE, "--json")
    return inside(plan.namespace, *suite, *switch, *ports, *results)
